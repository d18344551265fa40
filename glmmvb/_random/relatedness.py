"""Factors whose levels covary as a known matrix K, such as a kinship matrix.

Such a factor's spherical effects are N(0, K) in place of N(0, I). Z stays sparse, and the posterior
precision is inverse(K) + Z'WZ. That is dense, so the factor is eliminated with the crossed ones.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import blas

from .._design.design import Relatedness
from .._util import Array

# Of the mean eigenvalue. A singular K is raised to this, which leaves its inverse eight digits.
_FLOOR = 1e-8


class RelatednessPowers:
    """The powers of K, each formed when it is first needed."""

    def __init__(self, relatedness: Relatedness) -> None:
        self.vectors = relatedness.vectors
        self.values = np.maximum(relatedness.values, _FLOOR * relatedness.values.mean())
        self._powers: dict[float, Array] = {}

    @cached_property
    def log_det(self) -> float:
        return float(np.log(self.values).sum())

    def power(self, exponent: float) -> Array:
        """Return K to this power."""
        if exponent not in self._powers:
            half = self.vectors * self.values ** (exponent / 2)
            self._powers[exponent] = half @ half.T
        return self._powers[exponent]

    def times(self, exponent: float, effects: Array) -> Array:
        """Multiply an array whose first axis is the levels by a power of K."""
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
