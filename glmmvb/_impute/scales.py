"""Covariates as standardized working columns, and a normal model of those for new rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics import inverse_cholesky
from .._util import Array
from .regressions import Regressions

# --------------------------------------------------------------------------------------------------
# A covariate as standardized working columns, and the way back to the values that it can take.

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
    chances = np.hstack(each)
    counts = np.array([columns.shape[1] for columns in each])
    starts = np.cumsum(counts) - counts
    damping = np.repeat(1 - 1 / counts, counts)
    mean = chances.mean(axis=0)
    spread = chances.std(axis=0) + 1e-12
    x = (chances - mean) / spread
    share = mean.clip(1 / len(chances) ** 2, 1 - 1 / len(chances) ** 2)
    a = np.log(share)
    b = np.zeros(len(mean))
    for _ in range(_STEPS):
        p = np.exp(a + b * x)
        p /= np.repeat(np.add.reduceat(p, starts, axis=1), counts, axis=1)
        weights = (p * (1 - p) + 1e-9) / damping
        total = weights.mean(axis=0)
        center = (weights * x).mean(axis=0) / total
        left = share - p.mean(axis=0)
        slope = spread - (p * x).mean(axis=0) - center * left
        slope = (slope / ((weights * (x - center) ** 2).mean(axis=0) + 1e-12)).clip(-1, 1)
        a = a + (left / total).clip(-1, 1) - center * slope
        b = b + slope
    return np.split(np.array([a - b * mean / spread, b / spread]), starts[1:], axis=1)


# --------------------------------------------------------------------------------------------------
# Complete new rows, which have no response, from a normal model of the working columns.

_EVERY = 4  # of so many imputations one is used; more would hardly change the moments


class Draws(NamedTuple):
    """The draws of one covariate in some rows, as `Scale.pick` takes them."""

    columns: Array  # draws by rows by working columns
    uniform: Array  # draws by rows


class NormalModel(NamedTuple):
    """The moments of the completed rows. A ridge makes the covariance definite."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, scales: Sequence[Scale], imputations: Iterable[Array]) -> "NormalModel":
        """Return the model of some completed sets of codes."""
        mean = np.zeros(())
        products = np.zeros(())
        count = 0
        for codes in islice(imputations, 0, None, _EVERY):
            z = np.hstack(
                [scale.columns(covariate_codes) for scale, covariate_codes in zip(scales, codes)]
            )
            mean = mean + z.mean(axis=0)
            products = products + z.T @ z / len(z)
            count = count + 1
        mean = mean / count
        columns = np.arange(z.shape[1])
        penalty = Regressions(z - mean, columns < 0).best_penalty(columns)
        covariance = products / count - np.outer(mean, mean) + penalty * np.eye(len(mean))
        return cls(mean, covariance / (1 + penalty))

    def draws(
        self, scales: Sequence[Scale], given: dict[int, Array], wanted: dict[int, Array], count: int
    ) -> Iterator[Draws]:
        """Yield draws of the `wanted` rows of some covariates, from the working columns that are
        `given`, with NaN in their gaps.

        All rows share their random numbers, so a row's draws do not depend on the others. The
        normal ones come in opposite pairs, which makes the mean of a linear predictor exact.
        """
        starts = np.cumsum([0, *(scale.width for scale in scales)])
        rng = np.random.default_rng(0)
        noise = rng.standard_normal((count // 2, starts[-1]))
        noise = np.vstack([noise, -noise]) / np.sqrt((noise**2).mean(axis=0))
        uniform = rng.permuted(np.tile(np.arange(count) + 0.5, (len(scales), 1)), axis=1) / count
        columns = np.concatenate([np.arange(starts[j], starts[j + 1]) for j in given])
        z = np.hstack(list(given.values()))
        cells, deviations = self._fill(z, columns, noise[:, columns])
        for j, rows in wanted.items():
            block = np.ix_(rows, np.flatnonzero((columns >= starts[j]) & (columns < starts[j + 1])))
            spread = deviations[:, cells[block]] * (not scales[j].is_categorical)
            yield Draws(z[block] + spread, np.tile(uniform[j, :, None], len(rows)))

    def _fill(self, z: Array, columns: Array, noise: Array) -> tuple[Array, Array]:
        """Put conditional means into the gaps of z. Return a number for each cell, and by those
        numbers the draws about its mean.
        """
        precision = np.linalg.inv(self.covariance[np.ix_(columns, columns)])
        is_gap = np.isnan(z)
        pulls = np.nan_to_num(z - self.mean[columns]) @ precision
        cells = np.cumsum(is_gap).reshape(z.shape) * is_gap
        deviations = np.zeros((len(noise), 1 + is_gap.sum()))
        patterns = dict[bytes, list[int]]()
        for row in np.flatnonzero(is_gap.any(axis=1)).tolist():
            patterns.setdefault(is_gap[row].tobytes(), []).append(row)
        for rows in patterns.values():
            places = np.flatnonzero(is_gap[rows[0]])
            block = np.ix_(np.array(rows), places)
            root = inverse_cholesky(precision[np.ix_(places, places)])
            z[block] = self.mean[columns[places]] - pulls[block] @ root @ root.T
            deviations[:, cells[block]] = (noise[:, places] @ root.T)[:, None]
        return cells, deviations
