"""What the fit asks of the posterior precision of the random effects."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from .._design.subset import Subset
from .._util import Array
from .root import Root
from .structure import Structure


class Factorization(ABC):
    """The posterior precision P = I + Z'WZ of the spherical effects.

    `loaded` is each factor's Z L, from `Structure.load`, and `weights` is the diagonal of W. By
    Woodbury's identity the working responses have the precision inverse(V) = W - W Z inverse(P) Z'
    W. Where the rows' errors are correlated, W is that diagonal times `Structure.rows`' precision.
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

    def row_variances(self) -> Array:
        """Return the variance of each row's Z a, after whitening."""
        pairs = zip(self.loaded, self.row_covariances)
        return np.sum([np.einsum("nu,nu->n", z, c) for z, c in pairs], axis=0)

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
        """Z' diag(weights) as a sparse matrix."""
        return self._filled(self.structure.patterns[1], self.weights[:, None])

    def weigh(self, values: Array) -> Array:
        """Return W @ values, for values of the shape (rows,) or (rows, columns)."""
        return (self.structure.rows.precision_times(values).T * self.weights).T

    def gram(self, subset: Subset) -> Array:
        """Return X'WX."""
        return subset.gram(self.weights)

    def against(self, subset: Subset) -> Array:
        """Return Z'WX."""
        return subset.sparse_product(self.transposed)

    def information(self, subset: Subset) -> Array:
        """Return X' inverse(V) X, the information on the columns' coefficients in the marginal
        model.
        """
        absorbed = self.against(subset)
        return self.gram(subset) - absorbed.T @ self.solve(absorbed)

    def absorbed(self, values: Array) -> Array:
        """Return inverse(P) Z'W values: the effects that explain these values of the rows."""
        return self.solve(self.transposed @ self.structure.rows.precision_times(values))

    def residual(self, values: Array) -> Array:
        """Return inverse(V) @ values."""
        return self.weigh(values - self.design @ self.absorbed(values))

    # What the parameters of `Structure.correlation` need, if it has any.

    def serial_units(self, rows: Array, effects: Array) -> Array:
        """Return its units, standardized, given columns of the rows' errors and of the effects."""
        return rows

    def serial_rows(self, units: Array) -> Array:
        """Return what such units add to each row."""
        return units

    def expected_forms(self) -> Array:
        """Return E[u' D u] for each parameter, where u is such units less their posterior mean."""
        return np.zeros(0)
