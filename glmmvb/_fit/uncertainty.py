"""Standard errors: the inverse information of the marginal likelihood, as square roots."""

from dataclasses import dataclass

import numpy as np

from .._linear import definite, inverse_cholesky
from .._random.factorization import Root
from .._util import Array
from ..updaters import State

# Information in units of `Integral.scales`. Below this the data say nothing about a direction.
_UNKNOWN = 1e-4
# A family's free parameter, such as a log odds, is undetermined with an error beyond this.
_UNDETERMINED = 10.0
_FEW_COLUMNS = 20  # up to which a plain einsum is faster than one that calls BLAS


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Roots of the joint covariance. But for `posterior`, the last axis is one standard normal."""

    coefficients: Array  # of the columns in the support
    roots: tuple[Array, ...]  # of each covariance root
    effects: Array  # how the spherical effects make up for an error in the coefficients
    posterior: Root | None  # of the spherical effects, if there are several factors
    # Of `Density.free`, if the family declares parameters; NaN for one that is undetermined.
    family: Array | None = None
    df: Array | None = None
    slopes: Array | None = None


def error_root(state: State) -> tuple[Array, Array]:
    """Return a root of the inverse information over the active columns and the nuisance.

    A direction that the data say nothing about is held fixed. The second array marks the
    nuisance parameters that have a part in one.
    """
    information, k = state.integral.information(state.active), len(state.active)
    scales = state.integral.scales
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan), np.ones(len(scales), dtype=bool)
    own = inverse_cholesky(definite(information[:k, :k]))
    shift = own @ (own.T @ information[:k, k:])
    profile = (information[k:, k:] - information[k:, :k] @ shift) * scales * scales[:, None]
    values, vectors = np.linalg.eigh(profile)
    known = values > _UNKNOWN
    nuisance = scales[:, None] * vectors[:, known] / np.sqrt(values[known])
    errors = scales * np.sqrt(vectors**2 @ (1 / np.maximum(values, _UNKNOWN)))
    root = np.block([[own, -shift @ nuisance], [np.zeros((len(scales), k)), nuisance]])
    return root, errors > _UNDETERMINED


def family_root(state: State) -> Array | None:
    """Return `Uncertainty.family`."""
    if not state.density.declared:
        return None
    (root, undetermined), count = error_root(state), len(state.density.free)
    return np.where(undetermined[-count:, None], np.nan, root[-count:])


def uncertainty(state: State) -> Uncertainty:
    """Return the roots in the user's units."""
    problem, active = state.problem, state.active
    root, k = error_root(state)[0], len(active)
    pairs = zip(problem.structure.covariances, problem.unpack_roots(root[k:]))
    roots = tuple(np.einsum("ij,jkl->ikl", c.transform, change) for c, change in pairs)
    factorization = state.integral.working_factorization()
    absorbed = factorization.solve(
        problem.columns.subset(active).sparse_product(factorization.transposed)
    )
    return Uncertainty(
        coefficients=problem.columns.to_user(active)[1] @ root[:k],
        roots=roots,
        effects=np.einsum("qk,kj->qj", absorbed, -root[:k], optimize=k > _FEW_COLUMNS),
        posterior=factorization.root() if len(roots) > 1 else None,
        family=family_root(state),
    )
