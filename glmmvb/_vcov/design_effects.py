"""Design effects: the variance of a term's score in the data, over what the model says.

A design effect is the product of two factors. One is the variance of the score if the rows were
independent, over the model's: it shows overdispersion, outliers and unequal variances. The other is
the variance among clusters, over that among rows: it shows dependence. Many rows inform the first
and few clusters the second, so each is moderated by itself.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._design.columns import with_best
from .._integrate.working_model import WorkingModel
from .._util import Array
from .clustering import Clustering
from .efficient_scores import EfficientScores
from .sandwich import LEAST_RESIDUAL_SHARE, row_score_variance, score_variance
from .variance_parameters import residual_share

# --------------------------------------------------------------------------------------------------
# Shrink noisy variance ratios toward their typical value, by empirical Bayes (Smyth, 2004).
#
# An estimate is its true value times a chi-squared over its df. The true values have a scaled
# inverse chi-squared prior, whose two numbers are found from the moments of the logarithms.
# But all ratios count as 1 unless Fisher's combination of their one-sided p-values rejects that.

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
    ratio = np.ones(len(df))
    total = np.zeros(len(df))
    typical = 1.0
    for number in range(part.max(initial=0), -1, -1):
        in_part = part == number
        moderated = _moderate(estimate[in_part], df[in_part], share[in_part], least_prior_df)
        ratio[in_part], total[in_part], typical = moderated
    return Moderated(ratio, total, typical)


def _moderate(estimate: Array, df: Array, share: Array, least_prior_df: float) -> Moderated:
    """Return the posterior of each ratio: (prior_df * prior + df * estimate) / (prior_df + df).

    The prior is centered on ``1 + share * (typical - 1)``. A ratio with no df gets the prior.
    """
    seen = (df > 0) & (share > 0)
    tails = np.maximum(special.chdtrc(df[seen], df[seen] * np.maximum(estimate[seen], 0)), 1e-300)
    if not special.chdtrc(2 * len(tails), -2 * np.log(tails).sum()) < _PRETEST or not seen.any():
        return Moderated(np.ones(len(df)), np.full(len(df), np.inf), 1.0)
    half = df[seen] / 2
    weight = share[seen]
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


# --------------------------------------------------------------------------------------------------
# Design effects: the variance of a term's score in the data, over what the model says.

_POOL = 200  # dropped terms that get a design effect of their own; more would not sharpen the prior
_PIECE = 2**17  # rows times terms that are held at once
_LEAST_PIECE = 8  # terms; each piece is a pass over all columns of the expansion
_PROBES = 32  # fixed combinations that stand for the columns of a wider term
# A term's own dependence counts for less than the typical one below this many degrees of freedom.
# Among fewer clusters it cannot be told from a real effect that differs between them.
LEAST_PRIOR_DF = 20.0


class Ratios(NamedTuple):
    """Each term's ratio of variances, with its df. A term that was not examined has 1 on 0 df."""

    estimate: Array
    df: Array


class DesignEffects(NamedTuple):
    """The two factors of each term's design effect, and the unmoderated ratios behind them.

    `among_rows` and `among_clusters` are the score's robust variances over the model's, with an
    entry for each term of the expansion. The other fields have one more, for any term outside it.
    `within_weight` is min(1, twice the share of a term's information that lies within groups).
    """

    among_rows: Ratios
    among_clusters: Ratios
    within_weight: Array
    variance: Moderated
    own_dependence: Ratios
    dependence: Moderated


