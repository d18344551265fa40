"""Updaters of q(β)."""

import numpy as np

from .._util import Array
from . import _newton as newton
from ._base import CoefficientUpdater
from ._state import State


class ProfiledCoefficients(CoefficientUpdater):
    """The default: a proximal Newton step with the random effects profiled out.

    It maximizes g'd - d'Id/2 - Σ E[λ_j] |β_j + d_j| over d, where g and I are the
    gradient and the information of the marginal likelihood.
    """

    _newton = True

    def update(self, state: State) -> Array:
        return newton.new_coefficients(state)


class CoordinateDescent(CoefficientUpdater):
    """The article's step: Tseng and Yun's coordinate gradient descent at fixed q(b).

    It minimizes f(β) + Σ E[λ_j] |β_j| with f = -E log p(y | β, b). Each coordinate moves
    along d = median((λ - f')/f'', -β, (-λ - f')/f''), by the Armijo rule with first
    step 1, δ = 0.5, ϱ = 0.1 and γ = 0.

    Parameters
    ----------
    order : int, default 2
        The order K of the Taylor expansion of f for the logit link (Appendix B).
    max_sweeps : int, default 100
        The most passes over the coordinates in one update.
    """

    def __init__(self, order: int = 2, max_sweeps: int = 100) -> None:
        if order < 1 or max_sweeps < 1:
            raise ValueError("order and max_sweeps must be 1 or more.")
        self.order, self.max_sweeps = order, max_sweeps

    def update(self, state: State) -> Array:
        problem, beta = state._problem, state.coefficients.copy()
        if (state.term_df > 1).any() or problem.terms.ancestors:
            raise ValueError("CoordinateDescent penalizes single columns: use select='columns'.")
        shrinkage = np.append(state.shrinkage.mean, 0.0)[state.column_terms]
        eta, variance = state.predictor()

        def smooth(eta: Array) -> tuple[float, Array, Array]:
            value, first, second = state.family._expect_series(
                state.y, eta, variance, state.dispersion.value, self.order
            )
            return -float(state.weights @ value), -state.weights * first, -state.weights * second

        loss, slopes, bends = smooth(eta)
        for _ in range(self.max_sweeps):
            # A zero whose gradient is within its shrinkage has direction 0.
            moving = (beta != 0) | (np.abs(problem.columns.project(slopes)) > shrinkage)
            columns, decrease = np.flatnonzero(moving), 0.0
            for j, x in zip(columns, problem.columns.subset(columns).rows(slice(None)).T):
                # The series is not convex at large variances, and the rule needs f'' > 0.
                slope, bend, lam = x @ slopes, max(x**2 @ bends, 1e-2), shrinkage[j]
                d = sorted([(lam - slope) / bend, -beta[j], (-lam - slope) / bend])[1]
                promised = d * slope + lam * (abs(beta[j] + d) - abs(beta[j]))
                length = 1.0
                while promised < 0 and length > 1e-9:
                    trial = smooth(eta + length * d * x)
                    penalty = lam * (abs(beta[j] + length * d) - abs(beta[j]))
                    if trial[0] + penalty <= loss + 0.1 * length * promised + 1e-14 * abs(loss):
                        beta[j] += length * d
                        eta = eta + length * d * x
                        loss, slopes, bends = trial
                        decrease -= length * promised
                        break
                    length /= 2
            if not decrease > 1e-9:
                break
        return beta
