"""The EM step, for a q(b) that a user's updater has made.

How such a q(b) responds to the other parameters is unknown. So it is held fixed, and they maximize
E log p(y, b | β, Q, φ). That is the M step: safe, but slow.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._design.subset import Subset
from .._util import Array
from ..families._base import Triple
from ..families._density import Density
from .integral import Effects, Integral, Moments
from .likelihood import Likelihood, Point

_NODES = 35  # no grid is checked here; these integrate a logistic row of variance 10 to 1e-5


class Distribution(NamedTuple):
    """All that is known of a q(b); the fields are those of `Integral`."""

    moments: Moments
    average: Callable[[Array, Density], Triple]
    normal: bool
    variance: Array | None = None
    shift: Array | float = 0.0  # of the rows' predictors, from the q(b) that `average` knows
    cov_sum: Callable[[int], Array] | None = None  # if its levels depend on each other


class EMIntegral(Integral):
    """E log p(y | β, b, φ) under a fixed q(b), which is all of the bound that β and φ change.

    Nothing is computed before it is asked for, since the article's updaters ask for nothing.
    """

    label = "custom"
    profiled = False
    observed = False
    maximal = False

    def __init__(self, likelihood: Likelihood, point: Point, distribution: Distribution) -> None:
        super().__init__(likelihood, point, (0,))
        self.distribution = distribution
        self.moments, _, self.normal, self.variance, *_ = distribution

    def average(self, fixed: Array, density: Density) -> Triple:
        return self.distribution.average(fixed + self.distribution.shift, density)

    def cov_sum(self, factor: int) -> Array:
        return (self.distribution.cov_sum or super().cov_sum)(factor)

    @cached_property
    def _rows(self) -> Triple:
        return self.average(self.point.fixed, self.point.density)

    @cached_property
    def bound(self) -> float:  # type: ignore[override]
        return float(self.likelihood.weights @ self._rows[0]) + self.likelihood.log_constant

    @cached_property
    def score(self) -> Array:  # type: ignore[override]
        return self.likelihood.weights * self._rows[1]

    @cached_property
    def curvature(self) -> Array:  # type: ignore[override]
        return np.maximum(-self.likelihood.weights * self._rows[2], 0)

    @cached_property
    def sites(self) -> tuple[Array, Array]:  # type: ignore[override]
        eta = self.point.fixed + self.likelihood.structure.predictor(self.moments[0])
        return self.curvature, self.score + self.curvature * eta

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        weights = self.likelihood.weights
        k = subset.width
        nuisance = self.point.nuisance
        gradient = np.zeros(k + len(nuisance))
        information = np.zeros((k + len(nuisance),) * 2)
        gradient[:k] = subset.project(self.score)
        information[:k, :k] = subset.gram(self.curvature)
        # The best Q has a closed form, so a parabola with its top there stands for E log p(b | Q).
        start = k + self.likelihood.root_count
        roots = np.arange(k, start)
        sharpness = self.scales[: start - k] ** -2
        information[roots, roots] = sharpness
        gradient[roots] = sharpness * (self._best_roots() - nuisance[: start - k])

        def sums(density: Density) -> tuple[float, Array]:
            value, first, _ = self.average(self.point.fixed, density)
            return weights @ (value - self._rows[0]), subset.project(weights * first)

        if start < len(gradient):
            gradient[start:], second, mixed = self.point.density.derivatives(sums, 0.0)
            information[start:, start:] = -second
            information[start:, :k] = -mixed
            information[:k, start:] = -mixed.T
        return gradient, information

    def _best_roots(self) -> Array:
        """Return the M step for Q: the parameters of each covariance that is the mean of E[b b']
        over levels.
        """
        structure = self.likelihood.structure
        parts = zip(structure.covariances, self.second_moments(), structure.shapes)
        return np.concatenate([c.parameters(c.root_of(total / m)) for c, total, (m, _) in parts])


def on_points(likelihood: Likelihood, points: Array, mass: Array) -> Distribution:
    """Return the q(b) of one factor with `mass` (levels by k) on `points` (and by effects)."""
    codes = likelihood.structure.codes[0]
    exog = likelihood.structure.exog[0]

    def average(fixed: Array, density: Density) -> Triple:
        total = np.zeros((3, len(fixed)))
        for point, share in zip(points.swapaxes(0, 1), mass.T):
            eta = fixed + np.einsum("nu,nu->n", exog, point[codes])
            total += share[codes] * np.array(density.log_density(likelihood.observed, eta))
        return total[0], total[1], total[2]

    mean = np.einsum("mk,mku->mu", mass, points)
    centered = points - mean[:, None]
    cov = np.einsum("mk,mku,mkv->muv", mass, centered, centered)
    return Distribution(((mean,), (cov,)), average, normal=False)


def _normal(likelihood: Likelihood, moments: Moments) -> Distribution:
    structure = likelihood.structure
    random = structure.predictor(moments[0])
    variance = structure.predictor_variance(moments[1])

    def average(fixed: Array, density: Density) -> Triple:
        return density.expect(likelihood.observed, fixed + random, np.maximum(variance, 0), _NODES)

    return Distribution(moments, average, normal=True)


def _shifted(likelihood: Likelihood, known: Distribution, mean: tuple[Array, ...]) -> Distribution:
    shift = likelihood.structure.predictor(tuple(a - b for a, b in zip(mean, known.moments[0])))
    return known._replace(moments=(mean, known.moments[1]), shift=known.shift + shift)


def _distribution(integral: Integral) -> Distribution:
    if isinstance(integral, EMIntegral):
        return integral.distribution
    known = integral.moments, integral.average, integral.normal, integral.variance
    return Distribution(*known, cov_sum=integral.cov_sum)


def _same(first: tuple[Array, ...], second: tuple[Array, ...]) -> bool:
    return all(a is b or np.asarray(a).tobytes() == b.tobytes() for a, b in zip(first, second))


def em_integral_at(integral: Integral, point: Point) -> EMIntegral:
    """Return the same q(b), seen from another point."""
    return EMIntegral(integral.likelihood, point, _distribution(integral))


def completed(effects: Effects, likelihood: Likelihood, point: Point) -> Effects:
    """Return q(b) with the integral that describes it at `point`.

    The one that it came with stays only if nobody has changed the moments since. With new
    means alone it keeps its shape; with new covariances it is taken to be normal.
    """
    known = effects.integral
    mean = effects.mean
    cov = effects.cov
    if known is None or not _same(cov, known.moments[1]):
        distribution = _normal(likelihood, (mean, cov))
    elif not _same(mean, known.moments[0]):
        distribution = _shifted(likelihood, _distribution(known), mean)
    elif _same((known.point.fixed, known.point.nuisance), (point.fixed, point.nuisance)):
        return effects
    else:
        distribution = _distribution(known)
    integral = EMIntegral(likelihood, point, distribution)
    label = integral.label if known and effects.label == known.label else effects.label
    mean, cov = (tuple(np.array(part) for part in parts) for parts in (mean, cov))
    return replace(effects, mean=mean, cov=cov, label=label, integral=integral, grid=None)
