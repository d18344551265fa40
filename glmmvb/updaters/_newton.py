"""One Newton step on the marginal likelihood, shared by the default updaters.

The joint system is solved by block elimination: first the nuisance parameters with β profiled out,
then β given their move.

Each of the three assumes that the others in `State.joint` take their parts of the step too. A
user's updater may or may not do so, and `factors_in_step` tells from what it has returned.
"""

from typing import NamedTuple

import numpy as np

from .._integrate.integral import Quadratic
from .._integrate.likelihood import MAX_LOG_CHANGE, Problem
from .._numerics import backtrack, bounded_step, definite
from .._util import Array
from ..families._density import Density
from . import _lasso as lasso
from ._factors import Precision
from ._state import MOVING, State

# --------------------------------------------------------------------------------------------------
# A trust region for the coefficients of the further predictors (Levenberg and Marquardt).
#
# The likelihood of a log variance or a log odds levels off on one side, where Newton's step is far
# too long. Shortening the whole step would stall the other coefficients, so the information of the
# further ones gets a ridge. That changes no fixed point.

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
    k = len(quadratic.columns)
    subset = problem.columns.subset(quadratic.columns)
    further = np.flatnonzero(problem.columns.part[quadratic.columns])
    for ridge in _RIDGES * problem.nobs / problem.unit**2:
        information = quadratic.information.copy()
        information[further, further] += ridge
        step = np.linalg.solve(definite(information[:k, :k]), quadratic.gradient[:k])
        if (np.abs(subset.dot(step)[len(problem.y) :]) <= reach).all():
            break
    return quadratic._replace(information=information)


# --------------------------------------------------------------------------------------------------
# One Newton step on the marginal likelihood, shared by the default updaters of Q, β and φ.

RADIUS = 0.7  # of the trust region, in `Integral.scales`; so a deviation stays off zero
_ENTRANTS = 100  # dropped terms that may join the working set at once
# A well-determined σ has the log-likelihood -m log σ - S/2σ², on which plain Newton creeps up
# and leaps down. Near the optimum, taking this multiple of gradient / σ off the information
# makes the step right to the second order. At the optimum it vanishes.
_CUBIC = 2.5
_MOST_CUBIC = 0.7  # of the information, which must stay positive far from the optimum
# Shares of a penalized coefficient, by which it answers the move of the nuisance parameters.
_SMALL_SHIFT = 0.2  # below this the answer cannot take it near zero, and makes a good start
_LINEAR_SHIFT = 0.02  # below this the penalty is as good as quadratic, and the answer is final
_SHORTEST_MOVE = 2.0**-4  # of their step; a term that even this loses is on its way out
_SAME = 1e-9  # the relative difference that a change of units and back can leave
# After a Newton step little is left to go. Other updaters may take this many more like it.
_SLOW = 100


class Step(NamedTuple):
    """The expansion, and where the step ends. A factor that takes no part stays where it was."""

    quadratic: Quadratic
    precision: Precision
    density: Density
    coefficients: Array


def step(state: State, factor: str) -> Step:
    """Return the step, from where q(b) was fitted, of this factor and those in `State.joint`."""
    moving = state.joint | {factor}
    return state.integral.cache.get(_key(state, factor), lambda: _plan(state, moving))


def planned_step(state: State, factor: str) -> Step | None:
    """Return the step from this state, if an updater has asked for it."""
    return state.integral.cache.find(_key(state, factor))


def hold_step(state: State, factor: str) -> None:
    """Make the step from this state end where it starts."""
    precision = Precision(state.precision.roots, serial=state.precision.serial)
    still = Step(_working_quadratic(state), precision, state.density, state.coefficients)
    state.integral.cache.set(_key(state, factor), still)


def _key(state: State, factor: str) -> tuple[object, ...]:
    return state.joint | {factor}, state.shrinkage, state.ridge


