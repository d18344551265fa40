"""The first stage of a fit: choose the terms, and say where the loop is to start.

Under the adaptive prior a coefficient at zero stays there, so the loop cannot find the terms by
itself. The default selector searches for them over unpenalized trial fits. It hands the loop a
factor on each E[λ], with which the loop's fixed point has exactly those terms.

Under a prior that lets a term come back, as the plain lasso does, the penalty decides. So it does
in the article. A selector then only starts the loop, and looks again once that has settled.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._conflicts import FDR, IMPUTATIONS, NOT_ADAPTIVE, conflict
from .._integrate.integral import Quadratic
from .._optimize.loop import Control, before_last_step, start_on, update_prior, with_penalty_factor
from .._optimize.start import (
    RIDGE,
    at_values,
    conditional_coefficients,
    fitted_start,
    given_start,
    glm_state,
    mle_start,
    rough_fit,
    values_of,
)
from .._util import Array
from ..updaters._state import State
from ..updaters._updaters import Updaters
from .proposals import (
    PenalizedSearch,
    backtrack_proposal,
    is_adaptive,
    propose,
    search_from_rough_fit,
)
from .rule import Rule, TermTests
from .screening import candidates, has_few_candidates, initial_active_set
from .search import PooledSearch, TermSearch, pooled_tests

_SEARCHES = 30  # each may double the set, so these reach any size
_ROUGH_GLM = 0.2  # a decrement, for each effective row: a step of about half a unit
_LEAST_SHARE = 1e-3  # of the pooled statistic, that one table's counts for in its penalty


class Trials(NamedTuple):
    """What a selector makes its trial fits from."""

    nulls: Sequence[State]  # of each table, without coefficients
    updaters: Updaters
    control: Control


class Start(NamedTuple):
    """Where the loop starts on one table."""

    state: State
    updaters: Updaters  # that made it; they have the default q(b) if a user's cannot serve a search
    # A mask of the chosen terms, and the tests that chose them. None leaves them to the penalty.
    kept: Array | None = None
    tests: TermTests | None = None


class Selection(NamedTuple):
    """Which terms, and why."""

    starts: list[Start]
    # The sets that the loop was offered. None is offered again, which ends any cycle.
    offered: frozenset[bytes] = frozenset()

    @property
    def is_final(self) -> bool:
        """Whether tests have chosen the terms, so that the loop only shrinks them."""
        return self.starts[0].kept is not None

    @classmethod
    def left_to_the_loop(cls, states: Sequence[State], updaters: Updaters) -> "Selection":
        """Return the selection that only goes on from these states."""
        return cls([Start(with_penalty_factor(state, None), updaters) for state in states])


class Selector(ABC):
    """Chooses one set of terms for all tables."""

    @abstractmethod
    def select(self, trials: Trials, params: Array | None) -> Selection:
        """Choose the terms, starting from the user's coefficients if there are any."""

    def reconsider(
        self, trials: Trials, selection: Selection, states: Sequence[State]
    ) -> Selection | None:
        """Return another selection, once the loop has settled on terms that were left to it."""
        return None


class ArticleSelector(Selector):
    """The article's choice: start at the fit of all terms, and keep what the loop leaves."""

    def select(self, trials: Trials, params: Array | None) -> Selection:
        states = [
            mle_start(null) if params is None else given_start(null, params)
            for null in trials.nulls
        ]
        return Selection.left_to_the_loop(states, trials.updaters)


