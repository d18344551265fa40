"""The evidence for each term, and how much of it to believe.

The arrays have an entry for each of `Problem.reported`: the penalized terms, then the others.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._integrate.working import Working
from .._random.clustering import Clustering, clustering
from .._util import Array
from ..updaters import State
from ..updaters._problem import Problem
from .design_effects import MOST_THINNING, DesignEffects, Scores, design_effects
from .efficient import Efficient
from .few_groups import Strata

FEW_CLUSTERS = 10  # which show only a gross misfit, so smaller units are looked at too
FEW_DF = 30  # a variance with fewer changes notably when one term comes or goes
# The chance of a false term that all those with so few df may have together. Else a treatment of
# six groups would pay for each of a thousand covariates of the rows, far out in the tail of t.
_FEW_LEVEL = 0.005
_USUAL_LEVEL = 1e-3  # of a threshold; two allowances are compared there
_LEAST_LEVEL = 1e-12  # below which the F's quantiles lose their digits
_NEGLIGIBLE = 1.5  # a factor on a term's chance to get in falsely, which is not corrected for
# The corrections are of the first order, and fall short as the misfit grows. So the level is
# divided by the typical design effect, up to this.
_STRICTER = 2.0
_BEYOND_DOUBT = 1e-5  # a p-value after the design effect that passes, however unsure that is
_MOST_DF = 1e7  # from which an F is a chi-squared


@dataclass(frozen=True, eq=False)
class Evidence:
    """Under no effect, a statistic is `rank` times an F, times the design effect, over 1 - used."""

    statistic: Array  # the model's chi-squared; NaN for a term outside the expansion
    rank: Array
    kept: Array
    misfit: DesignEffects
    used: Array  # the share of the variance's degrees of freedom that the coefficients use up
    noise: Array  # one over those degrees of freedom
    efficient: Efficient
    present: Array  # the terms of the expansion, in the order of `efficient`
    scores: Scores | None = None

    def allowance(self, price: float) -> tuple[Array, Array]:
        """Return each term's threshold, and what that would be if its design effect were sure.

        A term is as likely to pass by chance as one column is to pass `price` under a right model.
        """
        level, rank = max(special.chdtrc(1, price), _LEAST_LEVEL), np.maximum(self.rank, 1)
        stretch, left = max(price / special.chdtri(1, level), 1.0), 1 - self.used
        model_df = left / np.maximum(self.noise, 1 / _MOST_DF)
        few, misfit = model_df < FEW_DF, self.misfit
        plain, slack = (_quantile(rank, np.inf, each) for each in (level, level / _NEGLIGIBLE))
        # The quantiles are slow, and mostly it is enough to know the largest.
        threshold = _quantile(rank, model_df.min(initial=_MOST_DF), level)
        if np.isfinite(misfit.df).any() or (threshold / left > slack).any():
            threshold = _quantile(rank, model_df, level)
        if few.any() and (shared := _FEW_LEVEL / few.sum()) > level:
            threshold[few] = np.maximum(_quantile(rank[few], model_df[few], shared), plain[few])
        if (wrong := np.isfinite(misfit.df)).any():
            strict = level / np.clip(np.median(misfit.effect), 1, _STRICTER)
            robust = _quantile(rank[wrong], np.minimum(misfit.df, model_df)[wrong], strict)
            # A false term that is kept thins the very residuals that should expose it.
            robust /= 1 - np.minimum(robust * (misfit.thinning * self.kept)[wrong], MOST_THINNING)
            robust = np.minimum(robust, _quantile(rank[wrong], np.inf, min(_BEYOND_DOUBT, strict)))
            threshold[wrong] = np.maximum(threshold[wrong], misfit.effect[wrong] * robust)
        notable = threshold / left > slack
        sure = np.where(notable, plain * np.maximum(misfit.effect, 1), plain)
        return stretch * np.where(notable, threshold / left, plain), stretch * sure


def _quantile(rank: Array, df: Array | float, level: float) -> Array:
    """Return rank times the F's upper quantile. Most terms share their numbers."""
    if np.isscalar(df):

        def upper(d: Any) -> Any:
            return special.chdtri(d, level) if df == np.inf else d * special.fdtri(d, df, 1 - level)

        quantile, wide = np.full(len(rank), upper(1.0)), rank > 1
        quantile[wide] = upper(rank[wide])
        return quantile
    pairs, place = np.unique(rank + 1j * np.minimum(df, _MOST_DF), return_inverse=True)
    return (pairs.real * special.fdtri(pairs.real, pairs.imag, 1 - level))[place]


def efficient_terms(state: State, quadratic: Quadratic) -> tuple[Efficient, Array]:
    """Return the terms of an expansion beside the state's active ones, and which they are."""
    owner = state.problem.reported[quadratic.columns]
    present = np.unique(owner[owner >= 0])
    places = np.where(owner < 0, -1, np.searchsorted(present, owner))
    active = np.zeros(state.problem.columns.width, dtype=bool)
    active[state.active] = True
    return Efficient(quadratic, active[quadratic.columns], places), present


def trusting(state: State, quadratic: Quadratic) -> Evidence:
    """Return the evidence if the model is right and its variances are known."""
    efficient, present = efficient_terms(state, quadratic)
    rank = np.bincount(state.problem.reported + 1, minlength=1)[1:] * 1.0
    statistic, kept, zeros = np.full(len(rank), np.nan), np.zeros(len(rank), bool), 0 * rank
    statistic[present], rank[present] = efficient.statistic, efficient.rank
    kept[present], misfit = efficient.active, DesignEffects.none(len(rank))
    return Evidence(statistic, rank, kept, misfit, zeros, zeros, efficient, present)


def weigh(state: State, quadratic: Quadratic) -> Evidence:
    """Return the evidence, with the design effects and the allowance for few groups."""
    problem, evidence = state.problem, trusting(state, quadratic)
    efficient, present = evidence.efficient, evidence.present
    if not len(present):
        return evidence
    working = Working.of(state.integral)
    scores = Scores(working, problem.columns.subset(quadratic.columns), efficient)
    strata = Strata(working, problem.has_scale, scores.absorbed @ efficient.active_basis)
    used, noise = np.zeros((2, len(evidence.rank)))
    used[present], noise[present] = strata.of_terms(efficient, scores.absorbed)

    restoring = partial(strata.restoring, efficient, used[present], noise[present], scores.in_rows)
    found = (design_effects(scores, c, restoring(c.fewest)) for c in clusterings(problem))
    places = np.full(len(used), -1)  # of each term in the expansion
    places[present] = np.arange(len(present))
    misfit = DesignEffects(*(values[places] for values in _worst(*found)))
    return replace(evidence, misfit=misfit, used=used, noise=noise, scores=scores)


def clusterings(problem: Problem) -> list[Clustering]:
    """Return the outermost clusters, and smaller units if those are few."""
    if Clustering not in problem.memo:
        found = [clustering(problem.structure, problem.frequency)]
        if found[0].fewest < FEW_CLUSTERS:
            found.append(clustering(problem.structure, problem.frequency, FEW_CLUSTERS))
        problem.memo[Clustering] = found
    return problem.memo[Clustering]


def _worst(coarse: DesignEffects, fine: DesignEffects | None = None) -> DesignEffects:
    """Return for each term the design effect that asks more of it, or else the more precise one."""
    if fine is None:
        return coarse
    asked = [m.effect * _quantile(np.ones(len(m.df)), m.df, _USUAL_LEVEL) for m in (coarse, fine)]
    return DesignEffects(*np.where(asked[0] > asked[1], coarse, fine))
