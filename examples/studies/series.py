"""What a model of serial correlation gains, how a latent process errs, and how curves are found.

Run ``python -m examples.studies.series``. It prints the tables of docs/validation/series.md.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from examples.studies.common import header, mean, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM, families
from tests.simulated import misfits
from tests.simulated.series import curves_run, serial_panel

glmm = BayesAdaptiveLassoGLMM.from_formula
TRUE = {"x1", "x2"}
SLOPE, RHO = 0.5, 0.7  # of the latent process's study


def selection_run(kind, added, residual, rng):
    data, family = serial_panel(rng, kind)
    results = glmm(f"y ~ . - t + (1 | g){added}", data, family=family, residual=residual).fit()
    null = results.debias("x0").conf_int().iloc[0]
    kept = set(results.selected)
    return len(kept & TRUE) / len(TRUE), bool(kept - TRUE), null.min() < 0 < null.max()


def trial_run(patients, visits, rng):
    """A trial without an effect. Its visits grow in variance, and high values drop out."""
    y = misfits.autoregressive(rng, (patients, visits), 0.7) * np.linspace(1, 2, visits)
    leaves = np.where(y[:, :-1] > 0, 0.6, 0.15) / (visits - 1)
    stays = np.cumprod(rng.random(leaves.shape) > leaves, axis=1)
    patient, visit = np.nonzero(np.c_[np.ones(patients), stays])
    data = pd.DataFrame({"y": y[patient, visit], "id": patient, "visit": visit, "arm": patient % 2})
    errors = {"residual": "us(visit | id)"}
    by_visit = glmm("y ~ 0 + C(visit) + C(visit):arm", data, **errors).fit(penalized=False)
    shared = glmm("y ~ C(visit) + arm", data, unpenalized=["arm"], **errors)
    fits = by_visit, shared.fit(penalized=False), shared.fit()
    return *(fit.pvalues.iloc[-1] > 0.05 for fit in fits), all(fit.converged for fit in fits)


def latent_run(family, trials, variance, rng, groups=100, times=10):
    n, kind = (
        groups * times,
        {"poisson": families.Poisson(), "binomial": families.Binomial()}[family],
    )
    data = pd.DataFrame({"g": np.arange(n) // times, "t": np.arange(n) % times})
    data["x"] = rng.standard_normal(n)
    process = np.sqrt(variance) * misfits.autoregressive(rng, (groups, times), RHO).ravel()
    mu = kind.mean(SLOPE * data.x.to_numpy() + process)
    data["y"] = rng.poisson(mu) if family == "poisson" else rng.binomial(trials, mu)
    response = "y" if family == "poisson" else f"cbind(y, {trials} - y)"
    results = glmm(f"{response} ~ x + ar1(0 + t | g)", data, family=family).fit(penalized=False)
    low, high = results.conf_int().loc["x"]
    return (
        results.params["x"] / SLOPE - 1,
        results.cov_re.iloc[0, 0] / variance - 1,
        results.serial_params["rho"] - RHO,
        low < SLOPE < high,
        "approximation" in set(results.diagnostics["kind"]),
    )


def selection(runs):
    header("rows", "model", "true terms kept", "runs with a false term", "`debias` covers 0")
    for kind, added, residual in [
        ("normal", "", None),
        ("normal", "", "ar1(t | g)"),
        ("binary", "", None),
        ("binary", " + ar1(0 + t | g)", None),
    ]:
        name = f'residual="{residual}"' if residual else added.strip() or "(1 | g)"
        found = runs(partial(selection_run, kind, added, residual), kind)
        row(kind, "`" + name.replace("|", r"\|") + "`", *map(percent, found))


def trial(runs):
    effects = "at the last visit", "shared by the visits", "the same, in a default fit"
    header("patients", "visits", *effects, "converged")
    for size in (20, 4), (30, 4), (20, 6), (30, 6), (200, 4):
        row(*size, *map(percent, runs(partial(trial_run, *size), str(size), 5)))


def latent(runs):
    errors = "error of the slope, %", "of the variance, %", "of ρ"
    header("rows", "variance", *errors, "the interval covers", "the fit warns")
    for name, *kind in (
        ("binary", "binomial", 1),
        ("10 trials", "binomial", 10),
        ("counts", "poisson", 1),
    ):
        for variance in 0.5, 2, 4:
            slope, spread, rho, *shares = runs(partial(latent_run, *kind, variance), name)
            row(name, variance, *map(percent, [slope, spread]), mean(rho, 3), *map(percent, shares))


def curves(runs):
    rates = "all 20 right", "true shapes right", "runs with a false term", "the band covers"
    header("rows", "size of the effects", *rates)
    for family, size in ("gaussian", 1), ("gaussian", 0.6), ("binomial", 2):
        *shares, covered = runs(partial(curves_run, family, size), family)
        row(family, size, *map(percent, [*shares, covered[~np.isnan(covered)]]))


def main():
    parts = {part.__name__: part for part in (selection, trial, latent, curves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()

    def runs(function, label, times=1):
        found = replicate(function, times * args.replications, args.seed, label, args.jobs)
        return np.array(found, dtype=float).T

    for name in [args.only] if args.only else parts:
        parts[name](runs)


if __name__ == "__main__":
    main()
