"""The article's average of a log-density over a normal predictor (Appendix B)."""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._util import Array
from ..families._base import Triple, traits
from ..families._density import Density

_NODES = 17  # for the families that the article has no series for


def expect_series(density: Density, y: Array, mean: Array, variance: Array, order: int) -> Triple:
    """For the logit, E h(x) ≈ Σ h^(k)(μ) σ^k (k - 1)!! / k! over even k up to `order`."""
    if traits(density.family).cumulant != "softplus":
        return density.expect(y, mean, variance, _NODES)
    parts, chance = density.log_density(y, mean), special.expit(mean)
    for half in range(1, order // 2 + 1):
        weight = (variance / 2) ** half / factorial(half)
        for extra, part in enumerate(parts):
            part -= weight * np.polyval(_softplus_derivative(2 * half + extra).coef[::-1], chance)
    return parts


@cache
def _softplus_derivative(order: int) -> Any:
    """The derivative of log(1 + e^x) of this order, as a polynomial in expit(x)."""
    if order == 1:
        return Polynomial([0, 1])
    return _softplus_derivative(order - 1).deriv() * Polynomial([0, 1, -1])
