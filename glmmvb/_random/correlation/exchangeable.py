"""Compound symmetry: any two units of a group have one correlation ρ, which may be negative.

In a group of n units, K has the eigenvalue 1 + (n - 1) ρ along their mean, and else 1 - ρ.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._util import Array
from .base import Correlation, Kriging, SerialModel

_EXCHANGEABLE_START = 0.0, 0.9  # the range of ρ's first guess


class Exchangeable(SerialModel):
    """θ is the logarithm of the ratio of those eigenvalues in the largest group."""

    def __init__(self, groups: Array, times: Array) -> None:
        super().__init__(groups, times)
        self.sizes, n = np.bincount(groups), len(groups)
        self.sums = sparse.csc_array((np.ones(n), groups, np.arange(n + 1)))

    def rho(self, parameters: Array) -> tuple[float, float]:
        """Return ρ, and its derivative in θ."""
        ratio, most = np.exp(parameters[0]), self.sizes.max()
        return (ratio - 1) / (ratio + most - 1), most * ratio / (ratio + most - 1) ** 2

    def at(self, parameters: Array) -> Correlation:
        return _ExchangeableMatrix(self, *self.rho(parameters))

    def start(self, residuals: Array) -> Array:
        squares, pairs = residuals @ residuals, self.sizes @ (self.sizes - 1)
        covariance = (((self.sums @ residuals) ** 2).sum() - squares) / pairs
        rho = np.clip(covariance * len(residuals) / max(squares, 1e-300), *_EXCHANGEABLE_START)
        return np.log1p([self.sizes.max() * rho / (1 - rho)])

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        return {"rho": float(self.rho(parameters)[0])}

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        rho, sizes = self.rho(parameters)[0], self.sizes[groups] * (groups >= 0)
        each = (groups >= 0) * rho / (1 + (sizes - 1) * rho)
        weights = sparse.diags_array(each) @ self.sums.tocsr()[np.maximum(groups, 0)]
        return Kriging(weights, 1 - rho * sizes * each)


class _ExchangeableMatrix(Correlation):
    def __init__(self, model: Exchangeable, rho: float, slope: float) -> None:
        self._model, others = model, model.sizes - 1
        self._between, self._within = 1 + others * rho, 1 - rho
        self.log_det = float(np.log(self._between).sum() + others.sum() * np.log(self._within))
        self._changes = slope * others / self._between, -slope / self._within
        self.traces = np.array([self._changes[0].sum() + others.sum() * self._changes[1]])

    def _scaled(self, values: Array, between: Array, within: float) -> Array:
        """Multiply the groups' means and the deviations from them by these numbers."""
        model = self._model
        added = ((model.sums @ values).T * (between - within) / model.sizes).T
        return within * values + added[model.groups]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return self._scaled(values, self._between**-0.5, self._within**-0.5)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._scaled(values, self._between**0.5, self._within**0.5)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        yield self._scaled(whitened, *self._changes)
