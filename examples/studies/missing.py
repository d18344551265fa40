"""Selection and coverage with missing covariates.

Run ``python -m examples.studies.missing [FILE...]``. It prints the tables of
docs/validation/missing.md. The files are those of planted.py.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from examples.studies.common import header, percent, replicate, row
from examples.studies.planted import Base
from glmmvb import BayesAdaptiveLassoGLMM

ALL = "y ~ . + (1 | g)"
EFFECTS = np.array([0.3, -0.3, 0.3, 0.6])  # the last is between groups


def draw(rng, groups=100, p=40, size=5):
    """Return a table without gaps and with them. Every fourth candidate is constant in groups."""
    g = np.repeat(np.arange(groups), size)
    x = 0.9 * rng.standard_normal((len(g), p)) + 0.45 * rng.standard_normal((len(g), 1))
    x[:, 3::4] = rng.standard_normal((groups, p))[g, 3::4]
    y = x[:, :4] @ EFFECTS + rng.normal(0, 0.7, groups)[g] + rng.standard_normal(len(g))
    lost = rng.random(x.shape) < special.expit(0.6 * y - 2.7)[:, None]
    lost[:, 3::4] = lost[::size][g, 3::4]
    whole = pd.DataFrame(x).add_prefix("x")
    return whole.assign(y=y, g=g), whole.mask(lost).assign(y=y, g=g)


def selection_run(missing, rng):
    whole, data = draw(rng)
    data = whole if missing == "whole" else data
    missing = {"whole": None, "default": None}.get(missing, missing)
    try:
        model = BayesAdaptiveLassoGLMM.from_formula(ALL, data, missing=missing)
        results = model.fit(progress=False)
    except ValueError:  # too few rows are left
        return 0, False, np.nan, 0
    found, covers = np.isin([f"x{j}" for j in range(4)], results.selected), np.nan
    if missing != "drop":
        low, high = results.debias(["x0", "x3", "x4", "x7"]).conf_int().to_numpy().T
        truth = np.array([EFFECTS[0], EFFECTS[3], 0, 0])
        covers = np.mean((low < truth) & (truth < high))
    return found.mean(), len(results.selected) > found.sum(), covers, results.nobs / len(data)


def planted_run(base, rng):
    data, true = base.plant(rng, 5, 5.0)
    blank = pd.DataFrame(rng.random(base.x.shape) < 0.05, base.x.index, base.x.columns)
    gaps = data.mask(blank.reindex(columns=data.columns, fill_value=False))
    kept = [
        set(BayesAdaptiveLassoGLMM.from_formula(ALL, table, missing=missing).fit().selected)
        for table, missing in ((data, None), (gaps, None), (gaps, "impute"))
    ]
    return *(len(terms & true) / 5 for terms in kept), *(bool(terms - true) for terms in kept)


def control_run(share, missing, rng, groups=50, size=6):
    """Four weak confounders drive a treatment without an effect. Say whether 0 is covered."""
    g = np.repeat(np.arange(groups), size)
    x = rng.standard_normal((len(g), 30))
    total = x[:, :4].sum(axis=1)
    y = 0.2 * total + rng.normal(0, 0.7, groups)[g] + rng.standard_normal(len(g))
    data = pd.DataFrame(x).add_prefix("x").mask(rng.random(x.shape) < share)
    data = data.assign(y=y, g=g, d=1.0 * (0.7 * total + rng.standard_normal(len(g)) > 0))
    model = BayesAdaptiveLassoGLMM.from_formula(ALL, data, unpenalized="d", missing=missing)
    results = model.fit(progress=False)
    low, high = results.conf_int().loc["d"]
    return low < 0 < high, (low + high) / 2 / results.bse["d"]


KINDS = (
    "normal", "constant in groups", "nearly constant in groups", "binary", "skewed",
    "in an interaction", "squared", "in the dispersion",
    "logistic response", "Poisson response", "Cox response",
    "not at random: by its own value", "not at random: by that and the response",
)  # fmt: skip


def effect_run(kind, rng, groups=80, size=6):
    """Lose a third of x, more where the response is high. Return its relative error, and more."""
    n, g = groups * size, np.repeat(np.arange(groups), size)
    w, noise, shared = *rng.standard_normal((2, n)), rng.standard_normal(groups)[g]
    x = 0.5 * w + 0.87 * noise
    x = {
        "constant in groups": shared,
        "nearly constant in groups": 0.9 * shared + 0.4 * x,
        "binary": 2.0 * (x > 0),
        "skewed": np.exp(x) / 2,
    }.get(kind, x)
    terms, term, column = {
        "in an interaction": ("x * w", "x:w", x * w),
        "squared": ("x + I(x**2) + w", "I(x ** 2)", x**2),
        "in the dispersion": ("w", "dispersion~x", 0),
    }.get(kind, ("x + w", "x", x))
    options = {"dispersion_formula": "~ x"} if kind == "in the dispersion" else {}
    eta = 0.4 * column + 0.5 * w + rng.normal(0, 0.7, groups)[g]
    y = eta + rng.standard_normal(n) * np.exp(0.2 * x * bool(options))
    response, family, event = "y", "gaussian", np.ones(n)
    if kind == "logistic response":
        y, family = 1 * (rng.random(n) < special.expit(eta)), "binomial"
    elif kind == "Poisson response":
        y, family = rng.poisson(np.exp(eta)), "poisson"
    elif kind == "Cox response":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, n)
        y, event, family, response = np.minimum(time, end), time < end, "cox", "Surv(y, event)"
    high = (pd.Series(y).rank().to_numpy() / n - 0.5) * 3.5
    high = {KINDS[-2]: x, KINDS[-1]: x * high}.get(kind, high)
    lost = rng.random(n) < special.expit(special.logit(0.3) + high)
    lost = lost[::size][g] if kind == "constant in groups" else lost
    data = pd.DataFrame({"x": np.where(lost, np.nan, x), "w": w, "y": y, "event": event, "g": g})
    formula = f"{response} ~ {terms} + (1 | g)"
    figures = []
    for missing in ("impute", "drop"):
        model = BayesAdaptiveLassoGLMM.from_formula(
            formula, data, family=family, missing=missing, **options
        )
        results = model.fit(penalized=False, progress=False)
        low, high = results.conf_int().loc[term]
        figures += [results.params[term] / 0.4 - 1, low < 0.4 < high]
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def runs(label, function, count=args.replications):
        return np.transpose(replicate(function, count, args.seed, label, args.jobs))

    header("data", "rows fitted", "effects found", "runs with a false term", "debias covers")
    for missing in ("whole", "drop", "default", "impute"):
        found, false, covers, rows = runs("selection", partial(selection_run, missing))
        cells = [percent(covers) if missing != "drop" else ""]
        row(missing, f"{100 * rows.mean():.0f}", percent(found), percent(false), *cells)
    header("cells blank", "missing=", "covers", "bias, in standard errors")
    for share, missing in (0, None), (0.05, None), (0.2, None), (0.2, "impute"):
        covers, bias = runs("controls", partial(control_run, share, missing))
        row(f"{100 * share:.0f}", repr(missing), percent(covers), f"{bias.mean():.2f}")
    header("the covariate", "imputed: bias", "covers", "rows dropped: bias", "covers")
    for kind in KINDS:
        row(kind, *map(percent, runs(kind, partial(effect_run, kind))))
    header(
        "data", "found: whole", "default", "imputed", "a false term: whole", "default", "imputed"
    )
    for path in args.files:
        name, base = path.name.partition(".")[0], Base(pd.read_csv(path))
        row(name, *map(percent, runs(name, partial(planted_run, base), 2 * args.replications // 5)))


if __name__ == "__main__":
    main()
