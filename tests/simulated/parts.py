"""Responses whose zeros or dispersion depend on a covariate."""

import numpy as np
import pandas as pd
from scipy import special, stats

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
