"""What a user's updaters have made of a fit: the factors that they restrict, and notes on that.

A restriction may be on purpose, or by mistake.
"""

from collections.abc import Iterator

from .._integrate.integral import Effects
from .._util import Note
from ..updaters._factors import SYMBOLS
from ..updaters._state import State
from ..updaters._updaters import calls_the_default, distance_to_maximum, user_defined
from .fitting import Fitted

# Distances from the unrestricted maximum, in standard errors.
NOTABLE = 0.3  # a shorter one changes no conclusion about the coefficients
_AT_MAXIMUM = 0.01  # ten times the stopping rule's tolerance


def variance_counts(state: State) -> dict[str, int]:
    """Return the numbers of parameters that the model has in Q and in φ."""
    return {"precision": state.problem.precision_count, "dispersion": len(state.density.free)}


def count_parameters(state: State) -> int:
    """Return the number of estimated parameters; for Q and φ, as their updaters declare it."""
    declared = ((getattr(state, f).n_params, count) for f, count in variance_counts(state).items())
    return len(state.active) + sum(
        count if n_params is None else n_params for n_params, count in declared
    )


def restricted_factors(fitted: Fitted) -> tuple[str, ...]:
    """Return the factors that a user's updater keeps from the maximum, or gives fewer parameters.

    An updater that only reaches the maximum in another way, such as by EM, restricts nothing.
    """
    last = fitted.run.state
    user_updaters = user_defined(fitted.options.updaters)
    if not user_updaters or fitted.options.method != "auto" or fitted.run.status != "converged":
        return ()

    def restricts(factor: str, count: int) -> bool:
        declared = getattr(last, factor).n_params
        if declared is not None and declared < count:
            return True
        return factor not in last.joint and distance_to_maximum(last, factor) > _AT_MAXIMUM

    restricted = [
        f
        for f, count in variance_counts(last).items()
        if f in user_updaters and restricts(f, count)
    ]
    if coefficient_distance(fitted) > NOTABLE:
        restricted += [factor for factor in ("coefficients", "effects") if factor in user_updaters]
    return tuple(restricted)


def coefficient_distance(fitted: Fitted) -> float:
    """Return how far the default q(β) and q(b) would move the estimates, in standard errors."""
    last = fitted.before_reml or fitted.run.state  # REML may hold the coefficients
    if "coefficients" in last.joint and last.integral.maximal:
        return 0.0
    return distance_to_maximum(fitted.before_reml or fitted.marginal, "coefficients")


_AT_REST = 0.02  # of the true step: what is left of it for an updater that takes q(b) to be normal


def updater_notes(fitted: Fitted) -> list[Note]:
    """Return notes on a converged fit."""
    last = fitted.run.state
    for factor in ("coefficients", "dispersion"):
        if factor not in last.joint and _takes_effects_as_normal(last, factor):
            message = (
                f"The updater of {SYMBOLS[factor]} has settled where it would if q(b) were normal, "
                "which it is not, so the estimates are biased. Use state.score and "
                "state.expected_log_likelihood, or add GaussianEffects() to the updaters."
            )
            return [Note("updater", message)]
    notes = list(_restriction_notes(fitted))
    distance = coefficient_distance(fitted)
    if distance > NOTABLE:
        message = (
            f"With these updaters the estimates are about {distance:.1f} standard errors from "
            "where the default updaters of q(β) and q(b) would take them."
        )
        notes.append(Note("remark", message))
    return notes


def _restriction_notes(fitted: Fitted) -> Iterator[Note]:
    last = fitted.run.state
    restricted = restricted_factors(fitted)
    for factor, count in variance_counts(last).items():
        if factor not in restricted:
            continue
        # A Newton step that is cut back to a set stops where the step is normal to that set, and
        # the maximum is where the gradient is. With one parameter these are the same.
        if count > 1 and calls_the_default(last, fitted.method.updaters, factor):
            message = (
                f"The updater of {SYMBOLS[factor]} changes the result of the default one. With "
                "several parameters, the fit then stops short of the maximum under that "
                "restriction. Take an EM step instead, from state.second_moments for q(Q) or from "
                "state.expected_log_likelihood for q(φ)."
            )
            yield Note("updater", message)
        if getattr(last, factor).n_params is None:
            message = (
                f"The updater of {SYMBOLS[factor]} restricts the estimates but declares no "
                "n_params, so AIC and BIC count all of that factor's parameters as estimated."
            )
            yield Note("remark", message)


def _takes_effects_as_normal(state: State, factor: str) -> bool:
    """Say whether a factor would move under the real q(b), but not under its moments alone."""
    if state.integral.normal or (distance := distance_to_maximum(state, factor)) < NOTABLE:
        return False
    moments = Effects(state.effects.mean, state.effects.cov, state.effects.bound)
    return distance_to_maximum(state.replace(effects=moments), factor) < _AT_REST * distance
