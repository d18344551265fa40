"""Find the kept terms whose Wald statistic cannot be believed.

A term that fits its rows almost perfectly leaves them no curvature. Its standard error then grows
faster than its estimate, so the strongest effect looks like none (the Hauck-Donner effect).
"""

import numpy as np

from .._util import Array
from ..updaters import State

# Of the curvature that a term's rows have without any term. With more, Wald's statistic is within
# a small factor of the likelihood ratio, and a fit to compare with is not worth its time.
_SATURATED = 0.2


def saturated(state: State, terms: Array) -> list[int]:
    """Return those of these kept terms that have taken most of the curvature from their rows."""
    problem, found = state.problem, list[int]()
    if not len(terms) or not np.isin(problem.y, state.family.bounds).any():
        return found
    level = problem.offset + problem.null_predictor
    at_first = np.abs(
        problem.weights * problem.null_density.log_density(problem.observed, level)[2]
    )
    for term in terms.tolist():
        part = problem.columns.dot(np.where(state.column_terms == term, state.coefficients, 0))
        moved = (part - np.median(part)) ** 2
        if state.integral.curvature @ moved < _SATURATED * (at_first @ moved):
            found.append(term)
    return found
