"""Tests and intervals that allow for the luck that got a term kept.

A term is kept if its estimate is large, so that estimate has a truncated law (Lee, Sun, Sun and
Taylor, 2016). Let it lie t standard errors from a hypothesis, with the upper tail S(t). Let it have
the *room* to move r standard errors toward that hypothesis before the term would be dropped. Under
the hypothesis, the chance that the term is kept is then S(t - r), and

    p = 2 S(t) / max(S(t - r), k / P).

The first divisor gives the test that is conditional on the selection. The second is that of a false
coverage rate, for k terms kept of P (Benjamini and Yekutieli, 2005). An interval holds the
hypotheses that are not rejected. So it is never narrower than Wald's, and grows only toward 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._numerics import bisect
from .._util import Array
from .wald import MOST_DF, critical_value, two_sided

_HALVINGS = 32


class Truncation(NamedTuple):
    """The room that the selection leaves some estimates, in standard errors; inf for no limit."""

    down: Array
    up: Array
    share: float  # of the candidates, which were kept


class SelectionEvent(NamedTuple):
    """What had to hold for the selected terms to be kept.

    Each term has a vector z of standardized estimates, whose squared length passed its threshold.
    """

    support: Array  # the kept columns
    term: Array  # of each of those, or -1 if it was not selected
    z: Array  # of all terms, one after another
    starts: Array  # of each term in z
    covariance: Array  # of z with the coefficients of the support
    threshold: Array  # of each term; NaN if it is not known
    needs: Array  # pairs of a term and another that stays while it does
    share: float

    @np.errstate(all="ignore")
    def truncation(self, contrasts: Array, errors: Array) -> Truncation:
        """Return the room of each contrast, until a term that it holds would be dropped.

        `contrasts` has a column for each of the `support`. `errors` are their standard errors.
        """
        # The change in z as a contrast rises by one standard error.
        moves = contrasts @ self.covariance.T / errors[:, None]
        along = np.add.reduceat(moves * self.z, self.starts, axis=1)
        squares = np.add.reduceat(moves**2, self.starts, axis=1)
        # The squares are those of correlations, which two estimates of error can push beyond 1.
        along /= np.sqrt(np.maximum(squares, 1))
        squares = np.minimum(squares, 1)
        excess = np.maximum(np.add.reduceat(self.z**2, self.starts) - self.threshold, 0)
        holds = (contrasts != 0) @ (self.term[:, None] == np.arange(len(self.starts)))

        def room(toward: Array) -> Array:
            # The least s at which the squared length of z - s moves is the threshold.
            root = np.sqrt(toward**2 - squares * excess)
            of_terms = np.where((toward > 0) & (root >= 0), excess / (toward + root), np.inf)
            of_terms[:, np.isnan(self.threshold)] = 0
            child, parent = self.needs.T
            np.maximum.at(of_terms.T, parent, of_terms.T[child])
            return np.where(holds, of_terms, np.inf).min(axis=1)

        return Truncation(room(along), room(-along), self.share)


def pvalue(t: Any, df: Any, truncation: Truncation | None, rank: int = 1) -> Any:
    """Return the two-sided p-value of t statistics; with None as `df`, of z-scores.

    With a larger `rank`, t is the root of an F statistic times that rank.
    """
    if truncation is None and rank == 1:
        return two_sided(t, df)
    down, up, share = truncation or (np.inf, np.inf, 1.0)
    return _pvalue_at(df, np.where(t > 0, down, up), share, rank)(np.abs(t))


def multiples(alpha: float, df: Any, truncation: Truncation | None) -> tuple[Any, Any]:
    """Return how many standard errors an interval reaches below its estimate, and above it."""
    plain = critical_value(alpha, df)
    if truncation is None:
        return plain, plain
    room = np.array([truncation.down, truncation.up])
    at = _pvalue_at(df, room, truncation.share, 1)
    widest = critical_value(alpha * truncation.share, df)
    ends = bisect(lambda t: at(t) <= alpha, plain + np.zeros(room.shape), widest, _HALVINGS)
    below, above = np.where(np.isinf(room), plain, ends)
    return below, above


@np.errstate(invalid="ignore")
def _pvalue_at(df: Any, room: Array, share: float, rank: int) -> Callable[[Array], Array]:
    """Return the p-value as a function of the distance t."""
    df = np.minimum(np.inf if df is None else df, MOST_DF)

    def tail(t: Array) -> Array:
        half = special.fdtrc(rank, df, np.minimum(t**2 / rank, 1e300)) / 2
        return np.where(t > 0, half, 1 - half)

    # With few df the ratio of the tails rises again, until the share takes over as the divisor. A
    # nearer hypothesis gets at least the p-value there, so that the interval has no gap.
    quantile = np.sqrt(rank * special.fdtri(rank, df, abs(1 - 2 * share)))
    turn = room + np.sign(0.5 - share) * quantile
    at_turn = 2 * tail(turn) / share

    def at(t: Array) -> Array:
        ratio = 2 * tail(t) / np.maximum(tail(t - room), share)
        return np.clip(ratio, np.where(t < turn, at_turn, 0), 1)

    return at
