"""A Gaussian q(b) with the full covariance, for any structure of random effects."""

from typing import NamedTuple

import numpy as np

from .._util import Array
from ..families._base import Triple, traits
from ..families._density import Density
from .integral import Integral, Quadratic, transformed
from .likelihood import Likelihood, Point
from .mode import find_mode, from_sites
from .normal import Normal

_STEP = 1e-3  # of the forward differences, as a share of `Integral.scales`
_REFITTED = 1e-5  # of its decrement, which a q(b) at such a step may be left with
_FLOOR = 1e-12  # a decrement that is rounding noise
_NEARBY = 0.01  # a move after which the last differences still serve, in the same scales
# The article's step has no grid to check, so its rule is one that is ample at the mode.
_MODE_NODES, _MODE_TOL = 13, 1e-16


class Differences(NamedTuple):
    """How the score of each row, and the gradient, fall as each nuisance parameter grows."""

    point: Point
    rows: Array
    block: Array


class GaussianIntegral(Integral):
    """A `Normal`, with the derivatives of the maximized bound.

    Those in the nuisance parameters are differences of the exact gradient. The block of
    the coefficients is X'(W - W Z inverse(P) Z' W)X, which is exact for the normal family.
    """

    normal = True

    def __init__(self, fit: Normal, previous: Integral | None) -> None:
        super().__init__(fit.likelihood, fit.point, fit.nodes)
        self.exact = traits(fit.likelihood.family).quadratic
        self.label = "Gaussian (exact)" if self.exact else "Gaussian (approximate)"
        self.fit, self.bound, self.variance = fit, fit.bound, fit.variance
        self.curvature, self.sites = fit.curvature, fit.sites
        self.score, self.gradient = fit.gradient()
        mean = tuple(fit.likelihood.structure.split(fit.mean))
        self.moments = transformed((mean, tuple(fit.factorization.covariances())), fit.point.roots)
        # Differences are the costly part, and those of a point close by serve as well.
        old = previous.differences if isinstance(previous, GaussianIntegral) else None
        self.differences: Differences | None = old if old and self._is_near(old.point) else None

    def _is_near(self, other: Point) -> bool:
        shift = np.sqrt(self.curvature @ (self.point.fixed - other.fixed) ** 2 / len(other.fixed))
        moves = np.abs(self.point.nuisance - other.nuisance) / self.scales
        return bool(max(shift, moves.max()) < _NEARBY)

    def _differentiate(self) -> Differences:
        likelihood, rows, block = self.likelihood, [], []
        for step, direction in zip(_STEP * self.scales, np.eye(len(self.scales))):
            point = likelihood.moved(self.point, self.point.nuisance + step * direction)
            near = Normal.at(
                likelihood, point, self.nodes, from_sites(likelihood, point, self.sites)
            )
            score, gradient = near.climb(max(_FLOOR, _REFITTED * near.decrement)).gradient()
            rows.append((self.score - score) / step)
            block.append((self.gradient - gradient) / step)
        return Differences(self.point, np.array(rows), (np.array(block) + np.array(block).T) / 2)

    def expand(self, columns: Array) -> Quadratic:
        subset = self.likelihood.columns.subset(columns)
        own = self.fit.factorization.information(subset)
        differences = self.differences = self.differences or self._differentiate()
        cross = np.column_stack([subset.project(row) for row in differences.rows])
        return Quadratic(
            columns,
            self.origin(columns),
            np.concatenate([subset.project(self.score), self.gradient]),
            np.block([[own, cross], [cross.T, differences.block]]),
        )

    def average(self, fixed: Array, density: Density) -> Triple:
        mean = self.fit.eta + (fixed - self.point.fixed)
        return density.expect(self.likelihood.y, mean, self.fit.variance, self.nodes)

    def bound_with(self, nodes: int) -> float:
        return self.fit.expect(self.point.density, nodes)[0]


class ModeIntegral(GaussianIntegral):
    """The normal distribution at the mode, which does not maximize the bound."""

    maximal = False

    def __init__(self, likelihood: Likelihood, point: Point, previous: Integral | None) -> None:
        mode = find_mode(likelihood, point, previous.sites if previous else None, _MODE_TOL)
        super().__init__(Normal.at(likelihood, point, _MODE_NODES, mode), previous)
        self.label = "mode"
