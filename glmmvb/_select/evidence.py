"""The test of each term, given the kept ones: its statistic, and that statistic's null
distribution.

With LR the likelihood ratio of the fits with and without a term of d columns,

    statistic = df_resid * (exp(LR / size) - 1)  ~  d * design_effect * F(d, df_denom).

`size` is the number of independent observations behind the variance of the term's estimate, and
`df_resid` what the coefficients leave of them (Satterthwaite, 1946). In a balanced normal model
this is the classical F test. Where the variance is known, the statistic is LR itself.

The arrays have an entry for each of `Problem.reported`: the penalized terms, then the others.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._util import Array
from .._vcov.clustering import clusters_of
from .._vcov.covariance import nuisance_root
from .._vcov.degrees_of_freedom import MOST_DF
from .._vcov.design_effects import LEAST_PRIOR_DF, DesignEffects, Ratios, Scores, design_effects
from .._vcov.efficient_scores import EfficientScores, efficient_scores
from .._vcov.kenward_roger import (
    kenward_roger_fractions,
    needs_kenward_roger,
)
from .._vcov.moderation import moderate
from .._vcov.variance_parameters import Absorbed, VarianceParameters
from ..updaters import State

_LEAST_UNEXPLAINED = 1e-3  # of a variance; the quadratic model may let a term explain all of it


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures of the module's formula, and what they were computed from."""

    statistic: Array  # NaN for a term outside the expansion
    rank: Array
    # The two factors of the design effect.
    variance: Ratios
    dependence: Ratios
    # The second before its moderation, and `DesignEffects.within_weight`.
    own_dependence: Ratios
    within_weight: Array
    size: Array
    df_resid: Array
    kept: Array
    part: Array  # the predictor of each term; 0 is the main one
    efficient: EfficientScores
    present: Array  # the terms of the expansion, in the order of `efficient`
    scores: Scores | None = None
    misfit: DesignEffects | None = None

    @property
    def design_effect(self) -> Array:
        return np.maximum(self.variance.estimate * self.dependence.estimate, 1)

    @property
    def df_denom(self) -> Array:
        return np.min([self.df_resid, self.variance.df, self.dependence.df], axis=0)

    def pvalue(self) -> Array:
        """Return the upper tail of each statistic."""
        rank = np.maximum(self.rank, 1)
        return special.fdtrc(rank, self.df_denom, self.statistic / (rank * self.design_effect))

    def critical_value(self, level: float) -> Array:
        """Return the statistic at which each p-value is `level`."""
        # The quantile is slow, and most terms share their numbers.
        pairs, place = np.unique(np.maximum(self.rank, 1) + 1j * self.df_denom, return_inverse=True)
        left = special.betaincinv(pairs.imag / 2, pairs.real / 2, level)
        return self.design_effect * (pairs.imag * (1 / left - 1))[place]

    def as_likelihood_ratio(self, statistic: Array) -> Array:
        """Return the likelihood ratios that give these statistics."""
        return self.size * np.log1p(statistic / self.df_resid)

    def against(self, smaller: "Evidence") -> "Evidence":
        """Return the null distributions of the terms that this fit has, and a smaller one lacks.

        Their variance among rows and their own dependence are those of this fit, since an effect
        that is left out inflates them. All else is that of the smaller fit, where the null
        hypothesis holds: a false term takes some of the dependence from the other terms.
        """
        if self is smaller:
            return self
        added = self.kept & ~smaller.kept
        estimate, df = np.where(added, self.own_dependence, smaller.own_dependence)
        weight = np.where(added, self.within_weight, smaller.within_weight)
        dependence = Ratios(*moderate(estimate, df, weight, self.part, LEAST_PRIOR_DF)[:2])
        return replace(smaller, variance=self.variance, dependence=dependence)

    def _null_figures(self) -> tuple[Array, ...]:
        return self.rank, *self.variance, *self.dependence, self.size, self.df_resid

    def set_test(self, term: int, likelihood_ratio: float, null_distribution: "Evidence") -> None:
        """Give a term its exact likelihood ratio, and its null distribution from another fit."""
        for own, given in zip(self._null_figures(), null_distribution._null_figures()):  # noqa: SLF001
            own[term] = given[term]
        self.statistic[term] = self.df_resid[term] * np.expm1(likelihood_ratio / self.size[term])


