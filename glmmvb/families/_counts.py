"""Families for counts."""

import numpy as np
from scipy import special

from .._util import Array
from ._base import EXP_CAP, Traits, Triple, require, safe_exp
from ._continuous import LogLink
from ._special import log_rising


class Counts(LogLink):
    """What the families for counts share."""

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -special.gammaln(y + 1)

    def check(self, y: Array) -> None:
        require(self, y, (y >= 0) & (np.abs(y - np.round(y)) < 1e-8), "whole counts of 0 or more")

    def _upper_tail(self, y: Array, mean: Array, dispersion: float) -> Array:
        """Return P(Y > y), with its digits also where it is tiny."""
        raise NotImplementedError


class Poisson(Counts):
    """The Poisson family with the log link."""

    name = "poisson"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        mean = safe_exp(eta)
        value = y * eta
        value -= mean
        return value, y - mean, -mean

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        rate = safe_exp(mean + variance / 2)
        return y * mean - rate, y - rate, -rate

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        return np.where(y > 0, special.gammaincc(y, mean), 0.0), special.gammaincc(y + 1, mean)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.poisson(mean).astype(float)

    def _upper_tail(self, y: Array, mean: Array, dispersion: float) -> Array:
        return special.gammainc(y + 1, mean)

    def _traits(self) -> Traits:
        return super()._traits()._replace(log_density=Poisson.log_density, cumulant="exp")


class NegativeBinomial(Counts):
    """The negative binomial family with the log link.

    The variance is μ + μ²/θ, and the dispersion that q(φ) estimates is φ = 1/θ.
    """

    name = "negativebinomial"
    has_dispersion = True

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        theta = 1 / dispersion
        mean = safe_exp(eta)
        excess = dispersion * mean
        value = y * eta - (y + theta) * np.log1p(excess) + log_rising(y, theta)
        if mean.max(initial=0.0) > 1e100:  # make up for the cap in safe_exp
            value -= (y + theta) * np.maximum(eta - EXP_CAP, 0)
        damping = 1 / (1 + excess)
        return value, (y - mean) * damping, -(1 + dispersion * y) * (mean * damping) * damping

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean + dispersion * mean**2

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        theta, share = 1 / dispersion, dispersion * mean / (1 + dispersion * mean)
        below = np.where(y > 0, special.betaincc(np.maximum(y, 1), theta, share), 0.0)
        return below, special.betaincc(y + 1, theta, share)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.poisson(rng.gamma(1 / dispersion, dispersion * mean)).astype(float)

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        excess = weights @ ((y - mean) ** 2 - mean) / (weights @ mean**2)
        return float(max(np.log1p(max(excess, 0)), 0.1 * weights.sum() / (weights @ mean)))

    def _upper_tail(self, y: Array, mean: Array, dispersion: float) -> Array:
        return special.betainc(y + 1, 1 / dispersion, dispersion * mean / (1 + dispersion * mean))

    def _traits(self) -> Traits:
        return super()._traits()._replace(shown=("theta", -1.0))
