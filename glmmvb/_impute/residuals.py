"""Draw what the regressions leave of the missing values: a random intercept, and noise.

The arrays are working columns by units, or by groups.
"""

from typing import NamedTuple

import numpy as np

from .._random.structure import group_sums
from .._util import Array

_LEAST_NOISE = 0.25  # of the residual variance, however noisy the predictions are
_DONORS = 5  # on each side of a prediction, of which one lends its residual


class Drawn(NamedTuple):
    """A draw of each missing value, or of its mean if it is categorical."""

    values: Array
    gain: Array  # of a group's intercept on the sum of its observed residuals
    sizes: Array  # the number of those


def draw_values(
    predicted: Array,
    residuals: Array,
    observed: Array,
    groups: Array,
    errors: tuple[Array, Array],
    is_number: Array,
    rng: np.random.Generator,
) -> Drawn:
    """The two variances come from moments. `errors` are `Fits.errors`, within and between."""
    left, count = residuals * observed, groups.max() + 1
    sizes, sums = (group_sums(groups, count, own.T).T for own in (observed * 1.0, left))
    inverse = (sizes > 0) / np.maximum(sizes, 1)

    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    seen = total(sizes > 0)
    of_means, df = total((sums * inverse) ** 2) / seen, total(sizes) - seen
    within = (total(left**2) - total(sums**2 * inverse)) / np.maximum(df, 1)
    noise = np.maximum(np.where(df > 0, within, of_means), 1e-12)
    ratio = np.maximum(of_means / noise - total(inverse) / seen, 0)
    share = 1 / (1 + ratio * sizes)  # of an intercept's variance that its group's rows leave
    intercepts = share * (ratio * sums + errors[1])
    intercepts += np.sqrt(noise * ratio * share) * rng.standard_normal(share.shape)
    values = predicted + intercepts[:, groups] + errors[0]

    # Each donor is predicted from the other rows of its group.
    own = np.flatnonzero(is_number)
    gain = (ratio / (1 + ratio * np.maximum(sizes - 1, 0)))[own][:, groups]
    borrowed = gain * (sums[own][:, groups] - left[own])
    fitted = np.where(observed[own], predicted[own] + borrowed, values[own])
    added = np.mean(errors[0] ** 2 + (share * errors[1])[:, groups] ** 2, axis=1)[own]
    left = (left[own] - borrowed) / np.sqrt(1 + gain)
    values[own] += _local(fitted, left, observed[own], added, rng)
    return Drawn(values, ratio * share, sizes)


def _local(
    fitted: Array, residuals: Array, observed: Array, added: Array, rng: np.random.Generator
) -> Array:
    """Give each missing unit the residual of a donor whose fitted value is near its own (Schenker
    and Taylor, 1996), so that skewness and unequal variances carry over.

    The residuals' linear trend is taken out, since it would shrink all coefficients. They are then
    scaled so that the draws vary no more than the observed values, beside the variance that is
    `added` for the coefficients' errors. Too much variance would attenuate the covariate's effect.
    """
    counts = observed.sum(axis=1)
    x, left = (
        (own - ((own * observed).sum(axis=1) / counts)[:, None]) * observed
        for own in (fitted, residuals)
    )
    shared = (x * left).sum(axis=1)
    wanted = (left**2).sum(axis=1) + 2 * shared - counts * added
    left -= x * (shared / ((x * x).sum(axis=1) + 1e-12))[:, None]
    left *= np.sqrt((wanted / ((left**2).sum(axis=1) + 1e-300)).clip(_LEAST_NOISE, 1))[:, None]
    order = np.argsort(fitted, axis=1)
    is_donor = np.take_along_axis(observed, order, axis=1)
    below, starts = np.cumsum(is_donor, axis=1), np.cumsum(counts) - counts

    def near(units: Array) -> Array:
        """Draw for these units, in their order, a place among all columns' donors."""
        column = np.nonzero(units)[0]
        reach = np.minimum(_DONORS, counts // 2)[column]
        middle = below[units].clip(reach, counts[column] - reach)
        return starts[column] + middle + (rng.random(len(reach)) * 2 * reach).astype(int) - reach

    # The donors are resampled first, since their residuals are only a sample too.
    donors, found = order[is_donor][near(is_donor)][near(~is_donor)], np.zeros_like(left)
    column = np.nonzero(~is_donor)[0]
    found[column, order[~is_donor]] = left[column, donors]
    return found
