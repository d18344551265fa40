"""The covariance of one grouping factor's effects: its parameters, its root and its units."""

from typing import Any

import numpy as np

from .._design.design import Grouping
from .._numerics import lower_root
from .._util import Array, InfeasibleModel

_DEPENDENT = 1e-10  # of a column's length; with less left over, it repeats the other columns
_TYPED = 1e-8  # the relative error that is forgiven in a matrix from the user


class Covariance:
    """L L', with L lower triangular, and zero between effects that are uncorrelated.

    L is in internal units, in which the columns of each correlated block are orthonormal
    if `standardize` is set. The user's effects are `transform` times the internal ones.
    """

    def __init__(self, grouping: Grouping, frequency: Array, standardize: bool) -> None:
        self.name = grouping.name
        self.size = len(grouping.names)
        self.mask = np.equal.outer(grouping.blocks, grouping.blocks)
        # The rows and the columns of the entries of L that are parameters.
        self.free = np.nonzero(np.tril(self.mask))
        self.count = len(self.free[0])
        self.is_deviation = self.free[0] == self.free[1]
        self.transform = _whitening(grouping, frequency) if standardize else np.eye(self.size)
        self.transform /= np.sqrt(grouping.typical)
        self._fixed = np.nonzero(~np.tril(self.mask))

    def root(self, parameters: Array) -> Array:
        """Return L. Further axes of `parameters` are kept."""
        root = np.zeros((self.size, self.size, *parameters.shape[1:]))
        root[self.free] = parameters
        return root

    def parameters(self, root: Array) -> Array:
        """Return the free entries of a root."""
        return root[self.free]

    def to_user(self, root: Array) -> Array:
        """Return a root of the covariance in the user's units."""
        return self.transform @ root

    def from_user(self, matrix: Any) -> Array:
        """Return L for a covariance matrix in the user's units, which may be singular."""
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != self.mask.shape or not np.isfinite(matrix).all():
            raise ValueError(
                f"The covariance of {self.name!r} must be a finite {self.size} by {self.size} "
                f"matrix, not one of the shape {matrix.shape}."
            )
        # As correlations, the checks do not depend on the units of the effects.
        correlation = _correlation(matrix)[0]
        asymmetry = np.abs(correlation - correlation.T)
        if (asymmetry > _TYPED).any() or (np.linalg.eigvalsh(correlation) < -_TYPED).any():
            raise ValueError(
                f"The covariance of {self.name!r} must be symmetric and positive semidefinite."
            )
        self._check_blocks(matrix)
        return self._lower(np.linalg.solve(self.transform, _any_root(matrix)))

    def root_of(self, matrix: Array) -> Array:
        """Return L for the correlated blocks of an internal covariance matrix."""
        return self._lower(_any_root(matrix))

    def off_the_boundary(self, root: Array, least: Array) -> Array:
        """Return L itself, or if it is nearly singular, L with these deviations added."""
        if not self.size or np.linalg.svd(root / least[:, None], compute_uv=False)[-1] >= 1:
            return root
        return self.root_of(root @ root.T + np.diag(least**2))

    def triangular(self, root: Array) -> Array:
        """Return L for any square root of the internal covariance."""
        if not root[self._fixed].any():
            return root
        self._check_blocks(root @ root.T)
        return self._lower(root)

    def _check_blocks(self, matrix: Array) -> None:
        if (np.abs(_correlation(matrix)[0][~self.mask]) > _TYPED).any():
            raise ValueError(
                f"The covariance of {self.name!r} correlates effects that the formula makes "
                "uncorrelated. Write them in one random term, with a single bar."
            )

    def _lower(self, root: Array) -> Array:
        lower = np.zeros_like(root)
        for block in np.unique(self.mask, axis=0) if self.size else ():
            lower[np.ix_(block, block)] = lower_root(root[block])
        return lower


def _correlation(matrix: Array) -> tuple[Array, Array]:
    """Return the correlations and the deviations; a zero variance keeps its row as it is."""
    spread = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(spread > 0, spread, 1.0)
    return matrix / np.outer(scale, scale), spread


def _any_root(matrix: Array) -> Array:
    """Return R with R R' = matrix, also if that is singular or its effects differ in size."""
    correlation, spread = _correlation(matrix)
    values, vectors = np.linalg.eigh(correlation)
    return spread[:, None] * vectors * np.sqrt(values.clip(0))


def _whitening(grouping: Grouping, frequency: Array) -> Array:
    """Make the columns of each correlated block orthonormal."""
    transform = np.zeros((len(grouping.names),) * 2)
    weights = np.sqrt(frequency / frequency.sum())[:, None]
    for block in set(grouping.blocks):
        members = np.flatnonzero(np.equal(grouping.blocks, block))
        columns = grouping.exog[:, members] * weights
        length = np.sqrt(np.einsum("nu,nu->u", columns, columns))
        root = np.linalg.qr(columns, mode="r") if len(members) > 1 else length[:, None]
        flat = np.flatnonzero(np.abs(np.diag(root)) <= _DEPENDENT * length[: len(root)])
        if len(flat):
            raise InfeasibleModel(
                f"The random effect {grouping.names[members[flat[0]]]!r} of {grouping.name!r} is "
                "zero or repeats the other effects of that factor. Remove it."
            )
        transform[np.ix_(members, members)] = np.linalg.inv(root * np.sign(np.diag(root))[:, None])
    return transform
