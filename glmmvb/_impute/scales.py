"""A covariate as standardized working columns, and the way back to the values that it can take."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._util import Array

_STEPS = 12  # of Newton's method for a link, each of at most one logit


class Scale(NamedTuple):
    """A covariate's distinct values are numbered by *codes*, in which -1 is missing.

    A number has one working column. A factor has a dummy for each level but the first.
    """

    numbers: Array | None  # the distinct ones in order, or None for a factor
    center: Array
    spread: Array
    is_categorical: bool  # a factor, or a number with two values

    @classmethod
    def of(cls, codes: Array, numbers: Array | None) -> "Scale":
        """Return the scale of a covariate, each of whose codes occurs."""
        shares = np.bincount(codes[codes >= 0]) / np.count_nonzero(codes >= 0)
        if numbers is None:
            return cls(None, shares[1:], np.sqrt(shares * (1 - shares))[1:], True)
        center = np.array([shares @ numbers])
        spread = np.sqrt([shares @ (numbers - center) ** 2 or 1.0])
        return cls(numbers, center, spread, len(numbers) == 2)

    @property
    def width(self) -> int:
        return len(self.center)

    def columns(self, codes: Array) -> Array:
        """Return the working columns, with 0 where a value is missing."""
        codes = codes[:, None]
        raw = codes == 1 + np.arange(self.width) if self.numbers is None else self.numbers[codes]
        return (raw - self.center) / self.spread * (codes >= 0)

    def chances(self, columns: Array) -> Array:
        """Return the linear probability of each category, given the working columns' means."""
        raw = columns * self.spread + self.center
        if self.numbers is not None:
            raw = (raw - self.numbers[0]) / (self.numbers[1] - self.numbers[0])
        return np.concatenate([1 - raw.sum(axis=1, keepdims=True), raw], axis=1)

    def pick(self, columns: Array, uniform: Array, link: Array | None = None) -> Array:
        """Return random codes whose working columns have about these means.

        A number is rounded up or down to the nearest ones, and so stays within their range. The
        `link` of categories is from `logistic_links`.
        """
        if self.is_categorical:
            chances = self.chances(columns)
            if link is not None:
                chances = special.softmax(link[0] + link[1] * chances, axis=1)
            sums = np.maximum(chances, 1e-300).cumsum(axis=1)
            return (sums[:, :-1] < uniform[:, None] * sums[:, -1:]).sum(axis=1)
        assert self.numbers is not None
        raw = columns[:, 0] * self.spread + self.center
        above = self.numbers[1:-1].searchsorted(raw) + 1
        low = self.numbers[above - 1]
        return above - (raw - low < uniform * (self.numbers[above] - low))


def logistic_links(each: list[Array]) -> list[Array]:
    """Return for each covariate's linear probabilities f, which are units by categories, the a and
    b with which softmax(a + b f) has the means of f, and the covariances with f.

    Once the imputations have settled, that is the logistic regression of the observed values on f.
    """
    chances, counts = np.hstack(each), np.array([own.shape[1] for own in each])
    starts, damping = np.cumsum(counts) - counts, np.repeat(1 - 1 / counts, counts)
    mean, spread = chances.mean(axis=0), chances.std(axis=0) + 1e-12
    x, share = (
        (chances - mean) / spread,
        mean.clip(1 / len(chances) ** 2, 1 - 1 / len(chances) ** 2),
    )
    a, b = np.log(share), np.zeros(len(mean))
    for _ in range(_STEPS):
        p = np.exp(a + b * x)
        p /= np.repeat(np.add.reduceat(p, starts, axis=1), counts, axis=1)
        weights = (p * (1 - p) + 1e-9) / damping
        total = weights.mean(axis=0)
        center = (weights * x).mean(axis=0) / total
        left = share - p.mean(axis=0)
        slope = spread - (p * x).mean(axis=0) - center * left
        slope = (slope / ((weights * (x - center) ** 2).mean(axis=0) + 1e-12)).clip(-1, 1)
        a, b = a + (left / total).clip(-1, 1) - center * slope, b + slope
    return np.split(np.array([a - b * mean / spread, b / spread]), starts[1:], axis=1)
