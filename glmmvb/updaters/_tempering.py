"""A term whose data are worth less than the model says gets a larger E[λ].

To divide a term's log-likelihood by its design effect is to multiply its E[λ] by it. The factor
is kept as an addition to the shape r + d of q(λ), so that the update of r stays exact.
"""

from dataclasses import replace

import numpy as np

from .._util import Array
from ._state import State

_LEAST = 0.01  # of E[λ], should r fall far after a term was given a discount


def factors(state: State) -> Array:
    """Return what the state's E[λ] is of that which its updater gave."""
    surcharge = 0.0 if state.surcharge is None else state.surcharge
    return np.maximum(1 + surcharge / (state.shape.mean + state.term_df), _LEAST)


def untempered(state: State) -> State:
    """Return the state with q(λ) as its updater gave it."""
    if state.surcharge is None:
        return state
    shrinkage = replace(state.shrinkage, mean=state.shrinkage.mean / factors(state))
    return state.replace(shrinkage=shrinkage, surcharge=None)


def with_surcharge(state: State, surcharge: Array | None) -> State:
    """Temper the q(λ) of a state that has no surcharge."""
    if surcharge is None:
        return state
    state = state.replace(surcharge=surcharge)
    mean = state.shrinkage.mean * factors(state)
    return state.replace(shrinkage=replace(state.shrinkage, mean=mean))


def tempered(state: State, by: Array) -> State:
    """Return the state with each E[λ] at this multiple of what its updater gave."""
    surcharge = (by - 1) * (state.shape.mean + state.term_df)
    return with_surcharge(untempered(state), surcharge if surcharge.any() else None)
