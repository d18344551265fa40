"""Families for successes, proportions and ordered levels."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.stats import betabinom

from .._util import Array, check_choice
from ._base import (
    EXP_CAP,
    Family,
    Field,
    Traits,
    Triple,
    crossing,
    log_rising,
    require,
    safe_exp,
    trigamma,
)
from ._parameter import DISPERSION, Increasing, Parameter

# --------------------------------------------------------------------------------------------------
# The binomial family and its links.


def _logit(y: Array, eta: Array) -> Triple:
    odds = safe_exp(eta)
    total = odds + 1
    softplus = np.log(total)
    if odds.max(initial=0.0) > 1e100:
        softplus = np.maximum(softplus, eta)
    value = y * eta
    value -= softplus
    odds /= total
    second = np.divide(odds, total, out=total)
    return value, np.subtract(y, odds, out=odds), np.negative(second, out=second)


def _probit(y: Array, eta: Array) -> Triple:
    log_pdf = -0.5 * (eta**2 + np.log(2 * np.pi))
    log_yes = special.log_ndtr(eta)
    log_no = special.log_ndtr(-eta)
    yes = np.exp(log_pdf - log_yes)
    no = np.exp(log_pdf - log_no)
    return (
        y * log_yes + (1 - y) * log_no,
        y * yes - (1 - y) * no,
        -y * yes * (yes + eta) - (1 - y) * no * (no - eta),
    )


def _cloglog(y: Array, eta: Array) -> Triple:
    hazard = safe_exp(eta)
    ratio = special.exprel(-hazard)  # P(success) / hazard, which does not underflow
    slope = np.exp(-hazard) / ratio
    return (
        y * (np.minimum(eta, EXP_CAP) + np.log(ratio)) - (1 - y) * hazard,
        y * slope - (1 - y) * hazard,
        y * slope * (1 - hazard - slope) - (1 - y) * hazard,
    )


_LINKS = {
    "logit": (_logit, special.expit, special.logit),
    "probit": (_probit, special.ndtr, special.ndtri),
    "cloglog": (
        _cloglog,
        lambda eta: -np.expm1(-safe_exp(eta)),
        lambda mean: np.log(-np.log1p(-mean)),
    ),
}
# Exact for the probit; expit(x) is close to Φ(c x) with c² = 0.346.
ATTENUATION = {"logit": 0.346, "probit": 1.0}


class Binomial(Family):
    """The binomial family, for binary responses or successes and failures.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    name = "binomial"
    bounds = (0.0, 1.0)

    def __init__(self, link: str = "logit") -> None:
        check_choice("The link of the binomial family", link, _LINKS)
        self.link = link

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return _LINKS[self.link][0](y, eta)

    def mean(self, eta: Array) -> Array:
        return _LINKS[self.link][1](eta)

    def log_constant(self, y: Array, trials: Array) -> Array:
        if trials.max() == 1:
            return np.zeros_like(y)
        return -np.log1p(trials) - special.betaln(y * trials + 1, (1 - y) * trials + 1)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        count = np.round(y * trials)
        size = trials.astype(int)
        below = np.where(count > 0, special.bdtr(np.maximum(count - 1, 0), size, mean), 0.0)
        return below, special.bdtr(count, size, mean)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.binomial(trials.astype(int), mean) / trials

    def start_predictor(self, mean: float) -> float | None:
        return float(_LINKS[self.link][2](mean))

    def _traits(self) -> Traits:
        return Traits(
            Binomial.log_density,
            cumulant="softplus" if self.link == "logit" else "",
            trials=True,
            attenuation=ATTENUATION.get(self.link, 0.0),
        )


# --------------------------------------------------------------------------------------------------
# Families for proportions whose chance has a beta distribution.

_FARTHEST = 100.0  # a predictor beyond which 1 / μ² could overflow; no mass is left there


