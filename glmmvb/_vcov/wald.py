"""Wald statistics and intervals, and their degrees of freedom."""

from typing import Any

import numpy as np
from scipy import special

from .._util import Array

# --------------------------------------------------------------------------------------------------
# Degrees of freedom of estimated variances, and of the tests that divide by them.
#
# All match moments, as Satterthwaite's (1946) do. Callers differ in how they get those.

MOST_DF = 1e7  # from which a t is normal, and an F is a chi-squared


def satterthwaite(mean: Any, variance: Any) -> Array:
    """Return 2 mean² / variance: the df of the scaled chi-squared with these two moments."""
    return 2 * np.square(mean) / np.maximum(variance, 1e-300)


def satterthwaite_df(root: Array, cov_gradient: Array, contrasts: Array) -> Array:
    """Return the df of each contrast's variance c' V c, by the delta method.

    `root` is a root of V, columns by columns or more. `cov_gradient` is `Uncertainty.cov_gradient`,
    and `contrasts` is contrasts by columns.
    """
    changes = ((contrasts @ cov_gradient) * contrasts).sum(axis=2)
    variances = ((contrasts @ root) ** 2).sum(axis=1)
    relative = changes / np.where(variances > 0, variances, np.nan)
    return np.fmin(satterthwaite(1.0, (relative**2).sum(axis=0)), MOST_DF)


def least_df(df: Array, contrasts: Array) -> Array:
    """Return for each contrast the least df among its columns, which errs on the safe side."""
    return np.where(contrasts != 0, df, np.inf).min(axis=1, initial=np.inf)


def hotelling(statistic: float, rank: int, df: float) -> tuple[float, float]:
    """Turn a Wald chi-squared into Hotelling's F, and return that with its denominator's df.

    The covariance is estimated as a whole, on `df` degrees of freedom (Pustejovsky and Tipton,
    2018).
    """
    left = df - rank + 1
    return (statistic * left / (df * rank), left) if left > 0 and rank else (np.nan, np.nan)


def pooled_df(df: Array) -> float:
    """Return the second df of an F that averages independent t² (Fai and Cornelius, 1996)."""
    if len(df) < 2 or not df.min() > 2:
        return float(df.min(initial=np.inf))
    mean = (1 / (1 - 2 / df)).mean()
    return float(2 * mean / max(mean - 1, 1e-300))


def kenward_roger_f(statistic: float, changes: Array) -> tuple[float, float]:
    """Turn a Wald chi-squared into Kenward and Roger's (1997) F, and return that with its df.

    `changes` is `Uncertainty.cov_gradient` for constraints whose unadjusted covariance is I. The
    names are the article's. Where Hotelling's test is exact, this is that test.
    """
    rank = changes.shape[1]
    a1 = (np.trace(changes, axis1=1, axis2=2) ** 2).sum()
    a2 = (changes**2).sum()
    b = (a1 + 6 * a2) / (2 * rank)
    g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
    c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
    inverse_mean = 1 - a2 / rank
    rho = inverse_mean**2 * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b)) / rank
    df = 4 + (rank + 2) / (rank * rho - 1)
    scale = inverse_mean * df / (df - 2)
    return (scale * statistic / rank, df) if df > 0 and scale > 0 else (np.nan, np.nan)


# --------------------------------------------------------------------------------------------------
# Wald statistics and intervals.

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
