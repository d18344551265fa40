"""A trust region for the coefficients of the further predictors (Levenberg and Marquardt).

The likelihood of a log variance or a log odds levels off on one side, where Newton's step is far
too long. Shortening the whole step would stall the other coefficients, so the information of the
further ones gets a ridge. That changes no fixed point.
"""

import numpy as np

from .._integrate.integral import Quadratic
from .._numerics.linear_algebra import definite
from ._problem import Problem

_REACH = 2.0  # of any row's further predictor in one step: a factor of 7 in a variance
_RIDGES = np.append(0.0, np.geomspace(1e-10, 1e6, 28))  # for each observation


def within_reach(problem: Problem, quadratic: Quadratic) -> Quadratic:
    """Return the expansion with the least ridge that keeps its step within the region."""
    if not problem.columns.parts:
        return quadratic
    k, subset = len(quadratic.columns), problem.columns.subset(quadratic.columns)
    further = np.flatnonzero(problem.columns.part[quadratic.columns])
    for ridge in _RIDGES * problem.nobs / problem.unit**2:
        information = quadratic.information.copy()
        information[further, further] += ridge
        step = np.linalg.solve(definite(information[:k, :k]), quadratic.gradient[:k])
        if np.abs(subset.dot(step)[len(problem.y) :]).max() <= _REACH:
            break
    return quadratic._replace(information=information)
