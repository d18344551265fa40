"""Efficient scores: each term's Wald or score chi-squared, given the other terms of a model."""

from contextlib import suppress

import numpy as np

from .._integrate.integral import Quadratic
from .._numerics.linear_algebra import definite, inverse_cholesky
from .._util import Array
from ..updaters import State

_COLLINEAR = 1e-9  # share of a column's information that must be left for it to count


class EfficientScores:
    """The terms of one expansion. `owner` numbers them by column, and -1 is no term.

    A term's efficient columns are its own, less what the other active ones explain. They are
    given as combinations of the expansion's columns, and are orthonormal in the information.

    Attributes
    ----------
    step : ndarray
        From the origin to the maximum over the active columns, without a penalty.
    gain : float
        The chi-squared that this step gains.
    active_basis : ndarray
        Orthonormal combinations that span the active columns.
    basis : ndarray
        The efficient columns.
    known : ndarray
        Which of them the active columns do not determine. The others are zero.
    active : ndarray
        Which terms are in the model.
    statistic, rank : ndarray
        For each term: Wald's chi-squared if it is active, or else the score's, and its df.
    direction : ndarray
        For each term, its efficient column in the direction of the estimate.
    """

    def __init__(self, quadratic: Quadratic, active: Array, owner: Array) -> None:
        k, self.owner, self.count = len(quadratic.columns), owner, owner.max(initial=-1) + 1
        information, gradient = quadratic.information[:k, :k], quadratic.gradient[:k]
        self.active_basis = np.zeros((k, np.count_nonzero(active)))
        self.active_basis[active] = inverse_cholesky(definite(information[active][:, active]))
        inverse = self.active_basis @ self.active_basis.T
        self.step = inverse @ gradient
        self.gain = float(self.step @ gradient)

        basis, products = inverse.copy(), inverse.copy()
        basis[:, ~active] = np.eye(k)[:, ~active] - inverse @ information[:, ~active]
        products[:, ~active] = information @ basis[:, ~active]
        estimate = np.where(active, quadratic.origin[:k] + self.step, gradient @ basis)
        least = np.where(active, 0, _COLLINEAR * np.abs(information.diagonal()))
        # Far from its maximum a log-likelihood can be convex, and the score is no less large.
        left = np.abs(products.diagonal())
        known = left > least
        scale = np.where(known, 1 / np.sqrt(np.where(known, left, 1)), 0)
        self.basis, z = basis * scale, estimate * scale
        for term in np.flatnonzero(self.total(np.ones(k)) > 1):
            own = np.flatnonzero(owner == term)
            whitening, known[own] = _whitening(
                products[own][:, own] * scale[own] * scale[own, None]
            )
            self.basis[:, own], z[own] = self.basis[:, own] @ whitening, z[own] @ whitening

        self.known, self.active = known, self.total(active * 1.0) > 0
        self.statistic, self.rank = self.total(z**2), self.total(known * 1.0)
        # An estimate of exactly zero points nowhere, and then any direction will do.
        z = np.where(np.append(self.statistic, 1.0)[owner] > 0, z, known)
        lengths = np.sqrt(np.maximum(self.total(z**2), 1e-300))
        self.direction = self.total_columns(self.basis * z) / lengths

    def total(self, values: Array) -> Array:
        """Sum a value for each column within the terms."""
        return np.bincount(self.owner + 1, values, self.count + 1)[1:]

    def total_columns(self, matrix: Array) -> Array:
        """Sum the columns of a matrix within the terms."""
        order = np.argsort(self.owner, kind="stable")
        starts = np.searchsorted(self.owner[order], np.arange(self.count))
        return np.add.reduceat(matrix[:, order], starts, axis=1)


def efficient_scores(state: State, quadratic: Quadratic) -> tuple[EfficientScores, Array]:
    """Return the terms of an expansion beside the state's active ones, and which they are."""
    owner = state.problem.reported[quadratic.columns]
    present = np.unique(owner[owner >= 0])
    places = np.where(owner < 0, -1, np.searchsorted(present, owner))
    active = np.zeros(state.problem.columns.width, dtype=bool)
    active[state.active] = True
    return EfficientScores(quadratic, active[quadratic.columns], places), present


def _whitening(correlation: Array) -> tuple[Array, Array]:
    """Return combinations that are orthonormal or else zero, and which are not zero."""
    with suppress(np.linalg.LinAlgError):
        # The quick way. Its squares add up to the eigenvalues' inverses, which bounds those.
        whitening = inverse_cholesky(correlation)
        if (whitening**2).sum() < 1 / _COLLINEAR:
            return whitening, np.ones(len(correlation), dtype=bool)
    values, vectors = np.linalg.eigh(correlation)
    known = values > _COLLINEAR
    return vectors * known / np.sqrt(np.maximum(values, _COLLINEAR)), known
