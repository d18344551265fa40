"""The six updaters of one fit, and what a user's own are found to do."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._integrate.em import completed
from .._integrate.integral import Effects, resolution
from .._util import Array, listing
from ..families._parameter import admits, as_value
from . import _base
from ._base import EffectsUpdater, Updater
from ._factors import SYMBOLS, Dispersion, Precision, Shape, Shrinkage
from ._newton import factors_in_step, hold_step, planned_step, step
from ._state import State

# --------------------------------------------------------------------------------------------------
# The six updaters of one fit. Whatever they return is checked here before it enters a state.

CLASSES: dict[str, Any] = {
    "coefficients": _base.CoefficientUpdater,
    "effects": _base.EffectsUpdater,
    "precision": _base.PrecisionUpdater,
    "shrinkage": _base.ShrinkageUpdater,
    "dispersion": _base.DispersionUpdater,
    "shape": _base.ShapeUpdater,
}


def factor_of(updater: object) -> str | None:
    """Return the factor that this is an updater of, if any."""
    return next((factor for factor, kind in CLASSES.items() if isinstance(updater, kind)), None)


class Held(Updater):
    """Leaves a factor as it is."""

    def __init__(self, factor: str) -> None:
        self.factor = factor

    def update(self, state: State) -> Any:
        return getattr(state, self.factor)


@dataclass(frozen=True)
class Updaters:
    """One updater for each factor, and the built-in q(b) that suits the model best."""

    coefficients: Updater
    effects: EffectsUpdater
    precision: Updater
    shrinkage: Updater
    dispersion: Updater
    shape: Updater
    # It gives the marginal likelihood and its information wherever `effects` does not.
    reference: EffectsUpdater

    def check_compatible(self, state: State) -> None:
        """Let each updater refuse the model."""
        for factor in CLASSES:
            getattr(self, factor).check_compatible(state)

    def update(self, factor: str, state: State) -> State:
        """Return the state with one factor updated."""
        updater = getattr(self, factor)
        value = updater.update(state)
        try:
            return state.replace(**{factor: _CHECKS[factor](value, state)})
        except _Unfit as wanted:
            raise ValueError(f"{type(updater).__name__}.update must return {wanted}.") from None

    def refine(self, state: State) -> State:
        """Return the state with the grid of q(b) checked, but q(b) not yet fitted again."""
        return state.replace(effects=self.effects.refine(state))

    def refit(self, state: State) -> State:
        """Check the grid of q(b), and fit it again if it needs a finer one."""
        checked = self.refine(state)
        if resolution(checked.effects) == resolution(state.effects):
            return checked
        refitted = self.update("effects", checked)
        # A q(b) of a new form has a grid that is not checked yet.
        grid = refitted.effects.grid
        return (
            self.refit(refitted)
            if grid and grid.checked_at is None and (grid.free is not None or grid.multimodal)
            else refitted
        )

    def with_reference(self, state: State) -> tuple["Updaters", State]:
        """Return the updaters and the state with the default q(b), on a grid of its own choice."""
        updaters = replace(self, effects=self.reference)
        unchecked = replace(state.effects, nodes=0, error=0.0, integral=None, grid=None)
        return updaters, updaters.refit(
            updaters.update("effects", state.replace(effects=unchecked))
        )

    def for_search(self, state: State) -> tuple["Updaters", State]:
        """Return updaters and a state whose q(b) gives the marginal information, which the tests
        need.

        The complete-data information, at a fixed q(b), is too large and would let noise in.
        """
        return (self, state) if state.integral.profiled else self.with_reference(state)


class _Unfit(Exception):
    """Says what an updater should have returned."""


# Values that are not finite pass, since a trial step may overflow. The loop deals with them.


def _coefficients(value: Any, state: State) -> Array:
    if np.shape(value) != state.coefficients.shape:
        raise _Unfit(f"an array of the {len(state.coefficients)} internal coefficients")
    coefficients = np.array(value, dtype=float)
    # An updater that wrote into the state's array would seem not to move, and so to converge.
    coefficients.flags.writeable = False
    return coefficients


def _effects(value: Any, state: State) -> Effects:
    means = state.problem.structure.shapes
    covs = [(m, u, u) for m, u in means]
    if not (
        isinstance(value, Effects) and (_shapes(value.mean), _shapes(value.cov)) == (means, covs)
    ):
        raise _Unfit(f"Effects with means of the shapes {means}, and covariances of {covs}")
    problem = state.problem
    whole = completed(value, state.problem, state.point)
    if whole is not value and (
        problem.risk_sets or problem.structure.series or problem.columns.parts
    ):
        raise _Unfit(
            "what its parent does, in a model with a baseline, a series or a further predictor"
        )
    return whole


def _precision(value: Any, state: State) -> Precision:
    covariances = state.problem.structure.covariances
    shapes = [covariance.mask.shape for covariance in covariances]
    if not (isinstance(value, Precision) and _shapes(value.roots) == shapes):
        raise _Unfit(f"a Precision with roots of the shapes {shapes}; see State.precision_from")
    roots = (np.asarray(root, dtype=float) for root in value.roots)
    _check_count(value, state.problem.root_count)
    lower = tuple(covariance.triangular(root) for covariance, root in zip(covariances, roots))
    return Precision(lower, value.df, value.bound, value.n_params, value.serial)


def _check_count(value: Precision | Dispersion, most: int) -> None:
    if value.n_params is not None and value.n_params not in range(most + 1):
        raise _Unfit(f"a {type(value).__name__} whose n_params is a whole number from 0 to {most}")


def _shrinkage(value: Any, state: State) -> Shrinkage:
    count = state.problem.terms.count
    if (
        not isinstance(value, Shrinkage)
        or np.shape(value.mean) != (count,)
        or (value.mean < 0).any()
    ):
        raise _Unfit(
            f"a Shrinkage whose means are 0 or more, one for each of the {count} penalized terms"
        )
    return value


def _dispersion(value: Any, state: State) -> Dispersion:
    if not isinstance(value, Dispersion) or np.ndim(value.value) or value.value <= 0:
        raise _Unfit("a Dispersion with a positive value")
    null = state.problem.null_density
    given = value.parameters or {}
    _check_count(value, len(null.free))
    if given.keys() != null.declared.keys():
        names = listing(null.declared) or "none"
        raise _Unfit(f"a Dispersion with the parameters that the family declares: {names}")
    for name, parameter in null.declared.items():
        shape = np.shape(null.values[name])
        entries = given[name]
        if np.shape(entries) != shape or not (
            admits(parameter, entries) or np.isnan(entries).any()
        ):
            raise _Unfit(
                f"for {name!r} a value of the shape {shape}, strictly between {parameter.low:g} "
                f"and {parameter.high:g}, not {entries!r}"
            )
    if not given:
        return value
    return replace(value, parameters={name: as_value(given[name]) for name in null.declared})


def _shape(value: Any, state: State) -> Shape:
    if not isinstance(value, Shape) or np.ndim(value.mean):
        raise _Unfit("a Shape whose mean is a number")
    return value


def _shapes(arrays: Any) -> list[tuple[int, ...]]:
    return [np.shape(array) for array in arrays]


_CHECKS: dict[str, Callable[[Any, State], Any]] = {
    "coefficients": _coefficients,
    "effects": _effects,
    "precision": _precision,
    "shrinkage": _shrinkage,
    "dispersion": _dispersion,
    "shape": _shape,
}


# --------------------------------------------------------------------------------------------------
# Find out what a user's updater does, by comparing its result with the default Newton step.


def user_defined(updaters: Iterable[Updater], *factors: str) -> dict[str, Updater]:
    """Return the updaters whose class is not one of ours, by factor: of these factors, or all."""
    by_factor = {factor_of(u): u for u in updaters if not type(u).__module__.startswith("glmmvb.")}
    return {factor: by_factor[factor] for factor in factors or SYMBOLS if factor in by_factor}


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