def factors_in_step(old: State, new: State) -> frozenset[str]:
    """Return the factors that stand in `new` where the step from `old` takes them."""

    def follows(factor: str) -> bool:
        planned = planned_step(old, factor)
        if planned is None:
            return False
        if factor == "precision":
            return all(map(_same, planned.precision.roots, new.precision.roots))
        if factor == "coefficients":
            return _same(planned.coefficients, new.coefficients)
        return _same(planned.density.free, new.density.free)

    return frozenset(filter(follows, MOVING))


def _same(first: Array, second: Array) -> bool:
    # Where both are not finite the factor has followed, and the step as a whole is refused.
    return not np.abs(first - second).max(initial=0.0) > _SAME * np.abs(first).max(initial=0.0)


def distance(old: State, new: State) -> float:
    """Return the length of the step in standard errors, sqrt(d' I d), for the stopping rule.

    A step that is not Newton's converges only linearly, so its length is multiplied by `_SLOW`.
    """
    problem = old.problem
    integral = old.integral
    change = new.coefficients - old.coefficients
    nuisance = new.nuisance - old.nuisance
    stepping = new.joint if problem.has_parameters else new.joint - {"dispersion"}
    if stepping and integral.profiled:
        quadratic = step(old, min(stepping)).quadratic
        move = np.concatenate([change[quadratic.columns], nuisance])
        change[quadratic.columns] = 0
        squared = abs(move @ quadratic.information @ move)
    else:
        squared = problem.nobs * np.sum((nuisance / integral.scales) ** 2)
    moved = float(np.sqrt(squared + change @ change / problem.typical_error**2))
    is_newton = integral.profiled and len(stepping) == 2 + problem.has_parameters
    return moved if is_newton else _SLOW * moved


def predicted_gain(old: State, new: State) -> float | None:
    """Return what the log-likelihood gains by the quadratic model, if all took the Newton step."""
    if not (old.integral.profiled and {"coefficients", "precision"} <= new.joint):
        return None
    quadratic = step(old, "coefficients").quadratic
    move = np.concatenate([new.coefficients[quadratic.columns], new.nuisance]) - quadratic.origin
    return float(move @ (quadratic.gradient - quadratic.information @ move / 2))


def _plan(state: State, moving: frozenset[str]) -> Step:
    problem = state.problem
    point = state.integral.point
    quadratic = _working_quadratic(state)
    k = len(quadratic.columns)
    gradient = quadratic.gradient[k:]
    information = quadratic.information[k:, k:]
    coefficients = point.coefficients
    if "coefficients" not in moving:
        move = _nuisance_move(state, gradient, information, moving)
    else:
        # Profile β out: where it goes if the rest stays, and how it answers a move of the rest.
        origin = quadratic.origin[:k]
        cross = quadratic.information[:k, k:]
        beta, kept, curvature = _best_coefficients(state, quadratic, origin, 0 * gradient)
        response = np.linalg.solve(curvature, cross[kept])
        gradient = gradient - (beta - origin) @ cross
        move = _nuisance_move(state, gradient, information - cross[kept].T @ response, moving)
        shift = response @ move
        penalized = state.shrinkage.mean > 0
        curved = np.append(penalized, False)[state.column_terms[quadratic.columns[kept]]]
        share = np.abs(shift[curved] / beta[kept][curved]).max(initial=0.0)
        if share < _SMALL_SHIFT:
            beta[kept] -= shift
        if not share < _LINEAR_SHIFT:
            beta, move = _following(state, quadratic, beta, move)
        coefficients = np.zeros_like(coefficients)
        coefficients[quadratic.columns] = beta
    end = problem.moved(point, point.nuisance + move)
    return Step(quadratic, Precision(end.roots, serial=end.serial), end.density, coefficients)


