"""Draw what the regressions leave of the missing values: a random intercept, and noise.

The arrays are working columns by units, or by groups.
"""

import numpy as np

from .._random.structure import group_sums
from .._util import Array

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
        self.values, self.residuals, self.observed = values, residuals, observed
        self.groups, self.sizes, self.errors = groups, sizes, errors
        left, inverse = residuals * observed, (sizes > 0) / np.maximum(sizes, 1)
        self.sums = sums = group_sums(groups, sizes.shape[1], left.T).T
        seen, squares = (sizes > 0).sum(axis=1), np.einsum("cn,cn->c", left, left)
        of_means, df = ((sums * inverse) ** 2).sum(axis=1) / seen, sizes.sum(axis=1) - seen
        within = (squares - (sums**2 * inverse).sum(axis=1)) / np.maximum(df, 1)
        noise = np.maximum(np.where(df > 0, within, of_means), 1e-12)
        self.ratio = np.maximum(of_means / noise - inverse.sum(axis=1) / seen, 0)[:, None]
        self.share = 1 / (1 + self.ratio * sizes)  # of an intercept's variance, that its rows leave
        self.gain = self.ratio * self.share
        self.intercepts = self.gain * sums + self.share * errors[1]
        self.intercepts += np.sqrt(noise[:, None] * self.gain) * rng.standard_normal(sizes.shape)

    def _predicted(self, columns: Array, units: Array, intercepts: Array) -> Array:
        found = self.values[columns, units] - self.residuals[columns, units]
        return found + intercepts[columns, self.groups[units]]

    def means(self, columns: Array, units: Array) -> Array:
        """Return the draws of these cells, without their noise."""
        return self._predicted(columns, units, self.intercepts) + self.errors[0][columns, units]

    def noise(self, cell_columns: Array, cell_units: Array, rng: np.random.Generator) -> Array:
        """Return the noise of these cells, which are in the order of their columns."""
        columns, place = np.unique(cell_columns, return_inverse=True)
        units = np.arange(len(self.groups))
        if (fewest := self.sizes[columns].sum(axis=1).min()) > _POOL:
            units = units[rng.random(len(units)) < _POOL / fewest]
        cells, of_groups = np.ix_(columns, units), np.ix_(columns, self.groups[units])
        # Each donor is predicted from the other rows of its group.
        left, ratio = self.residuals[cells], self.ratio[columns]
        gain = ratio / (1 + ratio * np.maximum(self.sizes[of_groups] - 1, 0))
        left = left - gain * (self.sums[of_groups] - left)
        added = self.errors[0][cells] ** 2 + (self.share * self.errors[1])[of_groups] ** 2
        fitted, observed, added = (
            self.values[cells] - left,
            self.observed[cells],
            added.mean(axis=1),
        )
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
        (own - ((own * observed).sum(axis=1) / counts)[:, None]) * observed
        for own in (fitted, residuals)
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
    fitted, counts = np.where(observed, fitted, np.inf), observed.sum(axis=1)
    order = np.argsort(fitted, axis=1)
    fitted, residuals = (np.take_along_axis(own, order, axis=1) for own in (fitted, residuals))

    def near(column: Array, place: Array) -> Array:
        reach = np.minimum(_DONORS, counts // 2)[column]
        steps = (rng.random(place.shape) * 2 * reach).astype(int) - reach
        return place.clip(reach, counts[column] - reach) + steps

    by_column = np.split(wanted, np.cumsum(np.bincount(columns))[:-1])
    donors = near(columns, np.concatenate(list(map(np.searchsorted, fitted, by_column))))
    if resample:
        donors = near(*np.indices(fitted.shape))[columns, donors]
    return residuals[columns, donors]
