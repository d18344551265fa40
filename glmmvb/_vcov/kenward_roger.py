"""What it costs a coefficient that the weights of generalized least squares are estimated.

Let x be a column of information 1, H the projection on the fitted columns, and D the error of the
estimated covariance, all whitened. Kenward and Roger (1997) call E |(I - H) D x|² Λ. The estimate's
variance exceeds the model's by the fraction Λ, and the model's is estimated too low by as much. So
Wald's chi-squared is too large by the factor 1 + 2 Λ, and the likelihood ratio by 1 + Λ.

For an unstructured covariance of T visits in m groups, Λ is up to (T + 1) / m. With the few
parameters of any other covariance it is negligible, and is taken to be 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._integrate.working_model import WorkingModel
from .._numerics.linear_algebra import definite, inverse_cholesky
from .._util import Array
from ..updaters import State
from .efficient_scores import EfficientScores
from .variance_parameters import Absorbed, VarianceParameters

# D is drawn until the draws hold so many groups. The error of Λ is then under 0.02.
_GROUPS = 400
_MOST = 0.9  # of Λ, which can reach 1 with barely more groups than visits


def needs_kenward_roger(working: WorkingModel) -> bool:
    """Say whether Λ can matter."""
    return working.structure.serial is not None and working.structure.serial.count > 1


def _moved(
    working: WorkingModel, columns: Array, directions: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield dV inverse(V) X for each change in the serial parameters, and inverse(V) times that."""
    factorization = working.factorization
    effects = factorization.absorbed(columns)
    units = factorization.serial_units(columns - factorization.design @ effects, effects)
    for direction in directions:
        moved = factorization.serial_rows(working.structure.correlation.along(direction, units))
        yield moved, factorization.residual(moved)


def kenward_roger_root(state: State, own: Array, nuisance: Array) -> Array:
    """Return a root of the 2 Λ that Kenward and Roger add to the coefficients' covariance.

    `own` is a root of that covariance, and `nuisance` of the variance parameters'. The covariance
    of the visits is taken as linear in its entries, as in SAS.
    """
    working, problem = WorkingModel.of(state.integral), state.problem
    basis = problem.columns.subset(state.active).times(own)
    total = np.zeros(own.shape)
    for moved, weighted in _moved(working, basis, nuisance[problem.root_count : -1].T):
        in_model = basis.T @ weighted
        total += moved.T @ weighted - in_model.T @ in_model
    values, vectors = np.linalg.eigh(total)
    return own @ vectors * np.sqrt(2 * values.clip(0))


def weights_error(working: WorkingModel, in_model: Array, columns: Array, together: Array) -> Array:
    """Return Λ of each column. All are given by row, and have the information 1.

    H is that of the orthonormal columns `in_model`. For column j it also has the columns that
    `together`[:, j] marks, which are orthogonal to those and to each other.
    """
    structure = working.structure
    assert structure.series is not None
    likelihood, total = working.likelihood, np.zeros(columns.shape[1])
    root = VarianceParameters(working, True, Absorbed(in_model, lambda: in_model)).root
    root = root[likelihood.root_count : -1]
    draws = math.ceil(_GROUPS / structure.shapes[structure.series.factor][0])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (draws, root.shape[1]))
    for moved, weighted in _moved(working, columns, signs @ root.T):
        total += np.einsum("nc,nc->c", moved, weighted) - ((in_model.T @ weighted) ** 2).sum(axis=0)
        total -= (together * (columns.T @ weighted) ** 2).sum(axis=0)
    return np.maximum(total / draws, 0)


def kenward_roger_fractions(
    working: WorkingModel, efficient: EfficientScores, expansion: Array
) -> Array:
    """Return the mean Λ of each term's columns, in a fit with that term."""
    owner, dropped = efficient.owner, np.append(~efficient.active, False)[efficient.owner]
    in_model, columns = expansion @ efficient.active_basis, expansion @ efficient.basis
    found = weights_error(working, in_model, columns, (owner[:, None] == owner) & dropped)
    return efficient.total(found) / np.maximum(efficient.rank, 1)


def variance_inflation(state: State) -> Array:
    """Return 1 / (1 - Λ)² for each fitted coefficient, in the user's units.

    That is 1 + 2 Λ to the first order, and nearly exact for a covariate of groups with all visits.
    """
    columns, working = state.problem.columns, WorkingModel.of(state.integral)
    if not needs_kenward_roger(working):
        return np.ones(len(state.active))
    subset = columns.subset(state.active)
    root = inverse_cholesky(definite(working.information(subset)))
    basis, contrasts = subset.times(root), (columns.to_user(state.active)[1] @ root).T
    efficient = basis @ (contrasts / np.linalg.norm(contrasts, axis=0))
    error = weights_error(working, basis, efficient, np.zeros(1))
    return (1 - np.minimum(error, _MOST)) ** -2
