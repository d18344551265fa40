"""Search for the best set of terms on the quadratic expansion of an unpenalized fit.

That fit may hold far too many terms, or lack strong ones. So unlike `reentry`, this search starts
from several sets.
"""

import numpy as np

from ..._integrate.integral import Quadratic
from ..._util import Array
from ...updaters import State
from ...updaters._updaters import Updaters
from .penalties import PenalizedSearch
from .proposal import backtrack_proposal, propose
from .screening import candidates

OVERDISPERSED = 2.0  # a Pearson statistic per observation that chance does not give
_LEAST_CURVATURE = 1e-3  # of the average; a row that is fitted exactly must not divide by zero
_CORRELATED = 2.0  # a variance inflation factor from which columns can stand in for each other
_AHEAD = 20  # terms that are added on trust, to see whether together they lower the scale
_ROUNDS = 10  # of searching and updating the penalties; two or three settle it


def search_from_rough_fit(state: State, updaters: Updaters) -> Array:
    """Return unpenalized coefficients for the best set at the penalties of q(λ), which follow that
    set's size.
    """

    def search(quadratic: Quadratic, discount: float) -> Array:
        return _best(state, updaters, quadratic, discount)

    return backtrack_proposal(
        state, propose(state, candidates(state, jointly=False), search), updaters
    )


def best_set(
    state: State, updaters: Updaters, quadratic: Quadratic, penalties: Array, restarts: bool
) -> Array:
    """Return unpenalized coefficients for the best set of terms at these fixed penalties.

    Without `restarts`, the search begins at the present set alone.
    """
    search = PenalizedSearch(state, updaters, quadratic, 1.0, _scale_df(state))
    penalties = penalties[search.present]
    starts = _starts(search, penalties) if restarts else [search.current]
    searches = (search.local_search(start, penalties, search.limit) for start in starts)
    return search.embed(max(searches, key=lambda local_search: local_search[1])[0].coefficients)


def _scale_df(state: State) -> float | None:
    return state.problem.nobs if state.problem.is_quadratic else None


def overdispersion(state: State) -> float:
    """Pearson's statistic per observation, at the posterior of the random effects."""
    integral, frequency = state.integral, state.problem.frequency
    least = _LEAST_CURVATURE * frequency * integral.curvature.sum() / frequency.sum()
    return float((integral.score**2 / (integral.curvature + least)).sum() / frequency.sum())


def _best(state: State, updaters: Updaters, quadratic: Quadratic, discount: float) -> Array:
    search = PenalizedSearch(state, updaters, quadratic, discount, _scale_df(state))

    def penalties_beside(coefficients: Array) -> Array:
        trial = updaters.update("shrinkage", state.replace(coefficients=coefficients))
        return search.penalties(coefficients, updaters.update("shape", trial).shape)

    penalties, current = penalties_beside(state.coefficients), search.current
    if (excess := overdispersion(state)) > OVERDISPERSED:
        # While strong effects are missing, what they leave unexplained makes any column look good.
        cautious = search.local_search(
            current, np.where(current, 0, excess * penalties), search.limit
        )[0]
        if (cautious.chosen & ~current).any():
            return search.embed(cautious.coefficients)
    starts = _starts(search, penalties)
    for _ in range(_ROUNDS):
        searches = (search.local_search(start, penalties, search.limit) for start in starts)
        model = max(searches, key=lambda local_search: local_search[1])[0]
        if len(starts) == 1 and np.array_equal(starts[0], model.chosen):
            break
        starts, penalties = [model.chosen], penalties_beside(search.embed(model.coefficients))
    return search.embed(model.coefficients)


def _starts(search: PenalizedSearch, penalties: Array) -> list[Array]:
    """Return the sets to search from."""
    current, model = search.current, search.model(search.current)
    strong = search.terms.closure(current & (model.wald > penalties / 2))
    starts = [strong]
    # Among correlated columns, forward selection may end elsewhere than backward elimination.
    inflation = model.inverse.diagonal() * search.information.diagonal()[model.columns]
    if inflation.max(initial=0.0) > _CORRELATED:
        starts.append(np.zeros_like(current))
    if search.scale_df is not None and not current.all():
        room = search.limit - len(search.state.active)
        starts.append(search.extend(strong, penalties, min(room, _AHEAD)))
    return starts
