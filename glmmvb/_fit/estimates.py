"""What a fit found, in the user's units. This is what results are made of, and what is saved."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._design.design import Design
from .._integrate.quadrature import scale_effects
from .._linear import definite, inverse_cholesky
from .._select.screen import working_factorization
from .._util import Array
from ..updaters._state import Dispersion, Effects, Precision, Shape, Shrinkage, State
from .diagnostics import diagnose, verdict
from .fitting import Fitted
from .loop import HISTORY


class Posterior(NamedTuple):
    """The six fitted factors in the user's units, with one shrinkage for each column."""

    coefficients: Array
    effects: Effects
    precision: Precision
    shrinkage: Shrinkage
    dispersion: Dispersion
    shape: Shape


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Roots of the joint covariance. The last axis of the first three is one standard normal."""

    coefficients: Array  # of the columns in the support
    roots: tuple[Array, ...]  # of each covariance root
    effects: Array  # how the spherical effects make up for an error in the coefficients
    # With several factors, `Factorization.root`: CSR data, indices, pointers, and the dense part.
    posterior: tuple[Array, Array, Array, Array] | None

    def posterior_root(self) -> tuple[Any, Array]:
        """Return the sparse and the dense part."""
        assert self.posterior is not None
        dense = self.posterior[3]
        return sparse.csr_array(self.posterior[:3], (len(dense), len(dense))), dense


@dataclass(frozen=True, eq=False)
class Estimates:
    """A finished fit."""

    posterior: Posterior
    support: Array  # the raw columns in the model
    uncertainty: Uncertainty
    redundant: Array
    llf: float
    exact: bool  # whether llf is the likelihood itself, and not a lower bound
    n_params: int
    nobs: float
    penalized: bool
    threshold: float | None
    status: str
    history: dict[str, Array]
    notes: tuple[tuple[str, str], ...]  # (kind, message)
    predictor: Array | None


def coefficients(state: State) -> tuple[Array, Array]:
    """Return the user's coefficients, and the columns in the model."""
    columns = state._problem.columns
    support, matrix = columns.to_user(state._active)
    params = np.zeros(columns.exog.shape[1])
    params[support] = matrix @ state.coefficients[state._active]
    return params, support


def covariance_roots(state: State) -> tuple[Array, ...]:
    """Return roots of the random effects' covariances in the user's units."""
    return tuple(t @ r for t, r in zip(state._problem.structure.transforms, state.precision.roots))


def error_root(state: State) -> Array:
    """Return a root of the inverse information over the active columns and the variances."""
    information, k = state._local.quadratic(state._active).information, len(state._active)
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    own = inverse_cholesky(definite(information[:k, :k]))
    shift = own @ (own.T @ information[:k, k:])
    scales = state._variance_scales(state._local.weights)
    profile = (information[k:, k:] - information[k:, :k] @ shift) * scales * scales[:, None]
    values, vectors = np.linalg.eigh(profile)
    # A direction that the data say nothing about is held fixed, and is reported elsewhere.
    known = values > 1e-4
    variances = scales[:, None] * vectors[:, known] / np.sqrt(values[known])
    return np.block([[own, -shift @ variances], [np.zeros((len(scales), k)), variances]])


def _uncertainty(state: State) -> Uncertainty:
    problem, active = state._problem, state._active
    structure, k = problem.structure, len(active)
    root, roots, start = error_root(state), [], k
    for transform, where in zip(structure.transforms, structure.free):
        change = np.zeros((*transform.shape, root.shape[1]))
        change[where] = root[start : start + len(where[0])]
        roots.append(np.einsum("ij,jkl->ikl", transform, change))
        start += len(where[0])
    factorization = working_factorization(state)
    absorbed = factorization.solve(
        problem.columns.subset(active).sparse_product(factorization.transposed)
    )
    posterior = None
    if len(roots) > 1:
        thin, dense = factorization.root()
        posterior = thin.data, thin.indices, thin.indptr, dense
    fixed = problem.columns.to_user(active)[1] @ root[:k]
    return Uncertainty(
        fixed, tuple(roots), np.einsum("qk,kj->qj", absorbed, -root[:k], optimize=k > 20), posterior
    )


def _column_shrinkage(state: State, p: int) -> Shrinkage:
    """Give each raw column the E[λ] of its term, for a coefficient in the user's units."""
    columns, shrinkage, owner = state._problem.columns, state.shrinkage, state.column_terms
    scale = columns.scale.copy()
    scale[list(columns.mixed)] = 1.0

    def spread(values: Array, factor: Array) -> Array:
        out = np.zeros(p)
        out[columns.source] = np.append(values, 0.0)[owner] * factor
        return out

    rate = None if shrinkage.rate is None else spread(shrinkage.rate, scale)
    return replace(shrinkage, mean=spread(shrinkage.mean, 1 / scale), rate=rate)


@np.errstate(all="ignore")
def collect(design: Design, fitted: Fitted) -> Estimates:
    """Turn the last state into estimates."""
    state, assessed, history = fitted.run.state, fitted.assessed, fitted.run.history
    problem = state._problem
    params, support = coefficients(state)
    effects = replace(
        scale_effects(state.effects, problem.structure.transforms), _local=None, _checked=None
    )
    posterior = Posterior(
        params,
        effects,
        replace(state.precision, roots=covariance_roots(state)),
        _column_shrinkage(state, len(params)),
        state.dispersion,
        state.shape,
    )
    penalized = problem.terms.count > 0
    adaptive = penalized and state.shrinkage.rate is not None
    return Estimates(
        posterior=posterior,
        support=support,
        uncertainty=_uncertainty(assessed),
        redundant=fitted.redundant,
        llf=assessed.effects.bound,
        exact=problem.family._quadratic or assessed._local.variance is None,
        n_params=len(state._active) + len(state._variances()),
        nobs=problem.nobs,
        penalized=penalized,
        threshold=2 * float(np.sqrt(state.shape.mean + 1)) if adaptive else None,
        status=verdict(fitted),
        history={key: np.array([row[key] for row in history]) for key in HISTORY},
        notes=diagnose(design, fitted),
        predictor=state.predictor()[0],
    )
