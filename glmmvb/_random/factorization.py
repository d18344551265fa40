"""What the fit asks of the posterior precision of the random effects."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._design.columns import Subset
from .._util import Array
from .structure import Structure

_PIECE = 2**21  # entries of a dense product that are held at once


class Root(NamedTuple):
    """A square root of the covariance S S' + D D', with a sparse S = `thin` and D = `lift` @
    `dense`.
    """

    thin: Any
    dense: Array
    lift: Any = None  # sparse; None stands for the identity

    def variances(self, design: Any) -> Array:
        """Return the variance of each row of a sparse design times the effects."""
        total = np.ravel((design @ self.thin).power(2).sum(axis=1))
        lifted = sparse.csr_array(design if self.lift is None else design @ self.lift)
        size = max(1, _PIECE // max(self.dense.shape[1], 1))
        for start in range(0, len(total), size):
            rows = slice(start, start + size)
            total[rows] += ((lifted[rows] @ self.dense) ** 2).sum(axis=1)
        return total

    def dense_part(self, values: Any) -> Array:
        """Return D' values."""
        return self.dense.T @ (values if self.lift is None else self.lift.T @ values)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one draw with this covariance."""
        thin = self.thin @ rng.standard_normal(self.thin.shape[1])
        dense = self.dense @ rng.standard_normal(self.dense.shape[1])
        return thin + (dense if self.lift is None else self.lift @ dense)


class Factorization(ABC):
    """The posterior precision P = I + Z'WZ of the spherical effects.

    `loaded` is each factor's Z L, from `Structure.load`, and `weights` is the diagonal of W. By
    Woodbury's identity the working responses have the precision inverse(V) = W - W Z inverse(P) Z'
    W.
    """

    # If not, `solve` still uses P, but the rest describes a q(b) with fewer dependences.
    exact = True

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        self.structure, self.loaded, self.weights = structure, loaded, weights

    @property
    @abstractmethod
    def log_det(self) -> float:
        """The log-determinant of P, less that of the prior precision."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Return inverse(P) @ rhs, for a vector or a matrix."""

    @abstractmethod
    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P): for each factor, shape (levels, effects,
        effects).
        """

    @cached_property
    @abstractmethod
    def row_covariances(self) -> list[Array]:
        """For each factor, Cov(a row's effects, that row's Z a): shape (rows, effects)."""

    @abstractmethod
    def root(self) -> Root:
        """Return a root of the covariance of q(b)."""

    def _filled(self, pattern: Any, scale: Array | float) -> Any:
        matrix = copy.copy(pattern)  # which shares its places, and spares SciPy's checks
        matrix.data = (np.hstack(self.loaded) * scale).ravel()
        return matrix

    @cached_property
    def design(self) -> Any:
        """Z as a sparse matrix."""
        return self._filled(self.structure.patterns[0], 1.0)

    @cached_property
    def transposed(self) -> Any:
        """Z'W as a sparse matrix."""
        return self._filled(self.structure.patterns[1], self.weights[:, None])

    def information(self, subset: Subset) -> Array:
        """Return X' inverse(V) X, the information on the columns' coefficients in the marginal
        model.
        """
        absorbed = subset.sparse_product(self.transposed)
        return subset.gram(self.weights) - absorbed.T @ self.solve(absorbed)

    def residual(self, values: Array) -> Array:
        """Return inverse(V) @ values, for values of the shape (rows,) or (rows, columns)."""
        left = values - self.design @ self.solve(self.transposed @ values)
        return (left.T * self.weights).T
