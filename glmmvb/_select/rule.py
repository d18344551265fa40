"""The rule: a term is kept if its p-value is below one level, which all terms share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import State
from ..updaters._updaters import Updaters
from .evidence import Evidence, trusting, weigh
from .quadratic.expansion import rough_statistics, survey
from .quadratic.penalties import PricedSearch, relative_prices, single_price, usual_prices

_LEAST_LEVEL = 1e-300


class Rule(NamedTuple):
    """The choices of ``fit``."""

    robust: bool
    fdr: float | None = None


def level_of(price: float) -> float:
    """Return the chance that a null column's chi-squared exceeds a price, under a right model."""
    return max(float(special.chdtrc(1, price)), _LEAST_LEVEL)


def fdr_level(fdr: float, pvalues: Array) -> float:
    """Return the level of Benjamini and Hochberg (1995); if no term passes, that of the first."""
    levels = fdr * np.arange(1, len(pvalues) + 1) / len(pvalues)
    return float(levels[np.sort(pvalues) <= levels].max(initial=levels[0]))


class TermTests:
    """The evidence at one fit, held against the rule. Arrays are by penalized term.

    `state` has the q(λ) and q(r) that the updaters give, and a q(b) that a search can use.
    """

    def __init__(self, state: State, updaters: Updaters, rule: Rule) -> None:
        self.state, self.updaters, self.rule = state, updaters, rule
        self._own = slice(state.problem.terms.count)
        self.quadratic = survey(state, self._first_look)
        self.evidence: Evidence = (weigh if rule.robust else trusting)(state, self.quadratic)
        statistic = self.evidence.statistic[self._own]
        if (outside := np.isnan(statistic)).any():
            statistic[outside] = rough_statistics(state)[outside]
        # A q(λ) of the user's may ask more or less of a term than the default does.
        self.weights = relative_prices(state, updaters)
        self._thresholds()

    def _thresholds(self) -> None:
        self.level = level_of(single_price(self.state))
        if self.rule.fdr is not None and len(self.weights):
            self.level = fdr_level(self.rule.fdr, self.evidence.pvalue()[self._own])
        self.threshold = self.weights * self.evidence.critical_value(self.level)[self._own]

    @property
    def statistic(self) -> Array:
        return self.evidence.statistic[self._own]

    def costs(self, smaller: "TermTests") -> Array:
        """Return the likelihood ratio that each term must exceed, to join the terms of a fit."""
        law = self.evidence.against(smaller.evidence)
        threshold = law.critical_value(smaller.level)
        threshold[self._own] *= self.weights
        return law.as_likelihood_ratio(threshold)[self._own]

    def set_test(
        self, term: int, likelihood_ratio: float, larger: "TermTests", smaller: "TermTests"
    ) -> None:
        """Replace a term's approximate test by that of the fits with and without it."""
        self.evidence.set_test(term, likelihood_ratio, larger.evidence.against(smaller.evidence))
        self.weights[term] = larger.weights[term]
        self._thresholds()

    def reach(self, terms: Array) -> Array:
        """Return how far each term's Newton step moves a row's predictor; 0 if it has no step."""
        efficient, present = self.evidence.efficient, self.evidence.present
        known, found = np.isin(terms, present), np.zeros(len(terms))
        if known.any():
            places = np.searchsorted(present, terms[known])
            steps = efficient.direction[:, places] * np.sqrt(efficient.statistic[places])
            moves = self.state.problem.columns.subset(self.quadratic.columns).times(steps)
            found[known] = np.abs(moves).max(axis=0)
        return found

    def penalty_factor(self) -> Array:
        """Return the multiple of E[λ] at which the lasso asks of each term what the rule does.

        The allowance for few degrees of freedom is left out: it is no reason to shrink more.
        """
        return self.evidence.design_effect[self._own] * self._plain_factor(self.level)

    def _plain_factor(self, level: float) -> Array:
        """Return the chi-squared's quantile for each term, over the default prior's price."""
        widths, place = np.unique(self.state.term_df, return_inverse=True)
        return special.chdtri(widths, level)[place] / usual_prices(self.state)

    def _first_look(self, quadratic: Quadratic, discount: float) -> Array:
        """Search a rough expansion before the evidence is known, at no more than the thresholds."""
        state, level = self.state, level_of(single_price(self.state))
        if self.rule.fdr is not None:
            level = self.rule.fdr * min((np.count_nonzero(state.sizes) + 1) / len(state.sizes), 1)
        factors = discount * self._plain_factor(level)
        return PricedSearch(state, self.updaters, quadratic, factors).from_current()
