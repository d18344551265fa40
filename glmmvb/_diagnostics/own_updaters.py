"""Tell a user where updaters of their own have led, since that may be on purpose or by mistake."""

from collections.abc import Iterator

from .._fit.estimates import Note
from .._fit.fitting import Fitted
from .._fit.restrictions import NOTABLE, coefficient_distance, restricted_factors, variance_counts
from ..updaters import Effects, State
from ..updaters._user_defined import SYMBOLS, calls_the_default, distance_to_maximum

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
    if (distance := coefficient_distance(fitted)) > NOTABLE:
        message = (
            f"With these updaters the estimates are about {distance:.1f} standard errors from "
            "where the default updaters of q(β) and q(b) would take them."
        )
        notes.append(Note("remark", message))
    return notes


def _restriction_notes(fitted: Fitted) -> Iterator[Note]:
    last, restricted = fitted.run.state, restricted_factors(fitted)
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
