"""Updaters of q(Q)."""

import numpy as np
from scipy import special

from .._util import Array
from . import _newton as newton
from ._base import PrecisionUpdater
from ._factors import Precision
from ._state import State

_ARTICLE_SCALE = 1e4  # its S₀ is this times the identity


class NewtonPrecision(PrecisionUpdater):
    """The default: a point mass under a flat prior, moved by a Newton step.

    The step is in the Cholesky factor of the covariance, on the marginal likelihood,
    with the coefficients profiled out.
    """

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
        structure, roots, dfs, bound = state.problem.structure, [], [], 0.0
        moments = state.integral.second_moments()
        for f, (prior_df, scale) in enumerate(_wishart_priors(state)):
            (m, u), covariance = structure.shapes[f], structure.covariances[f]
            transform, mask = covariance.transform, covariance.mask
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
    priors, found = state.priors, []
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
        found.append((df, scale))
    return found
