"""What the fit asks of a correlation matrix K, and of a model for one.

K is known through a *whitening* matrix A with A K A' = I. Its derivative in a parameter is known in
whitened coordinates, as D = A (dK/dθ) A'. A normal vector u = A x then has the score
(u' D u - trace D) / 2. The first axis of every array is the *units*: the levels, or the rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._util import Array


class Correlation(ABC):
    """One matrix K. If it is known, it has no parameters and so no derivatives."""

    log_det: float
    traces: Array = np.zeros(0)  # of each D

    @abstractmethod
    def whiten(self, values: Array, transposed: bool = False) -> Array:
        """Return A @ values, or A' @ values."""

    @abstractmethod
    def color(self, values: Array, transposed: bool = False) -> Array:
        """The inverse of `whiten`."""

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
        found = [np.einsum("nc,nc->c", left, image) for image in self.derivatives(right)]
        return np.reshape(found, (len(self.traces), left.shape[1]))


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
        self.groups, self.times = groups, times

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
