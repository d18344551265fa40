"""The cumulative link family, for ordered levels."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._util import Array, check_choice
from ._base import Family, Traits, Triple, require
from ._binomial import ATTENUATION
from ._parameter import Increasing, Parameter
from ._special import crossing

_BEYOND = 1e8  # stands for the infinite outer thresholds, which would give 0 times infinity


def _logit_interval(low: Array, high: Array, eta: Array) -> Triple:
    # The chance of an interval is a product of two logistic functions and a constant.
    below, above = low - eta, eta - high
    under, over = special.expit(below), special.expit(above)
    value = special.log_expit(-below) + special.log_expit(-above) + np.log(-np.expm1(low - high))
    return value, under - over, under * (under - 1) + over * (over - 1)


def _probit_interval(low: Array, high: Array, eta: Array) -> Triple:
    low, high = low - eta, high - eta
    # Mirrored so as to lie in the lower tail, where the distribution function keeps its digits.
    near, far = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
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
        rises, above = zip(np.diff(self.scores), self._cuts()), _ORDINAL_LINKS[self.link][1]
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
        cuts, place = self._cuts(), np.searchsorted(self.scores, y)
        cuts = np.concatenate([cuts[:1] - _BEYOND, cuts, cuts[-1:] + _BEYOND])
        return cuts[place], cuts[place + 1]

    def _predictor(self, mean: Array) -> Array:
        return crossing(self.mean, mean, float(self._cuts().mean()))

    def _traits(self) -> Traits:
        names = tuple(f"{low}|{high}" for low, high in zip(self.labels, self.labels[1:]))
        return Traits(attenuation=ATTENUATION[self.link], ordered=True, scaled=False, entries=names)


class FirstThresholdFixed(Ordinal):
    """The same family with its first threshold at 0, to be fitted beside an intercept."""

    gap = Parameter([1.0], low=0)

    def __init__(self, family: Ordinal) -> None:
        vars(self).update(vars(family), gap=np.diff(family.threshold))

    def _cuts(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.gap)])

    def _traits(self) -> Traits:
        held = ("threshold", "gap") if len(self.scores) == 2 else ("threshold",)
        return super()._traits()._replace(held=held, entries=self.labels[1:-1], ordered=False)


def for_levels(family: Family, y: Array, labels: Sequence[str]) -> Family:
    """Return an ordinal family for the levels of this response, starting at their shares."""
    scores, counts = np.unique(y, return_counts=True)
    quantile = special.logit if family.link == "logit" else special.ndtri
    threshold, family = quantile(np.cumsum(counts)[:-1] / len(y)), copy.copy(family)
    vars(family).update(scores=tuple(scores.tolist()), labels=tuple(labels), threshold=threshold)
    return family


def chance(family: Family, eta: Array, score: float) -> Array:
    """Return the probability of one level."""
    return np.exp(family.log_density(np.array(score), eta, 1.0)[0])
