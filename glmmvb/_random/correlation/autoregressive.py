"""The AR(1) process: two units of a group that are d steps apart have the correlation ρ^d.

Given the unit before it, a unit x is N(r x_before, s²), with r = ρ^d and s² = 1 - r². So A is
bidiagonal, and everything takes time linear in the length of a series.
"""

import copy
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._numerics.bidiagonal import recursion
from ..._util import Array
from .base import Correlation, Kriging, SerialModel

_FARTHEST = 10.0  # of atanh(ρ); beyond it 1 - ρ² has under eight digits
_START = 0.1, 0.9  # the range of ρ's first guess; with uneven steps, 0 has no gradient


class Autoregressive(SerialModel):
    """θ is atanh(ρ) if all steps are whole.

    Else a negative ρ has no powers, and θ is the logarithm of the time in which the correlation
    falls by the factor e. Unlike ρ, that treats short gaps and long ones alike.
    """

    def __init__(self, groups: Array, times: Array, slack: float = 0.0) -> None:
        super().__init__(groups, times)
        self.slack = slack
        self.order = np.lexsort((times, groups))
        self.is_sorted = bool((np.diff(self.order) == 1).all())
        # In that order, which units follow another of their group, and by how many steps.
        self.follows = np.append(False, np.diff(groups[self.order]) == 0)
        gaps = np.where(self.follows, np.diff(times[self.order], prepend=0.0), 1.0)
        self.gaps = self._rounded(gaps)
        self.is_even = bool((self.gaps % 1 == 0).all())
        self.rank = np.argsort(self.order)
        pairs = np.column_stack([np.roll(self.order, 1), self.order])[self.rank].ravel()
        n = len(groups)
        self.pattern = sparse.csr_array((np.ones(2 * n), pairs, np.arange(0, 2 * n + 1, 2)), (n, n))

    def _rounded(self, gaps: Array) -> Array:
        whole = np.maximum(gaps.round(), 1)
        return np.where(np.abs(gaps - whole) < self.slack, whole, gaps)

    def lags(self, parameters: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the correlation over each gap, and its derivative in θ."""
        if not self.is_even:
            decay = gaps * np.exp(-np.clip(parameters[0], -2 * _FARTHEST, 2 * _FARTHEST))
            lags = np.exp(-np.maximum(decay, np.exp(-2 * _FARTHEST)))
            return lags, decay * lags
        rho = np.tanh(np.clip(parameters[0], -_FARTHEST, _FARTHEST))
        if (gaps % 1).any():  # of new times: the cosine continues a negative ρ between whole steps
            return np.abs(rho) ** gaps * np.cos(np.pi * gaps * (rho < 0)), 0 * gaps
        return rho**gaps, gaps * rho ** np.maximum(gaps - 1, 0) * (1 - rho**2)

    def at(self, parameters: Array) -> "AutoregressiveMatrix":
        return AutoregressiveMatrix(self, *self.lags(parameters, self.gaps))

    def start(self, residuals: Array) -> Array:
        ordered = residuals[self.order]
        products = (ordered * np.roll(ordered, 1))[self.follows]
        rho = np.clip(products.mean() / max(np.mean(ordered**2), 1e-300), *_START)
        return np.array([np.arctanh(rho) if self.is_even else -np.log(-np.log(rho))])

    def other_starts(self, parameters: Array) -> list[Array]:
        """An even gap cannot tell ρ from -ρ, so without many single steps both are maxima."""
        return [-parameters] * bool(self.is_even and np.mean(self.gaps[self.follows] == 1) < 0.5)

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        return {"rho": float(self.lags(parameters, np.ones(1))[0][0])}

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        """By the Markov property, only the nearest unit on either side counts."""
        known = (self.groups + 1j * self.times)[self.order]
        after = np.searchsorted(known, groups + 1j * times)
        places = np.array([after - 1, after])
        nearest = known[places % len(known)]
        is_there = (nearest.real == groups) & (places >= 0) & (places < len(known))
        lags = is_there * self.lags(parameters, self._rounded(np.abs(nearest.imag - times)))[0]
        both = 1 - lags.prod(axis=0) ** 2
        weights = lags * (1 - lags[::-1] ** 2) / both
        parts = weights.T.ravel(), self.order[places.T.ravel() % len(known)]
        matrix = sparse.csr_array(
            (*parts, np.arange(0, weights.size + 1, 2)), (len(groups), len(known))
        )
        return Kriging(matrix, (1 - lags**2).prod(axis=0) / both)


class AutoregressiveMatrix(Correlation):
    """K at one ρ. `lag` is r and `spread` is s, in the order of the groups and their times."""

    def __init__(self, model: Autoregressive, lags: Array, slopes: Array) -> None:
        self._model, self.lag = model, model.follows * lags
        self.spread = np.sqrt(1 - self.lag**2)
        self.log_det = 2 * float(np.log(self.spread).sum())
        # The derivatives of r, over s, and of log s.
        self._of_lag = model.follows * slopes / self.spread
        self._of_spread = -self.lag * self._of_lag / self.spread
        self.traces = np.array([2 * self._of_spread.sum()])
        self._whitening = copy.copy(model.pattern)
        entries = np.column_stack([-self.lag, np.ones(len(lags))]) / self.spread[:, None]
        self._whitening.data = entries[model.rank].ravel()

    def _sorted(self, values: Array) -> Array:
        return values if self._model.is_sorted else values[self._model.order]

    def _unsorted(self, values: Array) -> Array:
        return values if self._model.is_sorted else values[self._model.rank]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        matrix = self._whitening.T if transposed else self._whitening
        return (matrix @ values.reshape(len(values), -1)).reshape(values.shape)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._unsorted(self._color(self._sorted(values), transposed))

    def _color(self, values: Array, transposed: bool) -> Array:
        if transposed:
            return (recursion(self.lag[1:], values, backward=True).T * self.spread).T
        return recursion(self.lag[1:], (values.T * self.spread).T)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        values, of_lag = self._sorted(whitened), self._of_lag[:, None]
        before = np.roll(self._color(values, False), 1, axis=0)
        after = self._color(np.roll(of_lag * values, -1, axis=0), True)
        yield self._unsorted(of_lag * before + 2 * self._of_spread[:, None] * values + after)

    def precision_band(self) -> tuple[Array, Array]:
        """Return the diagonal and the subdiagonal of inverse(K), for sorted units."""
        below = -(self.lag / self.spread**2)[1:]
        return self.spread**-2 - np.append(below * self.lag[1:], 0.0), below

    def expected_forms(self, variance: Array, below: Array) -> Array:
        """Return E[u' D u] for u = A x, given that band of the covariance of sorted units x."""
        covariance, before = np.append(0.0, below), np.roll(variance, 1)
        shared = covariance - self.lag * before
        own = variance - self.lag * (covariance + shared)
        return np.array([2 * (self._of_lag * shared + self._of_spread * own / self.spread) @ (
            1 / self.spread
        )])  # fmt: skip
