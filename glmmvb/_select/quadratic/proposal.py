"""From a search on a quadratic model to coefficients that the loop can go on from."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._integrate.integral import Quadratic
from ..._numerics.line_search import backtrack
from ..._util import Array
from ...updaters import State
from ...updaters._updaters import Updaters
from .shortlist import shortlist

# Moves of a row's predictor, in its units.
_TRUSTED = 3  # over which the quadratic model is taken at its word
_FARTHEST = 20  # that is tried first
_SHORTEST = 2.0**-7  # of that first length, which leaves a small part of one unit


def propose(state: State, terms: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Return the coefficients that `search` finds among `terms`.

    `search` takes an expansion, and a factor on the penalties.
    """
    columns = shortlist(state, state.problem.terms.columns(terms), search)
    return search(state.integral.quadratic(columns), 1.0)


def backtrack_proposal(state: State, proposal: Array, updaters: Updaters) -> Array:
    """Return the proposal, or the best point on the way to it where the expansion has overshot."""
    problem, base, columns = state.problem, state.coefficients, np.flatnonzero(proposal)
    if problem.is_quadratic or base[columns].all():
        return proposal
    step_size = problem.largest_move(
        problem.columns.subset(columns).dot((proposal - base)[columns])
    )
    if step_size < _TRUSTED:
        return proposal

    @cache
    def bound_at(length: float) -> float:
        trial = state.replace(coefficients=base + length * (proposal - base))
        return float(np.fmax(updaters.update("effects", trial).effects.bound, -np.inf))

    first = min(1, _FARTHEST / float(step_size))
    shortest = first * _SHORTEST
    found = backtrack(
        bound_at,
        lambda bound, length: length <= shortest or bound_at(length / 2) < bound,
        shortest,
        first,
    )
    bound, best = found or (-np.inf, 0.0)
    # Under heavy tails an effect can be far larger, with no curvature to lead the loop there.
    while first <= best < 1 and (trial_bound := bound_at(min(2 * best, 1))) > bound:
        best, bound = min(2 * best, 1), trial_bound
    return base + best * (proposal - base)
