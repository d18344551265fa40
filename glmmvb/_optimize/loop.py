"""The one loop: update each factor in turn until nothing moves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._integrate.integral import resolution
from .._progress import tick
from .._util import Array
from ..updaters import State
from ..updaters._newton import factors_in_step
from ..updaters._updaters import Updaters
from .control import Control, Record, Run, record
from .step_control import NOISE, update_effects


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
    reentry: bool = False,
) -> Run:
    """Iterate from a state whose q(r), q(λ) and q(b) fit its coefficients.

    `reentry` marks the first record as one whose objective may be below the last earlier one.
    """
    history = list(earlier)
    for iteration in range(len(history) + 1, control.maxiter + 1):
        try:
            new, change, length = iterate(state, updaters, control)
        except np.linalg.LinAlgError:
            return Run(state, history, "diverged")
        if not np.isfinite(new.objective):
            return Run(state, history, "diverged")
        tick()
        history.append(record(iteration, new, change, reentry))
        state, reentry = new, False
        if control.observe(history[-1], state):
            return Run(state, history, "stopped")
        held_back = length < 1
        settled = change <= (max(control.tol, NOISE) if held_back else control.tol)
        if not (settled or held_back):
            continue

        # Is the grid fine enough, and are the right terms in?
        grid = resolution(state.effects)
        if held_back or not control.rough:
            state = updaters.refit(state)
        if resolution(state.effects) != grid or (not settled and length > 0):
            continue
        if control.review is None or (revised := control.review(state, updaters)) is None:
            return Run(state, history, "converged" if settled else "stalled")
        state, reentry = refresh(revised, updaters), True
    return Run(state, history, "maxiter")