def _following(
    state: State, quadratic: Quadratic, start: Array, move: Array
) -> tuple[Array, Array]:
    """Return the best coefficients after a move of the nuisance parameters, and that move.

    The move was planned with the terms of `start`. If it loses one it is shortened, since the way
    to that other maximum need not lead uphill.
    """
    accepted = backtrack(
        lambda length: _best_coefficients(state, quadratic, start, length * move).coefficients,
        lambda beta, length: length <= _SHORTEST_MOVE or beta[start != 0].all(),
        _SHORTEST_MOVE,
    )
    assert accepted is not None
    return accepted[0], accepted[1] * move


def _working_quadratic(state: State) -> Quadratic:
    """Expand over the working set: the kept terms, and the dropped ones that violate the lasso's
    KKT condition.
    """
    problem = state.problem
    score = state.integral.stacked_score
    terms = state.problem.terms
    chosen = (state.sizes > 0) | (state.shrinkage.mean == 0)
    # No column's score can exceed this bound, which mostly spares the pass over all of them.
    largest = np.sqrt(problem.nobs * terms.df.max(initial=1) * (score @ score))
    if (state.shrinkage.mean[~chosen] <= largest * problem.columns.spread).any():
        score_norm = np.sqrt(terms.total(problem.columns.project_stacked(score) ** 2))
        excess = np.where(chosen, 0, score_norm - state.shrinkage.mean)
        best = np.argsort(-excess)[:_ENTRANTS]
        chosen[best[excess[best] > 0]] = True
    quadratic = state.integral.smoothed(terms.columns(terms.closure(chosen)))
    return within_reach(problem, quadratic, state.integral.point.density.predictors)


def _best_coefficients(
    state: State, quadratic: Quadratic, start: Array, move: Array
) -> lasso.Solution:
    """Maximize the penalized expansion in the coefficients from `start`, after the nuisance
    parameters have made `move`.
    """
    k = len(start)
    (present, terms) = state.problem.terms.within(quadratic.columns)
    change = np.concatenate([start - quadratic.origin[:k], move])
    gradient = quadratic.gradient[:k] - quadratic.information[:k] @ change
    information = quadratic.information[:k, :k]
    if state.ridge:
        ridge = state.ridge * (terms.owner >= 0)
        gradient = gradient - ridge * start
        information = information + np.diag(ridge)
    penalized = state.shrinkage.mean[present] > 0
    penalty = lasso.Penalty.of(state.shrinkage, present[penalized])
    return lasso.maximize(information, gradient, start, terms.cover[penalized], penalty)


def _nuisance_move(
    state: State, gradient: Array, information: Array, moving: frozenset[str]
) -> Array:
    """Return the step in Q and in the family's parameters."""
    problem = state.problem
    point = state.integral.point
    scales = state.integral.scales
    roots = slice(problem.root_count)
    of_family = slice(problem.precision_count, None)
    free = np.full(len(gradient), "precision" in moving)
    # A parameter that has run to the end of its reach may only come back.
    travel = point.density.free - problem.null_density.free
    free[of_family] = ("dispersion" in moving) & (
        travel * np.sign(gradient[of_family]) < MAX_LOG_CHANGE
    )

    move, correction = np.zeros((2, len(gradient)))
    if state.integral.observed:
        correction[roots] = (_CUBIC * gradient * point.nuisance / scales**2)[
            roots
        ] * problem.is_deviation
    correction = np.minimum(correction, _MOST_CUBIC * np.abs(information.diagonal()))
    information = information - np.diag(correction)

    def solve(gradient: Array) -> None:
        if free.any():
            scaled = (information * scales * scales[:, None])[free][:, free]
            move[free] = scales[free] * bounded_step(scaled, (gradient * scales)[free], RADIUS)

    solve(gradient)
    # A parameter stops at its limit, and the others then make the best of that.
    room = np.full(len(move), -np.inf)
    room[of_family] = np.minimum(problem.lower_limits(len(state.active)) - point.density.free, 0.0)
    stopped = move < room
    if stopped.any():
        move[stopped] = room[stopped]
        free[stopped] = False
        solve(gradient - information[:, stopped] @ room[stopped])
    return move
