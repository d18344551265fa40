"""The one loop: update each factor in turn until nothing moves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._select.entry import readmit, shrunk
from ..updaters._state import Dispersion, Precision, State

if TYPE_CHECKING:
    from ..updaters._base import EffectsUpdater, Updaters

Record = dict[str, Any]
_NOISE = 0.01  # standard errors; a shorter step that fails is lost in the objective's own error
_NEAR = 0.05  # of the range in the variances over which a quadratic model can be trusted
HISTORY = "iteration", "objective", "change", "n_terms", "r", "variance", "nodes", "reentry"


@dataclass(frozen=True)
class Control:
    """When to stop."""

    maxiter: int
    tol: float
    distance: Callable[[State, State], float]
    reentry: bool
    rough: bool = False  # the grid is checked only if a step is held back
    observe: Callable[[Record, State], bool] = lambda record, state: False


class Run(NamedTuple):
    """The last state, a record of each iteration, and why the loop ended."""

    state: State
    history: list[Record]
    status: str


def run(state: State, updaters: "Updaters", control: Control) -> Run:
    """Iterate from a state whose q(r), q(λ) and q(b) fit its coefficients."""
    history: list[Record] = []
    tried: set[bytes] = set()
    reentry = False
    for iteration in range(1, control.maxiter + 1):
        old = state
        try:
            state = state._with(precision=updaters.precision.update(state))
            state = state._with(coefficients=updaters.coefficients.update(state))
            state = state._with(dispersion=updaters.dispersion.update(state))
            change = control.distance(old, state)
            state, length = update_effects(old, state, updaters, change, control)
            state = update_prior(state, updaters)
        except np.linalg.LinAlgError:
            return Run(old, history, "diverged")
        if not np.isfinite(state.objective):
            return Run(old, history, "diverged")

        history.append(_record(iteration, state, change, reentry))
        if control.observe(history[-1], state):
            return Run(state, history, "stopped")
        reentry = False
        settled = change <= (control.tol if length == 1 else max(control.tol, _NOISE))
        if not settled and length == 1:
            continue

        # Settled, or held back: is the grid fine enough, and does a dropped term belong in?
        nodes = state.effects.nodes
        if length < 1 or not control.rough:
            state = refine(state, updaters.effects)
        if state.effects.nodes != nodes or (not settled and length > 0):
            continue
        entered = readmit(state, updaters, tried) if control.reentry else None
        if entered is None:
            return Run(state, history, "converged" if settled else "stalled")
        state, reentry = refresh(state._with(coefficients=entered), updaters), True
    return Run(state, history, "maxiter")


def update_prior(state: State, updaters: "Updaters") -> State:
    """Update q(r), with q(λ) brought up to date before and after it."""
    state = shrunk(state, updaters)
    return shrunk(state._with(shape=updaters.shape.update(state)), updaters)


def refresh(state: State, updaters: "Updaters") -> State:
    """Fit q(r), q(λ) and q(b) to new coefficients."""
    state = update_prior(state, updaters)
    return state._with(effects=updaters.effects.update(state))


def refine(state: State, updater: "EffectsUpdater") -> State:
    """Check the grid of q(b), and fit it again if it needs a finer one."""
    checked = state._with(effects=updater.refine(state))
    if checked.effects.nodes == state.effects.nodes:
        return checked
    return state._with(effects=updater.update(checked))


def update_effects(
    old: State, new: State, updaters: "Updaters", change: float, control: Control
) -> tuple[State, float]:
    """Update q(b), halving the Newton step until the objective holds; return its length too."""

    def attempt(length: float) -> State:
        state = new if length == 1 else _between(old, new, length)
        return state._with(effects=updaters.effects.update(state))

    if old._problem.newton and _negligible(old, new, change, control):
        return old, 1.0
    state, floor = attempt(1), old.objective
    # The gradient and the objective are each right only up to quadrature and rounding error.
    error = min(old.effects.error, old._problem.max_grid_error / 5)
    slack = (0.5 if control.rough else 1e-4 + error) * min(1.0, 10 * change)
    slack += 1e-13 * (abs(floor) + abs(old._problem.log_constant))
    if not old._problem.newton or state.objective >= floor - slack:
        return state, 1.0
    # The fall may come from a factor that does not take Newton steps, or from the grid's move.
    still = attempt(0)
    for length in 0.5 ** np.arange(12):
        state = state if length == 1 else attempt(length)
        if state.objective >= min(floor, still.objective) - slack * length:
            return state, length
        if length * change < _NOISE / 10:
            break
    return still, 0.0


def _negligible(old: State, new: State, change: float, control: Control) -> bool:
    """Say whether a step is not worth a pass over the data."""
    if control.rough and change <= control.tol and old._problem.is_tall:
        # A search follows, and with so many rows its quadratic model makes the step as well.
        moves = np.abs(new._variances() - old._variances())
        return bool((moves < _NEAR * old._variance_scales(old._local.weights)).all())
    return change < min(control.tol, 1e-3) / 10 and bool(new.sizes[old.sizes > 0].all())


def _between(old: State, new: State, length: float) -> State:
    """Go part of the way in the factors that take Newton steps."""
    problem = old._problem
    roots, value = problem.unpack(old._variances() * (1 - length) + new._variances() * length)
    factors: dict[str, Any] = {
        "coefficients": old.coefficients * (1 - length) + new.coefficients * length,
        "precision": Precision(roots),
        "dispersion": Dispersion(value),
    }
    return new._with(**{name: factors[name] for name in problem.newton})


def _record(iteration: int, state: State, change: float, reentry: bool) -> Record:
    variance = state.precision._total_variance
    kept, effects = int(np.count_nonzero(state.sizes)), state.effects
    values = iteration, state.objective, change, kept, state.shape.mean, variance, effects.nodes
    return dict(zip(HISTORY, (*values, reentry)))
