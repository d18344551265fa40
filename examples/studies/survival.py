"""Selection, coverage and checks for survival times and censored responses.

Run ``python -m examples.studies.survival FOLDER``, where the folder holds the tables that
tests/reference/get_data.R writes. It prints the tables of docs/validation/survival.md.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from examples.studies.common import header, mean, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM
from tests.simulated.placebos import REAL, placebo_run

EFFECTS = np.array([0.5, -0.45, 0.4])  # log hazard ratios
SHAPE, VARIANCE = 1.5, 0.5
# The response, and the true coefficients as a multiple of the effects.
MODELS = {
    "cox": ("Surv(y, event)", 1),
    "weibull": ("Surv(y, event)", -1 / SHAPE),
    "lognormal": ("Surv(y, event)", -1 / SHAPE),
    "gaussian": ("censored(log(y), upper=log(end))", -1 / SHAPE),
}


def draw(groups, rows, p, rng, end=3.0, normal=False):
    """Weibull or lognormal times with a normal frailty, censored uniformly up to `end`."""
    n, g = groups * rows, np.repeat(np.arange(groups), rows)
    x = rng.standard_normal((n, p))
    eta = x[:, :3] @ EFFECTS + np.sqrt(VARIANCE) * rng.standard_normal(groups)[g]
    noise = rng.normal(-0.58, 1.28, n) if normal else -rng.gumbel(size=n)  # with equal moments
    time, ends = np.exp((noise - eta) / SHAPE), rng.uniform(0, end, n)
    data = pd.DataFrame(x).add_prefix("x")
    return data.assign(y=np.minimum(time, ends), event=time < ends, end=ends, g=g)


def selection_run(family, end, rng):
    data = draw(60, 10, 50, rng, end, normal=family in ("lognormal", "gaussian"))
    (response, factor), names = MODELS[family], ["x0", "x1", "x2", "x3"]
    formula = f"{response} ~ . - end - event + (1 | g)"
    results = BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family).fit(progress=False)
    low, high = results.debias(names).conf_int().to_numpy().T
    truth, found = factor * np.append(EFFECTS, 0), np.isin(names[:3], results.selected)
    false = len(results.selected) > found.sum()
    return data.event.sum(), found.mean(), false, np.mean((low < truth) & (truth < high))


def strata_run(strata, rng):
    data = draw(100, 4, 3, rng).assign(s=rng.integers(strata, size=400))
    formula = "Surv(y, event) ~ x0 + x1 + x2 + strata(s) + (1 | g)"
    model = BayesAdaptiveLassoGLMM.from_formula(formula, data, family="cox")
    results = model.fit(penalized=False, progress=False)
    warned = results.diagnostics["message"].str.contains("strata take").any()
    rejected = results.test_proportional_hazards()["pvalue"].iloc[:3] < 0.05
    return results.cov_re.iloc[0, 0], np.mean(results.params / EFFECTS), warned, rejected.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def runs(label, function, *arguments):
        one = partial(function, *arguments)
        return np.transpose(replicate(one, args.replications, args.seed, label, args.jobs))

    header("family", "uncensored rows", "effects found", "runs with a false term", "debias covers")
    for family, end in [*((family, 3.0) for family in MODELS), ("cox", 0.3), ("weibull", 0.3)]:
        events, *shares = runs(f"{family} {end}", selection_run, family, end)
        row(family, f"{events.mean():.0f}", *map(percent, shares))
    header("data", "runs that keep a placebo (%)")
    for name, (file, formula, group) in REAL.items() if args.folder else ():
        row(name, percent(runs(name, placebo_run, pd.read_csv(args.folder / file), formula, group)))
    header("strata", "variance", "coefficients / truth", "warned (%)", "check rejects (%)")
    for strata in 1, 5, 15, 50:
        variance, ratio, *shares = runs(f"strata {strata}", strata_run, strata)
        row(strata, mean(variance, 2), mean(ratio, 3), *map(percent, shares))


if __name__ == "__main__":
    main()
