"""Find out what a user's updater does, by comparing its result with the default Newton step."""

from collections.abc import Iterable

import numpy as np

from ._base import Updater
from ._newton import factors_in_step, hold_step, planned_step, step
from ._state import State
from ._updaters import Updaters, factor_of

SYMBOLS = {
    "coefficients": "q(β)",
    "effects": "q(b)",
    "precision": "q(Q)",
    "shrinkage": "q(λ)",
    "dispersion": "q(φ)",
    "shape": "q(r)",
}


def user_defined(updaters: Iterable[Updater], *factors: str) -> dict[str, Updater]:
    """Return the updaters whose class is not one of ours, by factor: of these factors, or all."""
    own = {factor_of(u): u for u in updaters if not type(u).__module__.startswith("glmmvb.")}
    return {factor: own[factor] for factor in factors or SYMBOLS if factor in own}


def distance_to_maximum(state: State, factor: str) -> float:
    """Return the length of the default Newton step of a factor, in standard errors."""
    quadratic, precision, density, coefficients = step(state, factor)
    nuisance = state.problem.pack(precision.roots, precision.serial, density)
    end = np.concatenate([coefficients[quadratic.columns], nuisance])
    move = end - quadratic.origin
    return float(np.sqrt(abs(move @ quadratic.information @ move)))


def length_of_update(state: State, updaters: Updaters) -> float:
    """Return how far one update of q(β) moves the coefficients, in standard errors."""
    move = (updaters.update("coefficients", state).coefficients - state.coefficients)[state.active]
    information = state.integral.quadratic(state.active).information[: len(move), : len(move)]
    return float(np.sqrt(abs(move @ information @ move)))


def calls_the_default(state: State, updaters: Updaters, factor: str) -> bool:
    """Say whether the updater of a factor asks for the default Newton step."""
    fresh = updaters.update("effects", state)  # from which no step has been planned yet
    updaters.update(factor, fresh)
    return planned_step(fresh, factor) is not None


def passes_on(state: State, updaters: Updaters, factor: str) -> bool:
    """Say whether an updater passes on the state's own values, if the default returns them.

    One that puts a bound on the default's result does not, beyond that bound.
    """
    fresh = updaters.update("effects", state)
    hold_step(fresh, factor)
    return factor in factors_in_step(fresh, updaters.update(factor, fresh))
