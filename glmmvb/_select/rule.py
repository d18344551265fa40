"""The test of each term, and the rule that keeps a term if its p-value is below one level."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._integrate.working_model import WorkingModel
from .._util import Array
from .._vcov.clustering import clusters_of
from .._vcov.covariance import nuisance_root
from .._vcov.design_effects import (
    LEAST_PRIOR_DF,
    DesignEffects,
    Ratios,
    Scores,
    design_effects,
    moderate,
)
from .._vcov.efficient_scores import EfficientScores, efficient_scores
from .._vcov.variance_parameters import (
    Absorbed,
    VarianceParameters,
    kenward_roger_fractions,
    needs_kenward_roger,
)
from .._vcov.wald import MOST_DF
from ..updaters import State
from ..updaters._updaters import Updaters
from .proposals import PenalizedSearch, column_penalty, default_penalties, relative_penalties
from .screening import expansion_for_tests, rough_statistics

# --------------------------------------------------------------------------------------------------
# The test of each term, given the kept ones: its statistic, and that statistic's null distribution.
#
# With LR the likelihood ratio of the fits with and without a term of d columns,
#
#     statistic = df_resid * (exp(LR / size) - 1)  ~  d * design_effect * F(d, df_denom).
#
# `size` is the number of independent observations behind the variance of the term's estimate, and
# `df_resid` what the coefficients leave of them (Satterthwaite, 1946). In a balanced normal model
# this is the classical F test. Where the variance is known, the statistic is LR itself.
#
# The arrays have an entry for each of `Problem.reported`: the penalized terms, then the others.

_LEAST_UNEXPLAINED = 1e-3  # of a variance; the quadratic model may let a term explain all of it


@dataclass(frozen=True, eq=False)
class Evidence:
    """The figures of the formula above, and what they were computed from."""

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
    missing_information: Array | None = None  # its fraction, if imputations are pooled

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
        for figures, given in zip(self._null_figures(), null_distribution._null_figures()):  # noqa: SLF001
            figures[term] = given[term]
        self.statistic[term] = self.df_resid[term] * np.expm1(likelihood_ratio / self.size[term])


def model_based_evidence(working: WorkingModel, quadratic: Quadratic) -> Evidence:
    """Return Wald's or the score's chi-squared: the model is right, and its variances known."""
    efficient, present = efficient_scores(working, quadratic)
    rank = np.bincount(working.problem.reported + 1, minlength=1)[1:] * 1.0
    statistic = np.full(len(rank), np.nan)
    kept = np.zeros(len(rank), bool)
    statistic[present] = efficient.statistic
    rank[present] = efficient.rank
    kept[present] = efficient.active
    size, df_resid = np.full((2, len(rank)), MOST_DF)

    def ones(df: float) -> Ratios:
        return Ratios(np.ones(len(rank)), np.full(len(rank), df))

    return Evidence(
        statistic, rank, ones(MOST_DF), ones(MOST_DF), ones(0.0), np.ones(len(rank)),
        size, df_resid, kept, working.problem.reported_parts, efficient, present,
    )  # fmt: skip


def robust_evidence(working: WorkingModel, quadratic: Quadratic) -> Evidence:
    """Return the tests, with each likelihood ratio approximated from this one fit.

    exp(LR / size) is 1 + W / size for a kept term with Wald's chi-squared W, and 1 / (1 - S / size)
    for a dropped one with the score's chi-squared S. For a balanced normal model both are exact.
    """
    problem = working.problem
    evidence = model_based_evidence(working, quadratic)
    efficient = evidence.efficient
    present = evidence.present
    if not len(present):
        return evidence
    scores = Scores(working, quadratic.columns, efficient)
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
    misfit = design_effects(scores, clusters_of(problem), 1 - unexplained, evidence.part[present])

    evidence.size[present] = size
    evidence.df_resid[present] = df_resid
    # The variances may also follow a coefficient, as those of a logistic model with slopes do.
    # For a dropped term a part of that, 2 S / size, is what the term explains.
    shared = np.maximum(_shared_information(working, quadratic, efficient) - 2 * explained, 0)
    left = np.where(
        efficient.active, 1 + shared, np.maximum(unexplained - shared, _LEAST_UNEXPLAINED)
    )
    evidence.statistic[present] *= df_resid / size / left
    places = np.full(len(evidence.rank), -1)  # of each term in the expansion
    places[present] = np.arange(len(present))
    factors: dict[str, Any] = {
        name: Ratios(*(part[places] for part in getattr(misfit, name)[:2]))
        for name in ("variance", "dependence", "own_dependence")
    }
    weight = misfit.within_weight[places]
    return replace(evidence, scores=scores, misfit=misfit, within_weight=weight, **factors)


def _shared_information(
    working: WorkingModel, quadratic: Quadratic, efficient: EfficientScores
) -> Array:
    """Return the fraction of each term's information that is lost by estimating Q and φ."""
    k = len(quadratic.columns)
    cross = quadratic.information[:k, k:]
    nuisance = quadratic.information[k:, k:]
    through_active = efficient.active_basis.T @ cross
    root = nuisance_root(nuisance - through_active.T @ through_active, working.integral.scales)[0]
    return ((efficient.direction.T @ cross @ root) ** 2).sum(axis=1)


