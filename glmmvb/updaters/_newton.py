"""One Newton step on the marginal likelihood, shared by the updaters of Q, β and φ.

The joint system is solved by block elimination: first the variance parameters with β
profiled out, then β given their move.
"""

from typing import NamedTuple

import numpy as np

from .._linear import inner
from .._util import Array
from . import _lasso as lasso
from ._state import Quadratic, State

_RADIUS = 0.7  # of the trust region, in units of `State._variance_scales`
_ENTRANTS = 100  # dropped terms that may join the working set at once


def working_quadratic(state: State) -> Quadratic:
    """Expand over the kept terms and over those whose score exceeds their shrinkage."""
    problem, local, terms = state._problem, state._local, state._problem.terms
    chosen = (state.sizes > 0) | (state.shrinkage.mean == 0)
    # No column's score can exceed this bound, which mostly spares the pass over all of them.
    largest = np.sqrt(problem.nobs * terms.df.max(initial=1)) * np.sqrt(
        inner(local.score, local.score)
    )
    if (state.shrinkage.mean[~chosen] <= largest * problem.columns.spread).any():
        score = np.sqrt(terms.total(problem.columns.project(local.score) ** 2))
        excess = np.where(chosen, 0, score - state.shrinkage.mean)
        best = np.argsort(-excess)[:_ENTRANTS]
        chosen[best[excess[best] > 0]] = True
    return local.quadratic(terms.columns(terms.closure(chosen)))


class Plan(NamedTuple):
    """The expansion, the move of the variance parameters, and coefficients to start from."""

    quadratic: Quadratic
    move: Array
    coefficients: Array | None


def _solve_coefficients(state: State, plan: Plan) -> lasso.Solution:
    """Maximize over the coefficients, after the variance parameters have made their move."""
    quadratic, problem, k = plan.quadratic, state._problem, len(plan.quadratic.columns)
    present, terms = problem.terms.within(quadratic.columns)
    start = quadratic.origin[:k] if plan.coefficients is None else plan.coefficients
    change = np.concatenate([start - quadratic.origin[:k], plan.move])
    gradient = quadratic.gradient[:k] - quadratic.information[:k] @ change
    information = quadratic.information[:k, :k]
    if problem.ridge:
        ridge = problem.ridge * (terms.owner >= 0)
        gradient, information = gradient - ridge * start, information + np.diag(ridge)
    penalized = state.shrinkage.mean[present] > 0
    shrinkage = state.shrinkage._take(present[penalized])
    return lasso.maximize(information, gradient, start, terms.cover[penalized], shrinkage)


def planned(state: State) -> Plan:
    """Return the step from the point where q(b) was fitted."""
    cache, key = state._local.cache, (Plan, state.shrinkage)
    if key not in cache:
        cache[key] = _plan(state)
    return cache[key]


def _plan(state: State) -> Plan:
    problem, quadratic = state._problem, working_quadratic(state)
    k = len(quadratic.columns)
    origin, move = quadratic.origin[k:], np.zeros(len(quadratic.origin) - k)
    gradient, information = quadratic.gradient[k:], quadratic.information[k:, k:]
    coefficients = None
    if "coefficients" in problem.newton:
        coefficients, kept, curvature = _solve_coefficients(state, Plan(quadratic, move, None))
        cross = quadratic.information[:k, k:]
        gradient = gradient - (coefficients - quadratic.origin[:k]) @ cross
        response = np.linalg.solve(curvature, cross[kept])
        information = information - cross[kept].T @ response
    free = np.full(len(move), "precision" in problem.newton)
    scales = state._variance_scales(state._local.weights)
    # A well-determined σ has the log-likelihood -m log σ - S/2σ², on which plain Newton creeps
    # up and leaps down. This term, which vanishes at the optimum, makes it nearly exact.
    bend = 2.5 * gradient * origin / scales**2
    bend[: len(problem.structure.is_deviation)] *= problem.structure.is_deviation
    if problem.family.has_dispersion:
        stuck = origin[-1] <= np.log(problem.min_dispersion) and gradient[-1] < 0
        free[-1], bend[-1] = "dispersion" in problem.newton and not stuck, 0
    if free.any():
        bend = np.minimum(bend, 0.7 * np.abs(information.diagonal()))
        scaled = ((information - np.diag(bend)) * scales * scales[:, None])[free][:, free]
        move[free] = scales[free] * _bounded_step(scaled, (gradient * scales)[free])
    if coefficients is not None:
        # How β answers the move, if that is too little to take a coefficient near zero.
        shift = response @ move
        if (np.abs(shift) < 0.2 * np.abs(coefficients[kept])).all():
            coefficients[kept] -= shift
    return Plan(quadratic, move, coefficients)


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
    quadratic, move, _ = planned(state)
    return state._problem.unpack(quadratic.origin[len(quadratic.columns) :] + move)


def new_coefficients(state: State) -> Array:
    """Return the coefficients after the step."""
    plan, coefficients = planned(state), np.zeros_like(state.coefficients)
    coefficients[plan.quadratic.columns] = _solve_coefficients(state, plan).coefficients
    return coefficients


def distance(old: State, new: State) -> float:
    """How far β, Q and φ moved, in standard errors."""
    problem = old._problem
    change, variances = new.coefficients - old.coefficients, new._variances() - old._variances()
    if problem.newton:
        quadratic = planned(old).quadratic
        move = np.concatenate([change[quadratic.columns], variances])
        change[quadratic.columns] = 0
        squared = abs(move @ quadratic.information @ move)
    else:
        squared = problem.nobs * np.sum((variances / old._variance_scales(problem.weights)) ** 2)
    moved = float(np.sqrt(squared + change @ change / problem.typical_error**2))
    # After a Newton step little is left to go. Other updaters may take a hundred more like it.
    return moved * (1 if len(problem.newton) == 2 + problem.family.has_dispersion else 100)
