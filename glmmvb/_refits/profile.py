"""Profile-likelihood intervals for the variances.

A Wald interval fails for a variance, whose likelihood is skewed and often ends at zero. Here each
end is where the likelihood, maximized over all other parameters, has fallen by half a chi-squared.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._design.design import Design
from .._fit.fitting import fit_tables
from .._fit.options import Options
from .._fit.restrictions import restricted_factors
from .._numerics import backtrack, bounded_step, definite
from .._progress import counted
from .._util import Array
from ..updaters._factors import SYMBOLS, Precision, point_mass
from ..updaters._newton import RADIUS
from ..updaters._state import State
from ..updaters._updaters import Updaters, passes_on, user_defined

_STEPS, _TRIES = 50, 40  # of one maximization, and to bracket one end
_SHORTEST = 2.0**-7  # of a step
_SETTLED = 1e-4  # a gain in log-likelihood
_CLOSE = 2e-3  # of the signed root of the deviance, which is in standard errors
_NUDGE, _GROWTH = 0.02, 3.0  # by which a bracket is widened: beyond the guess, and at the most
_FARTHEST = 30.0  # scales from the estimate; a likelihood that has not fallen by then never does
_ZERO = 1e-4  # of its scale: a deviation that stands for zero, but still has a direction


class _Target(NamedTuple):
    """The parameter that is profiled: a deviation, which is the norm of `matrix @ nuisance`, or
    else that one number.
    """

    matrix: Array
    is_length: bool
    reported: Callable[[float], float]  # what the user knows of that value

    def value(self, nuisance: Array) -> float:
        image = self.matrix @ nuisance
        return float(np.linalg.norm(image) if self.is_length else image[0])

    def direction(self, nuisance: Array) -> Array:
        image = self.matrix @ nuisance
        if self.is_length and image.any():
            return image / np.linalg.norm(image)
        return np.eye(len(image))[0]

    def placed(self, nuisance: Array, value: float) -> Array:
        """Return the nearest parameters at which the target has this value."""
        change = value * self.direction(nuisance) - self.matrix @ nuisance
        return nuisance + np.linalg.lstsq(self.matrix, change, rcond=None)[0]


@np.errstate(all="ignore")
def profile_intervals(
    design: Design, options: Options, support: Array, z: float
) -> list[tuple[float, float]]:
    """Return the ends for each variance, then any rho and dispersion. One not found is NaN."""
    (fitted,) = fit_tables([design], options, support)
    restricted = restricted_factors(fitted)
    if restricted:
        raise _refusal(restricted[0])
    method = fitted.method
    last = fitted.run.state
    effects = method.updaters.effects if last.integral.maximal else method.updaters.reference
    if method.finish and fitted.before_reml:
        effects = method.finish
    updaters = replace(method.updaters, effects=effects)
    # An updater that has passed the default's step on so far may still have a bound further out.
    passing = last.joint.intersection(user_defined(options.updaters, "precision", "dispersion"))
    profile = _Profile(updaters, fitted.marginal, sorted(passing))
    intervals = []
    for target in counted("Profiling", list(_targets(fitted.marginal))):
        low, high = (target.reported(profile.end(target, side * z)) for side in (-1, 1))
        intervals.append((low, high))
    return intervals


def _refusal(factor: str) -> ValueError:
    return ValueError(
        "variance_intervals() profiles the likelihood without restriction, but the updater of "
        f"{SYMBOLS[factor]} restricts the estimates. Use bootstrap()."
    )


def _targets(state: State) -> Iterator[_Target]:
    problem = state.problem
    every = np.eye(len(state.nuisance))
    for covariance, roots in zip(problem.structure.covariances, problem.unpack_roots(every)):
        for row in np.einsum("ij,jkl->ikl", covariance.transform, roots):
            yield _Target(row[row.any(axis=1)], True, np.square)
    serial = problem.structure.serial
    if serial and serial.count == 1:

        def rho(value: float) -> float:
            return serial.named(np.clip([value], -_FARTHEST, _FARTHEST), 1.0)["rho"]

        yield _Target(every[[problem.root_count]], False, rho)
    if state.density.has_dispersion:
        yield _Target(every[[problem.precision_count]], False, np.exp)


class _Profile:
    """The likelihood about its maximum. The `checked` factors' updaters must admit an interval."""

    def __init__(self, updaters: Updaters, state: State, checked: list[str]) -> None:
        self.updaters = updaters
        self.checked = checked
        self.top = self._maximize(self._at(state, state.coefficients, state.nuisance), None)

    def end(self, target: _Target, z: float) -> float:
        """Return the value at which the signed root of the deviance is z."""
        top = self.top
        side = np.sign(z)
        estimate = target.value(top.nuisance)
        scale = float(np.linalg.norm(target.matrix * top.integral.scales))
        limit = estimate + side * _FARTHEST * scale
        if target.is_length and side < 0:
            limit = _ZERO * scale
            if estimate <= limit:
                return 0.0
        reach = abs(limit - estimate)
        inside = [top]

        @cache
        def excess(distance: float) -> float:
            """The signed root at this distance from the estimate, less z; 0 if that is close."""
            if not distance:
                return -abs(z)
            start = inside[-1]
            placed = target.placed(start.nuisance, estimate + side * distance)
            trial = self._maximize(self._at(start, start.coefficients, placed), target)
            root = np.sqrt(2 * np.maximum(_height(top) - _height(trial), 0))
            if not np.isfinite(root):
                raise FloatingPointError
            for factor in self.checked:
                if root < abs(z) + _CLOSE and not passes_on(trial, self.updaters, factor):
                    raise _refusal(factor)
            if root < abs(z):
                inside[-1] = trial
            return float(root - abs(z)) * (abs(root - abs(z)) >= _CLOSE)

        near = 0.0
        far = min(abs(z) * self._error(target), scale, reach)
        with suppress(FloatingPointError):
            # The signed root is nearly linear, which tells how far to widen the bracket.
            for _ in range(_TRIES):
                if excess(far) >= 0:
                    return estimate + side * optimize.brentq(excess, near, far, rtol=_CLOSE)
                if far == reach:
                    return 0.0 if target.is_length and side < 0 else side * np.inf
                growth = abs(z) / max(excess(far) + abs(z), 1e-300) * (1 + _NUDGE)
                near = far
                far = min(far * min(growth, _GROWTH), reach)
        return np.nan

    def _error(self, target: _Target) -> float:
        """Return Wald's standard error, which makes the first guess."""
        top = self.top
        information = top.integral.smoothed(top.active).information
        k = len(top.active)
        slope = np.append(np.zeros(k), target.direction(top.nuisance) @ target.matrix)
        return float(np.sqrt(slope @ np.linalg.solve(definite(information), slope)))

    def _at(self, state: State, coefficients: Array, nuisance: Array) -> State:
        point = state.problem.moved(state.point, nuisance)
        moved = state.replace(
            coefficients=coefficients,
            precision=Precision(point.roots, serial=point.serial),
            dispersion=point_mass(point.density),
        )
        return self.updaters.update("effects", moved)

    def _maximize(self, state: State, target: _Target | None) -> State:
        """Maximize the likelihood with the target held at its value."""
        state = self.updaters.refit(state)
        for _ in range(_STEPS):
            if not np.isfinite(state.integral.bound):
                break
            change, move, gain = _newton_step(state, target)
            if gain < _SETTLED:
                break

            def trial_at(length: float) -> State:
                nuisance = state.nuisance + length * move
                if target is not None:
                    nuisance = target.placed(nuisance, target.value(state.nuisance))
                return self._at(state, state.coefficients + length * change, nuisance)

            before = _height(state)
            accepted = backtrack(trial_at, lambda trial, _: _height(trial) > before, _SHORTEST)
            if accepted is None:
                break
            state = accepted[0]
        return state


