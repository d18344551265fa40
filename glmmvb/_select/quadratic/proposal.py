"""From a search on a quadratic model to coefficients that the loop can go on from."""

from collections.abc import Callable

import numpy as np

from ..._integrate.integral import Quadratic
from ..._util import Array
from ...families._base import traits
from ...updaters import State
from ...updaters._updaters import Updaters
from .shortlist import shortlist

# Moves of a row's predictor, in its units.
_TRUSTED = 3  # over which the quadratic model is taken at its word
_FARTHEST = 20  # that is tried first
_HALVINGS = 8  # from there down to a small part of one unit


def propose(state: State, terms: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Return what `search`, given an expansion and a discount on the prices, finds in `terms`."""
    columns = shortlist(state, state.problem.terms.columns(terms), search)
    return search(state.integral.quadratic(columns), 1.0)


def approach(state: State, proposal: Array, updaters: Updaters) -> Array:
    """Return the proposal, or a point short of it where the quadratic model has overshot."""
    problem, base, columns = state.problem, state.coefficients, np.flatnonzero(proposal)
    if traits(problem.family).quadratic or base[columns].all():
        return proposal
    reach = np.abs(problem.columns.subset(columns).dot((proposal - base)[columns])).max()
    if reach < _TRUSTED * problem.unit:
        return proposal

    def bound_at(length: float) -> float:
        trial = state.replace(coefficients=base + length * (proposal - base))
        return updaters.update("effects", trial).effects.bound

    first = min(1, _FARTHEST * problem.unit / reach)
    best, bound = 0.0, -np.inf
    for length in first * 0.5 ** np.arange(_HALVINGS):
        if (trial_bound := bound_at(length)) < bound:
            break
        best, bound = length, np.fmax(trial_bound, -np.inf)
    # Under heavy tails an effect can be far larger, with no curvature to lead the loop there.
    while first <= best < 1 and (trial_bound := bound_at(min(2 * best, 1))) > bound:
        best, bound = min(2 * best, 1), trial_bound
    return base + best * (proposal - base)