class Scores:
    """The scores of an expansion's terms, by row, at the unpenalized fit of the active ones."""

    def __init__(self, working: WorkingModel, columns: Array, efficient: EfficientScores) -> None:
        self.working = working
        self.efficient = efficient
        self.frequency = working.frequency
        # A subset may hold a copy of its columns, so it is asked for each time and not kept.
        self._subset = partial(working.problem.columns.subset, columns)
        subset = self._subset()
        self.absorbed = working.absorbed(subset)
        self.residuals = working.scores_after(subset.dot(efficient.step))
        self.in_rows = residual_share(self.absorbed @ efficient.direction)
        self.between = self.in_rows < 1 / 2  # the terms that vary mostly between groups
        # Between groups the model's variance has adapted to any misfit of the rows. So for those
        # terms the misfit fades out, with their share of information within groups.
        self.within_weight = np.minimum(2 * self.in_rows, 1.0)
        pool = with_best(efficient.active, efficient.statistic, efficient.rank, _POOL)
        self._looked_at = np.flatnonzero(pool)
        self._expected = working.score_variances(LEAST_RESIDUAL_SHARE)

    def own_ratios(self, cells: Clustering) -> tuple[Ratios, Ratios]:
        """Return each term's robust variance over the model's: with rows as clusters, and with the
        `cells`.

        The scores are taken after fitting the term, lest a real effect count as noise.
        """
        efficient = self.efficient
        looked_at = self._looked_at
        cells = cells.of_entries(self.working)
        figures = np.tile([[1.0], [0.0]], (2, efficient.count))
        for some in self._pieces(looked_at[efficient.rank[looked_at] == 1]):
            figures[:, some] = self._of_columns(cells, self._columns(efficient.direction[:, some]))
        for term in looked_at[efficient.rank[looked_at] > 1]:
            figures[:, term] = self._of_wide_term(cells, term)
        return Ratios(*figures[:2]), Ratios(*figures[2:])

    def _columns(self, combinations: Array) -> Array:
        """Return X @ combinations less what the random effects explain: shape (rows + effects,
        combinations).
        """
        return self.working.residualize(
            self._subset().times(combinations), self.absorbed @ combinations
        )

    def _pieces(self, terms: Array) -> Iterator[Array]:
        size = max(_LEAST_PIECE, _PIECE // len(self.residuals))
        return (terms[start : start + size] for start in range(0, len(terms), size))

    def _of_columns(self, cells: Clustering, columns: Array) -> tuple[Array, ...]:
        """Return the ratios and their df among rows, then among cells, for terms of one efficient
        column.
        """
        squares = columns * columns
        weights = self.working.weights
        score = cells.weighted(self.residuals) @ columns
        share = cells.weighted(weights) @ squares
        information = np.maximum(cells.sign @ share, 1e-300)
        step = cells.sign @ score / information
        among_cells = score_variance(cells, (score - share * step) ** 2, share / information)

        # The rows' sum of (x (r - w x step))², multiplied out to spare passes over them.
        rows = self.working.observed
        r, w, squares, columns = (a[rows] for a in (self.residuals, weights, squares, columns))
        total, expected = np.array([r * r / self.frequency, self._expected]) @ squares
        cubes = squares * columns
        total -= 2 * step * (r * w / self.frequency @ cubes)
        fourth = w * w / self.frequency @ np.multiply(cubes, columns, out=cubes)
        among_rows = row_score_variance(total + step**2 * fourth, expected, fourth, information)
        return *among_rows, *among_cells

    def _of_wide_term(self, cells: Clustering, term: int) -> Array:
        """Return the ratios and their df among rows, then among cells, for a term of several
        columns. They are its mean design effects (Rao and Scott, 1981).
        """
        efficient = self.efficient
        weights = self.working.weights
        observed = self.working.observed
        basis = efficient.basis[:, (efficient.owner == term) & efficient.known]
        if basis.shape[1] > _PROBES:
            mixing = np.random.default_rng(0).standard_normal((basis.shape[1], _PROBES))
            basis = basis @ np.linalg.qr(mixing)[0]
        columns = self._columns(np.column_stack([efficient.direction[:, term], basis]))
        effect = columns[:, 0]
        columns = columns[:, 1:]
        width = basis.shape[1]
        fitted = weights * effect * (effect @ self.residuals) / max(weights @ effect**2, 1e-300)
        left = self.residuals - fitted
        squares = np.einsum("nk,nk->n", columns, columns) / width
        score = cells.sums @ (columns * left[:, None])
        share = cells.sums @ (squares * weights)
        information = cells.sign @ share
        mean = (score**2).mean(axis=1, keepdims=True)
        among_cells = score_variance(cells, mean, share[:, None] / information)

        squares = squares[observed, None]
        total, expected = np.array([left[observed] ** 2 / self.frequency, self._expected]) @ squares
        fourth = weights[observed] ** 2 / self.frequency @ squares**2
        figures = np.ravel(
            [*row_score_variance(total, expected, fourth, information), *among_cells]
        )
        # Its columns share their rows, and can have no more df than those hold.
        rows = max(self.working.problem.nobs - efficient.active_basis.shape[1], 0)
        figures[1], figures[3] = min(figures[1], rows), min(figures[3] * width, rows)
        return figures


def design_effects(
    scores: Scores, cells: Clustering, explained: Array, part: Array
) -> DesignEffects:
    """Return the two moderated factors of each term's design effect.

    `explained` is the share of the model's variance that fitting each term would take away, and
    `part` is each term's predictor.
    """
    rows, clusters = scores.own_ratios(cells)
    rows.estimate[:] /= 1 - scores.within_weight * explained
    clusters.estimate[:] /= 1 - explained
    within_weight = np.append(scores.within_weight, 1.0)
    part = np.append(part, 0)
    variance = moderate(
        np.append(rows.estimate, 1.0), np.append(rows.df, 0.0), 1 + 0 * within_weight, part
    )
    variance = variance._replace(
        ratio=1 + within_weight * (variance.ratio - 1),
        df=variance.df / np.maximum(within_weight, 1e-9) ** 2,
    )
    ratio = np.append(clusters.estimate, 1.0) / np.maximum(variance.ratio, 1e-300)
    dependence_ratios = Ratios(ratio, np.append(clusters.df, 0.0))
    dependence = moderate(*dependence_ratios, within_weight, part, LEAST_PRIOR_DF)
    return DesignEffects(rows, clusters, within_weight, variance, dependence_ratios, dependence)


OVERDISPERSED = 2.0  # a Pearson statistic per observation that chance does not give


_LEAST_CURVATURE = 1e-3  # of the average; a row that is fitted exactly must not divide by zero


def overdispersion(working: WorkingModel) -> float:
    """Pearson's statistic per observation, at the posterior of the random effects."""
    integral = working.integral
    frequency = working.problem.frequency
    least = _LEAST_CURVATURE * frequency * integral.curvature.sum() / frequency.sum()
    return float((integral.score**2 / (integral.curvature + least)).sum() / frequency.sum())
