"""The link function of any family, which need only give its inverse."""

import numpy as np

from ..._numerics.roots import bisect
from ..._util import Array
from ...families import Family
from ...families._field import fields_of
from ...families._start import invert_mean, start_level

_FARTHEST, _HALVINGS = 40.0, 60  # on the scale of asinh, which then covers 1e17 with all digits


@np.errstate(all="ignore")
def predictor_of(family: Family, means: Array, average_row: Family | None = None) -> Array:
    """Return the predictors that give these means, or else the nearest that the family has.

    The search starts from the family of the `average_row`, if parameters differ by row.
    """
    if family.link == "identity" and np.array_equal(family.mean(means), means):
        return means
    # With fields, each row may have a mean function of its own.
    center = (start_level if fields_of(family) else invert_mean)(
        average_row or family, float(np.median(means))
    )
    near = center, center + 1e-6 * (1 + abs(center))
    usual, above = (family.mean(np.full(np.shape(means), eta)) for eta in near)
    side = np.sign(means - usual)
    direction = side * np.sign(above - usual)

    def is_past(distance: Array) -> Array:
        found = family.mean(center + direction * np.sinh(distance))
        # Beyond a pole, as of the inverse link, the mean is on the other side again.
        return ~((side * (found - means) < 0) & (side * (found - usual) >= 0))

    none = np.zeros(np.shape(means))
    return center + direction * np.sinh(bisect(is_past, none, none + _FARTHEST, _HALVINGS))