# --------------------------------------------------------------------------------------------------
# The rule: a term is kept if its p-value is below one level, which all terms share.

_LEAST_LEVEL = 1e-300


class Rule(NamedTuple):
    """The choices of ``fit``."""

    robust: bool
    fdr: float | None = None


def level_of(penalty: float) -> float:
    """Return the significance level of a penalty: the upper tail of a chi-squared on 1 df."""
    return max(float(special.chdtrc(1, penalty)), _LEAST_LEVEL)


def fdr_level(fdr: float, pvalues: Array) -> float:
    """Return the level of Benjamini and Hochberg (1995); if no term passes, that of the first."""
    levels = fdr * np.arange(1, len(pvalues) + 1) / len(pvalues)
    return float(levels[np.sort(pvalues) <= levels].max(initial=levels[0]))


class TermTests:
    """The tests at one fit, with the rule's level and critical values. Arrays are by penalized
    term.

    `state` has the q(λ) and q(r) that the updaters give, and a q(b) from `Updaters.for_search`.
    """

    def __init__(self, state: State, updaters: Updaters, rule: Rule) -> None:
        self.state = state
        self.updaters = updaters
        self.rule = rule
        self._own = slice(state.problem.terms.count)
        self.quadratic = expansion_for_tests(state, self._preliminary_search)
        self.evidence: Evidence = (robust_evidence if rule.robust else model_based_evidence)(
            state.working, self.quadratic
        )
        statistic = self.evidence.statistic[self._own]
        outside = np.isnan(statistic)
        if outside.any():
            statistic[outside] = rough_statistics(state)[outside]
        # A q(λ) of the user's may ask more or less of a term than the default does.
        self.weights = relative_penalties(state, updaters)
        self.set_thresholds()

    def set_thresholds(self) -> None:
        """Bring the level and the critical values up to date with the evidence."""
        self.level = level_of(column_penalty(self.state))
        if self.rule.fdr is not None and len(self.weights):
            self.level = fdr_level(self.rule.fdr, self.evidence.pvalue()[self._own])
        self.threshold = self.weights * self.evidence.critical_value(self.level)[self._own]

    @property
    def working(self) -> WorkingModel:
        return self.state.working

    @property
    def statistic(self) -> Array:
        return self.evidence.statistic[self._own]

    def penalties(self, smaller: "TermTests") -> Array:
        """Return the likelihood ratio that each term must exceed to join the terms of the `smaller`
        fit.
        """
        null_distribution = self.evidence.against(smaller.evidence)
        threshold = null_distribution.critical_value(smaller.level)
        threshold[self._own] *= self.weights
        return null_distribution.as_likelihood_ratio(threshold)[self._own]

    def set_test(
        self, term: int, likelihood_ratio: float, larger: "TermTests", smaller: "TermTests"
    ) -> None:
        """Replace a term's approximate test by that of the fits with and without it."""
        self.evidence.set_test(term, likelihood_ratio, larger.evidence.against(smaller.evidence))
        self.weights[term] = larger.weights[term]
        self.set_thresholds()

    def step_size(self, terms: Array) -> Array:
        """Return the largest change in a row's predictor under each term's Newton step, in units of
        that predictor; 0 if it has none.
        """
        efficient = self.evidence.efficient
        present = self.evidence.present
        known = np.isin(terms, present)
        sizes = np.zeros(len(terms))
        if known.any():
            places = np.searchsorted(present, terms[known])
            steps = efficient.direction[:, places] * np.sqrt(efficient.statistic[places])
            moves = self.state.problem.columns.subset(self.quadratic.columns).times(steps)
            sizes[known] = self.state.problem.largest_move(moves)
        return sizes

    def penalty_factor(self) -> Array:
        """Return the factor on each E[λ] at which the lasso's threshold is the rule's critical
        value.

        The correction for few degrees of freedom is left out: it is no reason to shrink more.
        """
        return self.evidence.design_effect[self._own] * self._plain_factor(self.level)

    def _plain_factor(self, level: float) -> Array:
        """Return each term's chi-squared critical value, over its default penalty."""
        widths, place = np.unique(self.state.term_df, return_inverse=True)
        return special.chdtri(widths, level)[place] / default_penalties(self.state)

    def _preliminary_search(self, quadratic: Quadratic, discount: float) -> Array:
        """Search a rough expansion before the design effects are known, at no more than the
        critical values.
        """
        state = self.state
        level = level_of(column_penalty(self.state))
        if self.rule.fdr is not None:
            level = self.rule.fdr * min((np.count_nonzero(state.sizes) + 1) / len(state.sizes), 1)
        factors = discount * self._plain_factor(level)
        return PenalizedSearch(state, self.updaters, quadratic, factors).from_current()
