"""The derivatives of the rows' log-likelihood in the further predictors, averaged over q(b).

By Fisher's identity, the score is also that of the marginal likelihood. The second derivatives are
the complete-data ones, from which each integrator takes what the random effects explain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._util import Array
from ..families._base import Triple
from ..families._density import Density


class FurtherRows(NamedTuple):
    """The last axis is the rows, and any others are the parts."""

    score: Array
    curvature: Array  # minus the second derivatives, in each pair of parts
    cross: Array  # the same in each part and the main predictor

    @property
    def weights(self) -> Array:
        """The curvature in each part by itself, but at least 0."""
        return np.maximum(self.curvature.diagonal().T, 0)


def further_rows(
    density: Density, weights: Array, average: Callable[[Density], Triple]
) -> FurtherRows:
    """Return them, given the function that averages any density over q(b)."""
    found = density.derivatives(average, average(density)[0], free=False, further=True)
    return FurtherRows(weights * found.first, -weights * found.second, -weights * found.mixed)
