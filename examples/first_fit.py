"""The README's example: which farmers buy a weather insurance?

``python examples/first_fit.py --plot docs/images/evidence.png`` also draws its picture.
"""

import argparse

from glmmvb import BayesAdaptiveLassoGLMM, datasets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", metavar="FILE", help="needs matplotlib")
path = parser.parse_args().plot

data = datasets.load_insurance()
formula = "takeup_survey ~ . - village + (1 | address)"
results = BayesAdaptiveLassoGLMM.from_formula(formula, data, family="binomial").fit()
print(results.summary())
if path:
    figure = results.plot_shrinkage()
    figure.set_size_inches(6.4, 4.2)
    figure.savefig(path, dpi=110)
