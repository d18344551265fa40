"""The skin cancer trial of Greenberg et al. (1990), as the article analyses it.

Run ``python examples/skin_cancer.py PATH`` with your own copy of the data, which come with
Fitzmaurice, Laird and Ware, Applied Longitudinal Analysis (``skin`` in the R package ALA).
It must be a CSV file with the columns id, y, age, skin, gender, exposure, treatment and year.
"""

import argparse

import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
data = pd.read_csv(parser.parse_args().path)
model = BayesAdaptiveLassoGLMM.from_formula(
    "y ~ age + skin + gender + exposure + treatment + year", data, groups="id", family="poisson"
)
results = model.fit()
print(results.summary())
print(results.debias("treatment").summary())
