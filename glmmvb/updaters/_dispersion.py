"""Updaters of q(φ)."""

import numpy as np
from scipy import special

from . import _newton as newton
from ._base import DispersionUpdater
from ._state import Dispersion, State


class NewtonDispersion(DispersionUpdater):
    """The default: a point mass under a flat prior, moved by a Newton step in log φ.

    For a family without a dispersion it stays at 1.
    """

    _newton = True

    def update(self, state: State) -> Dispersion:
        return Dispersion(newton.new_variances(state)[1])


class InverseGammaDispersion(DispersionUpdater):
    """The article's conjugate update for the normal family, under ``Priors.scale_prior``.

    The shape is α₀ + n/2 and the scale β₀ + (|y - Xβ - Zμ|² + tr(ZΣZ'))/2. Without a
    prior, α₀ = β₀ = 0.
    """

    def update(self, state: State) -> Dispersion:
        if not state.family._quadratic:
            raise ValueError("An inverse-Gamma prior on the scale needs the gaussian family.")
        prior_shape, prior_scale = state.priors.scale_prior or (0.0, 0.0)
        mean, variance = state.predictor()
        half = state.weights.sum() / 2
        shape = prior_shape + half
        scale = prior_scale + state.weights @ ((state.y - mean) ** 2 + variance) / 2
        # n/2 (E log 1/φ - log E 1/φ) - KL(q(φ) || p(φ)), less the prior's constant.
        bound = special.gammaln(shape) - half * np.log(shape) - prior_shape * np.log(scale)
        bound += shape * (1 - prior_scale / scale)
        return Dispersion(float(scale / shape), float(shape), float(bound))


class ExpectedDispersion(DispersionUpdater):
    """A point mass at the φ that maximizes E log p(y | β, b, φ) at fixed q(b)."""

    def update(self, state: State) -> Dispersion:
        if not state.family.has_dispersion:
            return state.dispersion
        from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

        mean, variance = state.predictor()

        def loss(log_value: float) -> float:
            value = state.family.expect(state.y, mean, variance, np.exp(log_value), 13)[0]
            return -float(state.weights @ value)

        now = np.log(state.dispersion.value)
        bounds = max(now - 3, np.log(state._problem.min_dispersion)), now + 3
        best = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9})
        return Dispersion(float(np.exp(best.x)))
