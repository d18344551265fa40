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
_ROWS_PER_PREDICTOR, _MOST_PREDICTORS = 10, 30  # of the response, that are not shrunk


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


def with_predictors(z: Array, given: Array, response: int) -> Array:
    """Add to a mask of columns those that clearly predict the response, and those that clearly
    predict one of them. Shrinking either kind would bias the effects that are later estimated.
    """
    room = min(len(z) // _ROWS_PER_PREDICTOR, _MOST_PREDICTORS)
    sizes = np.einsum("nq,nq->q", z, z)
    chosen = given.copy()
    first = _forward(z, sizes, response, given, room)
    chosen[first] = True
    for j in first:
        others = given | (np.arange(len(given)) == j)
        chosen[_forward(z, sizes, j, others, room - int((chosen & ~given).sum()))] = True
    return chosen


def _forward(z: Array, sizes: Array, target: int, barred: Array, most: int) -> list[int]:
    """Select predictors of one column, each by a chi-squared beyond the largest of noise."""
    (n, q) = z.shape
    chosen = list[int]()
    unexplained = sizes.copy()
    basis = np.empty((n, 0))
    left = z[:, target]
    for _ in range(most):
        gains = ~barred * (left @ z) ** 2 / np.maximum(unexplained, 1e-6 * sizes + 1e-12)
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

_LEAST_NOISE = 0.25  # of the residual variance, however noisy the predictions are
# Of the variance of the coefficients' errors. Predictions that vary less have no trend but that
# which comes from leaving out their own row.
_FLAT = 0.1
_DONORS = 5  # on each side of a prediction, of which one lends its residual
_POOL = 4000  # units, beyond which the donors come from a sample


class Residuals:
    """The residuals of the `observed` values as a random intercept and noise, whose variances come
    from moments. `sizes` counts those values by group, and `errors` are `Fits.errors` within and
    between groups.

    Attributes
    ----------
    gain : ndarray
        Of each group's intercept on the sum of its observed residuals.
    """

    def __init__(
        self,
        values: Array,
        residuals: Array,
        observed: Array,
        groups: Array,
        sizes: Array,
        errors: tuple[Array, Array],
        rng: np.random.Generator,
    ) -> None:
        self.values = values
        self.residuals = residuals
        self.observed = observed
        self.groups = groups
        self.sizes = sizes
        self.errors = errors
        left = residuals * observed
        inverse = (sizes > 0) / np.maximum(sizes, 1)
        self.sums = sums = group_sums(groups, sizes.shape[1], left.T).T
        seen = (sizes > 0).sum(axis=1)
        squares = np.einsum("cn,cn->c", left, left)
        of_means = ((sums * inverse) ** 2).sum(axis=1) / seen
        df = sizes.sum(axis=1) - seen
        within = (squares - (sums**2 * inverse).sum(axis=1)) / np.maximum(df, 1)
        noise = np.maximum(np.where(df > 0, within, of_means), 1e-12)
        self.ratio = np.maximum(of_means / noise - inverse.sum(axis=1) / seen, 0)[:, None]
        self.share = 1 / (1 + self.ratio * sizes)  # of an intercept's variance, that its rows leave
        self.gain = self.ratio * self.share
        self.intercepts = self.gain * sums + self.share * errors[1]
        self.intercepts += np.sqrt(noise[:, None] * self.gain) * rng.standard_normal(sizes.shape)

    def _predicted(self, columns: Array, units: Array, intercepts: Array) -> Array:
        predicted = self.values[columns, units] - self.residuals[columns, units]
        return predicted + intercepts[columns, self.groups[units]]

    def means(self, columns: Array, units: Array) -> Array:
        """Return the draws of these cells, without their noise."""
        return self._predicted(columns, units, self.intercepts) + self.errors[0][columns, units]

    def noise(self, cell_columns: Array, cell_units: Array, rng: np.random.Generator) -> Array:
        """Return the noise of these cells, which are in the order of their columns."""
        columns, place = np.unique(cell_columns, return_inverse=True)
        units = np.arange(len(self.groups))
        fewest = self.sizes[columns].sum(axis=1).min()
        if fewest > _POOL:
            units = units[rng.random(len(units)) < _POOL / fewest]
        cells = np.ix_(columns, units)
        of_groups = np.ix_(columns, self.groups[units])
        # Each donor is predicted from the other rows of its group.
        left = self.residuals[cells]
        ratio = self.ratio[columns]
        gain = ratio / (1 + ratio * np.maximum(self.sizes[of_groups] - 1, 0))
        left = left - gain * (self.sums[of_groups] - left)
        added = self.errors[0][cells] ** 2 + (self.share * self.errors[1])[of_groups] ** 2
        fitted = self.values[cells] - left
        observed = self.observed[cells]
        added = added.mean(axis=1)
        left = _calibrated(fitted, left / np.sqrt(1 + gain), observed, added)
        # Predictions that differ by less than their errors are matched at random. Among equal ones,
        # leaving a row out would order the donors by their own values.
        wanted = self._predicted(cell_columns, cell_units, self.gain * self.sums)
        wanted += np.sqrt(added)[place] * rng.standard_normal(len(wanted))
        fitted += np.sqrt(added)[:, None] * rng.standard_normal(fitted.shape)
        is_whole = len(units) == len(self.groups)
        return local_residuals(fitted, left, observed, place, wanted, is_whole, rng)


def _calibrated(fitted: Array, residuals: Array, observed: Array, added: Array) -> Array:
    """Take out the residuals' linear trend, which would shrink all coefficients.

    They are then scaled so that the draws vary no more than the observed values, beside the
    variance that is `added` for the coefficients' errors. More would attenuate the effects.
    """
    counts = observed.sum(axis=1)
    x, left = (
        (values - ((values * observed).sum(axis=1) / counts)[:, None]) * observed
        for values in (fitted, residuals)
    )
    shared = (x * left).sum(axis=1)
    wanted = (left**2).sum(axis=1) + 2 * shared - counts * added
    left -= x * (shared / ((x * x).sum(axis=1) + _FLAT * counts * added + 1e-12))[:, None]
    return (
        left * np.sqrt((wanted / ((left**2).sum(axis=1) + 1e-300)).clip(_LEAST_NOISE, 1))[:, None]
    )


def local_residuals(
    fitted: Array,
    residuals: Array,
    observed: Array,
    columns: Array,
    wanted: Array,
    resample: bool,
    rng: np.random.Generator,
) -> Array:
    """Return the residuals of donors whose fitted values are near those `wanted` (Schenker and
    Taylor, 1996), so that skewness and unequal variances carry over.

    With `resample` the donors are first bootstrapped, since they are only a sample too.
    """
    fitted = np.where(observed, fitted, np.inf)
    counts = observed.sum(axis=1)
    order = np.argsort(fitted, axis=1)
    fitted, residuals = (
        np.take_along_axis(values, order, axis=1) for values in (fitted, residuals)
    )

    def near(column: Array, place: Array) -> Array:
        reach = np.minimum(_DONORS, counts // 2)[column]
        steps = (rng.random(place.shape) * 2 * reach).astype(int) - reach
        return place.clip(reach, counts[column] - reach) + steps

    by_column = np.split(wanted, np.cumsum(np.bincount(columns))[:-1])
    donors = near(columns, np.concatenate(list(map(np.searchsorted, fitted, by_column))))
    if resample:
        donors = near(*np.indices(fitted.shape))[columns, donors]
    return residuals[columns, donors]
