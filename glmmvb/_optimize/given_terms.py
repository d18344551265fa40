"""The unpenalized fit of a given set of terms."""

import numpy as np

from .._util import Array
from ..updaters import Shrinkage


def only(chosen: Array) -> Shrinkage:
    """Return the q(λ) that leaves these terms unpenalized, and holds the others at zero."""
    return Shrinkage(np.where(chosen, 0.0, np.inf))
