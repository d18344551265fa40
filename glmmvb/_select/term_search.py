"""The search for the fixed terms, over unpenalized fits."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._optimize.control import Control
from .._optimize.given_terms import fit_given_terms, start_on
from .._optimize.loop import update_prior
from .._util import Array
from .._vcov.clustering import clusters_of
from ..updaters import State
from ..updaters._newton import distance
from ..updaters._updaters import Updaters
from .initial_set import has_few_candidates
from .quadratic.best_subset import best_set
from .quadratic.penalties import column_penalty
from .quadratic.proposal import backtrack_proposal
from .rule import Rule, TermTests
from .stepwise import Stepwise

# A trial ends with a step that moves the variances by about this share. Its gain is known from the
# quadratic model, so q(b) need not follow.
_PRECISION = 0.02
_MAXITER = 30
_ROUGH = 0.1  # by which the quadratic model may miss a likelihood ratio near its threshold


class TermFit:
    """The unpenalized fit of a set of terms, from the values of `start`."""

    def __init__(self, start: State, chosen: Array, updaters: Updaters, rule: Rule) -> None:
        self.chosen, self.updaters, self.rule = chosen, updaters, rule
        start = start_on(start, chosen, updaters)
        tol = _PRECISION * np.sqrt(clusters_of(start.problem).fewest)  # in standard errors
        control = Control(_MAXITER, tol, distance, last_step=lambda _: tol)
        self.state = fit_given_terms(start, updaters, control).state
        self.deviance = -2 * self.state.effects.bound

    @cached_property
    def tests(self) -> TermTests:
        return TermTests(update_prior(self.state, self.updaters), self.updaters, self.rule)


class TermSearch(Stepwise):
    """The stepwise search from a state's terms. Its q(b) must be from `Updaters.for_search`."""

    def __init__(self, state: State, updaters: Updaters, rule: Rule) -> None:
        self.terms, self.kept = state.problem.terms, state.sizes > 0
        self.current = TermFit(updaters.refine(state), self.kept, updaters, rule)
        # A kept term has also taken some of the dependence from the residuals: at the most, its
        # chi-squared over the number of clusters.
        taken = column_penalty(self.current.tests.state) / clusters_of(state.problem).fewest
        self.retest_range = 1 - _ROUGH, 1 + _ROUGH + taken
        self._other = self.current  # one more fit is kept, since each holds arrays of all rows
        # Where the first fit held all terms, the start has already searched from several sets.
        self._restarts = not has_few_candidates(state.problem)
        self._visited = {self.kept.tobytes()}

    def multi_term_steps(self) -> Iterator[Array]:
        """Yield the best set on the quadratic model, if the fits confirm that it is better."""
        tests = self.current.tests
        penalties = tests.penalties(tests)
        proposal = best_set(tests.state, tests.updaters, tests.quadratic, penalties, self._restarts)
        chosen = self.terms.sizes(proposal) > 0
        if chosen.tobytes() in self._visited:
            return
        trial = self._fit(chosen, proposal)
        gain = self.current.deviance - trial.deviance + penalties[self.kept & ~chosen].sum()
        if (entering := chosen & ~self.kept).any() and gain > 0:
            gain -= trial.tests.penalties(tests)[entering].sum()
        if gain > 0:
            yield chosen

    def rough_ratios(self, kept: bool) -> Array:
        tests = self.current.tests
        ratios = tests.statistic / tests.threshold
        if kept or tests.state.problem.is_quadratic:
            return ratios
        # A term's design effect is taken after one Newton step, which a large effect defeats.
        plain = ratios * tests.evidence.design_effect[: len(ratios)]
        held_back = np.flatnonzero(~self.kept & (ratios < 1) & (plain > 1))
        far = held_back[tests.step_size(held_back) > 1]
        ratios[far] = 1 - _ROUGH * (1 - ratios[far])  # to be tested, still in their order
        return ratios

    def test(self, candidate: int, larger: Array) -> float:
        tests, smaller = self.current.tests, larger & (np.arange(len(larger)) != candidate)
        lacking, holding = self._fit(smaller), self._fit(larger)
        if not np.isfinite(ratio := lacking.deviance - holding.deviance):
            return np.nan
        tests.set_test(candidate, max(ratio, 0.0), holding.tests, lacking.tests)
        return tests.statistic[candidate] / tests.threshold[candidate]

    def closure(self, chosen: Array) -> Array:
        return self.terms.closure(chosen)

    def has_room(self, chosen: Array) -> bool:
        return bool(self.terms.df[self.kept].sum() < self.current.state.problem.capacity)

    def can_fit(self, chosen: Array) -> bool:
        return bool(np.isfinite(self._fit(chosen).deviance))

    def move_to(self, chosen: Array) -> bool:
        if not self.can_fit(chosen):
            return False
        self.kept, self.current, self._other = chosen, self._fit(chosen), self.current
        self._visited.add(chosen.tobytes())
        return True

    def _fit(self, chosen: Array, start: Array | None = None) -> TermFit:
        for trial in (self.current, self._other):
            if np.array_equal(trial.chosen, chosen):
                return trial
        state, updaters, rule = self.current.state, self.current.updaters, self.current.rule
        start = backtrack_proposal(
            state, self._one_step(chosen) if start is None else start, updaters
        )
        self._other = self.current  # which frees the last one
        self._other = TermFit(state.replace(coefficients=start), chosen, updaters, rule)
        return self._other

    def _one_step(self, chosen: Array) -> Array:
        """Return the coefficients after each term that comes or goes has made its Newton step."""
        tests, coefficients = self.current.tests, self.current.state.coefficients.copy()
        efficient, present = tests.evidence.efficient, tests.evidence.present
        change = np.zeros(len(tests.evidence.rank))
        change[: len(chosen)] = 1.0 * chosen - self.kept
        lengths = change[present] * np.sqrt(efficient.statistic)
        coefficients[tests.quadratic.columns] += efficient.direction @ lengths
        return coefficients * np.append(chosen, True)[self.terms.owner]
