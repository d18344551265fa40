"""The README's example: four real effects among 200 candidates, in simulated counts.

``python examples/first_fit.py --plot docs/images/evidence.png`` also draws its picture.
"""

import argparse

from glmmvb import BayesAdaptiveLassoGLMM, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", metavar="FILE", help="needs matplotlib")
path = parser.parse_args().plot

effects = [0.5, -0.4, 0.3, 0.3] + [0] * 196
data = datasets.simulate(effects, n_groups=100, group_size=5, family="poisson", seed=0)
results = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", data, family="poisson").fit()
print(results.summary())
if path:
    figure = results.plot_shrinkage()
    figure.set_size_inches(6.4, 4.2)
    figure.savefig(path, dpi=110)
