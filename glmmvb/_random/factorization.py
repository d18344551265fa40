"""What the fit asks of the posterior precision of the random effects."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._design.columns import Subset
from .._util import Array
from .structure import Structure


class Factorization(ABC):
    """P = I + Z'WZ, with `loaded` as the Z of each factor and `weights` as the diagonal of W."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        self.structure, self.loaded, self.weights = structure, loaded, weights

    @property
    @abstractmethod
    def log_det(self) -> float:
        """The log-determinant of P."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Return inverse(P) @ rhs, for a vector or a matrix."""

    @abstractmethod
    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P) for each factor."""

    @abstractmethod
    def row_covariances(self) -> list[Array]:
        """Return, for each factor, the covariance of each row's effects with its predictor."""

    @abstractmethod
    def root(self) -> tuple[Any, Array]:
        """Return sparse S and dense D with S S' + D D' = inverse(P)."""

    @cached_property
    def transposed(self) -> Any:
        """Z'W as a sparse matrix."""
        index = self.structure.index(list(range(len(self.loaded))))
        data = np.hstack(self.loaded) * self.weights[:, None]
        pointers = np.arange(0, index.size + 1, index.shape[1])
        shape = self.structure.starts[-1], len(index)
        return sparse.csc_array((data.ravel(), index.ravel(), pointers), shape)

    def information(self, subset: Subset) -> Array:
        """Return X'(W - W Z inverse(P) Z' W)X."""
        absorbed = subset.sparse_product(self.transposed)
        return subset.gram(self.weights) - absorbed.T @ self.solve(absorbed)

    def residual(self, values: Array) -> Array:
        """Apply W - W Z inverse(P) Z' W, the marginal information on the linear predictor."""
        weighted = (values.T * self.weights).T
        return weighted - self.transposed.T @ self.solve(self.transposed @ values)
