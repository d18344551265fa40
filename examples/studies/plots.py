"""Draw every plot for a fit with 1,000 candidates and 10,000 groups.

Run ``python -m examples.studies.plots FOLDER``.
"""

import argparse
from pathlib import Path

import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder
folder.mkdir(parents=True, exist_ok=True)

beta = np.zeros(1000)
beta[[3, 140, 388, 512, 777, 941]] = 0.5, -0.4, 0.3, -0.3, 0.35, 0.25
for size, n_groups, group_size in (("small", 100, 5), ("large", 10_000, 2)):
    data = datasets.simulate(
        beta, n_groups=n_groups, group_size=group_size, family="poisson", variance=0.5, seed=0
    )
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", data, family="poisson")
    results = model.fit()
    for name in ("coefficients", "shrinkage", "random_effects", "convergence", "residuals"):
        getattr(results, f"plot_{name}")().savefig(folder / f"{name}_{size}.png", dpi=110)
    results.plot_effect("x4").savefig(folder / f"effect_{size}.png", dpi=110)
    if size == "small":
        results.average().plot().savefig(folder / "average_small.png", dpi=110)
        results.bootstrap(20, seed=0).plot().savefig(folder / "bootstrap_small.png", dpi=110)
