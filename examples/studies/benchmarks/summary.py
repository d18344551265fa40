"""What the summary adds to a fit, since it refits each kept term beside its controls.

    python -m examples.studies.benchmarks.summary FOLDER

The folder is that of lasso.py. Each time is the least of a few runs, on one thread.
"""

import json
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from glmmvb import BayesAdaptiveLassoGLMM, datasets

SIMULATED = [
    (500, 50, "gaussian"),
    (20_000, 100, "binomial"),
    (100_000, 20, "gaussian"),
    (100_000, 200, "gaussian"),
]


def row(name, data, family, repeat):
    """Print a row, and return the time with the summary over that without."""
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data, family=family)
    calls = model.fit, lambda: str(model.fit().summary())
    times = [[timeit.timeit(call, number=1) for call in calls] for _ in range(repeat)]
    alone, whole = np.min(times, axis=0)
    print(f"| {name} | {len(data):,} | {data.shape[1] - 2:,} | {alone:.3f} | {whole / alone:.1f} |")
    return whole / alone


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    print("| data | rows | candidates | fit (s) | with its summary |\n|---|---|---|---|---|")
    with threadpool_limits(1):
        ratios = [
            row(name, pd.read_csv(folder / f"{name}.csv.gz"), facts["family"], 9)
            for name, facts in json.loads((folder / "index.json").read_text()).items()
        ]
        print(f"| geometric mean | | | | {np.exp(np.log(ratios).mean()):.1f} |")
        for rows, candidates, family in SIMULATED:
            effects = [0.6] * 5 + [0] * (candidates - 5)
            data = datasets.simulate(
                effects, n_groups=rows // 10, group_size=10, family=family, seed=0
            )
            row(f"simulated, {family}", data.rename(columns={"group": "g"}), family, 3)
