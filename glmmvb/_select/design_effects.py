"""Design effects: the variance of a term's score among clusters, over what the model says."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._design.columns import Subset
from .._integrate.working import Working
from .._random.clustering import Clustering
from .._random.structure import group_sums
from .._util import Array
from .efficient import Efficient
from .few_groups import residual_share
from .moderation import moderate

_POOL = 200  # dropped terms that get a design effect of their own; more would not sharpen the prior
_PIECE = 2**18  # rows times terms that are held at once
_LEAST_PIECE = 8  # terms; each piece is a pass over all columns of the expansion
_PROBES = 32  # fixed combinations that stand for the columns of a wider term
_LEAST_LEFT = 0.05  # of a cluster's score; one that decides its term alone says nothing on noise
MOST_THINNING = 0.5  # of the residuals' variance; the correction for it is of the first order


class DesignEffects(NamedTuple):
    """An entry for each term. Where the model is believed, `effect` is 1 and `df` is infinite."""

    effect: Array
    df: Array
    own: Array  # before the shrinkage toward the others
    own_df: Array  # 0 for a term that was not looked at
    doubt: Array  # the gain in log-likelihood over its kind all having a design effect of 1
    # The share of the design effect that vanishes with each unit of chi-squared that is fitted.
    thinning: Array

    @classmethod
    def none(cls, count: int) -> "DesignEffects":
        """Return those of a model that is trusted."""
        values = [1.0, np.inf, 1.0, 0.0, 0.0, 0.0]
        return cls(*np.repeat(np.array(values)[:, None], count, axis=1))


class Scores:
    """The scores of an expansion's terms, by row, at the unpenalized fit of the active ones."""

    def __init__(self, working: Working, subset: Subset, efficient: Efficient) -> None:
        self.working, self.subset, self.efficient = working, subset, efficient
        self.absorbed = working.absorbed(subset)
        self.residuals = working.scores(subset.dot(efficient.step))
        self.in_rows = residual_share(self.absorbed @ efficient.direction)
        self.between = self.in_rows < 1 / 2  # the terms that vary mostly between groups
        merit = (efficient.statistic - efficient.rank) / np.sqrt(np.maximum(efficient.rank, 1))
        self._order = np.lexsort((-merit, ~efficient.active))
        self._looked_at = self._order[: np.count_nonzero(efficient.active) + _POOL]

    def _columns(self, combinations: Array) -> Array:
        """Return combinations of the expansion's columns, in the rows and the pseudo-rows."""
        return self.working.left(self.subset.times(combinations), self.absorbed @ combinations)

    def _pieces(self, terms: Array) -> Iterator[Array]:
        size = max(_LEAST_PIECE, _PIECE // len(self.residuals))
        return (terms[start : start + size] for start in range(0, len(terms), size))

    def own_effects(self, cells: Clustering) -> tuple[Array, Array]:
        """Return each term's own design effect, and its degrees of freedom."""
        efficient, looked_at = self.efficient, self._looked_at
        own, df = np.ones(efficient.count), np.zeros(efficient.count)
        for some in self._pieces(looked_at[efficient.rank[looked_at] == 1]):
            columns = self._columns(efficient.direction[:, some])
            own[some], df[some] = self._of_columns(
                cells, columns, cells.weighted(self.residuals) @ columns
            )
        for term in looked_at[efficient.rank[looked_at] > 1]:
            own[term], df[term] = self._of_wide_term(cells, term)
        return own, df

    def dependence(self, groups: Array) -> tuple[Array, Array]:
        """Return each term's variance among groups over that among their rows, and its df.

        If the rows are independent that is about 1, whatever their variances.
        """
        ratio, df = np.ones(self.efficient.count), np.zeros(self.efficient.count)
        sums, rows = partial(group_sums, groups, groups.max() + 1), slice(len(groups))
        weights, residuals = self.working.weights[rows, None], self.residuals[rows, None]
        for some in self._pieces(self._looked_at):
            columns = self._columns(self.efficient.direction[:, some])[rows]
            score, share = columns * residuals, columns**2 * weights
            score -= share * score.sum(axis=0) / np.maximum(share.sum(axis=0), 1e-300)
            apart = sums(score**2)
            total = np.maximum(apart.sum(axis=0), 1e-150)
            pairs = (apart**2).sum(axis=0) - (score**4).sum(axis=0)
            ratio[some] = (sums(score) ** 2).sum(axis=0) / total
            df[some] = np.divide(total**2, pairs, np.zeros(len(some)), where=pairs > 0)
        return ratio, df

    def thinning(self, cells: Clustering, kind: Array) -> float:
        """Return what a column of this kind, left in the residuals, adds to another's effect."""
        terms = self._order[kind[self._order]][::-1]
        if len(terms) < 2:
            return 0.0
        columns = self._columns(self.efficient.direction[:, next(self._pieces(terms[:_POOL]))])
        others = np.roll(columns, 1, axis=1) * self.working.weights[:, None]
        added, df = self._of_columns(cells, columns, cells.sums @ (columns * others))
        return float(added @ df / max(df.sum(), 1e-300))

    def _of_columns(self, cells: Clustering, columns: Array, score: Array) -> tuple[Array, Array]:
        """Take each cell's score after fitting its column, lest a real effect count as noise."""
        copies, share = cells.copies[:, None], cells.weighted(self.working.weights) @ columns**2
        share /= np.maximum(cells.sign @ share, 1e-300)
        score -= share * (cells.sign @ score)
        return _variances(cells, (score / copies) ** 2, share / copies)

    def _of_wide_term(self, cells: Clustering, term: int) -> tuple[float, float]:
        """Average over the term's columns (Rao and Scott, 1981), after fitting it."""
        efficient, weights = self.efficient, self.working.weights
        basis = efficient.basis[:, (efficient.owner == term) & efficient.known]
        if basis.shape[1] > _PROBES:
            mixing = np.random.default_rng(0).standard_normal((basis.shape[1], _PROBES))
            basis = basis @ np.linalg.qr(mixing)[0]
        columns = self._columns(np.column_stack([efficient.direction[:, term], basis]))
        effect = columns[:, 0]
        fitted = weights * effect * (effect @ self.residuals) / max(weights @ effect**2, 1e-300)
        score = cells.sums @ (columns[:, 1:] * (self.residuals - fitted)[:, None])
        share = cells.sums @ (np.einsum("nk,nk->n", columns[:, 1:], columns[:, 1:]) * weights)
        squares = (score**2).mean(axis=1) / cells.copies**2
        share /= cells.copies * (cells.sign @ share)
        (variance,), (df,) = _variances(cells, squares[:, None], share[:, None])
        # Its columns share their rows, and can have no more df than those hold.
        rows = self.working.likelihood.nobs - efficient.active_basis.shape[1]
        return variance, min(df * basis.shape[1], max(rows, 0))


def _variances(cells: Clustering, squares: Array, share: Array) -> tuple[Array, Array]:
    """Return the variance of each column's score among the clusters, and its df.

    Fitting the column has taken a share h of a cluster's score, its share of the information.
    Dividing by 1 - h restores that, as in CR2 (Bell and McCaffrey, 2002).
    """
    weights, restored = cells.sign * cells.copies, 1 / np.maximum(1 - share, _LEAST_LEFT)
    lifted = restored * share
    # The mean of the sum of squares under the model, and half its variance.
    mean = weights @ (lifted * (1 - share))
    noise = weights @ (lifted**2 * (1 - 2 * share)) + (weights @ (lifted * share)) ** 2
    known = (mean > _LEAST_LEFT) & (noise > 0)
    variance = np.divide(weights @ (restored * squares), mean, np.ones_like(mean), where=known)
    return variance, np.divide(mean**2, noise, np.zeros_like(mean), where=known)


def design_effects(scores: Scores, cells: Clustering, restore: Array) -> DesignEffects:
    """Return the design effects of the expansion's terms, and last that of any other term.

    `restore` makes up for what the other terms' fit takes from the scores under a right model.
    """
    found, between = DesignEffects.none(len(restore) + 1), np.append(scores.between, False)
    found.own[:-1], found.own_df[:-1] = scores.own_effects(cells)
    found.own[:-1] *= restore
    # The variances have adapted to the terms between groups, so those say nothing of the others.
    for kind in (between, ~between):
        if kind.any():
            moderated = moderate(found.own[kind], found.own_df[kind])
            found.effect[kind], found.df[kind], found.doubt[kind] = moderated
    if np.isfinite(found.df[-1]):
        # Dependent rows are worth fewer, so each fitted column takes more than `restore` knows.
        thinning = max(scores.thinning(cells, ~between[:-1]), 0.0)
        excess = max(thinning - 1 / scores.working.likelihood.nobs, 0.0)
        fitted = scores.efficient.active_basis.shape[1]
        found.effect[~between] /= 1 - min(fitted * excess, MOST_THINNING)
        found.thinning[~between] = thinning
    return found
