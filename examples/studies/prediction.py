"""Predictions for held-out groups beside those of a cross-validated lasso, on real data.

Run ``python -m examples.studies.prediction FOLDER``. It prints the table of
docs/validation/prediction.md, and needs Rscript with r-cran-glmnet. The folder is as for
benchmarks/lasso.py. The groups are numbered from 0, and a group's fold is its number modulo 5.
"""

import argparse
import json
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed

from examples.studies.common import header, row
from glmmvb import BayesAdaptiveLassoGLMM

FOLDS = 5
# It prints the deviance without and with the group means. The inner folds are of whole groups too.
GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); d <- read.csv(a[1])
plain <- as.matrix(d[setdiff(names(d), c('y', 'g'))]); means <- apply(plain, 2, ave, d$g)
for (x in list(plain, cbind(plain, means[, colSums(abs(plain - means) > 1e-9) > 0]))) {
  predicted <- numeric(nrow(d))
  for (fold in 0:4) {
    held <- d$g %% 5 == fold; inner <- (as.integer(factor(d$g[!held])) - 1) %% 5 + 1
    fit <- cv.glmnet(x[!held, ], d$y[!held], family = a[2], nlambda = 40, foldid = inner)
    predicted[held] <- predict(fit, x[held, ], s = 'lambda.min', type = 'response')
  }
  cat(sum(get(a[2])()$dev.resids(d$y, predicted, 1)), '')
}
"""


def deviances(data, family, folds, effects):
    """Return those of the fit, the average, and the average for new groups."""
    found, deviance = np.zeros(3), getattr(sm.families, family.title())().deviance
    for _, held in data.groupby(folds):
        model = BayesAdaptiveLassoGLMM.from_formula(
            "y ~ . + (1 | g)", data.drop(held.index), family=family
        )
        results = model.fit(progress=False)
        predictions = [each.predict(held, effects=effects) for each in (results, results.average())]
        predictions.append(results.average(new_groups=True).predict(held))
        found += [deviance(held["y"], predicted) for predicted in predictions]
    return found


def run(path, family):
    warnings.simplefilter("ignore")
    command, data = ["Rscript", "-e", GLMNET, path, family], pd.read_csv(path)
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lasso, with_means = map(float, printed.split())
    new = deviances(data, family, data["g"] % FOLDS, "marginal")
    rows = np.random.default_rng(0).permutation(len(data)) % FOLDS
    _, plain, known = deviances(data, family, rows, "conditional")
    return *new / lasso, with_means / lasso, known / plain


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    sets = json.loads((args.folder / "index.json").read_text())
    table = Parallel(args.jobs)(
        delayed(run)(args.folder / f"{name}.csv.gz", facts["family"])
        for name, facts in sets.items()
    )
    ours = "`fit()`", "`average()`", "`average(new_groups=True)`"
    header("data", *ours, "lasso with group means", "known groups")
    for name, ratios in zip(
        [*sets, "geometric mean"], [*table, np.exp(np.log(table).mean(axis=0))]
    ):
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    main()
