"""Simulated times, and what the tests of survival models share."""

import numpy as np
import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb.updaters import PrecisionUpdater

COX = "Surv(y, e) ~ x1 + x2 + (1 | g)"


class FixedVariance(PrecisionUpdater):
    def __init__(self, variance):
        self.variance = variance

    def update(self, state):
        return state.precision_from([np.full((1, 1), self.variance)], n_params=0)


def lifetimes(groups=30, rows=5, p=3, seed=0, sd=0.8, end=3.0):
    """Weibull times y with the event e. x1 and x2 have the log hazard ratios 0.7 and -0.7."""
    rng, n = np.random.default_rng(seed), groups * rows
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j + 1}" for j in range(p)])
    g = np.arange(n) // rows
    eta = 0.7 * (data.x1 - data.x2) + sd * rng.normal(size=groups)[g]
    time, last = (rng.exponential(size=n) * np.exp(-eta)) ** (1 / 1.5), rng.uniform(0, end, n)
    return data.assign(y=np.minimum(time, last), e=1 * (time <= last), g=g)


def build(data, formula=COX, family="cox", **settings):
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, eval_env=1, **settings)


def ml(data, formula=COX, family="cox", tol=None, updaters=None, **settings):
    built = BayesAdaptiveLassoGLMM.from_formula(
        formula, data, family=family, eval_env=1, **settings
    )
    return built.fit(penalized=False, reml=False, tol=tol, updaters=updaters)
