"""Update q(b) after a Newton step, and halve that step until the objective does not fall.

Only the factors that took the Newton step are held back. What any other updater returns stands,
since it may obey a constraint that the objective does not know.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._integrate.em import em_integral_at
from .._integrate.likelihood import Point
from .._numerics.line_search import backtrack
from .._util import ROUNDING, Array
from ..updaters import Precision, State
from ..updaters._factors import point_mass
from ..updaters._newton import predicted_gain
from ..updaters._updaters import Updaters
from .control import Control

NOISE = 0.01  # standard errors; a shorter step that fails is lost in the objective's own error
_SHORTEST = 2.0**-11  # of the step
_NEGLIGIBLE = 1e-4  # standard errors; a step that is not worth a pass over the data
# Falls of the objective that are put down to its own error, and not to the step.
_FALL = 1e-4  # the error that the grid is chosen for
_ROUGH_FALL = 0.5  # on a grid that has not been checked yet; one standard error is worth this
_GRID_SHARE = 0.2  # of the grid's error that would fail the fit: the most that counts
_FULL_STEP = 0.1  # standard errors; a shorter step changes the grid's error in proportion


def update_effects(
    old: State, new: State, updaters: Updaters, change: float, control: Control
) -> tuple[State, float]:
    """Return the state with a new q(b), and the share of the step that it has taken."""
    refit = partial(updaters.update, "effects")
    if not new.joint:
        return refit(new), 1.0
    drops_a_term = not new.sizes[old.sizes > 0].all()
    if change < min(_NEGLIGIBLE, control.tol / 10) and not drops_a_term:
        return old.replace(joint=new.joint), 1.0
    if change <= control.tol and control.can_wait(old, new):
        return old.replace(precision=new.precision, joint=new.joint), 1.0
    is_last = change <= min(control.tol, control.last_step(old)) and not drops_a_term
    if is_last and (gain := predicted_gain(old, new)) is not None:
        return new.replace(effects=replace(old.effects, bound=old.integral.bound + gain)), 1.0
    fall = _tolerated_fall(old, change, control)
    if old.integral.profiled:
        return _shorten(old, new, refit, change, fall)
    # The step was planned at a fixed q(b), and so it is judged there.
    state, length = _shorten(_same_effects(old), new, _same_effects, change, fall)
    return refit(state), length


def _tolerated_fall(old: State, change: float, control: Control) -> float:
    """Return the fall of the objective that quadrature and rounding error can explain."""
    grid_error = min(old.effects.error, _GRID_SHARE * old.problem.max_grid_error)
    fall = _ROUGH_FALL if control.rough else _FALL + grid_error
    rounding = ROUNDING * (abs(old.objective) + abs(old.problem.log_constant))
    return fall * min(1.0, change / _FULL_STEP) + rounding


def _shorten(
    old: State, new: State, evaluate: Callable[[State], State], change: float, fall: float
) -> tuple[State, float]:
    state, floor = evaluate(new), old.objective
    if state.objective >= floor - fall:
        return state, 1.0
    # The fall may come from a factor that does not take Newton steps, or from the grid's move.
    still = evaluate(_between(old, new, 0.0))
    floor = min(floor, still.objective)
    found = backtrack(
        lambda length: state if length == 1 else evaluate(_between(old, new, length)),
        lambda trial, length: trial.objective >= floor - fall * length,
        min(max(_SHORTEST, NOISE / 20 / max(change, 1e-300)), 1.0),
    )
    return found or (still, 0.0)


def _between(old: State, new: State, length: float) -> State:
    """Go part of the way in the factors that took the Newton step."""
    point = old.problem.moved(old.point, old.nuisance * (1 - length) + new.nuisance * length)
    return _placed(new, old.coefficients * (1 - length) + new.coefficients * length, point)


def before_last_step(state: State) -> State:
    """Return the state at which q(b) was fitted, if the last step was taken without a new q(b)."""
    integral = state.integral
    if state.effects.bound == integral.bound or not integral.profiled:
        return state
    state = _placed(state, integral.point.coefficients, integral.point)
    return state.replace(effects=replace(state.effects, bound=integral.bound))


def _placed(state: State, coefficients: Array, point: Point) -> State:
    factors = {
        "coefficients": coefficients,
        "precision": Precision(point.roots, serial=point.serial),
        "dispersion": point_mass(point.density),
    }
    return state.replace(**{name: factors[name] for name in state.joint})


def _same_effects(state: State) -> State:
    integral = em_integral_at(state.integral, state.point)
    return state.replace(effects=replace(state.effects, bound=integral.bound, integral=integral))
