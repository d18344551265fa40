"""Gauss-Hermite rules for the standard normal distribution."""

from functools import cache

import numpy as np
from scipy.special import roots_hermitenorm

from .._util import Array

NODE_COUNTS = (3, 5, 7, 9, 13, 17, 25, 35, 51, 71, 101, 141, 201)


@cache
def rule(nodes: int) -> tuple[Array, Array]:
    """Return points and weights such that E f(x) = sum(weights * f(points))."""
    points, weights = roots_hermitenorm(nodes)
    return points, weights / weights.sum()


@cache
def grid(nodes: int, dimension: int) -> tuple[Array, Array]:
    """Return the product rule: points of shape (dimension, nodes**dimension), and log weights.

    The weights are divided by exp(-|x|²/2), so that they integrate a function that holds the normal
    density itself, as adaptive quadrature needs.
    """
    points, weights = rule(nodes)
    index = np.indices((nodes,) * dimension).reshape(dimension, -1)
    return points[index], (np.log(weights) + points**2 / 2)[index].sum(axis=0)
