"""Look for the best set of terms from a fit without a penalty, on that fit's quadratic model.

That fit may hold far too many terms, or lack strong ones. So unlike `entry`, this climbs from
several sets. In `explore`, the prices also follow the number of terms that are kept.
"""

import numpy as np

from ..._integrate.integral import Quadratic
from ..._util import Array
from ...families._base import traits
from ...updaters import State
from ...updaters._updaters import Updaters
from .penalties import PricedSearch
from .proposal import approach, propose
from .screening import candidates

OVERDISPERSED = 2.0  # a Pearson statistic per observation that chance does not give
_LEAST_CURVATURE = 1e-3  # of the average; a row that is fitted exactly must not divide by zero
_CORRELATED = 2.0  # a variance inflation factor from which columns can stand in for each other
_AHEAD = 20  # terms that are added on trust, to see whether together they lower the scale
_ROUNDS = 10  # of climbing and pricing anew; two or three settle it


def explore(state: State, updaters: Updaters) -> Array:
    """Return unpenalized coefficients for the best set of terms at the prices of q(λ)."""

    def search(quadratic: Quadratic, discount: float) -> Array:
        return _best(state, updaters, quadratic, discount)

    return approach(state, propose(state, candidates(state, jointly=False), search), updaters)


def best_set(
    state: State, updaters: Updaters, quadratic: Quadratic, costs: Array, restarts: bool
) -> Array:
    """Return unpenalized coefficients for the best set of terms at these fixed costs.

    Without `restarts`, the climb begins at the present set alone.
    """
    search = PricedSearch(state, updaters, quadratic, 1.0, _scale_df(state))
    costs = costs[search.present]
    starts = _starts(search, costs) if restarts else [search.current]
    climbs = (search.climb(start, costs, search.limit) for start in starts)
    return search.embed(max(climbs, key=lambda climb: climb[1])[0].coefficients)


def _scale_df(state: State) -> float | None:
    return state.problem.nobs if traits(state.family).quadratic else None


def overdispersion(state: State) -> float:
    """Pearson's statistic per observation, at the posterior of the random effects."""
    integral, frequency = state.integral, state.problem.frequency
    least = _LEAST_CURVATURE * frequency * integral.curvature.sum() / frequency.sum()
    return float((integral.score**2 / (integral.curvature + least)).sum() / frequency.sum())


def _best(state: State, updaters: Updaters, quadratic: Quadratic, discount: float) -> Array:
    search = PricedSearch(state, updaters, quadratic, discount, _scale_df(state))

    def prices_beside(coefficients: Array) -> Array:
        trial = updaters.update("shrinkage", state.replace(coefficients=coefficients))
        return search.prices(coefficients, updaters.update("shape", trial).shape)

    prices, current = prices_beside(state.coefficients), search.current
    if (excess := overdispersion(state)) > OVERDISPERSED:
        # While strong effects are missing, what they leave unexplained makes any column look good.
        cautious = search.climb(current, np.where(current, 0, excess * prices), search.limit)[0]
        if (cautious.chosen & ~current).any():
            return search.embed(cautious.coefficients)
    starts = _starts(search, prices)
    for _ in range(_ROUNDS):
        climbs = (search.climb(start, prices, search.limit) for start in starts)
        model = max(climbs, key=lambda climb: climb[1])[0]
        if len(starts) == 1 and np.array_equal(starts[0], model.chosen):
            break
        starts, prices = [model.chosen], prices_beside(search.embed(model.coefficients))
    return search.embed(model.coefficients)


def _starts(search: PricedSearch, prices: Array) -> list[Array]:
    """Return the sets to climb from."""
    current, model = search.current, search.model(search.current)
    strong = search.terms.closure(current & (model.wald > prices / 2))
    starts = [strong]
    # Among correlated columns, a climb from below may end elsewhere than one from above.
    inflation = model.inverse.diagonal() * search.information.diagonal()[model.columns]
    if inflation.max(initial=0.0) > _CORRELATED:
        starts.append(np.zeros_like(current))
    if search.scale_df is not None and not current.all():
        room = search.limit - len(search.state.active)
        starts.append(search.extend(strong, prices, min(room, _AHEAD)))
    return starts
