"""The one loop: update each factor in turn until nothing moves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._integrate.em import em_integral_at
from .._integrate.integral import resolution
from .._integrate.likelihood import Point
from .._numerics import backtrack
from .._progress import tick
from .._util import ROUNDING, Array
from ..updaters import Precision, Shrinkage, State
from ..updaters._factors import point_mass, total_variance
from ..updaters._newton import factors_in_step, predicted_gain
from ..updaters._updaters import Held, Updaters

# --------------------------------------------------------------------------------------------------
# When the loop stops, and what it leaves behind.

Record = dict[str, Any]
Observer = Callable[[Record, State], bool]  # sees each iteration, and says whether to stop
HISTORY = "iteration", "objective", "change", "n_terms", "r", "variance", "nodes", "reentry"


@dataclass(frozen=True)
class Control:
    """The loop has settled when `distance` between two states is at most `tol`."""

    maxiter: int
    tol: float
    distance: Callable[[State, State], float]
    rough: bool = False  # the grid is checked only if a step is held back
    # Whether the last step, between these states, may be left without a new q(b).
    can_wait: Callable[[State, State], bool] = lambda old, new: False
    # The longest last step from a state that is taken without a new q(b).
    last_step: Callable[[State], float] = lambda state: 0.0
    observe: Observer = lambda record, state: False


class Run(NamedTuple):
    """The last state, a record of each iteration, and why the loop ended."""

    state: State
    history: list[Record]
    status: str

    @property
    def has_settled(self) -> bool:
        """Whether the loop has come to rest, so that another may go on from there."""
        return self.status in ("converged", "stalled")


def record(iteration: int, state: State, change: float, reentry: bool) -> Record:
    """Return one row of the history."""
    kept = int(np.count_nonzero(state.sizes))
    variance = total_variance(state.precision)
    values = iteration, state.objective, change, kept, state.shape.mean, variance
    return dict(zip(HISTORY, (*values, state.effects.nodes, reentry)))


# --------------------------------------------------------------------------------------------------
# Update q(b) after a Newton step, and halve that step until the objective does not fall.
#
# Only the factors that took the Newton step are held back. What any other updater returns stands,
# since it may obey a constraint that the objective does not know.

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
    state = evaluate(new)
    floor = old.objective
    if state.objective >= floor - fall:
        return state, 1.0
    # The fall may come from a factor that does not take Newton steps, or from the grid's move.
    still = evaluate(_between(old, new, 0.0))
    floor = min(floor, still.objective)
    accepted = backtrack(
        lambda length: state if length == 1 else evaluate(_between(old, new, length)),
        lambda trial, length: trial.objective >= floor - fall * length,
        min(max(_SHORTEST, NOISE / 20 / max(change, 1e-300)), 1.0),
    )
    return accepted or (still, 0.0)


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


# --------------------------------------------------------------------------------------------------
# The one loop: update each factor in turn until nothing moves.


def iterate(old: State, updaters: Updaters, control: Control) -> tuple[State, float, float]:
    """Run the article's cycle once, from Q. Return the state, its move, and the share taken."""
    new = updaters.update("precision", old)
    new = updaters.update("coefficients", new)
    new = updaters.update("dispersion", new)
    new = new.replace(joint=factors_in_step(old, new))
    if old.joint - new.joint and old.joint & new.joint:
        # Some took a Newton step that counted on a move which another did not make.
        return iterate(old.replace(joint=old.joint & new.joint), updaters, control)
    change = control.distance(old, new)
    new, length = update_effects(old, new, updaters, change, control)
    return update_prior(new, updaters), change, length


def update_prior(state: State, updaters: Updaters) -> State:
    """Update q(r), with q(λ) brought up to date before and after it."""
    new = updaters.update("shrinkage", with_penalty_factor(state, None))
    new = updaters.update("shape", new)
    return with_penalty_factor(updaters.update("shrinkage", new), state.penalty_factor)


def with_penalty_factor(state: State, factor: Array | None) -> State:
    """Return the state with each E[λ] at this multiple of what its updater gave.

    This is the one place where the selection's rule enters the loop.
    """
    if factor is state.penalty_factor:
        return state
    old, new = (1.0 if each is None else each for each in (state.penalty_factor, factor))
    shrinkage = replace(state.shrinkage, mean=state.shrinkage.mean * (new / old))
    return state.replace(shrinkage=shrinkage, penalty_factor=factor)


def refresh(state: State, updaters: Updaters) -> State:
    """Fit q(r), q(λ) and q(b) to new coefficients."""
    return updaters.update("effects", update_prior(state, updaters))


def run(
    state: State,
    updaters: Updaters,
    control: Control,
    earlier: Sequence[Record] = (),
) -> Run:
    """Iterate from a state whose q(r), q(λ) and q(b) fit its coefficients.

    After `earlier` records, the first new one is marked as a re-entry: its objective may be lower.
    """
    history = list(earlier)
    reentry = bool(earlier)
    for iteration in range(len(history) + 1, control.maxiter + 1):
        try:
            new, change, length = iterate(state, updaters, control)
        except np.linalg.LinAlgError:
            return Run(state, history, "diverged")
        if not np.isfinite(new.objective):
            return Run(state, history, "diverged")
        tick()
        history.append(record(iteration, new, change, reentry))
        state = new
        reentry = False
        if control.observe(history[-1], state):
            return Run(state, history, "stopped")
        held_back = length < 1
        settled = change <= (max(control.tol, NOISE) if held_back else control.tol)
        if not (settled or held_back):
            continue

        # Is the grid fine enough?
        grid = resolution(state.effects)
        if held_back or not control.rough:
            state = updaters.refit(state)
        if resolution(state.effects) != grid or (not settled and length > 0):
            continue
        return Run(state, history, "converged" if settled else "stalled")
    return Run(state, history, "maxiter")


# --------------------------------------------------------------------------------------------------
# The unpenalized fit of a given set of terms.


def unpenalized_only(chosen: Array) -> Shrinkage:
    """Return the q(λ) that leaves these terms unpenalized, and holds the others at zero."""
    return Shrinkage(np.where(chosen, 0.0, np.inf))


def with_fixed_penalty(updaters: Updaters) -> Updaters:
    """Return the updaters with q(λ) and q(r) held where the state has them."""
    return replace(updaters, shrinkage=Held("shrinkage"), shape=Held("shape"))


def start_on(state: State, terms: Array, updaters: Updaters) -> State:
    """Return the state in which a mask of terms is unpenalized and all else is 0, with its q(b)."""
    return updaters.update(
        "effects", state.replace(shrinkage=unpenalized_only(terms), penalty_factor=None)
    )


def fit_given_terms(start: State, updaters: Updaters, control: Control) -> Run:
    """Maximize the likelihood over β, Q and φ at the penalty of `start`, as from `start_on`.

    Every trial fit is made here: of the start, the searches, the restarts and the average.
    """
    return run(start, with_fixed_penalty(updaters), control)
