"""Updaters of q(φ)."""

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from .._util import Array
from ..families._base import traits
from . import _newton as newton
from ._base import DispersionUpdater
from ._factors import Dispersion, point_mass
from ._problem import MAX_LOG_CHANGE
from ._state import State

_WIDEST = 3.0  # the longest move of a free parameter in one update: a factor of 20 in a scale
_PRECISION = 1e-9  # to which it is found


class NewtonDispersion(DispersionUpdater):
    """The default: a point mass under a flat prior, moved by a Newton step in log φ.

    The family's declared parameters move in the same step. For a family without a
    dispersion, that stays at 1.
    """

    def update(self, state: State) -> Dispersion:
        return point_mass(newton.step(state, "dispersion").density)


class InverseGammaDispersion(DispersionUpdater):
    """The article's conjugate update for the normal family, under ``Priors.scale_prior``.

    The shape is α₀ + n/2 and the scale ``β₀ + (|y - Xβ - Zμ|² + tr(ZΣZ'))/2``. Without a
    prior, α₀ = β₀ = 0.
    """

    def check_compatible(self, state: State) -> None:
        if not traits(state.family).quadratic:
            raise ValueError("An inverse-Gamma prior on the scale needs the gaussian family.")

    def update(self, state: State) -> Dispersion:
        InverseGammaDispersion.check_compatible(self, state)  # another may have called this one
        prior_shape, prior_scale = state.priors.scale_prior or (0.0, 0.0)
        mean, variance = state.predictor()
        half = state.weights.sum() / 2
        shape = prior_shape + half
        scale = prior_scale + state.problem.precise_weights @ ((state.y - mean) ** 2 + variance) / 2
        # n/2 (E log 1/φ - log E 1/φ) - KL(q(φ) || p(φ)), less the prior's constant.
        bound = special.gammaln(shape) - half * np.log(shape) - prior_shape * np.log(scale)
        bound += shape * (1 - prior_scale / scale)
        return Dispersion(float(scale / shape), float(shape), float(bound))


class ExpectedDispersion(DispersionUpdater):
    """A point mass, with each parameter in turn where E log p(y | β, b, φ) is highest."""

    def update(self, state: State) -> Dispersion:
        density = state.density
        for j, null in enumerate(state.problem.null_density.free):
            free = density.free.copy()

            def loss(value: float, j: int = j, free: Array = free) -> float:
                free[j] = value
                trial = state.replace(dispersion=point_mass(state.density.at(free)))
                return -trial.expected_log_likelihood

            bounds = np.clip(
                free[j] + np.array([-_WIDEST, _WIDEST]),
                null - MAX_LOG_CHANGE,
                null + MAX_LOG_CHANGE,
            )
            free[j] = minimize_scalar(loss, bounds=bounds, options={"xatol": _PRECISION}).x
            density = density.at(free)
        return point_mass(density)
