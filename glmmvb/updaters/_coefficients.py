"""Updaters of q(β)."""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._numerics import backtrack
from .._util import Array
from ..families._base import Triple, traits
from ..families._density import Density
from . import _newton as newton
from ._base import EVERYTHING, CoefficientUpdater
from ._state import State

# --------------------------------------------------------------------------------------------------
# The article's average of a log-density over a normal predictor (Appendix B).

_NODES = 17  # for the families that the article has no series for


def expect_series(density: Density, y: Array, mean: Array, variance: Array, order: int) -> Triple:
    """For the logit, E h(x) ≈ Σ h^(k)(μ) σ^k (k - 1)!! / k! over even k up to `order`."""
    if traits(density.family).cumulant != "softplus":
        return density.expect(y, mean, variance, _NODES)
    parts = density.log_density(y, mean)
    chance = special.expit(mean)
    for half in range(1, order // 2 + 1):
        weight = (variance / 2) ** half / factorial(half)
        for extra, part in enumerate(parts):
            part -= weight * np.polyval(_softplus_derivative(2 * half + extra).coef[::-1], chance)
    return parts


@cache
def _softplus_derivative(order: int) -> Any:
    """The derivative of log(1 + e^x) of this order, as a polynomial in expit(x)."""
    if order == 1:
        return Polynomial([0, 1])
    return _softplus_derivative(order - 1).deriv() * Polynomial([0, 1, -1])


# --------------------------------------------------------------------------------------------------
# Updaters of q(β).

_ARMIJO = 0.1  # the article's ϱ: the share of the promised gain that a step must make
_LEAST_CURVATURE = 1e-2  # the series is not convex at large variances, and the rule needs f'' > 0
_SHORTEST = 1e-9  # of a step
_SETTLED = 1e-9  # a gain in one sweep that ends the update
_ROUNDING = 1e-14  # of the loss


class ProfiledCoefficients(CoefficientUpdater):
    """The default: a proximal Newton step with the random effects profiled out.

    It maximizes ``g'd - d'Id/2 - Σ E[λ_j] |β_j + d_j|`` over d, where g and I are the
    gradient and the information of the marginal likelihood.
    """

    handles = EVERYTHING

    def update(self, state: State) -> Array:
        return newton.step(state, "coefficients").coefficients.copy()


class CoordinateDescent(CoefficientUpdater):
    """The article's step: Tseng and Yun's coordinate gradient descent at fixed q(b).

    It minimizes ``f(β) + Σ E[λ_j] |β_j|`` with f = -E log p(y | β, b). Each coordinate moves
    along d = median((λ - f')/f'', -β, (-λ - f')/f''), by the Armijo rule with first
    step 1, δ = 0.5, ϱ = 0.1 and γ = 0. The article's f is for a normal q(b). Under
    another, f is tilted so that its gradient is the true one.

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
        self.order = order
        self.max_sweeps = max_sweeps

    def check_compatible(self, state: State) -> None:
        if (state.term_df > 1).any() or state.problem.terms.ancestors:
            raise ValueError("CoordinateDescent penalizes single columns: use select='columns'.")

    def update(self, state: State) -> Array:
        CoordinateDescent.check_compatible(self, state)  # another updater may have called this one
        problem = state.problem
        beta = state.coefficients.copy()
        shrinkage = np.append(state.shrinkage.mean, 0.0)[state.column_terms]
        eta, variance = state.predictor()
        tilt = np.zeros(len(eta))

        def smooth(eta: Array) -> tuple[float, Array, Array]:
            value, first, second = expect_series(
                state.density, state.problem.observed, eta, variance, self.order
            )
            weights = state.weights
            return -float(weights @ value + tilt @ eta), -weights * first - tilt, -weights * second

        if not state.integral.normal:
            tilt = state.score + smooth(eta)[1]
        loss, scores, row_curvatures = smooth(eta)
        for _ in range(self.max_sweeps):
            # A zero whose gradient is within its shrinkage has direction 0.
            moving = (beta != 0) | (np.abs(problem.columns.project(scores)) > shrinkage)
            columns = np.flatnonzero(moving)
            decrease = 0.0
            for j, x in zip(columns, problem.columns.subset(columns).rows(slice(None)).T):
                gradient = x @ scores
                curvature = max(x**2 @ row_curvatures, _LEAST_CURVATURE)
                lam = shrinkage[j]
                d = sorted([(lam - gradient) / curvature, -beta[j], (-lam - gradient) / curvature])[
                    1
                ]
                promised = d * gradient + lam * (abs(beta[j] + d) - abs(beta[j]))
                if not promised < 0:
                    continue

                def is_enough(trial: tuple[float, Array, Array], length: float) -> bool:
                    penalty = lam * (abs(beta[j] + length * d) - abs(beta[j]))
                    wanted = loss + _ARMIJO * length * promised + _ROUNDING * abs(loss)
                    return trial[0] + penalty <= wanted

                accepted = backtrack(
                    lambda length: smooth(eta + length * d * x), is_enough, _SHORTEST
                )
                if accepted is not None:
                    (loss, scores, row_curvatures), length = accepted
                    beta[j] += length * d
                    eta = eta + length * d * x
                    decrease = decrease - length * promised
            if not decrease > _SETTLED:
                break
        return beta
