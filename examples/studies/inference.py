"""Coverage of debias() beside that of the naive interval after selection.

Run ``python -m examples.studies.inference``. It prints the table of docs/validation/inference.md.

There are 200 groups of 5 rows, a treatment and 199 other covariates. Five confounders drive
the treatment and have effects near the selection threshold; two more covariates have clear
effects. In the "between" design, the treatment and half of the covariates, the confounders
among them, are constant within groups.
"""

import argparse
import itertools
from functools import partial

import numpy as np
from scipy import stats

from examples.studies.common import header, mean, percent, replicate, row
from examples.studies.selection import FAMILIES
from glmmvb import BayesAdaptiveLassoGLMM
from tests.simulated.confounders import GROUPS, TRUE, draw

OTHERS = [f"x{j}" for j in range(150, 160)]  # beside so many, a term is reached by a Newton step


def true_fit(y, exog, group, family):
    model = BayesAdaptiveLassoGLMM(y, exog[["const", *TRUE]], group, family=family)
    return model.fit(penalized=False)


def calibrate(family, between, z_scores, rng):
    """Return effects with these z-scores in the true model, from pilot data 20 times as large."""
    effects = 0.05 * z_scores
    for _ in range(4):
        pilot = true_fit(*draw(rng, FAMILIES[family], between, effects, 20 * GROUPS), family)
        effects = z_scores * pilot.bse[TRUE].to_numpy() * np.sqrt(20)
    return effects


def average_effect(family, exog, effects):
    """The treatment's true effect on the mean, over these rows and the population of groups."""
    quantiles = stats.norm.ppf(np.arange(0.5, 400) / 400, scale=np.sqrt(0.5))
    eta = (exog[TRUE].to_numpy() @ effects)[:, None] + quantiles
    low, high = (FAMILIES[family].mean(eta + step).mean() for step in (-1e-4, 1e-4))
    return effects[0] * (high - low) / 2e-4


def run(family, between, effects, rng):
    y, exog, group = draw(rng, FAMILIES[family], between, effects)
    results = BayesAdaptiveLassoGLMM(y, exog, group, family=family).fit()
    ends, debiased = ["ci_lower", "ci_upper"], results.debias("treatment")
    truth = average_effect(family, exog, effects)
    margin = debiased.get_margeff().conf_int().loc["treatment"] - truth + effects[0]
    intervals = np.array(
        [
            debiased.summary_frame().loc["treatment", ends],
            results.debias(["treatment", *OTHERS]).summary_frame().loc["treatment", ends],
            margin,
            results.debias("treatment", cov_type="cluster").summary_frame().loc["treatment", ends],
            results.refit().conf_int().loc["treatment"].fillna(0),
            true_fit(y, exog, group, family).conf_int().loc["treatment"],
        ]
    )
    covered = (intervals[:, 0] <= effects[0]) & (effects[0] <= intervals[:, 1])
    return *covered, np.ptp(intervals[0]) / np.ptp(intervals[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    kinds = "debias", "among many", "marginal effect", "debias, robust", "refit", "true model"
    header("family", "treatment varies", "its z", *kinds, "width of debias / true model")
    for family, between, z in itertools.product(list(FAMILIES)[:3], (False, True), (0, 4)):
        label, z_scores = f"{family} {between} {z}", np.array([z, 3, 3, 3, 3, 3, 8, -8])
        pilot = partial(calibrate, family, between, z_scores)
        (effects,) = replicate(pilot, 1, args.seed, f"pilot {label}", 1)
        runs = replicate(
            partial(run, family, between, effects), args.replications, args.seed, label, args.jobs
        )
        *covered, width = np.array(runs, dtype=float).T
        row(family, "between" if between else "within", z, *map(percent, covered), mean(width, 2))


if __name__ == "__main__":
    main()
