"""One Newton step on the marginal likelihood, shared by the updaters of Q, β and φ.

The joint system is solved by block elimination: first the variance parameters with β
profiled out, then β given their move.
"""

import numpy as np

from .._util import Array
from . import lasso
from .state import Quadratic, State

_RADIUS = 0.7  # of the trust region, in units of `State._variance_scales`
_ENTRANTS = 100  # dropped terms that may join the working set at once


def working_quadratic(state: State) -> Quadratic:
    """Expand over the kept terms and over those whose score exceeds their shrinkage."""
    problem, local, terms = state._problem, state._local, state._problem.terms
    chosen = (state.sizes > 0) | (state.shrinkage.mean == 0)
    # No column's score can exceed this bound, which mostly spares the pass over all of them.
    largest = np.sqrt(problem.nobs * terms.df.max(initial=1)) * np.linalg.norm(local.score)
    if (state.shrinkage.mean[~chosen] <= largest * problem.columns.spread).any():
        score = np.sqrt(terms.total(problem.columns.project(local.score) ** 2))
        excess = np.where(chosen, 0, score - state.shrinkage.mean)
        best = np.argsort(-excess)[:_ENTRANTS]
        chosen[best[excess[best] > 0]] = True
    return local.quadratic(terms.columns(terms.closure(chosen)))


def _solve_coefficients(state: State, quadratic: Quadratic, move: Array) -> lasso.Solution:
    """Maximize over the coefficients, after the variance parameters have made `move`."""
    k, problem = len(quadratic.columns), state._problem
    present, terms = problem.terms.within(quadratic.columns)
    origin, ridge = quadratic.origin[:k], problem.ridge * (terms.owner >= 0)
    gradient = quadratic.gradient[:k] - quadratic.information[:k, k:] @ move - ridge * origin
    information = quadratic.information[:k, :k] + np.diag(ridge)
    shrinkage = state.shrinkage._take(present)
    penalized = shrinkage.mean > 0
    cover = terms.cover()[penalized]
    return lasso.maximize(information, gradient, origin, cover, shrinkage._take(penalized))


def variance_step(state: State) -> tuple[Quadratic, Array]:
    """Return the expansion, and the move of the variance parameters."""
    cache, key = state._local.cache, ("step", state.shrinkage)
    if key not in cache:
        quadratic = working_quadratic(state)
        cache[key] = quadratic, _variance_step(state, quadratic)
    return cache[key]


def _variance_step(state: State, quadratic: Quadratic) -> Array:
    problem, k = state._problem, len(quadratic.columns)
    move = np.zeros(len(quadratic.origin) - k)
    gradient, information = quadratic.gradient[k:], quadratic.information[k:, k:]
    if "coefficients" in problem.newton:
        solution = _solve_coefficients(state, quadratic, move)
        cross = quadratic.information[:k, k:]
        gradient = gradient - (solution.coefficients - quadratic.origin[:k]) @ cross
        cross = cross[solution.free]
        information = information - cross.T @ lasso.solve(solution.root, cross)
    free = np.full(len(move), "precision" in problem.newton)
    if problem.family.has_dispersion:
        stuck = quadratic.origin[-1] <= np.log(problem.min_dispersion) and gradient[-1] < 0
        free[-1] = "dispersion" in problem.newton and not stuck
    if free.any():
        scales = state._variance_scales(state._local.weights)[free]
        scaled = information[free][:, free] * scales * scales[:, None]
        move[free] = scales * _bounded_step(scaled, gradient[free] * scales)
    return move


def _bounded_step(information: Array, gradient: Array) -> Array:
    """Newton's step, made to go uphill and kept within the trust region."""
    values, vectors = np.linalg.eigh(information)
    slope = gradient @ vectors
    step = slope / np.maximum(np.abs(values), 1e-10)
    # A zero variance is always stationary; where it is a minimum, the step must leave it.
    leave = (values < -0.01) & (np.abs(step) < 0.1)
    step[leave] = np.copysign(0.1, slope[leave])
    return vectors @ np.clip(step, -_RADIUS, _RADIUS)


def new_variances(state: State) -> tuple[tuple[Array, ...], float]:
    """Return the covariance roots and the dispersion after the step."""
    quadratic, move = variance_step(state)
    return state._problem.unpack(quadratic.origin[len(quadratic.columns) :] + move)


def new_coefficients(state: State) -> Array:
    """Return the coefficients after the step."""
    quadratic, move = variance_step(state)
    coefficients = np.zeros_like(state.coefficients)
    coefficients[quadratic.columns] = _solve_coefficients(state, quadratic, move).coefficients
    return coefficients


def distance(old: State, new: State) -> float:
    """How far β, Q and φ moved, in standard errors."""
    if not old._problem.newton:
        return relative_distance(old, new)
    quadratic = variance_step(old)[0]
    change = new.coefficients - old.coefficients
    move = np.concatenate([change[quadratic.columns], new._variances() - old._variances()])
    change[quadratic.columns] = 0
    outside = np.linalg.norm(change) / old._problem.typical_error
    return float(np.sqrt(abs(move @ quadratic.information @ move)) + outside)


def relative_distance(old: State, new: State) -> float:
    """The same without a marginal information matrix, from rough standard errors."""
    problem = old._problem
    move = np.linalg.norm(new.coefficients - old.coefficients) / problem.typical_error
    variances = (new._variances() - old._variances()) / old._variance_scales(problem.weights)
    return float(move + np.linalg.norm(variances) * np.sqrt(problem.nobs))
