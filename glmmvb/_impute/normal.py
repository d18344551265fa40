"""Complete new rows, which have no response, from a normal model of the working columns."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._numerics.linear_algebra import inverse_cholesky
from .._util import Array
from .regressions import Regressions
from .scales import Scale

_EVERY = 4  # of so many imputations one is used; more would hardly change the moments


class Draws(NamedTuple):
    """Those of one covariate in some rows, as `Scale.pick` takes them."""

    columns: Array  # draws by rows by working columns
    uniform: Array  # draws by rows


class NormalModel(NamedTuple):
    """The moments of the completed rows. A ridge makes the covariance definite."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, scales: Sequence[Scale], imputations: Iterable[Array]) -> "NormalModel":
        """Return the model of some completed sets of codes."""
        mean, products, count = np.zeros(()), np.zeros(()), 0
        for codes in islice(imputations, 0, None, _EVERY):
            z = np.hstack([scale.columns(own) for scale, own in zip(scales, codes)])
            mean, products, count = mean + z.mean(axis=0), products + z.T @ z / len(z), count + 1
        mean, columns = mean / count, np.arange(z.shape[1])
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
        starts, rng = np.cumsum([0, *(scale.width for scale in scales)]), np.random.default_rng(0)
        noise = rng.standard_normal((count // 2, starts[-1]))
        noise = np.vstack([noise, -noise]) / np.sqrt((noise**2).mean(axis=0))
        uniform = rng.permuted(np.tile(np.arange(count) + 0.5, (len(scales), 1)), axis=1) / count
        columns = np.concatenate([np.arange(starts[j], starts[j + 1]) for j in given])
        z = np.hstack(list(given.values()))
        cells, deviations = self._fill(z, columns, noise[:, columns])
        for j, rows in wanted.items():
            own = np.ix_(rows, np.flatnonzero((columns >= starts[j]) & (columns < starts[j + 1])))
            spread = deviations[:, cells[own]] * (not scales[j].is_categorical)
            yield Draws(z[own] + spread, np.tile(uniform[j, :, None], len(rows)))

    def _fill(self, z: Array, columns: Array, noise: Array) -> tuple[Array, Array]:
        """Put conditional means into the gaps of z. Return a number for each cell, and by those
        numbers the draws about its mean.
        """
        precision, is_gap = np.linalg.inv(self.covariance[np.ix_(columns, columns)]), np.isnan(z)
        pulls = np.nan_to_num(z - self.mean[columns]) @ precision
        cells = np.cumsum(is_gap).reshape(z.shape) * is_gap
        deviations, patterns = np.zeros((len(noise), 1 + is_gap.sum())), dict[bytes, list[int]]()
        for row in np.flatnonzero(is_gap.any(axis=1)).tolist():
            patterns.setdefault(is_gap[row].tobytes(), []).append(row)
        for rows in patterns.values():
            own = np.ix_(np.array(rows), places := np.flatnonzero(is_gap[rows[0]]))
            root = inverse_cholesky(precision[np.ix_(places, places)])
            z[own] = self.mean[columns[places]] - pulls[own] @ root @ root.T
            deviations[:, cells[own]] = (noise[:, places] @ root.T)[:, None]
        return cells, deviations
