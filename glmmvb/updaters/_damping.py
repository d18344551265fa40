"""A trust region for the coefficients of the further predictors (Levenberg and Marquardt).

The likelihood of a log variance or a log odds levels off on one side, where Newton's step is far
too long. Shortening the whole step would stall the other coefficients, so the information of the
further ones gets a ridge. That changes no fixed point.
"""

import numpy as np

from .._integrate.integral import Quadratic
from .._numerics.linear_algebra import definite
from .._util import Array
from ._problem import Problem

_REACH = 2.0  # of any row's further predictor in one step: a factor of 7 in a variance
# Of its distance from the null fit, by which it may move further. Under separation the rows at the
# ends run off, and would else hold the others back for a thousand steps.
_GROWTH = 0.5
_RIDGES = np.append(0.0, np.geomspace(1e-10, 1e6, 28))  # for each observation


def within_reach(problem: Problem, quadratic: Quadratic, predictors: Array | None) -> Quadratic:
    """Return the expansion with the least ridge that keeps its step within the region.

    `predictors` are the further ones at its origin.
    """
    if predictors is None:
        return quadratic
    reach = _REACH + _GROWTH * np.abs(predictors - problem.null_density.levels()[:, None]).ravel()
    k, subset = len(quadratic.columns), problem.columns.subset(quadratic.columns)
    further = np.flatnonzero(problem.columns.part[quadratic.columns])
    for ridge in _RIDGES * problem.nobs / problem.unit**2:
        information = quadratic.information.copy()
        information[further, further] += ridge
        step = np.linalg.solve(definite(information[:k, :k]), quadratic.gradient[:k])
        if (np.abs(subset.dot(step)[len(problem.y) :]) <= reach).all():
            break
    return quadratic._replace(information=information)
