"""Choose the terms, and hand them to the loop."""

from .._integrate.integral import Quadratic
from .._optimize.loop import (
    Control,
    before_last_step,
    refresh,
    run,
    update_prior,
    with_penalty_factor,
)
from .._optimize.start import RIDGE, conditional_coefficients, glm_state, rough_fit
from .._util import Array
from ..updaters import State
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
from .search import TermSearch

# --------------------------------------------------------------------------------------------------
# Let dropped terms back in, once the penalized loop has settled.


class Reentry:
    """The selection with ``robust=False``: dropped terms enter if their chi-squared exceeds their
    penalty.
    """

    def __init__(self) -> None:
        # A set is not offered again, so a term that cannot hold its place ends no cycle.
        self.tried: set[bytes] = set()

    def __call__(self, state: State, updaters: Updaters) -> State | None:
        """Return the state with some dropped terms let in, or None if none deserves it."""
        if (state.sizes > 0).all():
            return None
        own, (updaters, state) = state, updaters.for_search(state)

        def local_search(quadratic: Quadratic, discount: float) -> Array:
            return PenalizedSearch(state, updaters, quadratic, discount).from_current()

        coefficients = propose(state, candidates(state, jointly=True), local_search)
        trial = updaters.update("shrinkage", state.replace(coefficients=coefficients))
        entering = (trial.sizes > 0) & (state.sizes == 0)
        # Where E[λ] does not fall with the size, zero does not absorb and the β step has decided.
        absorbed = trial.shrinkage.mean < state.shrinkage.mean
        key = (trial.sizes > 0).tobytes()
        if key in self.tried or not (entering & absorbed).any():
            return None
        self.tried.add(key)
        return own.replace(coefficients=backtrack_proposal(state, coefficients, updaters))


# --------------------------------------------------------------------------------------------------
# The selection by the rule, and how it is handed to the loop.

_ADJUSTMENTS = 20  # of the penalty factors; more fail only if an updater of the user's objects


class Selection(Reentry):
    """Chooses the terms, and adjusts the penalty factors until the loop's fixed point has exactly
    those.
    """

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self.rule, self.adjustments = rule, 0
        self.tests: TermTests | None = None  # on which the terms were chosen

    def applies(self, state: State, updaters: Updaters) -> bool:
        """Say whether there are terms to choose, and q(λ) keeps a dropped one at zero."""
        if not state.problem.terms.count:
            return False
        adaptive = is_adaptive(update_prior(state, updaters), updaters)
        if not adaptive and self.rule.fdr is not None:
            raise ValueError(
                "fdr needs the adaptive lasso. Under a fixed shrinkage, a large s or this updater "
                "of q(λ), the penalty itself decides which terms are kept."
            )
        return adaptive

    def select(self, state: State, updaters: Updaters) -> State:
        """Search from a state's terms. Return the unpenalized fit, with the penalty factors."""
        search = TermSearch(state, updaters, self.rule)
        search.search()
        return self.adopt(search.kept, tests := search.current.tests, tests.penalty_factor())

    def adopt(self, kept: Array, tests: TermTests, factor: Array) -> State:
        """Take these terms as chosen. Return the fit of the tests, with these penalty factors."""
        self.kept, self.tests = kept, tests
        state = update_prior(before_last_step(tests.state), tests.updaters)
        return with_penalty_factor(state, factor)

    def __call__(self, state: State, updaters: Updaters) -> State | None:
        """Return the state to go on from once the loop has settled, or None if it is final."""
        factor = state.penalty_factor
        if factor is None:
            if not self.applies(state, updaters):
                return super().__call__(state, updaters)
            searching, start = updaters.for_search(state)
            factor = self.select(start, searching).penalty_factor
        else:
            # Shrinking a term moves the others and the variances, so the loop can lose one that
            # has just passed. It then starts again with half of that term's factor.
            surplus = 1.0 * (state.sizes > 0) - self.kept
            if not surplus.any() or self.adjustments == _ADJUSTMENTS:
                return None
            factor, self.adjustments = factor * 2**surplus, self.adjustments + 1
        # Only the search's q(b) may differ from the user's.
        assert self.tests is not None
        names = "coefficients", "precision", "dispersion"
        values = {name: getattr(self.tests.state, name) for name in names}
        return with_penalty_factor(state, factor).replace(**values)


# --------------------------------------------------------------------------------------------------
# The start of the default method: the set of terms from which the loop goes on.

_SEARCHES = 30  # each may double the set, so these reach any size
_ROUGH_GLM = 0.2  # a decrement, for each effective row: a step of about half a unit


def stepwise_start(null: State, updaters: Updaters, control: Control) -> State:
    """Fit many terms roughly, and search from there for the best set."""
    problem, given, review = null.problem, updaters, control.review
    tol = _ROUGH_GLM * problem.effective_size
    state = conditional_coefficients(
        glm_state(null, initial_active_set(problem), RIDGE, tol, prune=True)
    )
    chosen = state.shrinkage.mean == 0
    for _ in range(_SEARCHES):
        updaters, state = rough_fit(state, chosen, updaters, RIDGE, control.maxiter)
        if not problem.terms.count:
            break
        if isinstance(review, Selection) and review.applies(state, updaters):
            # Among few candidates the model's own penalties clear out most of the noise. Among many
            # they would let in enough of it to explain a misfit away.
            if has_few_candidates(problem):
                state = state.replace(coefficients=search_from_rough_fit(state, updaters))
            state = review.select(state, updaters)
            break
        state = state.replace(coefficients=search_from_rough_fit(state, updaters))
        before, chosen = chosen, state.sizes > 0
        if not (chosen & ~before).any():
            break
    state = updaters.refine(state)
    if updaters.effects is not given.effects:
        # With the user's q(b) the loop is slow, so it takes over from a finished fit.
        state = run(updaters.refit(refresh(state, updaters)), updaters, control).state
        if state.penalty_factor is not None:
            state = given.refit(refresh(state, given))
    return state
