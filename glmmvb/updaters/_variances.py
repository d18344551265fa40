"""Updaters of q(Q) and q(φ)."""

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from .._integrate.likelihood import MAX_LOG_CHANGE
from .._util import Array
from ..families._base import traits
from . import _newton as newton
from ._base import EVERYTHING, DispersionUpdater, PrecisionUpdater
from ._factors import Dispersion, Precision, point_mass
from ._state import State

# --------------------------------------------------------------------------------------------------
# Updaters of q(Q).

_ARTICLE_SCALE = 1e4  # its S₀ is this times the identity


class NewtonPrecision(PrecisionUpdater):
    """The default: a point mass under a flat prior, moved by a Newton step.

    The step is in the Cholesky factor of the covariance, on the marginal likelihood,
    with the coefficients profiled out.
    """

    handles = EVERYTHING

    def update(self, state: State) -> Precision:
        return newton.step(state, "precision").precision


class WishartPrecision(PrecisionUpdater):
    """The article's conjugate update, under the Wishart prior of `Priors`.

    ν = ν₀ + m and S = inverse(inverse(S₀) + Σ_i (μ_i μ_i' + Σ_i)), so that E[Q] = ν S.
    Uncorrelated blocks of effects each have their own Wishart. Related levels are whitened first.
    """

    def check_compatible(self, state: State) -> None:
        _wishart_priors(state)

    def update(self, state: State) -> Precision:
        structure = state.problem.structure
        roots = []
        dfs = []
        bound = 0.0
        moments = state.integral.second_moments()
        for f, (prior_df, scale) in enumerate(_wishart_priors(state)):
            (m, u) = structure.shapes[f]
            covariance = structure.covariances[f]
            transform = covariance.transform
            mask = covariance.mask
            prior = np.linalg.inv(transform.T @ (scale * mask) @ transform)
            df = prior_df + m
            cov = (prior + moments[f]) * mask / df
            roots.append(np.linalg.cholesky(cov))
            dfs.append(df)
            # m/2 (E log|Q| - log|E Q|) - KL(q(Q) || p(Q)), in which the digammas cancel.
            ratio = np.linalg.solve(cov, prior)
            bound += (prior_df * np.linalg.slogdet(ratio / df)[1] - np.trace(ratio) + df * u) / 2
            bound += m * u / 2 * np.log(2 / df)
            for size in np.bincount(structure.groupings[f].blocks):
                bound += special.multigammaln(df / 2, size) - special.multigammaln(
                    prior_df / 2, size
                )
        return Precision(tuple(roots), tuple(dfs), float(bound))


def _wishart_priors(state: State) -> list[tuple[float, Array]]:
    """Return ν₀ and S₀ for each grouping factor."""
    priors = state.priors
    priors_by_factor = []
    for covariance in state.problem.structure.covariances:
        u = covariance.size
        df = u + 1 if priors.wishart_df is None else priors.wishart_df
        scale = np.asarray(_ARTICLE_SCALE if priors.wishart_scale is None else priors.wishart_scale)
        scale = scale * np.eye(u) if scale.ndim == 0 else scale
        if scale.shape != (u, u) or df <= u - 1:
            raise ValueError(
                f"{covariance.name!r} has {u} random effects, so wishart_scale must be a number "
                f"or {u} by {u}, and wishart_df above {u - 1}."
            )
        priors_by_factor.append((df, scale))
    return priors_by_factor


# --------------------------------------------------------------------------------------------------
# Updaters of q(φ).

_WIDEST = 3.0  # the longest move of a free parameter in one update: a factor of 20 in a scale
_PRECISION = 1e-9  # to which it is found


class NewtonDispersion(DispersionUpdater):
    """The default: a point mass under a flat prior, moved by a Newton step in log φ.

    The family's declared parameters move in the same step. For a family without a
    dispersion, that stays at 1.
    """

    handles = EVERYTHING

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
