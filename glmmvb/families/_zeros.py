"""Families for counts with a probability of zero of their own."""

import numpy as np

from .._numerics.roots import bisect
from .._util import Array, check_choice
from ._base import EXP_CAP, Traits, Triple, safe_exp
from ._counts import Counts, NegativeBinomial, Poisson
from ._parameter import Parameter
from ._parts import DISPERSION, ZERO
from ._special import crossing

_BASES = {"poisson": Poisson(), "negativebinomial": NegativeBinomial()}
_LONGEST = 64  # doublings of a bracket for a count


class _WithZeros(Counts):
    """A base family, whose mean is exp(η), and a probability of a zero."""

    kind: str
    zero_prob = Parameter(0.2, low=0, high=1, predictor=ZERO)
    theta = Parameter(2.0, low=0, predictor=DISPERSION)

    def __init__(self, base: str = "poisson") -> None:
        base = getattr(base, "name", base)
        check_choice(f"The base of a {self.kind} family", base, _BASES)
        self.base, self.name = base, f"{self.kind} {base}"

    @property
    def _counts(self) -> Counts:
        return _BASES[self.base]

    @property
    def _excess(self) -> float:
        """The dispersion of the base family."""
        return 1 / self.theta

    def _traits(self) -> Traits:
        if self._counts.has_dispersion:
            return super()._traits()
        return super()._traits()._replace(held=("theta",), scaled=False)


class ZeroInflated(_WithZeros):
    """Counts of which the share ``zero_prob`` is replaced by zeros.

    The link is the log of the other counts' mean, so the whole mean is (1 - zero_prob) exp(η).
    With the model's ``zero_formula``, the share depends on covariates.

    Parameters
    ----------
    base : {"poisson", "negativebinomial"}
        The second also has ``theta``.
    """

    kind = "zero-inflated"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        value, first, second = self._counts.log_density(y, eta, self._excess)
        value += np.log1p(-self.zero_prob)
        zero = np.broadcast_to(y == 0, value.shape)
        counted = np.exp(value[zero])
        total = counted + np.broadcast_to(self.zero_prob, value.shape)[zero]
        share, slope = counted / total, first[zero]  # the chance that a zero is no extra one
        value[zero], first[zero] = np.log(total), share * slope
        second[zero] = share * (second[zero] + (1 - share) * slope * slope)
        return value, first, second

    def mean(self, eta: Array) -> Array:
        return (1 - self.zero_prob) * safe_exp(eta)

    def variance(self, mean: Array, dispersion: float) -> Array:
        rate = mean / (1 - self.zero_prob)
        own = self._counts.variance(rate, self._excess)
        return (1 - self.zero_prob) * (own + self.zero_prob * rate**2)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        rest = 1 - self.zero_prob
        below, through = self._counts.cdf(y, mean / rest, trials, self._excess)
        return (y > 0) * self.zero_prob + rest * below, self.zero_prob + rest * through

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        counts = self._counts.sample(rng, mean / (1 - self.zero_prob), trials, self._excess)
        return counts * (rng.random(counts.shape) >= self.zero_prob)

    def _traits(self) -> Traits:
        return super()._traits()._replace(multimodal=True)


class Hurdle(_WithZeros):
    """Zero with the probability ``zero_prob``, and otherwise a count of 1 or more.

    The link is the log of the count's mean before its zeros are cut off. Its terms thus say
    nothing about whether a response is zero; those of the model's ``zero_formula`` do. Predictions
    are of the whole mean.

    Parameters
    ----------
    base : {"poisson", "negativebinomial"}
        The second also has ``theta``.
    """

    kind = "hurdle"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        eta = np.maximum(eta, -EXP_CAP)
        value, first, second = self._counts.log_density(y, eta, self._excess)
        log_zero, slope, bend = self._counts.log_density(np.zeros(()), eta, self._excess)
        positive = -np.expm1(log_zero)
        odds = np.exp(log_zero) / positive
        pull, counted = odds * slope, y > 0
        value += np.log1p(-self.zero_prob) - np.log(positive)
        return (
            np.where(counted, value, np.log(self.zero_prob)),
            (first + pull) * counted,
            (second + odds * bend + pull * (slope + pull)) * counted,
        )

    def mean(self, eta: Array) -> Array:
        eta = np.maximum(eta, -EXP_CAP)
        return (1 - self.zero_prob) * safe_exp(eta) / self._positive(eta)

    def variance(self, mean: Array, dispersion: float) -> Array:
        rate = np.exp(crossing(self.mean, mean))
        return mean * (self._counts.variance(rate, self._excess) / rate + rate - mean)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return self.log_density(y, crossing(self.mean, (1 - self.zero_prob) * y), dispersion)[0]

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        eta, rest = crossing(self.mean, mean), 1 - self.zero_prob
        below, through = (1 - rest * self._beyond(count, eta) for count in (y - 1, y))
        return below * (y > 0), through

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        eta, chance = crossing(self.mean, mean), rng.random(np.shape(mean))
        # The least count whose upper tail is below that chance.
        digits = next(d for d in range(_LONGEST) if (self._beyond(2.0**d, eta) <= chance).all())
        ends = np.zeros_like(eta), np.full(eta.shape, 2.0**digits)
        counts = bisect(lambda count: self._beyond(count, eta) <= chance, *ends, digits, whole=True)
        return counts * (rng.random(eta.shape) >= self.zero_prob)

    def _positive(self, eta: Array) -> Array:
        return -np.expm1(self._counts.log_density(np.zeros(()), eta, self._excess)[0])

    def _beyond(self, count: Array | float, eta: Array) -> Array:
        """Return the chance that a positive count exceeds this one."""
        count = np.maximum(count, 0.0)
        tail = self._counts._upper_tail(count, np.exp(eta), self._excess)  # noqa: SLF001
        return tail / self._positive(eta)
