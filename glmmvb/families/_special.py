"""Numerics that several families share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._numerics.roots import bisect
from .._util import Array

_STIRLING = 1e3  # from here two log-gammas cancel, and Stirling's series is exact to rounding
_SHIFTS = 8  # of the trigamma's argument, after which its series has 11 digits
_BERNOULLI = (5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
_WIDEST, _HALVINGS = 60.0, 56  # a bracket for the predictor, which then shrinks to 1e-14


def log_rising(count: Any, base: Any) -> Array:
    """Return log(Γ(count + base) / (Γ(base) base^count)), which tends to 0 as the base grows."""
    total, large = count + base, np.asarray(base) >= _STIRLING

    def direct() -> Array:
        return special.gammaln(total) - special.gammaln(base) - count * np.log(base)

    if not large.any():
        return direct()
    series = (total - 0.5) * np.log1p(count / base) - count + (1 / total - 1 / base) / 12
    return series if large.all() else np.where(large, series, direct())


def trigamma(x: Array) -> Array:
    """Return the second derivative of log Γ at positive values. SciPy's takes ten times as long."""
    inverse = 1 / (x + _SHIFTS)
    square = inverse * inverse
    total = inverse + square * (1 / 2 + inverse * np.polyval(_BERNOULLI, square))
    for shift in range(_SHIFTS):
        total += 1 / (x + shift) ** 2
    return total


def crossing(rising: Callable[[Array], Array], target: Any, center: float = 0.0) -> Array:
    """Return the predictor at which a rising function passes each target, or else the nearest."""
    low, high = (np.full(np.shape(target), center + side * _WIDEST) for side in (-1, 1))
    return bisect(lambda eta: ~(rising(eta) < target), low, high, _HALVINGS)
