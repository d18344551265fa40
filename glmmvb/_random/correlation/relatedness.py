"""Factors whose levels covary as a known matrix K, such as a kinship matrix.

Such a factor's spherical effects are N(0, K) in place of N(0, I). Z stays sparse, and the posterior
precision is inverse(K) + Z'WZ. That is dense, so the factor is eliminated with the crossed ones.
"""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ..._design.design import Relatedness
from ..._util import Array
from .base import Correlation

# Of the mean eigenvalue. A singular K is raised to this, which leaves its inverse eight digits.
_FLOOR = 1e-8
RELATED = 0.1  # a correlation from which two levels count as relatives; first cousins have 0.125


class RelatednessPowers(Correlation):
    """The powers of K, each formed when it is first needed. It is whitened by K^(-1/2)."""

    def __init__(self, relatedness: Relatedness) -> None:
        self.vectors = relatedness.vectors
        self.values = np.maximum(relatedness.values, _FLOOR * relatedness.values.mean())
        self._powers: dict[float, Array] = {}
        self.log_det = float(np.log(self.values).sum())

    def power(self, exponent: float) -> Array:
        """Return K to this power."""
        if exponent not in self._powers:
            half = self.vectors * self.values ** (exponent / 2)
            self._powers[exponent] = half @ half.T
        return self._powers[exponent]

    @cached_property
    def links(self) -> Any:
        """A sparse matrix that marks the pairs of levels which are relatives."""
        root = self.vectors * np.sqrt(self.values)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return sparse.coo_array(np.abs(root @ root.T) > RELATED)

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return self._times(-1 / 2, values)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._times(1 / 2, values)

    def precision_times(self, values: Array) -> Array:
        return self._times(-1, values)

    def times(self, values: Array) -> Array:
        return self._times(1, values)

    def _times(self, exponent: float, effects: Array) -> Array:
        # By SciPy's BLAS, as the factorization is. NumPy has its own, whose idle threads compete.
        matrix, flat = self.power(exponent).T, effects.reshape(len(effects), -1)
        if flat.shape[1] == 1:
            return blas.dsymv(1.0, matrix, flat[:, 0]).reshape(effects.shape)
        return blas.dgemm(1.0, flat.T, matrix).T.reshape(effects.shape) if flat.size else effects


_priors: WeakKeyDictionary[Relatedness, RelatednessPowers] = WeakKeyDictionary()


def powers_of(relatedness: Relatedness) -> RelatednessPowers:
    """Return the powers of K, which all fits of a model share."""
    if relatedness not in _priors:
        _priors[relatedness] = RelatednessPowers(relatedness)
    return _priors[relatedness]