class _BetaMixed(Family):
    """The logit link, and a beta distribution with the shapes μ phi and (1 - μ) phi."""

    link = "logit"
    bounds = (0.0, 1.0)
    phi = Parameter(10.0, low=0, predictor=DISPERSION)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def saturated(self, y: Array, dispersion: float) -> Array:
        best = crossing(lambda eta: -self.log_density(y, eta, dispersion)[1], 0 * y)
        return self.log_density(y, best, dispersion)[0]

    def start_predictor(self, mean: float) -> float | None:
        return float(special.logit(mean))

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(eta, -_FARTHEST, _FARTHEST))
        second = self.phi / (1 + odds)
        return odds * second, second

    def _in_predictor(self, a: Array, b: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Turn two derivatives in the first shape, at a fixed phi, into those in the predictor."""
        slope = a * b / self.phi
        return slope * first, slope * (slope * second + (b - a) / self.phi * first)


class Beta(_BetaMixed):
    """The beta family with the logit link, for proportions strictly between 0 and 1.

    The variance is μ (1 - μ) / (1 + phi), and the precision ``phi`` is estimated.
    """

    name = "beta"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        (a, b) = self._shapes(eta)
        log_y = np.log(y)
        log_rest = np.log1p(-y)
        value = special.gammaln(self.phi) - special.gammaln(a) - special.gammaln(b)
        value += (a - 1) * log_y + (b - 1) * log_rest
        first = log_y - log_rest - special.psi(a) + special.psi(b)
        return value, *self._in_predictor(a, b, first, -trigamma(a) - trigamma(b))

    def check(self, y: Array) -> None:
        require(self, y, (y >= 0) & (y <= 1), "proportions, not percentages")
        ends = (y == 0) | (y == 1)
        if ends.any():
            raise ValueError(
                f"The beta family needs values strictly between 0 and 1, but {ends.sum()} are "
                "exactly 0 or 1. If they are counts out of a total, use family='betabinomial' with "
                "cbind(successes, failures). If they are rounded, move all values slightly inward, "
                "as by (y * (n - 1) + 0.5) / n for n rows. Else fit the 0s or 1s by themselves."
            )

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean) / (1 + self.phi)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.betainc(mean * self.phi, (1 - mean) * self.phi, y)
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        # Rounding must not put a draw on a limit.
        return _chances(rng, mean, self.phi).clip(np.finfo(float).tiny, np.nextafter(1, 0))

    def _traits(self) -> Traits:
        return Traits(attenuation=ATTENUATION["logit"])


class BetaBinomial(_BetaMixed):
    """The beta-binomial family with the logit link, for overdispersed successes and failures.

    Two trials of one row have the correlation 1 / (1 + phi), and ``phi`` is estimated.
    """

    name = "betabinomial"
    trials = Field(1.0)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        (a, b) = self._shapes(eta)
        n = self.trials
        yes = y * n
        no = (1 - y) * n
        value = yes * np.log(a / self.phi) + no * np.log(b / self.phi) - log_rising(n, self.phi)
        value += log_rising(yes, a) + log_rising(no, b)
        first = special.psi(a + yes) - special.psi(a) - (special.psi(b + no) - special.psi(b))
        second = trigamma(a + yes) - trigamma(a) + (trigamma(b + no) - trigamma(b))
        # The fit weighs each row by its trials.
        return value / n, *self._in_predictor(a, b, first / n, second / n)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return Binomial().log_constant(y, trials)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean) * (self.phi + self.trials) / (self.phi + 1)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:

        count = np.round(y * trials)
        law = betabinom(trials, mean * self.phi, (1 - mean) * self.phi)
        return law.cdf(count - 1), law.cdf(count)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.binomial(trials.astype(int), _chances(rng, mean, self.phi)) / trials

    def _traits(self) -> Traits:
        return Traits(trials=True, attenuation=ATTENUATION["logit"])


def _chances(rng: np.random.Generator, mean: Array, phi: float) -> Array:
    return rng.beta(*(np.maximum(share * phi, 1e-300) for share in (mean, 1 - mean)))


# --------------------------------------------------------------------------------------------------
# The cumulative link family, for ordered levels.

_BEYOND = 1e8  # stands for the infinite outer thresholds, which would give 0 times infinity


def _logit_interval(low: Array, high: Array, eta: Array) -> Triple:
    # The chance of an interval is a product of two logistic functions and a constant.
    below = low - eta
    above = eta - high
    under = special.expit(below)
    over = special.expit(above)
    value = special.log_expit(-below) + special.log_expit(-above) + np.log(-np.expm1(low - high))
    return value, under - over, under * (under - 1) + over * (over - 1)


def _probit_interval(low: Array, high: Array, eta: Array) -> Triple:
    low = low - eta
    high = high - eta
    # Mirrored so as to lie in the lower tail, where the distribution function keeps its digits.
    near = special.log_ndtr(np.minimum(high, -low))
    far = special.log_ndtr(np.minimum(low, -high))
    value = near + np.log(-np.expm1(far - near))
    first, last = (np.exp(-(x * x + np.log(2 * np.pi)) / 2 - value) for x in (low, high))
    return value, first - last, low * first - high * last - (first - last) ** 2


_ORDINAL_LINKS = {
    "logit": (_logit_interval, special.expit),
    "probit": (_probit_interval, special.ndtr),
}


class Ordinal(Family):
    """The cumulative link family: P(y ≤ level k) = F(threshold k - η).

    The thresholds take the place of the intercept. A positive coefficient moves the response to
    higher levels. The mean is that of the levels' numbers; labels are numbered from 0.

    Parameters
    ----------
    link : {"logit", "probit"}
    """

    name = "ordinal"
    # These three are set from the data. Until then they describe four levels.
    scores: tuple[float, ...] = (0.0, 1.0, 2.0, 3.0)
    labels: tuple[str, ...] = ("0", "1", "2", "3")
    threshold = Increasing([-1.0, 0.0, 1.0])

    def __init__(self, link: str = "logit") -> None:
        check_choice("The link of the ordinal family", link, _ORDINAL_LINKS)
        self.link = link

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return self.scores[0], self.scores[-1]

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return _ORDINAL_LINKS[self.link][0](*self._interval(y), eta)

    def mean(self, eta: Array) -> Array:
        rises = zip(np.diff(self.scores), self._cuts())
        above = _ORDINAL_LINKS[self.link][1]
        return sum((rise * above(eta - cut) for rise, cut in rises), np.array(self.scores[0]))

    def check(self, y: Array) -> None:
        require(self, y, y == np.round(y), "whole numbers or an ordered categorical")

    def variance(self, mean: Array, dispersion: float) -> Array:
        eta = self._predictor(mean)
        return sum(((y - mean) ** 2 * chance(self, eta, y) for y in self.scores), np.zeros(()))

    def saturated(self, y: Array, dispersion: float) -> Array:
        low, high = self._interval(y)
        return self.log_density(y, (low + high) / 2, dispersion)[0]

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        eta = self._predictor(mean)
        below, through = (_ORDINAL_LINKS[self.link][1](cut - eta) for cut in self._interval(y))
        return below, through

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        draw = rng.logistic if self.link == "logit" else rng.normal
        return np.take(self.scores, np.searchsorted(self._cuts(), draw(self._predictor(mean))))

    def start_predictor(self, mean: float) -> float | None:
        return float(self._predictor(np.array(mean)))

    def _cuts(self) -> Array:
        return self.threshold

    def _interval(self, y: Array) -> tuple[Array, Array]:
        cuts = self._cuts()
        place = np.searchsorted(self.scores, y)
        cuts = np.concatenate([cuts[:1] - _BEYOND, cuts, cuts[-1:] + _BEYOND])
        return cuts[place], cuts[place + 1]

    def _predictor(self, mean: Array) -> Array:
        return crossing(self.mean, mean, float(self._cuts().mean()))

    def _traits(self) -> Traits:
        names = tuple(f"{low}|{high}" for low, high in zip(self.labels, self.labels[1:]))
        return Traits(attenuation=ATTENUATION[self.link], ordered=True, scaled=False, entries=names)


class FirstThresholdFixed(Ordinal):
    """An ordinal family with its first threshold at 0, to be fitted beside an intercept."""

    gap = Parameter([1.0], low=0)

    def __init__(self, family: Ordinal) -> None:
        vars(self).update(vars(family), gap=np.diff(family.threshold))

    def _cuts(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.gap)])

    def _traits(self) -> Traits:
        held = ("threshold", "gap") if len(self.scores) == 2 else ("threshold",)
        return replace(super()._traits(), held=held, entries=self.labels[1:-1], ordered=False)


def for_levels(family: Family, y: Array, labels: Sequence[str]) -> Family:
    """Return an ordinal family for the levels of this response, starting at their shares."""
    scores, counts = np.unique(y, return_counts=True)
    quantile = special.logit if family.link == "logit" else special.ndtri
    threshold = quantile(np.cumsum(counts)[:-1] / len(y))
    family = copy.copy(family)
    vars(family).update(scores=tuple(scores.tolist()), labels=tuple(labels), threshold=threshold)
    return family


def chance(family: Family, eta: Array, score: float) -> Array:
    """Return the probability of one level."""
    return np.exp(family.log_density(np.array(score), eta, 1.0)[0])