def _height(state: State) -> float:
    """Return the log-likelihood, with the prior of any curves at their estimated smoothness."""
    return state.integral.bound - state.problem.penalty(state.point)


def _newton_step(state: State, target: _Target | None) -> tuple[Array, Array, float]:
    """Return the change of the coefficients, that of the rest, and the gain that it promises."""
    quadratic = state.integral.smoothed(state.active)
    k = len(state.active)
    gradient = quadratic.gradient
    information = quadratic.information
    scales = state.integral.scales
    solved = np.linalg.solve(
        definite(information[:k, :k]), np.c_[gradient[:k], information[:k, k:]]
    )
    at_fixed_variances = solved[:, 0]
    response = solved[:, 1:]
    reduced_gradient = gradient[k:] - gradient[:k] @ response
    curvature = information[k:, k:] - information[k:, :k] @ response
    free = np.diag(scales)
    if target is not None:
        slope = target.direction(state.nuisance) @ target.matrix
        free = scales[:, None] * np.linalg.svd((slope * scales)[None])[2][1:].T
        if target.is_length:  # the constraint is a sphere, and bends the path
            bend = target.matrix.T @ target.matrix - np.outer(slope, slope)
            back = np.linalg.lstsq(target.matrix, target.direction(state.nuisance), rcond=None)[0]
            curvature = curvature + reduced_gradient @ back * bend / target.value(state.nuisance)
    move = free @ bounded_step(free.T @ curvature @ free, reduced_gradient @ free, RADIUS)
    change = np.zeros(len(state.coefficients))
    change[state.active] = at_fixed_variances - response @ move
    return (
        change,
        move,
        gradient[:k] @ at_fixed_variances / 2 + move @ (reduced_gradient - curvature @ move / 2),
    )
