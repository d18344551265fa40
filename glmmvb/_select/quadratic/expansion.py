"""Choose the columns over which the likelihood is expanded for the terms' tests."""

from collections.abc import Callable

import numpy as np

from ..._design.terms import with_best
from ..._integrate.integral import Quadratic
from ..._util import Array
from ..._vcov.clustering import clusters_of
from ..._vcov.efficient_scores import efficient_scores
from ...updaters import State
from .screening import candidates, marginal_statistics
from .shortlist import rough_expansion, shortlist

# From this many clusters, a term's own design effect is within 10%, and needs no help.
_MANY_CLUSTERS = 200
_ENOUGH_OTHERS = 30  # dropped terms that give it that help in a tall design


def expansion_for_tests(
    state: State, search: Callable[[Quadratic, float], Array], jointly: bool = True
) -> Quadratic:
    """Return the expansion over the kept terms, those that may enter, and enough others."""
    problem, terms = state.problem, state.problem.terms
    if len(state.active) == problem.columns.width:
        return state.integral.quadratic(state.active)
    columns = terms.columns(candidates(state, jointly))
    near = shortlist(state, columns, search)
    if len(near) < len(columns) and clusters_of(problem).fewest < _MANY_CLUSTERS:
        none, room = (
            np.zeros(terms.count, dtype=bool),
            np.count_nonzero(state.sizes) + _ENOUGH_OTHERS,
        )
        best = with_best(none, rough_statistics(state, jointly), terms.df, int(room))
        near = np.union1d(near, terms.columns(terms.closure(best)))
    return state.integral.quadratic(near)


def rough_statistics(state: State, jointly: bool = True) -> Array:
    """Return a chi-squared for each penalized term, from what the screens have computed."""
    terms = state.problem.terms
    statistics, columns = np.zeros(terms.count), terms.columns(candidates(state, jointly))
    if len(columns) < state.problem.columns.width:
        statistics = terms.total(marginal_statistics(state))
    if (rough := rough_expansion(state, columns)) is not None:
        efficient, present = efficient_scores(state, rough)
        penalized = present < terms.count
        statistics[present[penalized]] = efficient.statistic[penalized]
    return statistics
