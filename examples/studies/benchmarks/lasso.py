"""Time the fit and its averages beside a cross-validated lasso, on real data.

Run ``python -m examples.studies.benchmarks.lasso FOLDER``. It prints a table of
docs/validation/performance.md, and needs Rscript with r-cran-glmnet. The folder holds NAME.csv.gz
for each entry of its index.json, which gives the family. The response is y, the group is g, and all
other columns are candidates.
"""

import argparse
import json
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import header, row
from glmmvb import BayesAdaptiveLassoGLMM

# Forty penalties, and five folds of whole groups.
GLMNET = """
suppressMessages(library(glmnet)); a <- commandArgs(TRUE); d <- read.csv(a[1])
x <- as.matrix(d[setdiff(names(d), c('y', 'g'))])
fit <- function() cv.glmnet(x, d$y, family = a[2], nlambda = 40, foldid = d$g %% 5 + 1)
cat(median(replicate(as.integer(a[3]), system.time(fit())[['elapsed']])))
"""


def glmnet(path, family, repeats):
    command = ["Rscript", "-e", GLMNET, path, family, str(repeats)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def seconds(model):
    """Return the time of the fit, and of the fit with each average."""
    return (
        peers.seconds(model.fit),
        peers.seconds(lambda: model.fit().average()),
        peers.seconds(lambda: model.fit().average(new_groups=True)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ModelWarning)
    ours = "`fit()`", "with `average()`", "with `average(new_groups=True)`"
    header("data", "rows", "candidates", "cv.glmnet (s)", *ours)
    ratios = []
    for name, facts in json.loads((args.folder / "index.json").read_text()).items():
        data = pd.read_csv(path := args.folder / f"{name}.csv.gz")
        model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data, family=facts["family"])
        own = np.median([seconds(model) for _ in range(args.repeats)], axis=0)
        peer = glmnet(path, facts["family"], args.repeats)
        ratios.append(own / peer)
        row(name, len(data), data.shape[1] - 2, peer, *ratios[-1].tolist())
    row("geometric mean", *[""] * 3, *np.exp(np.log(ratios).mean(axis=0)).tolist())


if __name__ == "__main__":
    main()
