"""How often each family finds the true model, and how long that takes.

Run ``python -m examples.studies.families``. It prints a table of docs/validation/simulations.md.
"""

import argparse
import time
from functools import partial

import numpy as np

from examples.studies.common import header, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM, families

GROUPS, ROWS, CANDIDATES, Z_SCORE = 100, 5, 50, 7
SIGNS, DEVIATION = np.array([1.0, -1.0, 1.0]), 0.7
PILOT = 20  # times as many groups, on which the effects are scaled
# Each family with its intercept, its dispersion and its trials. Its parameters are its defaults.
SETTINGS = {
    "negative binomial": (families.NegativeBinomial(), 1, 0.5, 1),
    "ordinal, logit": (families.Ordinal(), 0, 1, 1),
    "ordinal, probit": (families.Ordinal("probit"), 0, 1, 1),
    "zero-inflated Poisson": (families.ZeroInflated("poisson"), 1, 1, 1),
    "zero-inflated negative binomial": (families.ZeroInflated("negativebinomial"), 1, 1, 1),
    "hurdle Poisson": (families.Hurdle("poisson"), 1, 1, 1),
    "hurdle negative binomial": (families.Hurdle("negativebinomial"), 1, 1, 1),
    "beta": (families.Beta(), 0, 1, 1),
    "beta-binomial": (families.BetaBinomial(), 0, 1, 12),
    "Tweedie": (families.Tweedie(), 0, 1, 1),
    "Student t": (families.Student(), 0, 1, 1),
}


def fit(name, effects, rng, groups=GROUPS, candidates=CANDIDATES, **options):
    """Draw data and fit them. Return the results and the seconds."""
    (family, intercept, dispersion, trials), n = SETTINGS[name], groups * ROWS
    exog, group = rng.standard_normal((n, candidates)), np.arange(n) // ROWS
    eta = intercept + exog[:, : len(effects)] @ effects + rng.normal(0, DEVIATION, groups)[group]
    y = family.sample(rng, family.mean(eta), np.full(n, float(trials)), dispersion)
    if trials > 1:
        y = np.round(trials * np.column_stack([y, 1 - y]))
    exog, start = np.column_stack([exog, np.ones(n)]), time.perf_counter()
    results = BayesAdaptiveLassoGLMM(y, exog, group, family=family).fit(**options)
    return results, time.perf_counter() - start


def calibrate(name, rng):
    effects = 0.2 * SIGNS
    for _ in range(4):
        pilot = fit(name, effects, rng, PILOT * GROUPS, len(SIGNS), penalized=False)[0]
        effects = SIGNS * Z_SCORE * np.sqrt(PILOT) * pilot.bse.to_numpy()[: len(SIGNS)]
    return effects


def run(name, effects, beside, rng):
    results, seconds = fit(name, effects, rng)
    kept = np.flatnonzero(results.params.to_numpy()[:CANDIDATES])
    return (
        kept.tolist() == list(range(len(SIGNS))),
        "cov_type='cluster'" in " ".join(str(results.summary()).split()),
        results.converged,
        seconds,
        fit("negative binomial", beside, rng)[1],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    header("family", "exact %", "note of a misfit %", "not converged", "time / negative binomial")
    effects = {}
    for name in SETTINGS:
        (effects[name],) = replicate(partial(calibrate, name), 1, args.seed, f"pilot {name}", 1)
        function = partial(run, name, effects[name], effects["negative binomial"])
        runs = replicate(function, args.replications, args.seed, name, args.jobs)
        exact, noted, converged, own, other = np.array(runs, dtype=float).T
        ratio = np.median(own) / np.median(other)
        row(name, percent(exact), percent(noted), int((converged == 0).sum()), f"{ratio:.1f}")


if __name__ == "__main__":
    main()
