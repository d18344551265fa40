"""Families for counts."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._numerics import bisect
from .._util import Array, check_choice
from ._base import EXP_CAP, Traits, Triple, crossing, log_rising, require, safe_exp
from ._continuous import LogLink
from ._parameter import DISPERSION, ZERO, Parameter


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
        return replace(super()._traits(), log_density=Poisson.log_density, cumulant="exp")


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
        theta = 1 / dispersion
        share = dispersion * mean / (1 + dispersion * mean)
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
        return replace(super()._traits(), shown=("theta", -1.0))


# --------------------------------------------------------------------------------------------------
# The quasi-Poisson family.


class QuasiPoisson(LogLink):
    """Any response of at least 0, with the log link and the working variance φ μ.

    The coefficients solve the Poisson equations, and do not depend on the response's units.
    Standard errors are cluster-robust by default. There is no distribution, so there are no
    likelihood, simulation or prediction intervals.
    """

    name = "quasipoisson"
    has_dispersion = True
    # The mean deviance over φ: 1 for large counts, and less for sparse ones. See `_fit.quasi`.
    _deviance_ratio = 1.0

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return self.expect(y, eta, np.zeros(()), dispersion, 0)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        # The extended quasi-likelihood (Nelder and Pregibon, 1987).
        rate = safe_exp(mean + variance / 2)
        half_deviance = special.xlogy(y, y) - y - y * mean + rate
        value = -half_deviance / dispersion - self._deviance_ratio * np.log(dispersion) / 2
        return value, (y - rate) / dispersion, -rate / dispersion

    def check(self, y: Array) -> None:
        require(self, y, y >= 0, "values of 0 or more")

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        return float(2 * weights @ special.kl_div(y, mean) / weights.sum() / self._deviance_ratio)

    def _traits(self) -> Traits:
        inherited = super()._traits()
        return replace(inherited, log_density=QuasiPoisson.log_density, precision=True, quasi=True)

    def _missing(self, method: str, feature: str) -> NotImplementedError:
        return NotImplementedError(
            f"The quasipoisson family has no distribution, which {feature} need. For counts "
            "there is 'negativebinomial', and for amounts 'tweedie'."
        )


# --------------------------------------------------------------------------------------------------
# Families for counts with a probability of zero of their own.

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
        self.base = base
        self.name = f"{self.kind} {base}"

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
        return replace(super()._traits(), held=("theta",), scaled=False)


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
        share = counted / total  # the chance that a zero is no extra one
        slope = first[zero]
        value[zero] = np.log(total)
        first[zero] = share * slope
        second[zero] = share * (second[zero] + (1 - share) * slope * slope)
        return value, first, second

    def mean(self, eta: Array) -> Array:
        return (1 - self.zero_prob) * safe_exp(eta)

    def variance(self, mean: Array, dispersion: float) -> Array:
        rate = mean / (1 - self.zero_prob)
        of_counts = self._counts.variance(rate, self._excess)
        return (1 - self.zero_prob) * (of_counts + self.zero_prob * rate**2)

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
        return replace(super()._traits(), multimodal=True)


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
        pull = odds * slope
        counted = y > 0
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
        eta = crossing(self.mean, mean)
        rest = 1 - self.zero_prob
        below, through = (1 - rest * self._beyond(count, eta) for count in (y - 1, y))
        return below * (y > 0), through

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        eta = crossing(self.mean, mean)
        chance = rng.random(np.shape(mean))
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
