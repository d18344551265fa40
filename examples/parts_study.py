"""Selection and coverage with a formula for the zeros or for the dispersion.

Run ``python examples/parts_study.py``. It prints the tables of docs/parts.md.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from studies import header, percent, replicate, row

from glmmvb import BayesAdaptiveLassoGLMM, families


def inflated(rng, eta, further):
    return rng.poisson(np.exp(1 + eta)) * (rng.random(len(eta)) > special.expit(further - 1))


def inflated_and_dispersed(rng, eta, further):
    return inflated(rng, 0.5 + eta + np.log(rng.gamma(4, 1 / 4, len(eta))), further)


def hurdle(rng, eta, further):
    counts = stats.poisson(np.exp(1 + eta))
    return counts.ppf(rng.uniform(counts.cdf(0), 1)) * (
        rng.random(len(eta)) > special.expit(further - 1)
    )


def normal(rng, eta, further):
    return rng.normal(eta, np.exp(further / 2))


def heavy_tails(rng, eta, further):
    return eta + np.exp(further / 2) * rng.standard_t(5, len(eta)) * np.sqrt(3 / 5)


def negative_binomial(rng, eta, further):
    theta = 2 * np.exp(further)
    return rng.poisson(rng.gamma(theta, np.exp(2 + eta) / theta))


def gamma(rng, eta, further):
    scale = np.exp(further - 1)
    return rng.gamma(1 / scale, scale * np.exp(eta))


# The family, its part, how it is drawn, and the two effects: each about 8 standard errors.
MODELS = {
    "zero-inflated Poisson": (families.ZeroInflated(), "zero", inflated, 0.21, 0.95),
    "zero-inflated negative binomial": (
        families.ZeroInflated("negativebinomial"), "zero", inflated_and_dispersed, 0.26, 0.95,
    ),
    "hurdle Poisson": (families.Hurdle(), "zero", hurdle, 0.2, 0.7),
    "normal": ("gaussian", "dispersion", normal, 0.26, 0.4),
    "negative binomial": ("negativebinomial", "dispersion", negative_binomial, 0.22, 0.58),
    "gamma": ("gamma", "dispersion", gamma, 0.16, 0.38),
}  # fmt: skip


def draw(name, rng, groups=100, p=20, kind="", size=10):
    """x0 moves the mean and x1 the further predictor. `kind` names a departure from that."""
    _, _, response, main, further = MODELS[name]
    g = np.repeat(np.arange(groups), size)
    x, effects = rng.standard_normal((len(g), p)), rng.normal(0, 0.5, (2, groups))[:, g]
    if kind == "varies between groups":  # as do half of the null candidates
        x[:, p // 2 :] = x[::size, p // 2 :][g]
    eta, own = main * x[:, 0] + effects[0], further * x[:, 1]
    own = {"varies between groups": own + 1.5 * effects[1], "no extra zeros": own - 50}.get(
        kind, own
    )
    y = (heavy_tails if kind == "heavy tails" else response)(rng, eta, own)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, g=g)


def model(name, data, terms=".", random="(1 | g)"):
    family, part, *_ = MODELS[name]
    further = {f"{part}_formula": f"~ {terms}"}
    formula = f"y ~ {terms} + {random}"
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, **further)


def selection_run(name, kind, rng):
    _, part, _, *effects = MODELS[name]
    results = model(name, draw(name, rng, kind=kind)).fit(progress=False)
    real = ["x0", f"{part}~x1"][: 1 if kind == "no extra zeros" else 2]
    found = np.isin(real, results.selected)
    figures = found.mean(), len(results.selected) > found.sum(), results.converged
    if kind:
        return figures
    debiased = results.debias([*real, "x1", f"{part}~x0"])
    (low, high), truth = debiased.conf_int().to_numpy().T, np.array([*effects, 0, 0])
    return *figures, np.mean((low < truth) & (truth < high)), *(effects / debiased.bse[real])


def warning_run(name, depends, rng):
    """Fit one probability of a zero, where that is right or where x0 moves it a little."""
    family, _, response, main, _ = MODELS[name]
    data = draw(name, rng, p=5)
    eta = main * (data.x0 + data.x1) + rng.normal(0, 0.5, 100)[data.g]
    data["y"] = response(rng, eta.to_numpy(), depends * data.x0.to_numpy())
    results = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data, family=family).fit()
    return results.diagnostics["remedy"].str.startswith("zero_formula").any()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def runs(function, *arguments):
        one, label = partial(function, *arguments), " ".join(map(str, arguments))
        return np.transpose(replicate(one, args.replications, args.seed, label, args.jobs))

    shares = "effects found (%)", "runs with a false term (%)", "converged (%)"
    header("family", "effects in errors", *shares, "debias covers (%)")
    for name in MODELS:
        *found, first, second = runs(selection_run, name, "")
        row(name, f"{first.mean():.1f}, {second.mean():.1f}", *map(percent, found))
    header("family", "departure", *shares)
    for name, kind in (
        ("normal", "heavy tails"),
        ("normal", "varies between groups"),
        ("hurdle Poisson", "varies between groups"),
        ("zero-inflated Poisson", "no extra zeros"),
    ):
        row(name, kind, *map(percent, runs(selection_run, name, kind)))
    header("family", "warned without an effect (%)", "with an effect of 0.5 (%)")
    for name in list(MODELS)[:3]:
        row(name, *(percent(runs(warning_run, name, depends)) for depends in (0, 0.5)))


if __name__ == "__main__":
    main()
