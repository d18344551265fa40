"""Families for censored responses, such as times to an event."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from .._conflicts import SIMULATE, START, conflict
from .._util import Array, check_choice
from ._base import Family, Field, Traits, Triple, censoring, crossing, require, safe_exp
from ._parameter import DISPERSION, Parameter

# --------------------------------------------------------------------------------------------------
# The normal family with limits, as in a tobit model.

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
    first = np.array(z)
    second = np.full(z.shape, -1.0)
    tail = side != 0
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
    lower = Field(-np.inf)
    upper = Field(np.inf)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return censored_normal(y, eta, np.sqrt(self.scale), censoring(self, y))

    def mean(self, eta: Array) -> Array:
        # What a limit adds is symmetric about it, and so needs only the near tail.
        below, above = (-np.abs(z) for z in self._limits(eta))
        added = [z * special.ndtr(z) + _density(z) for z in (below, above)]
        return np.clip(eta, self.lower, self.upper) + np.sqrt(self.scale) * (added[0] - added[1])

    def variance(self, mean: Array, dispersion: float) -> Array:
        a, b = self._limits(self._predictor(mean))
        below = special.ndtr(a)
        above = special.ndtr(-b)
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


# --------------------------------------------------------------------------------------------------
# Families for times to an event.

_GUMBEL_VARIANCE = np.pi**2 / 6


class Cox(Family):
    """Proportional hazards with any baseline hazard: exp(η) is the relative hazard.

    The random effects are log-normal frailties. The baseline takes the place of the intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How events at one time are treated. Breslow's way pulls coefficients toward 0.
    """

    name = "cox"
    link = "log"
    bounds = (0.0, np.inf)
    event = Field()
    start = Field(0.0)
    strata = Field(0.0)

    def __init__(self, ties: str = "efron") -> None:
        check_choice("ties", ties, ("efron", "breslow"))
        self.ties = ties

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        """Return the part that depends on `eta`, which must hold the log cumulative baseline."""
        hazard = safe_exp(eta)
        return self.event * eta - hazard, self.event - hazard, -hazard

    def mean(self, eta: Array) -> Array:
        """Return the relative hazard. Without the baseline, a time has no mean."""
        return np.exp(eta)

    def check(self, y: Array) -> None:
        """Take any time, since only their order counts."""

    def saturated(self, y: Array, dispersion: float) -> Array:
        return -self.event + 0 * y

    def _missing(self, method: str, feature: str) -> NotImplementedError:
        return NotImplementedError(
            f"The cox family leaves the distribution of the times open, which {feature} need. Use "
            "predict_survival(), or the weibull or the lognormal family."
        )

    def _traits(self) -> Traits:
        return Traits(baseline=True, noise=_GUMBEL_VARIANCE)


class _LogTime(Family):
    """log(time) = η + scale W, where W has a standard distribution: accelerated failure times."""

    link = "log"
    bounds = (0.0, np.inf)
    scale = Parameter(1.0, low=0, predictor=DISPERSION)
    event = Field(1.0)
    start = Field(0.0)

    @abstractmethod
    def _distribution(self, z: Array) -> Array:
        """Return P(W <= z)."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw W."""

    @property
    @abstractmethod
    def _log_mean(self) -> float:
        """log E exp(scale W)."""

    def mean(self, eta: Array) -> Array:
        return safe_exp(eta + self._log_mean)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -self.event * np.log(y)

    def check(self, y: Array) -> None:
        require(self, y, y > 0, "positive times")

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            before, by_then = (
                self._distribution((np.log(time / mean) + self._log_mean) / self.scale)
                for time in (self.start, y)
            )
        below = (by_then - before) / np.maximum(1 - before, np.finfo(float).tiny)
        return below, np.where(self.event, below, 1.0)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        if np.any(self.start):
            raise conflict(SIMULATE, START)
        return mean * np.exp(self.scale * self._draw(rng, np.shape(mean)) - self._log_mean)

    def start_predictor(self, mean: float) -> float | None:
        return float(np.log(mean))

    def predictor_unit(self, dispersion: float) -> float | None:
        return self.scale


class Weibull(_LogTime):
    """Weibull times, as in R's survreg: log(time) = η + scale W, with W of Gumbel's law of minima.

    The shape is 1 / ``scale``, and a log hazard ratio is minus a coefficient over ``scale``.
    """

    name = "weibull"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        z = (np.log(y) - eta) / self.scale
        hazard = safe_exp(z) * (1 - (self.start / y) ** (1 / self.scale))
        value = self.event * (z - np.log(self.scale)) - hazard
        return value, (hazard - self.event) / self.scale, -hazard / self.scale**2

    def saturated(self, y: Array, dispersion: float) -> Array:
        exposed = 1 - (self.start / y) ** (1 / self.scale)
        return -self.event * (1 + np.log(self.scale * exposed))

    def _distribution(self, z: Array) -> Array:
        return -np.expm1(-safe_exp(z))

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return -rng.gumbel(size=shape)

    @property
    def _log_mean(self) -> float:
        return special.gammaln(1 + self.scale)

    def _traits(self) -> Traits:
        return Traits(noise=_GUMBEL_VARIANCE * self.scale**2)


class LogNormal(_LogTime):
    """Log-normal times, as in R's survreg: log(time) has the mean η and the deviation ``scale``."""

    name = "lognormal"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        value, first, second = censored_normal(np.log(y), eta, self.scale, 1 - self.event)
        if np.any(self.start):  # such a row is known to have lasted until then
            start, eta, scale = np.broadcast_arrays(self.start, eta, self.scale)
            late = start > 0
            lasted = normal_tail((np.log(start[late]) - eta[late]) / scale[late])
            value[late] -= lasted[0]
            first[late] += lasted[1] / scale[late]
            second[late] -= lasted[2] / scale[late] ** 2
        return value, first, second

    def saturated(self, y: Array, dispersion: float) -> Array:
        if np.any(self.start):
            raise NotImplementedError("Lognormal times with a start have no deviance residuals.")
        return self.event * self.log_density(y, np.log(y), dispersion)[0]

    def _distribution(self, z: Array) -> Array:
        return special.ndtr(z)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)

    @property
    def _log_mean(self) -> float:
        return self.scale**2 / 2

    def _traits(self) -> Traits:
        return Traits(noise=self.scale**2)
