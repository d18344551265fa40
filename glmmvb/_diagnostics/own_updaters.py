"""Tell a user where updaters of their own have led, since that may be on purpose or by mistake."""

import numpy as np

from ..updaters import Effects, State
from ..updaters._newton import step

_NOTABLE = 0.3  # standard errors; a shorter distance changes no conclusion
_AT_REST = 0.02  # of the true step: what is left of it for an updater that takes q(b) to be normal
_NAMES = {"coefficients": "q(β)", "dispersion": "q(φ)"}


def updater_notes(last: State, marginal: State) -> list[tuple[str, str]]:
    """Return notes on a converged state, given the same state with the marginal likelihood."""
    for factor, name in _NAMES.items():
        if factor not in last.joint and _takes_effects_as_normal(last, factor):
            message = (
                f"The updater of {name} has settled where it would if q(b) were normal, which it "
                "is not, so the estimates are biased. Use state.score and "
                "state.expected_log_likelihood, or add GaussianEffects() to the updaters."
            )
            return [("updater", message)]
    if "coefficients" in last.joint and last.integral.maximal:
        return []
    if (distance := _step_length(marginal, "coefficients")) > _NOTABLE:
        message = (
            f"With these updaters the estimates are about {distance:.1f} standard errors from "
            "where the default updaters of q(β) and q(b) would take them."
        )
        return [("remark", message)]
    return []


def _takes_effects_as_normal(state: State, factor: str) -> bool:
    """Say whether a factor would move under the real q(b), but not under its moments alone."""
    if state.integral.normal or (distance := _step_length(state, factor)) < _NOTABLE:
        return False
    moments = Effects(state.effects.mean, state.effects.cov, state.effects.bound)
    return _step_length(state.replace(effects=moments), factor) < _AT_REST * distance


def _step_length(state: State, factor: str) -> float:
    """Return the length of the default Newton step, in standard errors."""
    quadratic, roots, density, coefficients = step(state, factor)
    end = np.concatenate([coefficients[quadratic.columns], state.problem.pack(roots, density)])
    move = end - quadratic.origin
    return float(np.sqrt(abs(move @ quadratic.information @ move)))
