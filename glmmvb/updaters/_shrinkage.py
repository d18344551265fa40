"""Updaters of q(λ)."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ._base import ShrinkageUpdater
from ._factors import Shrinkage
from ._state import State


class GammaShrinkage(ShrinkageUpdater):
    """The adaptive lasso: ``q(λ_j) = Gamma(r + d_j, |β_j| + s)``.

    d_j is the number of columns of term j, and ``|β_j|`` its size. If ``Priors.s_prior``
    is set, q(s) = Gamma(shape + p r, rate + Σ E[λ_j]) is updated along with it.
    """

    def update(self, state: State) -> Shrinkage:
        priors, shape = state.priors, state.shape.mean + state.term_df
        if priors.s_prior is not None:
            return self._with_prior_on_s(state, *priors.s_prior)
        # s = 0 stands for its limit, so that a dropped term's E[λ] stays a number.
        s = 1e-10 * state.problem.typical_error if priors.s is None else max(priors.s, 1e-100)
        return Shrinkage(shape / (state.sizes + s), state.sizes + s, s, float(np.log(s)))

    def _with_prior_on_s(self, state: State, prior_shape: float, prior_rate: float) -> Shrinkage:

        r, sizes = state.shape.mean, state.sizes
        shape, total = r + state.term_df, prior_shape + len(sizes) * r

        def excess(log_s: float) -> float:
            return np.exp(log_s) * (prior_rate + (shape / (sizes + np.exp(log_s))).sum()) - total

        # The fixed point of the two updates; with many zeros it is at s = 0.
        low, high = np.log(1e-100), np.log(total / prior_rate) + 1e-9
        log_s = low if excess(low) >= 0 else brentq(excess, low, high, xtol=1e-12)
        s = float(np.exp(log_s))
        expected_log = special.digamma(total) - np.log(total) + log_s
        entropy = special.gammaln(total) - total * (special.digamma(total) - 1) + expected_log
        bound = (prior_shape - 1) * expected_log - prior_rate * s + entropy
        return Shrinkage(shape / (sizes + s), sizes + s, s, float(expected_log), float(bound))


class FixedShrinkage(ShrinkageUpdater):
    """The plain lasso: λ_j = ``Priors.shrinkage`` times sqrt(d_j), for d_j columns."""

    def update(self, state: State) -> Shrinkage:
        return Shrinkage(state.priors.shrinkage * np.sqrt(state.term_df))
