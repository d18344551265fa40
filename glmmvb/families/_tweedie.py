"""The Tweedie family: a Poisson number of Gamma amounts, added up."""

from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from ._base import Traits, Triple, require, safe_exp
from ._continuous import LogLink
from ._parameter import Parameter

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
        down, up = 1 - self.power, 2 - self.power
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
        first, through = np.maximum(np.floor(rate - reach), 1), np.exp(-rate)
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
        down, up = self.power - 1, 2 - self.power
        return mean**up / (dispersion * up), up / down, dispersion * down * mean**down

    def _log_series(self, y: Array, dispersion: Any) -> Array:
        """Return the part of the log-density that is free of the mean (Dunn and Smyth, 2005)."""
        total, positive = np.zeros(np.shape(y)), y > 0
        y, dispersion = y[positive], np.broadcast_to(dispersion, total.shape)[positive]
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
        return (
            super()._traits()._replace(log_density=Tweedie.log_density, precision=True, held=held)
        )


def _log_gammas(counts: Array, shape: float) -> Array:
    """Return log(j! Γ(j shape)) for each count j, from a table if that is shorter."""
    short = 0 < (largest := counts.max(initial=0.0)) < counts.size
    values = np.arange(1, largest + 1) if short else counts
    logs = special.gammaln(values + 1) + special.gammaln(values * shape)
    return logs[counts.astype(int) - 1] if short else logs
