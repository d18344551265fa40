"""The regression of each covariate on all the others, and draws of what it leaves.

With P the inverse of Z'Z + Λ, column j has the residuals Z P[:, j] / P[j, j]. A row's leverage in
that regression is z'Pz less (z'P[:, j])² / P[j, j], which gives its residual when it is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics import inverse_cholesky
from .._random.structure import group_sums
from .._util import Array

# --------------------------------------------------------------------------------------------------
# The ridge regression of each column of a matrix on all the others, from one decomposition.

_PENALTIES = np.geomspace(1e-4, 1e2, 13)  # of a column's sum of squares
_EXACT = 0.02  # of a column's variance; that less is left is no reason for a smaller penalty
_TRIED, _TRIED_ROWS = 30, 4000  # columns and rows on which the penalties are compared
_UNSHRUNK = 1e-4  # of the penalty: negligible, but it keeps a saturated regression defined
_ROWS_PER_PREDICTOR = 10  # that is not shrunk


class Fits(NamedTuple):
    """Some columns' regressions, with a column of each array for each."""

    weights: Array  # Z @ weights are the plain residuals
    residuals: Array  # of each row when it is left out
    errors: Array  # a draw of the error of the fitted values


class Regressions:
    """`unshrunk` marks the columns that are hardly penalized. A row's leverage is multiplied by its
    `inflation`, which is n / (n - 1) if it is centered in a group of n rows.
    """

    def __init__(self, z: Array, unshrunk: Array, inflation: Array | float = 1.0) -> None:
        squares = np.einsum("nq,nq->q", z, z)
        squares = np.where(squares > 1e-12 * len(z), squares, len(z))
        self.z = z
        self.inflation = np.reshape(inflation, (-1, 1))
        self.scale = 1 / np.sqrt(squares * np.where(unshrunk, _UNSHRUNK, 1))
        scaled = z * self.scale
        is_tall = len(z) >= z.shape[1]
        values, vectors = np.linalg.eigh(scaled.T @ scaled if is_tall else scaled @ scaled.T)
        self.values = values[values > 1e-9]
        vectors = vectors[:, values > 1e-9]
        self.axes = vectors if is_tall else scaled.T @ vectors / np.sqrt(self.values)
        self.scores = scaled @ self.axes
        self.squares = self.scores**2

    def _precision(self, columns: Array, penalty: float) -> Array:
        """Return these columns of P."""
        precision = -(self.axes * (self.values / (self.values + penalty))) @ self.axes[columns].T
        precision[columns, np.arange(len(columns))] += 1
        return precision * self.scale[:, None] * (self.scale[columns] / penalty)

    def _left_out(self, taken: Array, penalty: float, rows: slice = slice(None)) -> Array:
        """Return the factor on each residual, given what its column has `taken` from z'Pz."""
        leverage = (self.squares[rows] @ (1 / (self.values + penalty)))[:, None] - taken
        return 1 / np.maximum(1 - self.inflation[rows] * leverage, 1e-9)

    def best_penalty(self, columns: Array) -> float:
        """Return the one that predicts these columns best in rows that are left out."""
        columns = columns[:: 1 + len(columns) // _TRIED]
        rows = slice(None, None, 1 + len(self.z) // _TRIED_ROWS)
        z = self.z[rows]
        sizes = (z[:, columns] ** 2).mean(axis=0) + 1e-300
        losses = []
        for penalty in _PENALTIES:
            precision = self._precision(columns, penalty)
            diagonal = precision[columns, np.arange(len(columns))]
            products = z @ precision
            residuals = products / diagonal * self._left_out(products**2 / diagonal, penalty, rows)
            losses.append(np.log((residuals**2).mean(axis=0) / sizes + _EXACT).mean())
        return float(_PENALTIES[np.argmin(losses)])

    def fits(
        self,
        columns: Array,
        blocks: Sequence[list[slice]],
        penalty: float,
        rng: np.random.Generator,
    ) -> Fits:
        """Regress each of `columns` on all others.

        A block lists the places of some covariates. Each leaves out its own columns, and those of
        the earlier ones.
        """
        weights = self._precision(columns, penalty)
        diagonal = weights[columns, np.arange(len(columns))]
        products = self.z @ weights
        taken = products**2 / diagonal
        residuals = products / diagonal
        weights = weights / diagonal
        for block in blocks:
            whole = slice(block[0].start, block[-1].stop)
            precision = weights[:, whole] * diagonal[whole]
            inverse = inverse_cholesky(precision[columns[whole]])
            orthonormal = precision @ inverse
            scores = products[:, whole] @ inverse
            sums = np.cumsum(scores**2, axis=1)
            for places in block:
                part = slice(places.start - whole.start, places.stop - whole.start)
                weights[:, places] = orthonormal[:, part] @ inverse[part, part].T
                residuals[:, places] = scores[:, part] @ inverse[part, part].T
                taken[:, places] = sums[:, part.stop - 1, None]
        residuals *= self._left_out(taken, penalty)
        # A wild bootstrap, which holds under unequal variances.
        noise = self.scores.T @ (residuals * rng.choice([-1.0, 1.0], (len(residuals), 1)))
        return Fits(weights, residuals, self.scores @ (noise / (self.values + penalty)[:, None]))


def with_predictors(z: Array, kept: Sequence[int]) -> Array:
    """Return a mask of the last column, which is constant, of those that the model has `kept`, and
    of those that clearly predict one of them. Shrinking these would bias the model's effects.
    """
    room = len(z) // _ROWS_PER_PREDICTOR
    sizes = np.einsum("nq,nq->q", z, z)
    chosen = np.zeros(z.shape[1], dtype=bool)
    chosen[[-1, *kept[:room]]] = True
    for j in kept[:room]:
        chosen[_forward(z, sizes, j, room + 1 - int(chosen.sum()))] = True
    return chosen


def _forward(z: Array, sizes: Array, target: int, most: int) -> list[int]:
    """Select predictors of one column, each by a chi-squared beyond the largest of noise."""
    (n, q) = z.shape
    chosen = list[int]()
    unexplained = sizes.copy()
    basis = np.empty((n, 0))
    left = z[:, target]
    for _ in range(most):
        gains = (left @ z) ** 2 / np.maximum(unexplained, 1e-6 * sizes + 1e-12)
        gains[target] = 0
        if not n * gains.max() > 2 * np.log(q) * (left @ left + 1e-6 * sizes[target]):
            break
        chosen.append(int(gains.argmax()))
        column = z[:, chosen[-1]] - basis @ (basis.T @ z[:, chosen[-1]])
        column /= np.linalg.norm(column)
        basis = np.column_stack([basis, column])
        left = left - column * (column @ left)
        unexplained -= (column @ z) ** 2
    return chosen


# --------------------------------------------------------------------------------------------------
# Draw what the regressions leave of the missing values: a random intercept, and noise.
#
# The arrays are working columns by units, or by groups.


class Residuals:
    """The residuals of the completed columns as a random intercept and noise, whose variances come
    from moments. `errors` are `Fits.errors` within and between groups.

    Attributes
    ----------
    means : ndarray
        A draw of each value without its noise.
    noise : ndarray
        What a draw of the intercepts leaves of the residuals.
    share : ndarray
        Of each intercept's variance, that the `observed` rows of its group leave.
    """

    def __init__(
        self,
        values: Array,
        residuals: Array,
        observed: Array,
        groups: Array,
        errors: tuple[Array, Array],
        rng: np.random.Generator,
    ) -> None:
        sizes = np.bincount(groups)

        def by_group(cells: Array) -> Array:
            return group_sums(groups, len(sizes), cells.T).T

        sums = by_group(residuals)
        variance = of_means = ((sums / sizes) ** 2).mean(axis=1, keepdims=True)
        if len(sizes) < len(groups):
            squares = (residuals**2).sum(axis=1) - (sums**2 / sizes).sum(axis=1)
            variance = squares[:, None] / (len(groups) - len(sizes))
        variance = np.maximum(variance, 1e-12)
        ratio = np.maximum(of_means / variance - np.mean(1 / sizes), 0)

        def posterior(totals: Array, counts: Array) -> tuple[Array, Array, Array]:
            """Return the mean and the deviation of the intercepts, and `share`."""
            share = 1 / (1 + ratio * counts)
            mean = ratio * share * totals + share * errors[1]
            return mean, np.sqrt(variance * ratio * share), share

        mean, deviation, share = posterior(sums, sizes)
        intercepts = mean + deviation * rng.standard_normal(sums.shape)
        self.noise = residuals - (intercepts - share * errors[1])[:, groups]
        self.means = values - residuals + intercepts[:, groups] + errors[0]
        mean, self._deviation, self.share = posterior(
            by_group(residuals * observed), by_group(1.0 * observed)
        )
        self._offset = mean - intercepts
        self.is_free = self.share > 2 * share  # the group's gaps hold half of what is known of it
        # Predictions that differ by less than their errors are matched at random. Among equal ones,
        # leaving a row out would order the donors by their own values.
        error = np.sqrt((errors[0] ** 2 + (share * errors[1])[:, groups] ** 2).mean(axis=1))
        fitted = values - self.noise + error[:, None] * rng.standard_normal(values.shape)
        self._order = np.argsort(fitted, axis=1)
        self._rank = np.empty_like(self._order)
        np.put_along_axis(self._rank, self._order, np.arange(len(groups)), axis=1)

    def shifts(self, column: int, count: int, rng: np.random.Generator) -> Array:
        """Return draws by groups of the way to an intercept that knows only the observed rows."""
        noise = rng.standard_normal((count, self._offset.shape[1]))
        return self._offset[column] + self._deviation[column] * noise

    def donated(self, column: int, units: Array, count: int, rng: np.random.Generator) -> Array:
        """Return draws by units of the noise of donors with similar predictions (Schenker and
        Taylor, 1996), so that skewness and unequal variances carry over.
        """
        n = self.noise.shape[1]
        width = int(n ** (2 / 3))  # the rate at which the bins of a histogram should grow
        first = (self._rank[column, units] - width // 2).clip(0, n - width)
        donors = first + rng.integers(width, size=(count, len(units)))
        return self.noise[column, self._order[column, donors]]
