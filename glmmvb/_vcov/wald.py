"""Wald statistics and intervals."""

from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from .degrees_of_freedom import MOST_DF

_SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding
_COMPARED_AT = 0.05  # the level of two intervals of which the wider one is taken


def critical_value(alpha: float, df: Any = None) -> Any:
    """Return the quantile of a two-sided interval: the normal one, or that of t."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    normal = float(special.ndtri(1 - alpha / 2))
    if df is None:
        return normal
    return np.where(np.asarray(df) >= MOST_DF, normal, special.stdtrit(df, 1 - alpha / 2))[()]


def is_wider(error: Any, df: Any, other: Any, other_df: Any) -> Any:
    """Say whether the first error and its df give a wider interval than the other."""
    return error * critical_value(_COMPARED_AT, df) > other * critical_value(_COMPARED_AT, other_df)


def two_sided(z: Any, df: Any = None) -> Any:
    """Return the two-sided p-value of a z-score, or of a t statistic."""
    return 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z)))


def principal_contrasts(cov: Array) -> Array:
    """Return rows that make the estimates independent and standard, one for each unit of rank.

    They do not depend on the units of the estimates.
    """
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, 1.0)
    if not np.isfinite(cov).all():
        return np.full(cov.shape, np.nan)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    known = values > _SINGULAR * len(cov) * values.max(initial=0.0)
    return (vectors[:, known] / np.sqrt(values[known])).T / scale


def chi_squared(estimate: Array, cov: Array) -> tuple[float, int]:
    """Return the Wald statistic, and its degrees of freedom: the rank of the covariance."""
    z = principal_contrasts(cov) @ estimate
    return float(z @ z) if len(z) else np.nan, len(z)
