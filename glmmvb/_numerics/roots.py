"""The one root finder for many equations at once. A single one goes to SciPy's ``brentq``."""

from collections.abc import Callable

import numpy as np

from .._util import Array


def bisect(
    is_past: Callable[[Array], Array], low: Array, high: Array, halvings: int, whole: bool = False
) -> Array:
    """Return for each bracket (low, high] the least point at which `is_past` turns true.

    The result is the upper end of what is left of the bracket after so many halvings. With
    `whole`, the ends are whole numbers and so is the result.
    """
    for _ in range(halvings):
        if whole and (high - low <= 1).all():
            break
        middle = np.ceil((low + high) / 2) if whole else (low + high) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high
