"""The start of the default method: the set of terms from which the loop goes on."""

from .._optimize.control import Control
from .._optimize.loop import refresh, run
from .._optimize.start import RIDGE, conditional_coefficients, glm_state, rough_fit
from ..updaters import State
from ..updaters._updaters import Updaters
from .initial_set import has_few_candidates, initial_active_set
from .quadratic.best_subset import search_from_rough_fit
from .selection import Selection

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