def model_based_evidence(state: State, quadratic: Quadratic) -> Evidence:
    """Return Wald's or the score's chi-squared: the model is right, and its variances known."""
    efficient, present = efficient_scores(state, quadratic)
    rank = np.bincount(state.problem.reported + 1, minlength=1)[1:] * 1.0
    statistic, kept = np.full(len(rank), np.nan), np.zeros(len(rank), bool)
    statistic[present], rank[present] = efficient.statistic, efficient.rank
    kept[present] = efficient.active
    size, df_resid = np.full((2, len(rank)), MOST_DF)

    def ones(df: float) -> Ratios:
        return Ratios(np.ones(len(rank)), np.full(len(rank), df))

    return Evidence(
        statistic, rank, ones(MOST_DF), ones(MOST_DF), ones(0.0), np.ones(len(rank)),
        size, df_resid, kept, state.problem.reported_parts, efficient, present,
    )  # fmt: skip


def robust_evidence(state: State, quadratic: Quadratic) -> Evidence:
    """Return the tests, with each likelihood ratio approximated from this one fit.

    exp(LR / size) is 1 + W / size for a kept term with Wald's chi-squared W, and 1 / (1 - S / size)
    for a dropped one with the score's chi-squared S. For a balanced normal model both are exact.
    """
    problem, found = state.problem, model_based_evidence(state, quadratic)
    efficient, present = found.efficient, found.present
    if not len(present):
        return found
    scores = Scores(state, quadratic.columns, efficient)
    expansion = Absorbed(
        scores.absorbed, lambda: problem.columns.subset(quadratic.columns).rows(slice(None))
    )
    variance_parameters = VarianceParameters(
        scores.working, problem.has_scale, expansion.times(efficient.active_basis)
    )
    df_fraction, inverse_df = variance_parameters.of_terms(efficient, expansion)
    if needs_kenward_roger(scores.working):
        df_fraction += kenward_roger_fractions(scores.working, efficient, expansion.columns())
    size = 1 / inverse_df.clip(1 / MOST_DF, 1)
    df_resid = np.maximum((1 - df_fraction) * size, 1)
    explained = np.where(efficient.active, 0, efficient.statistic / size)
    unexplained = np.maximum(1 - explained, _LEAST_UNEXPLAINED)
    misfit = design_effects(scores, clusters_of(problem), 1 - unexplained, found.part[present])

    found.size[present], found.df_resid[present] = size, df_resid
    # The variances may also follow a coefficient, as those of a logistic model with slopes do.
    # For a dropped term a part of that, 2 S / size, is what the term explains.
    shared = np.maximum(_shared_information(state, quadratic, efficient) - 2 * explained, 0)
    left = np.where(
        efficient.active, 1 + shared, np.maximum(unexplained - shared, _LEAST_UNEXPLAINED)
    )
    found.statistic[present] *= df_resid / size / left
    places = np.full(len(found.rank), -1)  # of each term in the expansion
    places[present] = np.arange(len(present))
    factors: dict[str, Any] = {
        name: Ratios(*(part[places] for part in getattr(misfit, name)[:2]))
        for name in ("variance", "dependence", "own_dependence")
    }
    weight = misfit.within_weight[places]
    return replace(found, scores=scores, misfit=misfit, within_weight=weight, **factors)


def _shared_information(state: State, quadratic: Quadratic, efficient: EfficientScores) -> Array:
    """Return the fraction of each term's information that is lost by estimating Q and φ."""
    k = len(quadratic.columns)
    cross, own = quadratic.information[:k, k:], quadratic.information[k:, k:]
    through_active = efficient.active_basis.T @ cross
    root = nuisance_root(own - through_active.T @ through_active, state.integral.scales)[0]
    return ((efficient.direction.T @ cross @ root) ** 2).sum(axis=1)
