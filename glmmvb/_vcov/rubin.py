"""Rubin's (1987) rules for m imputations.

With W the mean of their covariances and B the covariance of their estimates, the mean estimate has
the covariance T = W + (1 + 1/m) B. The *share* of T that is due to missing values is the second
part over T, and r = share / (1 - share).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from .wald import hotelling, least_df, principal_contrasts


@np.errstate(all="ignore")
def barnard_rubin(share: Any, count: int, complete_df: Any, rank: Any = 1) -> Array:
    """Return the df of a test, given those that it would have on complete data.

    They are Barnard and Rubin's (1999), or for several columns Reiter's (2007) where those exist.
    """
    share = np.clip(share, 1e-100, 1 - 1e-12)
    t = np.multiply(rank, count - 1.0)
    complete = complete_df * (1 - 2 / (complete_df + 3))
    df = 1 / (2 * share**2 / (t * (1 + 1 / rank)) + 1 / (complete * (1 - share)))
    a = share / (1 - share) * t / (t - 2)
    c = complete - 2 * (1 + a)
    d = complete - 4 * (1 + a)
    b = 1 + a
    terms = c / b**2 + 8 * c / (b * d) + 4 / b + 4 / c + 16 * c / d**2 + 8 / d
    reiter = 4 + d / (1 + a**2 * terms / (t - 4))
    return np.where((rank > 1) & (t > 4) & (d > 0), reiter, df)


def fraction_missing(share: Any, df: Any) -> Array:
    """Return the fraction of missing information."""
    return share + (1 - share) * 2 / (df + 3)


def pool_chi_squareds(statistics: Array, rank: Any) -> tuple[Array, Array]:
    """Return rank times the F of D2 (Li, Meng, Raghunathan and Rubin, 1991), and its p-value."""
    count = len(statistics)
    increase = (between_root(np.sqrt(statistics)) ** 2).sum(axis=-1)
    excess = statistics.mean(axis=0) / rank - (count + 1) / (count - 1) * increase
    pooled = np.maximum(excess, 0) / (1 + increase)
    df = rank ** (-3 / count) * (count - 1) * (1 + 1 / np.maximum(increase, 1e-4)) ** 2
    return rank * pooled, special.fdtrc(rank, df, pooled)


def between_root(estimates: Array) -> Array:
    """Return a root of (1 + 1/m) B, from estimates whose first axis is the imputations."""
    count = len(estimates)
    deviations = estimates - estimates[0]  # so that equal estimates give exactly 0
    deviations = np.moveaxis(deviations - deviations.mean(axis=0), 0, -1)
    return deviations * np.sqrt((1 + 1 / count) / (count - 1))


def within_basis(roots: list[Array]) -> list[Array]:
    """Return matrices Q for which the sum of root @ Q over the imputations is a root of W."""
    basis = np.linalg.qr(np.nan_to_num(np.hstack(roots)).T)[0] / np.sqrt(len(roots))
    return np.split(basis, np.cumsum([root.shape[1] for root in roots])[:-1])


@dataclass(frozen=True, eq=False)
class Rubin:
    """Describes a root of T, whose last `imputations` columns are `between_root`.

    Its methods take contrasts of the root's rows.
    """

    imputations: int
    complete_df: Array  # of each row

    def shares(self, rows: Array) -> Array:
        """Return the share of each row of contrasts @ root."""
        squares = rows**2
        return squares[:, -self.imputations :].sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300)

    def df(self, contrasts: Array, root: Array) -> Array:
        """Return the degrees of freedom of each contrast."""
        complete = least_df(self.complete_df, contrasts)
        return barnard_rubin(self.shares(contrasts @ root), self.imputations, complete)

    def joint(self, contrasts: Array, root: Array) -> tuple[Array, float]:
        """Return (1 + r) W and the share, with the mean r of the contrasts.

        That covariance gives the test D1. T itself is too noisy for a test of several columns.
        """
        within, between = np.split(contrasts @ root, [-self.imputations], axis=1)
        cov = within @ within.T
        whitened = principal_contrasts(cov) @ between
        increase = float((whitened**2).sum() / max(len(whitened), 1))
        return cov * (1 + increase), increase / (1 + increase)

    def as_f(
        self, statistic: float, rank: int, contrasts: Array, root: Array, clustered: bool
    ) -> tuple[float, float]:
        """Turn the chi-squared of `joint` into an F, and return that with its denominator's df."""
        df = float(least_df(self.complete_df, contrasts).min())
        rank = max(rank, 1)
        statistic, df = hotelling(statistic, rank, df) if clustered else (statistic / rank, df)
        share = self.joint(contrasts, root)[1]
        return statistic, float(barnard_rubin(share, self.imputations, df, rank))


def pooled_ends(ends: Array, z: float) -> Array:
    """Pool the tables' intervals, given as tables by parameters by their two ends.

    Each half of the mean interval is widened as a Wald interval would be, by the spread of its end
    between the tables. That is done for the signed roots, on which a variance is nearly normal.
    """
    if len(ends) == 1:
        return ends[0]
    roots = np.sign(ends) * np.sqrt(np.abs(ends))
    mean = roots.mean(axis=0)
    between = (1 + 1 / len(ends)) * roots.var(axis=0, ddof=1)
    half = np.diff(mean) / 2
    wider = mean + [-1, 1] * np.nan_to_num(np.sqrt(half**2 + z**2 * between) - half)
    # No end goes beyond those of all tables, which keeps it within its parameter's range.
    wider = wider.clip(roots.min(axis=0), roots.max(axis=0))
    return np.sign(wider) * wider**2
