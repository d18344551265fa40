"""Data in which x moves the mean and z a further predictor, with SciPy's densities for them."""

import numpy as np
import pandas as pd
from scipy import special, stats

from glmmvb import BayesAdaptiveLassoGLMM, families


def _inflated(y, counts, zeta):
    chance = special.expit(zeta)
    return np.log((y == 0) * chance + (1 - chance) * counts.pmf(y) + 1e-300)


def _hurdle(y, counts, zeta):
    positive = counts.logpmf(y) - np.log(-np.expm1(counts.logpmf(0)))
    return np.where(y == 0, special.log_expit(zeta), special.log_expit(-zeta) + positive)


def negative_binomial(eta, theta):
    return stats.nbinom(theta, theta / (theta + np.exp(eta)))


# The distribution of y at the two predictors.
LAWS = {
    "gaussian": lambda eta, zeta: stats.norm(eta, np.exp(zeta / 2)),
    "negativebinomial": lambda eta, zeta: negative_binomial(eta, np.exp(zeta)),
    "gamma": lambda eta, zeta: stats.gamma(np.exp(-zeta), scale=np.exp(eta + zeta)),
    "beta": lambda eta, zeta: stats.beta(*(special.expit(e) * np.exp(zeta) for e in (eta, -eta))),
    "lognormal": lambda eta, zeta: stats.lognorm(np.exp(zeta), scale=np.exp(eta)),
    "weibull": lambda eta, zeta: stats.weibull_min(np.exp(-zeta), scale=np.exp(eta)),
}
WITH_ZEROS = {
    "inflated": (families.ZeroInflated(), _inflated),
    "hurdle": (families.Hurdle(), _hurdle),
}
_LEVELS = {"negativebinomial": (1.5, 1), "beta": (0, 2.5), "gamma": (0, -1), "weibull": (0, -0.5)}


def log_pdf(name, y, eta, zeta):
    if name in WITH_ZEROS:
        return WITH_ZEROS[name][1](y, stats.poisson(np.exp(eta)), zeta)
    law = LAWS[name](eta, zeta)
    return law.logpmf(y) if name == "negativebinomial" else law.logpdf(y)


def draw(name, seed=0, groups=40, size=8, effect=0.8, noise=2):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    names = ["x", "z", *(f"n{j}" for j in range(noise))]
    data = pd.DataFrame(rng.standard_normal((len(g), len(names))), columns=names)
    main, further = (1, -0.5) if name in WITH_ZEROS else _LEVELS.get(name, (0, 0))
    eta = main + 0.5 * data.x.to_numpy() + rng.normal(0, 0.5, groups)[g]
    zeta = further + effect * data.z.to_numpy()
    if name in WITH_ZEROS:
        counts = stats.poisson(np.exp(eta))
        y = counts.ppf(rng.uniform(counts.cdf(0) * (name == "hurdle"), 1))
        y *= rng.random(len(g)) > special.expit(zeta)
    else:
        y = LAWS[name](eta, zeta).rvs(random_state=rng)
    return data.assign(y=y, g=g, f=rng.choice(list("abc"), len(g)))


def part(name):
    return "zero" if name in WITH_ZEROS else "dispersion"


def model(name, data, further="~ z", formula="y ~ x + (1 | g)", **settings):
    family = WITH_ZEROS[name][0] if name in WITH_ZEROS else name
    settings[f"{part(name)}_formula"] = further
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, **settings)
