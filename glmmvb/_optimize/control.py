"""When the loop stops, and what it leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..updaters import State
from ..updaters._factors import total_variance
from ..updaters._updaters import Updaters

Record = dict[str, Any]
HISTORY = "iteration", "objective", "change", "n_terms", "r", "variance", "nodes", "reentry"


@dataclass(frozen=True)
class Control:
    """The loop has settled when `distance` between two states is at most `tol`."""

    maxiter: int
    tol: float
    distance: Callable[[State, State], float]
    # Called once the loop has converged. It may return a state with other terms to go on from.
    review: Callable[[State, Updaters], State | None] | None = None
    rough: bool = False  # the grid is checked only if a step is held back
    # Whether the last step, between these states, may be left without a new q(b).
    can_wait: Callable[[State, State], bool] = lambda old, new: False
    # The longest last step from a state that is taken without a new q(b).
    last_step: Callable[[State], float] = lambda state: 0.0
    observe: Callable[[Record, State], bool] = lambda record, state: False


class Run(NamedTuple):
    """The last state, a record of each iteration, and why the loop ended."""

    state: State
    history: list[Record]
    status: str


def record(iteration: int, state: State, change: float, reentry: bool) -> Record:
    """Return one row of the history."""
    kept, variance = int(np.count_nonzero(state.sizes)), total_variance(state.precision)
    values = iteration, state.objective, change, kept, state.shape.mean, variance
    return dict(zip(HISTORY, (*values, state.effects.nodes, reentry)))
