"""Let dropped terms back in, once the penalized loop has settled."""

from functools import partial

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import State
from ..updaters._six import Updaters
from .pricing import PricedSearch
from .proposal import approach, propose
from .screen import candidates


def readmit(state: State, updaters: Updaters, tried: set[bytes]) -> Array | None:
    """Return coefficients with some dropped terms let in, or None if none deserves it.

    A set in `tried` is not offered again, so a term that cannot hold its place ends no cycle.
    """
    if (state.sizes > 0).all():
        return None
    updaters, state = updaters.for_search(state)
    coefficients = propose(state, candidates(state, jointly=True), partial(_climb, state, updaters))
    trial = updaters.update("shrinkage", state.replace(coefficients=coefficients))
    entering = (trial.sizes > 0) & (state.sizes == 0)
    # Where E[λ] does not fall with the size, zero does not absorb and the β step has decided.
    absorbed = trial.shrinkage.mean < state.shrinkage.mean
    key = (trial.sizes > 0).tobytes()
    if key in tried or not (entering & absorbed).any():
        return None
    tried.add(key)
    return approach(state, coefficients, updaters)


def _climb(state: State, updaters: Updaters, quadratic: Quadratic, discount: float) -> Array:
    """Climb from the present set, at the present threshold."""
    search = PricedSearch(state, updaters, quadratic, discount)
    prices = search.prices(state.coefficients, state.shape)
    return search.embed(search.climb(search.current, prices, search.limit)[0].coefficients)
