"""The normal family with limits, as in a tobit model."""

from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from ._base import Family, Traits, Triple
from ._field import Field, censoring
from ._parameter import Parameter
from ._parts import DISPERSION
from ._special import crossing

_FAR = 40.0  # standard deviations; beyond them the normal density is 0 in floating point
_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


def normal_tail(z: Array) -> Triple:
    """Return log P(Z > z) for a standard normal Z, and its first two derivatives."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    return special.log_ndtr(-z), -hazard, -np.clip(hazard * (hazard - z), 0, 1)


def censored_normal(y: Array, eta: Array, deviation: float, side: Array) -> Triple:
    """Return the normal log-density with its derivatives in `eta`, or that of a tail.

    `side` is as `censoring` returns it.
    """
    z, side = np.broadcast_arrays((y - eta) / deviation, side)
    value = np.array(-z * z / 2 - np.log(deviation) - _LOG_ROOT_2PI)
    first, second, tail = np.array(z), np.full(z.shape, -1.0), side != 0
    value[tail], slope, second[tail] = normal_tail(side[tail] * z[tail])
    first[tail] = -side[tail] * slope
    return value, first / deviation, second / deviation**2


def _density(z: Any) -> Array:
    return np.exp(-z * z / 2 - _LOG_ROOT_2PI)


class CensoredGaussian(Family):
    """A normal response that is only seen between two limits.

    ``censored(y, lower=, upper=)`` chooses it in place of the gaussian family. η is the mean of
    the latent response, and ``scale`` its residual variance. `mean` is that of the observed one.
    """

    name = "censored gaussian"
    link = "identity"
    scale = Parameter(1.0, low=0, predictor=DISPERSION)
    lower, upper = Field(-np.inf), Field(np.inf)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return censored_normal(y, eta, np.sqrt(self.scale), censoring(self, y))

    def mean(self, eta: Array) -> Array:
        # What a limit adds is symmetric about it, and so needs only the near tail.
        below, above = (-np.abs(z) for z in self._limits(eta))
        added = [z * special.ndtr(z) + _density(z) for z in (below, above)]
        return np.clip(eta, self.lower, self.upper) + np.sqrt(self.scale) * (added[0] - added[1])

    def variance(self, mean: Array, dispersion: float) -> Array:
        a, b = self._limits(self._predictor(mean))
        below, above = special.ndtr(a), special.ndtr(-b)
        first = a * below + b * above + _density(a) - _density(b)
        second = 1 + (a * a - 1) * below + (b * b - 1) * above + a * _density(a) - b * _density(b)
        return self.scale * np.maximum(second - first**2, 0)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return np.where(censoring(self, y), 0.0, self.log_density(y, y, dispersion)[0])

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        latent = special.ndtr((y - self._predictor(mean)) / np.sqrt(self.scale))
        side = censoring(self, y)
        return np.where(side < 0, 0.0, latent), np.where(side > 0, 1.0, latent)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        latent = rng.normal(self._predictor(mean), np.sqrt(self.scale))
        return np.clip(latent, self.lower, self.upper)

    def start_predictor(self, mean: float) -> float | None:
        return mean

    def predictor_unit(self, dispersion: float) -> float | None:
        return float(np.sqrt(self.scale))

    def _limits(self, eta: Array) -> list[Array]:
        """Return the limits in standard deviations from the latent mean."""
        limits = self.lower, self.upper
        return [np.clip((limit - eta) / np.sqrt(self.scale), -_FAR, _FAR) for limit in limits]

    def _predictor(self, mean: Array) -> Array:
        deviation = np.sqrt(self.scale)
        return mean + deviation * crossing(lambda z: self.mean(mean + deviation * z), mean)

    def _traits(self) -> Traits:
        return Traits(noise=self.scale)
