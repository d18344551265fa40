"""Let dropped terms back in, once the penalized loop has settled."""

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import State
from ..updaters._updaters import Updaters
from .quadratic.penalties import PenalizedSearch
from .quadratic.proposal import backtrack_proposal, propose
from .quadratic.screening import candidates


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
