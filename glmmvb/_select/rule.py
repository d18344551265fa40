"""The rule: a term is kept if its p-value is below one level, which all terms share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import State
from ..updaters._updaters import Updaters
from .evidence import Evidence, model_based_evidence, robust_evidence
from .quadratic.expansion import expansion_for_tests, rough_statistics
from .quadratic.penalties import (
    PenalizedSearch,
    column_penalty,
    default_penalties,
    relative_penalties,
)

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
        self.state, self.updaters, self.rule = state, updaters, rule
        self._own = slice(state.problem.terms.count)
        self.quadratic = expansion_for_tests(state, self._preliminary_search)
        self.evidence: Evidence = (robust_evidence if rule.robust else model_based_evidence)(
            state, self.quadratic
        )
        statistic = self.evidence.statistic[self._own]
        if (outside := np.isnan(statistic)).any():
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
        efficient, present = self.evidence.efficient, self.evidence.present
        known, found = np.isin(terms, present), np.zeros(len(terms))
        if known.any():
            places = np.searchsorted(present, terms[known])
            steps = efficient.direction[:, places] * np.sqrt(efficient.statistic[places])
            moves = self.state.problem.columns.subset(self.quadratic.columns).times(steps)
            found[known] = self.state.problem.largest_move(moves)
        return found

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
        state, level = self.state, level_of(column_penalty(self.state))
        if self.rule.fdr is not None:
            level = self.rule.fdr * min((np.count_nonzero(state.sizes) + 1) / len(state.sizes), 1)
        factors = discount * self._plain_factor(level)
        return PenalizedSearch(state, self.updaters, quadratic, factors).from_current()
