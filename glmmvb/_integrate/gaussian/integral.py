"""The bound and its derivatives under a normal q(b), for any structure of random effects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._design.stacked import Stacked
from ..._design.subset import Subset
from ..._random import Factorization
from ..._util import Array
from ...families._base import Triple, traits
from ...families._density import Density
from ..further import further_rows
from ..integral import Integral, transformed
from ..likelihood import Likelihood, Point
from ..mode import find_mode
from .average_information import average_information
from .distribution import MOST_STEPS, Normal
from .further import approximate_information, by_differences

_REFITTED = 1e-5  # of its decrement, which a q(b) at such a step may be left with
# The same and the step itself, where q(b) is less settled. The information is then right to 2%.
_ROUGHLY_REFITTED, _LONG_STEP = 1e-3, 0.01
_FEW_STEPS = 3  # of such a refit; any more would only chase the error of a coarse rule
_FLOOR = 1e-12  # a decrement that is rounding noise
_NEARBY = 0.01  # a move after which the last differences still serve, in the same scales
_ROW_NEARBY = 0.5  # the same for any single row, in units of the predictor
# Beyond these, a refit for each nuisance parameter costs more than the slower convergence with
# the average information: parameters, and for the normal family, rows or crossed effects.
_MANY_PARAMETERS, _MANY_ROWS, _MANY_CROSSED = 7, 10_000, 200
# The article's step has no grid to check, so its rule is one that is ample at the mode.
_MODE_NODES, _MODE_TOL = 13, 1e-16


class Differences(NamedTuple):
    """Minus the derivatives in the nuisance parameters, at `point`.

    `rows` is that of the stacked score, (parameters, rows). `block` is that of the gradient in the
    nuisance parameters themselves, which is their information.
    """

    point: Point
    rows: Array
    block: Array


class GaussianIntegral(Integral):
    """A `Normal`, with the derivatives of the maximized bound.

    The information on the coefficients is X' inverse(V) X, which is exact for the normal family.
    That on the nuisance parameters is from finite differences of the exact gradient, or else the
    average information.
    """

    normal = True
    free: int | None = None  # the factor that is not normal
    step = 1e-3  # of the forward differences, as a share of `Integral.scales`

    def __init__(self, fit: Normal, previous: Integral | None) -> None:
        super().__init__(fit.likelihood, fit.point, (fit.nodes,))
        likelihood, self._quadratic = fit.likelihood, traits(fit.likelihood.family).quadratic
        self.exact = self._quadratic and fit.factorization.exact
        crossed = likelihood.structure.crossed_size
        self.is_large = len(likelihood.y) > _MANY_ROWS or crossed > _MANY_CROSSED
        many = len(fit.point.nuisance) > _MANY_PARAMETERS
        self.observed = not (many or (self.is_large and self._quadratic))
        self.is_accurate = self.observed or self._quadratic
        self.label = "Gaussian (exact)" if self.exact else "Gaussian (approximate)"
        self.fit, self.bound = fit, fit.bound
        covariances, self.variance = fit.spread()
        self.curvature, self.sites = np.maximum(fit.curvature, 0), fit.sites
        score, self.gradient = fit.gradient()
        self.score = score[: len(likelihood.y)]
        if (density := fit.point.density).parts:
            average = partial(fit.average, fit.point.fixed)
            self.further = further_rows(density, likelihood.weights, average)
            self.observed, self.is_accurate = True, False  # the average information knows no parts
        mean = tuple(fit.likelihood.structure.split(fit.mean))
        self.moments = transformed((mean, tuple(covariances)), fit.point.roots)
        # Differences are the costly part, and those of a point close by serve as well.
        old = previous.differences if isinstance(previous, GaussianIntegral) else None
        self.differences: Differences | None = old if old and self._is_near(old.point) else None

    def _is_near(self, other: Point) -> bool:
        shifts = self.point.fixed - other.fixed
        # The rows of a separated column weigh nothing, but they are all of its information.
        if np.abs(shifts).max() > _ROW_NEARBY * self.likelihood.unit:
            return False
        shift = np.sqrt(self.curvature @ shifts**2 / len(shifts))
        moves = np.abs(self.point.nuisance - other.nuisance) / self.scales
        if (further := other.density.predictors) is not None:
            shift = max(shift, np.abs(further - self.point.density.predictors).max())
        return bool(max(shift, moves.max()) < _NEARBY)

    def _refitted(self, point: Point) -> tuple[Array, Array]:
        """Return `Normal.gradient` at a point close by."""
        left, steps, near = _REFITTED, MOST_STEPS, self.fit.moved(point)
        if self._is_rough:
            left, steps = _ROUGHLY_REFITTED, _FEW_STEPS
        return near.maximize(max(_FLOOR, left * near.decrement), steps).gradient()

    @property
    def _is_rough(self) -> bool:
        return self.likelihood.structure.is_costly and not self._quadratic

    @property
    def _step(self) -> float:
        return _LONG_STEP if self._is_rough else self.step

    def _differentiate(self, first: int) -> tuple[Array, Array]:
        """Return the rows of `Differences` for the nuisance parameters from `first` on."""
        likelihood, count, here = self.likelihood, len(self.scales), self.stacked_score
        rows, block = np.empty((count - first, len(here))), np.empty((count - first, count))
        for place, step in enumerate(self._step * np.diag(self.scales)[first:]):
            near = likelihood.moved(self.point, self.point.nuisance + step)
            score, gradient = self._refitted(near)
            rows[place] = (here - score) / step.max()
            block[place] = (self.gradient - gradient) / step.max()
        return rows, block

    def _observed(self) -> Differences:
        rows, block = self._differentiate(0)
        return Differences(self.point, rows, (block + block.T) / 2)

    def _averaged(self) -> Differences:
        """Return the average information, with finite differences for any family parameter but the
        normal scale.
        """
        rows, block = average_information(self.fit, self.scales, with_scale=self._quadratic)
        more, rest = self._differentiate(len(block))
        whole = np.vstack([np.hstack([block, rest[:, : len(block)].T]), rest])
        return Differences(self.point, np.vstack([rows, more]), (whole + whole.T) / 2)

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        if accurate and not self.is_accurate:
            differences = self.cache.get(Differences, self._observed)
        else:
            if self.differences is None:
                self.differences = self._observed() if self.observed else self._averaged()
            differences = self.differences
        cross = np.column_stack([subset.project(row) for row in differences.rows])
        return (
            np.concatenate([subset.project(self.stacked_score), self.gradient]),
            np.block([[self._on_columns(subset, accurate), cross], [cross.T, differences.block]]),
        )

    def _on_columns(self, subset: Subset, accurate: bool) -> Array:
        if self.further is None:
            return self.fit.information(subset)
        assert isinstance(subset, Stacked)
        information = approximate_information(self.fit, self.further, subset)
        if not accurate:
            return information
        return by_differences(information, subset, self.point, self._refitted, self._step)

    def cov_sum(self, factor: int) -> Array:
        factorization, root = self.fit.factorization, self.point.roots[factor]
        if factor not in factorization.structure.priors:
            return super().cov_sum(factor)
        # Since inverse(K) = P - Z'WZ, no covariance of two levels is needed.
        weighted = factorization.loaded[factor].T * factorization.weights
        taken, levels = (
            weighted @ factorization.row_covariances[factor],
            len(self.moments[0][factor]),
        )
        return root @ (levels * np.eye(len(root)) - (taken + taken.T) / 2) @ root.T

    def working_factorization(self) -> Factorization:
        # At the best q(b), its own weights are the curvatures.
        if self.likelihood.structure.is_costly and self.fit.factorization.weights.min() >= 0:
            return self.fit.factorization
        return super().working_factorization()

    def average(self, fixed: Array, density: Density) -> Triple:
        return self.fit.average(fixed, density)

    def bound_with(self, counts: tuple[int, ...]) -> float:
        fit = self.fit
        return Normal(self.likelihood, self.point, counts[0], fit.factorization, fit.mean).bound


class ModeIntegral(GaussianIntegral):
    """The normal distribution at the mode, which does not maximize the bound."""

    maximal = False

    def __init__(self, likelihood: Likelihood, point: Point, previous: Integral | None) -> None:
        mode = find_mode(likelihood, point, previous.sites if previous else None, _MODE_TOL)
        super().__init__(Normal.at(likelihood, point, _MODE_NODES, mode), previous)
        self.label = "mode"
