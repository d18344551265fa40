"""Shrink noisy variance ratios toward their typical value, by empirical Bayes (Smyth, 2004).

An estimate is its true value times a chi-squared over its df. The true values have a scaled
inverse chi-squared prior, whose two numbers are found from the moments of the logarithms.
But all ratios count as 1 unless Fisher's combination of their one-sided p-values rejects that.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._util import Array

# An estimate is raised to this quantile of a right model before its logarithm is taken. One of
# nearly 0, as of a term that fits its rows exactly, would otherwise decide the prior.
_LOW = 0.01
_PRETEST = 0.01  # the level of that test; if it rejects a right model, the ratios add noise
_LEAST_SPREAD = 1e-9  # of the logarithms, which stands for true values that are all equal


class Moderated(NamedTuple):
    """Posterior ratios with their degrees of freedom, and the scale of the prior."""

    ratio: Array
    df: Array
    typical: float


def moderate(
    estimate: Array, df: Array, share: Array, part: Array, least_prior_df: float = 1.0
) -> Moderated:
    """Moderate the terms of each predictor by themselves. `typical` is that of the main one.

    What misleads one predictor's tests need not touch another's: heavy tails inflate the scores of
    a variance, and leave those of the mean alone.
    """
    ratio, total, typical = np.ones(len(df)), np.zeros(len(df)), 1.0
    for number in range(part.max(initial=0), -1, -1):
        own = part == number
        found = _moderate(estimate[own], df[own], share[own], least_prior_df)
        ratio[own], total[own], typical = found
    return Moderated(ratio, total, typical)


def _moderate(estimate: Array, df: Array, share: Array, least_prior_df: float) -> Moderated:
    """Return the posterior of each ratio: (prior_df * prior + df * estimate) / (prior_df + df).

    The prior is centered on ``1 + share * (typical - 1)``. A ratio with no df gets the prior.
    """
    seen = (df > 0) & (share > 0)
    tails = np.maximum(special.chdtrc(df[seen], df[seen] * np.maximum(estimate[seen], 0)), 1e-300)
    if not special.chdtrc(2 * len(tails), -2 * np.log(tails).sum()) < _PRETEST or not seen.any():
        return Moderated(np.ones(len(df)), np.full(len(df), np.inf), 1.0)
    half, weight = df[seen] / 2, share[seen]
    raised = np.maximum(estimate[seen], special.gammaincinv(half, _LOW) / half)
    logs = np.log(np.maximum(raised, 1e-300) * half) - special.digamma(half)
    precision = 1 / special.zeta(2, half)  # of each logarithm
    mean = (weight * precision) @ logs / (weight @ precision)
    # What the logarithms vary beyond their own noise is the variance of the true ones.
    squares = ((logs - weight * mean) ** 2).sum() / max(len(logs) - 1, 1)
    spread = max(squares - np.mean(1 / precision), _LEAST_SPREAD)
    prior_df = max(1 + 2 / spread, least_prior_df)
    typical = float(np.exp(mean + special.digamma(prior_df / 2)) / (prior_df / 2))
    pulled = prior_df * (1 + share * (typical - 1)) + df * np.maximum(estimate, 0)
    return Moderated(pulled / (prior_df + df), prior_df + df, typical)
