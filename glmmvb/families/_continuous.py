"""Families for measurements."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from ._base import Family, Traits, Triple, log_rising, require, safe_exp, traits
from ._parameter import Parameter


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
        return replace(super()._traits(), log_density=Gamma.log_density, precision=True)


# --------------------------------------------------------------------------------------------------
# The Student t family.

_QUARTILE = 0.727  # of the t distribution at the first guess of df


class Student(Family):
    """The Student t family with the identity link, for measurements with outliers.

    ``(y - η) / sigma`` has a t distribution with ``df`` degrees of freedom. Both are estimated,
    and φ is sigma². If df is 2 or less there is no variance, and Pearson residuals use sigma².
    """

    name = "student"
    link = "identity"
    has_dispersion = True
    df = Parameter(5.0, low=0)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        residual = y - eta
        width = self.df * dispersion
        ratio = residual * residual / width
        level = log_rising(0.5, self.df / 2) - np.log(2 * np.pi * dispersion) / 2
        damping = 1 / (1 + ratio)
        weight = (self.df + 1) / width * damping
        value = level - (self.df + 1) / 2 * np.log1p(ratio)
        return value, weight * residual, weight * (1 - 2 * damping)

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion * (self.df / (self.df - 2) if self.df > 2 else 1))

    def saturated(self, y: Array, dispersion: float) -> Array:
        return self.log_density(y, y, dispersion)[0]

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.stdtr(self.df, (y - mean) / np.sqrt(dispersion))
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return mean + np.sqrt(dispersion) * rng.standard_t(self.df, np.shape(mean))

    def start_predictor(self, mean: float) -> float | None:
        return mean

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        typical = np.median(np.abs(y - mean)) or np.abs(y - mean).mean()
        return float(typical / _QUARTILE) ** 2

    def _traits(self) -> Traits:
        # A subclass may have fixed the df, or given it other limits.
        tail_df = "df" if type(self).df is Student.df else ""
        return Traits(
            Student.log_density,
            shown=("sigma", 0.5),
            precision=True,
            multimodal=True,
            tail_df=tail_df,
        )


# --------------------------------------------------------------------------------------------------
# The Tweedie family: a Poisson number of Gamma amounts, added up.

# The series is summed over this many of its terms, about its largest. If it is wider, every k-th
# term stands for k, which is exact to rounding while there are 1.3 in each deviation.
_TERMS, _PER_DEVIATION = 45, 1.3
_CDF_TERMS, _CDF_DEVIATIONS = 301, 8  # the same for the distribution function


class Tweedie(LogLink):
    """The Tweedie family with the log link, for amounts that are positive or exactly zero.

    The variance is φ μ^power.

    Parameters
    ----------
    power : float, optional
        Between 1 and 2. By default it is estimated.
    """

    name = "tweedie"
    has_dispersion = True
    # Nearer to the Poisson or the Gamma, the series would lose its digits.
    power = Parameter(1.5, low=1.001, high=1.999)

    def __init__(self, power: float | None = None) -> None:
        self.power_is_fixed = power is not None
        if power is not None:
            if not 1 < power < 2:
                raise ValueError(
                    f"The power of the Tweedie family must be between 1 and 2, not {power!r}. "
                    "With family='tweedie' it is estimated."
                )
            vars(self)["power"] = float(power)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return self.expect(y, eta, np.zeros(()), dispersion, 0)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        down = 1 - self.power
        up = 2 - self.power
        falling = y / dispersion * safe_exp(down * (mean + down * variance / 2))
        rising = safe_exp(up * (mean + up * variance / 2)) / dispersion
        value = falling / down - rising / up + self._log_series(y, dispersion)
        return value, falling - rising, down * falling - up * rising

    def check(self, y: Array) -> None:
        require(self, y, y >= 0, "values of 0 or more")

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean**self.power

    def saturated(self, y: Array, dispersion: float) -> Array:
        return super().saturated(y, dispersion) * (y > 0)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        rate, shape, scale = self._parts(mean, dispersion)
        reach = _CDF_DEVIATIONS * np.sqrt(rate)
        step = np.ceil(2 * reach / _CDF_TERMS)
        first = np.maximum(np.floor(rate - reach), 1)
        through = np.exp(-rate)
        for place in range(_CDF_TERMS):
            count = first + place * step
            chance = np.exp(count * np.log(rate) - rate - special.gammaln(count + 1))
            through = through + step * chance * special.gammainc(count * shape, y / scale)
        return np.minimum(through, 1) * (y > 0), np.minimum(through, 1)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        rate, shape, scale = self._parts(mean, dispersion)
        return rng.gamma(rng.poisson(rate) * shape, scale)

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        return float(weights @ (y - mean) ** 2 / (weights @ mean**self.power))

    def _parts(self, mean: Array, dispersion: Any) -> tuple[Array, float, Array]:
        """Return the Poisson rate, and the shape and the scale of one amount."""
        down = self.power - 1
        up = 2 - self.power
        return mean**up / (dispersion * up), up / down, dispersion * down * mean**down

    def _log_series(self, y: Array, dispersion: Any) -> Array:
        """Return the part of the log-density that is free of the mean (Dunn and Smyth, 2005)."""
        total = np.zeros(np.shape(y))
        positive = y > 0
        y = y[positive]
        dispersion = np.broadcast_to(dispersion, total.shape)[positive]
        # At a mean of y, the largest term is that of the expected number of amounts.
        peak, shape, scale = self._parts(y, dispersion)
        step = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / _PER_DEVIATION), 1)
        first = np.maximum(np.floor(peak) - _TERMS // 2 * step, 1)
        counts = first + step * np.arange(_TERMS)[:, None]
        logs = counts * (np.log(peak) + shape * np.log(y / scale)) - _log_gammas(counts, shape)
        top = logs.max(axis=0)
        total[positive] = top + np.log(np.exp(logs - top).sum(axis=0) * step / y)
        return total

    def _traits(self) -> Traits:
        held = ("power",) * self.power_is_fixed
        return replace(
            super()._traits(), log_density=Tweedie.log_density, precision=True, held=held
        )


def _log_gammas(counts: Array, shape: float) -> Array:
    """Return log(j! Γ(j shape)) for each count j, from a table if that is shorter."""
    largest = counts.max(initial=0.0)
    short = 0 < largest < counts.size
    values = np.arange(1, largest + 1) if short else counts
    logs = special.gammaln(values + 1) + special.gammaln(values * shape)
    return logs[counts.astype(int) - 1] if short else logs
