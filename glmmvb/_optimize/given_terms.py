"""The unpenalized fit of a given set of terms."""

import numpy as np

from .._util import Array
from ..updaters import Shrinkage, State
from ..updaters._updaters import Held, Updaters
from .control import Control, Run
from .loop import run


def unpenalized_only(chosen: Array) -> Shrinkage:
    """Return the q(λ) that leaves these terms unpenalized, and holds the others at zero."""
    return Shrinkage(np.where(chosen, 0.0, np.inf))


def with_fixed_penalty(updaters: Updaters) -> Updaters:
    """Return the updaters with q(λ) and q(r) held where the state has them."""
    return updaters._replace(shrinkage=Held("shrinkage"), shape=Held("shape"))


def start_on(state: State, terms: Array, updaters: Updaters) -> State:
    """Return the state in which a mask of terms is unpenalized and all else is 0, with its q(b)."""
    return updaters.update(
        "effects", state.replace(shrinkage=unpenalized_only(terms), penalty_factor=None)
    )


def fit_given_terms(start: State, updaters: Updaters, control: Control) -> Run:
    """Maximize the likelihood over β, Q and φ at the penalty of `start`, as from `start_on`.

    Every trial fit is made here: of the start, the searches, the restarts and the average.
    """
    return run(start, with_fixed_penalty(updaters), control)
