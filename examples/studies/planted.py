"""Known effects in real data: how many does the selection find, and how much else does it keep?

Run ``python -m examples.studies.planted FILE...``. It prints tables of
docs/validation/selection.md, docs/validation/inference.md and docs/validation/prediction.md. Each
file is a CSV with a measured response y, the group g, and numeric candidates.

The covariates stay as they are. The noise is what a ridge regression leaves of the response. Its
sign is drawn anew for each group, so it keeps its outliers and its dependence within groups, but
no candidate predicts it on average.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from examples.studies.common import header, mean, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM

# An effect is planted only where it can be told from the others, and shows in enough groups.
MOST_CORRELATION, LEAST_GROUPS = 0.8, 8
SETTINGS = {"default": (5, 5.0, None), "weak": (6, 3.5, None), "weak, fdr": (6, 3.5, 0.2)}


class Base:
    """One real table, prepared once."""

    def __init__(self, data):
        self.data, self.groups = data, data["g"]
        x = data.drop(columns=["y", "g"])
        self.x = (x - x.mean()) / x.std()
        (n, p), y = x.shape, data["y"] - data["y"].mean()
        ridge = np.linalg.solve(self.x.T @ self.x + max(n / 20, p) * np.eye(p), self.x.T @ y)
        self.noise = y - self.x @ ridge
        null = BayesAdaptiveLassoGLMM(self.noise, np.ones((n, 1)), self.groups).fit()
        ratio = null.cov_re.iloc[0, 0] / null.scale
        self.pooling = 1 - (1 + ratio * self.groups.map(self.groups.value_counts())) ** -0.5

        columns = self.decorrelated(self.x)
        shares = (columns**2).groupby(self.groups).sum() / (columns**2).sum()
        nearest = (columns.corr().abs() - np.eye(p)).max()
        self.eligible = x.columns[
            (nearest < MOST_CORRELATION) & (LEAST_GROUPS * (shares**2).sum() < 1)
        ]

    def decorrelated(self, table):
        """Take from each row the share of its group's mean that generalized least squares does."""
        return table - table.groupby(self.groups).transform("mean").mul(self.pooling, axis=0)

    def plant(self, rng, count, z_score):
        """Return a frame, and the terms whose effects are `z_score` true standard errors."""
        true = list(rng.choice(self.eligible, count, replace=False))
        x = self.decorrelated(self.x[true].assign(const=1.0))
        scores = (
            x.mul(self.decorrelated(self.noise.to_frame()).squeeze(), axis=0)
            .groupby(self.groups)
            .sum()
        )
        errors = np.linalg.norm(np.linalg.solve(x.T @ x, scores.T), axis=1)[:count]
        effects = z_score * errors * rng.choice([-1, 1], count)
        signs = pd.Series(rng.choice([-1, 1], len(scores)), scores.index)
        y = self.x[true] @ effects + self.noise * self.groups.map(signs)
        return self.data.assign(y=y), set(true)


def run(base, count, z_score, fdr, rng):
    data, true = base.plant(rng, count, z_score)
    kept = set(BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data).fit(fdr=fdr).selected)
    return len(kept & true) / count, len(kept - true) / max(len(kept), 1)


def probable(base, rng):
    """Return the numbers of true and of false terms to which the average gives over 0.9."""
    data, true = base.plant(rng, *SETTINGS["default"][:2])
    average = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data).fit().average()
    sure = set(average.inclusion.index[average.inclusion > 0.9])
    return len(sure & true), len(sure - true)


def substitutes(base, rng):
    """Return for each kept term whether it is true, whether its set holds one, and its size."""
    data, true = base.plant(rng, *SETTINGS["default"][:2])
    sets = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data).fit().credible_sets
    return [(term in true, bool(true & set(own)), len(own)) for term, own in sets.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    bases = {path.name.partition(".")[0]: Base(pd.read_csv(path)) for path in args.files}
    header("data", *(f"{what}: {name}" for name in SETTINGS for what in ("found", "false")))
    for name, base in bases.items():
        cells = []
        for setting in SETTINGS.values():
            runs = replicate(
                partial(run, base, *setting), args.replications, args.seed, name, args.jobs
            )
            cells += map(percent, np.array(runs).T)
        row(name, *cells)

    header("data", "the kept term is true", "its set holds a true term", "median size")
    for name, base in bases.items():
        runs = replicate(partial(substitutes, base), args.replications, args.seed, name, args.jobs)
        is_true, holds, size = np.transpose([term for terms in runs for term in terms])
        row(name, percent(is_true), percent(holds), f"{np.median(size):g}")

    header("data", "true terms above 0.9", "false terms above 0.9", "false %")
    for name, base in bases.items():
        runs = replicate(partial(probable, base), args.replications, args.seed, name, args.jobs)
        true, false = np.transpose(runs)
        row(name, mean(true, 2), mean(false, 2), f"{100 * false.sum() / np.sum(runs):.1f}")


if __name__ == "__main__":
    main()
