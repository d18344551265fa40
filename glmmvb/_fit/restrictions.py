"""Count the parameters of a fit, and find the factors that a user's updater restricts."""

from ..updaters import State
from ..updaters._user_defined import distance_to_maximum, user_defined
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
    return len(state.active) + sum(count if own is None else own for own, count in declared)


def restricted_factors(fitted: Fitted) -> tuple[str, ...]:
    """Return the factors that a user's updater keeps from the maximum, or gives fewer parameters.

    An updater that only reaches the maximum in another way, such as by EM, restricts nothing.
    """
    last, own = fitted.run.state, user_defined(fitted.options.updaters)
    if not own or fitted.options.method != "auto" or fitted.run.status != "converged":
        return ()

    def restricts(factor: str, count: int) -> bool:
        if (declared := getattr(last, factor).n_params) is not None and declared < count:
            return True
        return factor not in last.joint and distance_to_maximum(last, factor) > _AT_MAXIMUM

    found = [f for f, count in variance_counts(last).items() if f in own and restricts(f, count)]
    if coefficient_distance(fitted) > NOTABLE:
        found += [factor for factor in ("coefficients", "effects") if factor in own]
    return tuple(found)


def coefficient_distance(fitted: Fitted) -> float:
    """Return how far the default q(β) and q(b) would move the estimates, in standard errors."""
    last = fitted.before_reml or fitted.run.state  # REML may hold the coefficients
    if "coefficients" in last.joint and last.integral.maximal:
        return 0.0
    return distance_to_maximum(fitted.before_reml or fitted.marginal, "coefficients")
