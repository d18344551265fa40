"""The covariance of the estimates: the inverse information, or a sandwich.

A covariance V is held as a *root* R with R R' = V. Its rows are parameters, so the error of any
function of them is its gradient times R.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._integrate.gaussian import RestrictedIntegral
from .._integrate.working_model import WorkingModel
from .._numerics import definite, inverse_cholesky
from .._random import Factorization
from .._random.factorization import Root
from .._util import Array
from ..families._base import traits
from .clustering import Clustering, clusters_of, sampling_units
from .rubin import Rubin
from .sandwich import Sandwich
from .variance_parameters import (
    Absorbed,
    VarianceParameters,
    kenward_roger_root,
    needs_kenward_roger,
)
from .wald import least_df, satterthwaite_df

# Information in units of `Integral.scales`. Below this the data say nothing about a direction.
_UNKNOWN = 1e-4
# A family's free parameter, such as a log odds, is undetermined with an error beyond this.
UNDETERMINED = 10.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Rows of one root of the estimates' joint covariance, in the user's units.

    The last axis of each array is the root's columns, except in `posterior`, `df` and
    `cov_gradient`.
    """

    coefficients: Array  # of the columns in the support
    roots: tuple[Array, ...]  # of each covariance root
    effects: Array  # how the spherical effects make up for an error in the coefficients
    posterior: Root | None  # of the spherical effects, with several factors or a series
    # Of `Density.free`, if the family declares parameters; NaN for one that is undetermined.
    family: Array | None = None
    # If tests use t: the degrees of freedom of each column in the support.
    df: Array | None = None
    # The derivative of the coefficients' covariance along each column of the variance parameters'
    # root, (parameters, columns, columns). It gives the df of any contrast.
    cov_gradient: Array | None = None
    rubin: Rubin | None = None  # of `coefficients`, if they are pooled over imputations
    clusters: tuple[tuple[str, int], ...] = ()  # `Clustering.counts`, for cluster-robust errors
    unadjusted: Array | None = None  # `coefficients` before Kenward and Roger's addition, if any

    def contrast_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of a matrix of contrasts by the support.

        They are Satterthwaite's, and with clustered errors the least of the columns'. With
        imputations they are Barnard and Rubin's.
        """
        if self.rubin is not None:
            return self.rubin.df(contrasts, self.coefficients)
        if self.cov_gradient is None:
            assert self.df is not None
            return least_df(self.df, contrasts)
        root = self.coefficients if self.unadjusted is None else self.unadjusted
        return satterthwaite_df(root, self.cov_gradient, contrasts)


def error_root(working: WorkingModel) -> tuple[Array, Array]:
    """Return a root of the inverse information, with a row for each active column and nuisance
    parameter.

    Q or φ is held fixed if its updater estimates nothing, as is a direction without information.
    The second array marks the nuisance parameters that have a part in such a direction.
    """
    counts = working.problem.precision_count, len(working.density.free)
    free = np.repeat(working.is_estimated, counts)
    key = error_root, working.active.tobytes(), free.tobytes()
    return working.integral.cache.get(key, lambda: _error_root(working, free))


def _error_root(working: WorkingModel, free: Array) -> tuple[Array, Array]:
    information = working.integral.information(working.active)
    k = len(working.active)
    scales = working.integral.scales
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan), np.ones(len(scales), dtype=bool)
    coefficient_root = inverse_cholesky(
        definite(information[:k, :k] + working.problem.roughness(working.active))
    )
    shift = coefficient_root @ (coefficient_root.T @ information[:k, k:])
    profiled = (information[k:, k:] - information[k:, :k] @ shift) * np.outer(free, free)
    nuisance, errors = nuisance_root(profiled, scales)
    serial = slice(working.problem.root_count, working.problem.precision_count)
    errors[serial] /= scales[serial]  # which have the units of the visits
    series = working.problem.structure.series
    if series and not series.latent:
        shift = 0 * shift  # as in nlme; `variance_parameters` says what that leaves out
    root = np.block([[coefficient_root, -shift @ nuisance], [np.zeros((len(scales), k)), nuisance]])
    return root, free & (errors > UNDETERMINED)


def family_root(working: WorkingModel, root: Array | None = None) -> Array | None:
    """Return `Uncertainty.family`, from this joint root or else from `error_root`."""
    if not working.density.estimated:
        return None
    (model_root, undetermined) = error_root(working)
    count = len(working.density.free)
    root = model_root if root is None else root
    return np.where(undetermined[-count:, None], np.nan, root[-count:])


def clustered_root(
    working: WorkingModel, cells: Clustering
) -> tuple[Array, Callable[[Array], Array]]:
    """Return `error_root` with CR2 as the coefficients' block.

    With it comes a function that gives the df of some contrasts of the active coefficients.
    """
    root = error_root(working)[0].copy()
    k = len(working.active)
    if not (k and np.isfinite(root).all()):
        return root, lambda contrasts: np.full(len(contrasts), np.nan)
    sandwich = Sandwich(working, root[:k, :k], cells)
    root[:k, :k] = sandwich.root
    # The part that comes from the error of the variances stays, unless it vanishes on average.
    root[:k, k:] *= not traits(working.family).quadratic
    return root, sandwich.df


def joint_root(factorization: Factorization) -> Root | None:
    """Return `Uncertainty.posterior`."""
    structure = factorization.structure
    return factorization.root() if len(structure.shapes) > 1 or structure.series else None


def uncertainty(working: WorkingModel, cov_type: str, with_df: bool) -> Uncertainty:
    """Return the errors of this kind. Cluster-robust ones have their df in any case."""
    problem = working.problem
    k = len(working.active)
    matrix = problem.columns.to_user(working.active)[1]
    if cov_type == "cluster":
        cells = clusters_of(problem, sampling_units(problem.structure.groupings, problem.clusters))
        root, df_of = clustered_root(working, cells)
        return replace(in_user_roots(working, root), df=df_of(matrix), clusters=cells.counts)
    root = error_root(working)[0]
    if not (with_df and k and np.isfinite(root).all()):
        return in_user_roots(working, root)
    if isinstance(working.integral, RestrictedIntegral):
        errors = _under_reml(working, root)
        cov_gradient = working.integral.fit.cov_gradient(root[k:, k:])
    else:
        errors = in_user_roots(working, root)
        cov_gradient = _expected_cov_gradient(working)
    errors = replace(errors, cov_gradient=matrix @ cov_gradient @ matrix.T)
    return replace(errors, df=errors.contrast_df(np.eye(len(matrix))))


def _under_reml(working: WorkingModel, root: Array) -> Uncertainty:
    """Return lme4's errors, or Kenward and Roger's under an unstructured covariance."""
    k = len(working.active)
    root = root.copy()
    root[:k, k:] = 0  # the degrees of freedom allow for the error of the variances
    if not needs_kenward_roger(working):
        return in_user_roots(working, root)
    added = kenward_roger_root(working, root[:k, :k], root[k:, k:])
    errors = in_user_roots(working, np.c_[root, np.pad(added, ((0, len(root) - k), (0, 0)))])
    return replace(errors, unadjusted=errors.coefficients[:, :k])


def _expected_cov_gradient(working: WorkingModel) -> Array:
    """Return `Uncertainty.cov_gradient` of the working model, for the active coefficients."""
    problem = working.problem
    subset = problem.columns.subset(working.active)
    root = inverse_cholesky(definite(working.information(subset)))
    basis = Absorbed(working.absorbed(subset) @ root, lambda: subset.times(root))
    return root @ VarianceParameters(working, problem.has_scale, basis).cov_gradient() @ root.T


def in_user_roots(working: WorkingModel, root: Array) -> Uncertainty:
    """Return the errors that follow from `error_root`, or from `clustered_root`."""
    problem = working.problem
    active = working.active
    k = len(working.active)
    pairs = zip(problem.structure.covariances, problem.unpack_roots(root[k:]))
    roots = tuple(np.einsum("ij,jkl->ikl", c.transform, change) for c, change in pairs)
    subset = problem.columns.subset(active)
    if working.on_the_boundary:  # where it has moved the variances
        factorization = working.integral.working_factorization()
        absorbed = factorization.solve(factorization.against(subset))
    else:
        factorization = working.factorization
        absorbed = working.structure.color(working.absorbed(subset))
    return Uncertainty(
        coefficients=problem.columns.to_user(active)[1] @ root[:k],
        roots=roots,
        effects=-absorbed @ root[:k],
        posterior=joint_root(factorization),
        family=family_root(working, root),
    )


def nuisance_root(information: Array, scales: Array) -> tuple[Array, Array]:
    """Return a root of the inverse information on Q and φ, and their standard errors.

    `information` is theirs once the coefficients are profiled out, and `scales` is
    `Integral.scales`. A direction without information is left out of the root, as if it were fixed.
    """
    scaled = information * scales * scales[:, None]
    if not np.isfinite(scaled).all():  # as after a fit that has diverged
        scaled = np.zeros_like(scaled)
    values, vectors = np.linalg.eigh(scaled)
    known = values > _UNKNOWN
    root = scales[:, None] * vectors[:, known] / np.sqrt(values[known])
    return root, scales * np.sqrt(vectors**2 @ (1 / np.maximum(values, _UNKNOWN)))
