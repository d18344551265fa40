"""Wald statistics and intervals."""

import numpy as np
from scipy import special

from .._util import Array


def critical_value(alpha: float) -> float:
    """Return the normal quantile of a two-sided interval."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    return float(special.ndtri(1 - alpha / 2))


def chi_squared(estimate: Array, cov: Array) -> float:
    """Return the Wald statistic, whatever the units of the estimates."""
    scale = np.sqrt(np.diag(cov))
    z = estimate / scale
    return float(z @ np.linalg.pinv(cov / np.outer(scale, scale), rcond=1e-13, hermitian=True) @ z)
