"""Families for measurements."""

import numpy as np
from scipy import special

from .._util import Array
from ._base import Family, Traits, Triple, require, safe_exp, traits


class Gaussian(Family):
    """The normal family with the identity link; φ is the residual variance."""

    name = "gaussian"
    link = "identity"
    has_dispersion = True

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        residual = y - eta
        first = residual / dispersion
        value = -0.5 * (residual * first + np.log(2 * np.pi * dispersion))
        return value, first, np.full(value.shape, -1 / dispersion)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        value, first, second = self.log_density(y, mean, dispersion)
        return value + 0.5 * variance * second, first, second

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return self.log_density(y, y, dispersion)[0]

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.ndtr((y - mean) / np.sqrt(dispersion))
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.normal(mean, np.sqrt(dispersion))

    def start_predictor(self, mean: float) -> float | None:
        return mean

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        if not traits(self).quadratic:  # a subclass, whose dispersion need not be a variance
            return None
        return float(weights @ (y - mean) ** 2 / weights.sum())

    def _traits(self) -> Traits:
        return Traits(Gaussian.log_density, quadratic=True, precision=True)


class LogLink(Family):
    """What the families with a log link share."""

    link = "log"
    bounds = (0.0, np.inf)

    def mean(self, eta: Array) -> Array:
        return safe_exp(eta)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return self.log_density(y, np.log(np.maximum(y, 1e-300)), dispersion)[0]

    def start_predictor(self, mean: float) -> float | None:
        return float(np.log(mean))

    def _traits(self) -> Traits:
        return Traits(shift=0.5)


class Gamma(LogLink):
    """The Gamma family with the log link; the variance is φ μ²."""

    name = "gamma"
    has_dispersion = True

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return self.expect(y, eta, np.zeros(()), dispersion, 0)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        shape = 1 / dispersion
        log_ratio = np.log(y) - mean
        ratio = safe_exp(log_ratio + variance / 2)
        value = shape * (log_ratio - ratio + np.log(shape)) - special.gammaln(shape)
        return value, shape * (ratio - 1), -shape * ratio

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -np.log(y)

    def check(self, y: Array) -> None:
        require(self, y, y > 0, "positive values")

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean**2

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.gammainc(1 / dispersion, y / (dispersion * mean))
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.gamma(1 / dispersion, dispersion * mean)

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        # On the log scale, since a few large responses would swamp Pearson's estimate.
        return float(np.log1p(weights @ (y / mean - 1) ** 2 / weights.sum()))

    def _traits(self) -> Traits:
        return super()._traits()._replace(log_density=Gamma.log_density, precision=True)
