"""average() beside fit() and a cross-validated lasso: prediction, calibration and credible sets.

Run ``python -m examples.studies.average``, with scikit-learn installed. It prints tables of
docs/validation/prediction.md.
"""

import argparse
import time
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold

from examples.studies.common import header, mean, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM

GROUPS, ROWS, NEW_ROWS, VARIANCE, BLOCK = 100, 5, 20, 0.5, 10
NAMES = [f"x{j + 1}" for j in range(100)]
SHRUNK = ROWS * VARIANCE / (1 + ROWS * VARIANCE)  # the weight of a group's mean in its effect
ERROR = (GROUPS * (ROWS - SHRUNK)) ** -0.5  # the standard error of a coefficient
# The effects in standard errors, and the correlation within blocks of candidates.
KINDS = {
    "5 of 7": (lambda rng: np.full(5, 7.0), 0.0),
    "20 of 1.5 to 3": (lambda rng: np.linspace(1.5, 3, 20), 0.0),
    "20 of 3 to 5": (lambda rng: np.linspace(3, 5, 20), 0.0),
    "15 from N(0, 4²)": (lambda rng: rng.normal(0, 4, 15), 0.0),
    "100 from N(0, 2²)": (lambda rng: rng.normal(0, 2, 100), 0.0),
    "5 of 7, in blocks": (lambda rng: np.resize(7.0 * np.eye(BLOCK)[0], 5 * BLOCK), 0.95),
}
BANDS = [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]


def draw(rng, beta, effects, correlation, rows):
    group = np.arange(GROUPS * rows) // rows
    common = np.repeat(rng.normal(size=(len(group), len(beta) // BLOCK)), BLOCK, axis=1)
    x = rng.normal(correlation**0.5 * common, (1 - correlation) ** 0.5)
    return pd.DataFrame(x, columns=NAMES).assign(y=rng.normal(x @ beta + effects[group]), g=group)


def lasso(data, new):
    """Predict from a lasso on decorrelated rows. It is told the true variances."""
    values = data[[*NAMES, "y"]] - data[[*NAMES, "y"]].mean()
    values -= (1 - (1 - SHRUNK) ** 0.5) * values.groupby(data.g).transform("mean")
    folds = list(GroupKFold(10).split(values, groups=data.g))
    beta = LassoCV(cv=folds, max_iter=10_000).fit(values[NAMES].to_numpy(), values.y).coef_
    residuals = data.y - data[NAMES] @ beta
    effects = SHRUNK * residuals.groupby(data.g).mean() + (1 - SHRUNK) * residuals.mean()
    return new[NAMES] @ beta + effects[new.g].to_numpy()


def run(sizes, correlation, rng):
    beta, effects = np.zeros(len(NAMES)), rng.normal(0, VARIANCE**0.5, GROUPS)
    z = sizes(rng)
    beta[: len(z)] = ERROR * z * rng.choice([-1, 1], len(z))
    data, new = (draw(rng, beta, effects, correlation, rows) for rows in (ROWS, NEW_ROWS))
    start = time.process_time()
    results = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data).fit()
    middle = time.process_time()
    average = results.average()
    ratio = (time.process_time() - middle) / (middle - start)

    predictions = results.predict(new), lasso(data, new), average.predict(new)
    predictions += (results.average(new_groups=True).predict(new),)
    truth, real = new[NAMES] @ beta + effects[new.g], pd.Series(beta != 0, NAMES)
    intervals = (each.get_prediction(new).conf_int() for each in (results, average))
    return {
        "errors": [np.mean((new.y - predicted) ** 2) for predicted in predictions],
        "covered": [truth.between(bounds[0], bounds[1]).mean() for bounds in intervals],
        "sets": [real[names].any() for names in average.credible_sets],
        "terms": pd.DataFrame({"said": average.inclusion, "real": real}),
        "ratio": ratio,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    errors = [f"error: {name}" for name in ("fit", "lasso", "average", "with `new_groups`")]
    covered = [f"covered %: {name}" for name in ("fit", "average")]
    header("effects", *errors, *covered, "sets with a real term %", "time / fit")
    terms = {}
    for kind, design in KINDS.items():
        runs = replicate(partial(run, *design), args.replications, args.seed, kind, args.jobs)
        found = {name: [each[name] for each in runs] for name in runs[0]}
        terms[kind] = pd.concat(found["terms"])
        row(
            kind,
            *(mean(values, 3) for values in np.transpose(found["errors"])),
            *map(percent, np.transpose(found["covered"])),
            percent(np.concatenate(found["sets"])),
            f"{np.median(found['ratio']):.0f}",
        )

    header("effects", *(f"{low} to {high}" for low, high in pairwise(BANDS)))
    for kind, table in terms.items():
        bands = table.groupby(pd.cut(table.said, BANDS, include_lowest=True), observed=False).mean()
        cells = (f"{said:.2f}, {real:.2f}" for said, real in bands.to_numpy())
        row(kind, *(cell.replace("nan, nan", "–") for cell in cells))


if __name__ == "__main__":
    main()