class RuleSelector(Selector):
    """Keeps the terms that pass the rule, wherever q(λ) can hold the others at zero."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    def select(self, trials: Trials, params: Array | None) -> Selection:
        if params is not None:  # the loop first clears out what is not needed
            states = [fitted_start(null, trials.updaters, params) for null in trials.nulls]
            return Selection.left_to_the_loop(states, trials.updaters)
        first, *others = trials.nulls
        start = _rough_start(first, trials)
        if not self._applies(start.state, start.updaters):
            starts = [start, *(_rough_start(null, trials) for null in others)]
            return Selection([_at_the_penalties(each, trials.control) for each in starts])
        # Among few candidates the model's own penalties clear out most of the noise. Among many
        # they would let in enough of it to explain a misfit away.
        state = start.state
        if has_few_candidates(first.problem):
            state = state.replace(coefficients=search_from_rough_fit(state, start.updaters))
        return self._search(trials, start.updaters, state)

    def reconsider(
        self, trials: Trials, selection: Selection, states: Sequence[State]
    ) -> Selection | None:
        first, *others = states
        if not first.problem.terms.count:
            return None
        if self._applies(first, trials.updaters):
            return self._search(trials, *trials.updaters.for_search(first))
        if others:
            raise conflict(NOT_ADAPTIVE, IMPUTATIONS)
        return _with_further_terms(first, trials.updaters, selection.offered)

    def _applies(self, state: State, updaters: Updaters) -> bool:
        """Say whether there are terms to choose, and q(λ) keeps a dropped one at zero."""
        if not state.problem.terms.count:
            return False
        adaptive = is_adaptive(update_prior(state, updaters), updaters)
        if not adaptive and self.rule.fdr is not None:
            raise conflict(FDR, NOT_ADAPTIVE)
        return adaptive

    def _search(self, trials: Trials, updaters: Updaters, state: State) -> Selection:
        """Search the first table from a state's terms, and then all tables from where that ends."""
        first = TermSearch(state, updaters, self.rule)
        first.search()
        searches = [first]
        for null in trials.nulls[1:]:
            state = at_values(null, values_of(first.current.state))
            is_kept = np.append(first.kept, True)[state.column_terms]
            state = state.replace(coefficients=state.coefficients * is_kept)
            searches.append(TermSearch(start_on(state, first.kept, updaters), updaters, self.rule))
        if len(searches) > 1:
            PooledSearch(searches).search()
        each = [search.current.tests for search in searches]
        pooled = pooled_tests(each)
        return Selection([_hand_over(tests, pooled, first.kept) for tests in each])


def _rough_start(null: State, trials: Trials) -> Start:
    """Fit as many terms as the data can support, roughly and with a ridge."""
    problem = null.problem
    tol = _ROUGH_GLM * problem.effective_size
    glm = glm_state(null, initial_active_set(problem), RIDGE, tol, prune=True)
    state = conditional_coefficients(glm)
    chosen = state.shrinkage.mean == 0
    updaters, state = rough_fit(state, chosen, trials.updaters, RIDGE, trials.control.maxiter)
    return Start(state, updaters)


def _hand_over(tests: TermTests, pooled: TermTests, kept: Array) -> Start:
    """Return one table's unpenalized fit, with the penalty factors of the rule."""
    factor = pooled.penalty_factor()
    if tests is not pooled:
        # A term is shrunk by its threshold over its statistic, and so by one share in all tables.
        share = np.fmax(tests.statistic / pooled.statistic, _LEAST_SHARE)
        factor = factor * np.where(kept, share, 1)
    state = update_prior(before_last_step(tests.state), tests.updaters)
    return Start(
        tests.updaters.refine(with_penalty_factor(state, factor)), tests.updaters, kept, tests
    )


# --------------------------------------------------------------------------------------------------
# Where the penalty decides. It need not be convex, so the start still matters.


def _at_the_penalties(start: Start, control: Control) -> Start:
    """Go from a rough fit to the best terms at the penalties of q(λ) itself."""
    state = start.state
    updaters = start.updaters
    chosen = state.shrinkage.mean == 0
    for _ in range(_SEARCHES if state.problem.terms.count else 0):
        state = state.replace(coefficients=search_from_rough_fit(state, updaters))
        before = chosen
        chosen = state.sizes > 0
        if not (chosen & ~before).any():
            break
        updaters, state = rough_fit(state, chosen, updaters, RIDGE, control.maxiter)
    return Start(updaters.refine(state), updaters)


def _with_further_terms(
    settled: State, updaters: Updaters, offered: frozenset[bytes]
) -> Selection | None:
    """Let in the dropped terms that would hold their place, if the loop cannot reach them."""
    if (settled.sizes > 0).all():
        return None
    searching, state = updaters.for_search(settled)

    def local_search(quadratic: Quadratic, discount: float) -> Array:
        return PenalizedSearch(state, searching, quadratic, discount).from_current()

    proposal = propose(state, candidates(state, jointly=True), local_search)
    trial = searching.update("shrinkage", state.replace(coefficients=proposal))
    entering = (trial.sizes > 0) & (state.sizes == 0)
    # Where E[λ] does not fall with the size, zero does not absorb and the β step has decided.
    absorbed = trial.shrinkage.mean < state.shrinkage.mean
    terms = (trial.sizes > 0).tobytes()
    if terms in offered or not (entering & absorbed).any():
        return None
    state = settled.replace(coefficients=backtrack_proposal(state, proposal, searching))
    return Selection([Start(state, updaters)], offered=offered | {terms})
