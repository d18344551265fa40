"""Correlation among the levels of a factor, or among the errors of the rows.

K is known through a *whitening* matrix A with A K A' = I. Its derivative in a parameter is known in
whitened coordinates, as D = A (dK/dθ) A'. A normal vector u = A x then has the score
(u' D u - trace D) / 2. The first axis of every array is the *units*: the levels, or the rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from .._design.design import Relatedness
from .._util import Array

# --------------------------------------------------------------------------------------------------
# What the fit asks of a correlation matrix K, and of a model for one.


class Correlation(ABC):
    """One matrix K. If it is known, it has no parameters and so no derivatives."""

    log_det: float
    traces: Array = np.zeros(0)  # of each D

    @abstractmethod
    def whiten(self, values: Array, transposed: bool = False) -> Array:
        """Return A @ values, or A' @ values."""

    @abstractmethod
    def color(self, values: Array, transposed: bool = False) -> Array:
        """Give independent values the correlation K, which undoes `whiten`."""

    def precision_times(self, values: Array) -> Array:
        """Return inverse(K) @ values."""
        return self.whiten(self.whiten(values), transposed=True)

    def times(self, values: Array) -> Array:
        """Return K @ values."""
        return self.color(self.color(values, transposed=True))

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        """Yield D @ whitened for each parameter. It has the shape (units, columns)."""
        return iter(())

    def along(self, direction: Array, whitened: Array) -> Array:
        """Return D @ whitened, for the derivative along a direction of the parameters."""
        return np.tensordot(direction, list(self.derivatives(whitened)), 1)

    def forms(self, left: Array, right: Array) -> Array:
        """Return l' D r for each pair of whitened columns: shape (parameters, columns)."""
        forms = [np.einsum("nc,nc->c", left, image) for image in self.derivatives(right)]
        return np.reshape(forms, (len(self.traces), left.shape[1]))


class _Independent(Correlation):
    log_det = 0.0

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return values

    color = whiten


INDEPENDENT = _Independent()


class Kriging(NamedTuple):
    """The best linear prediction of new units from the fitted ones."""

    weights: Any  # sparse: new units by fitted ones
    variance: Array  # that is left, as a multiple of the variance that K multiplies


class SerialModel(ABC):
    """The matrices K(θ) of units that each have a group and a time. Groups are independent.

    θ has no limits, and 0 is a valid value.
    """

    count = 1  # of its parameters
    fewest_df: float = np.inf  # behind any variance of its own, before the fixed effects take some

    def __init__(self, groups: Array, times: Array) -> None:
        self.groups = groups
        self.times = times

    @abstractmethod
    def at(self, parameters: Array) -> Correlation:
        """Return K."""

    @abstractmethod
    def start(self, residuals: Array) -> Array:
        """Return a rough θ from one draw of the units. It saves 15% to 40% of a fit's time."""

    def other_starts(self, parameters: Array) -> list[Array]:
        """Return where a higher maximum may lie than this one."""
        return []

    @abstractmethod
    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        """Return what users know of `scale` times K."""

    @abstractmethod
    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        """Predict new units. A group that has no fitted unit is numbered -1."""

    def scales(self, parameters: Array) -> Array:
        """Return the change of each parameter over which a quadratic expansion can be trusted."""
        return np.ones(self.count)


# --------------------------------------------------------------------------------------------------
# Factors whose levels covary as a known matrix K, such as a kinship matrix.
#
# Such a factor's spherical effects are N(0, K) in place of N(0, I). Z stays sparse, and the
# posterior precision is inverse(K) + Z'WZ. That is dense, so the factor is eliminated with the
# crossed ones.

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
        matrix = self.power(exponent).T
        flat = effects.reshape(len(effects), -1)
        if flat.shape[1] == 1:
            return blas.dsymv(1.0, matrix, flat[:, 0]).reshape(effects.shape)
        return blas.dgemm(1.0, flat.T, matrix).T.reshape(effects.shape) if flat.size else effects


_priors: WeakKeyDictionary[Relatedness, RelatednessPowers] = WeakKeyDictionary()


def powers_of(relatedness: Relatedness) -> RelatednessPowers:
    """Return the powers of K, which all fits of a model share."""
    if relatedness not in _priors:
        _priors[relatedness] = RelatednessPowers(relatedness)
    return _priors[relatedness]
