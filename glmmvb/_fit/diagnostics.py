"""What a user must be told about a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._design.design import Design
from .._random.identification import unidentified
from .._select.explore import OVERDISPERSED, overdispersion
from .._util import listing
from ..families._base import traits
from ..families._parameter import Parameter, unconstrained
from ..updaters import State
from .approximation import approximation_notes
from .fitting import Fitted
from .own_updaters import review
from .second_look import singular_factors
from .separation import separating
from .uncertainty import family_root

Note = tuple[str, str]  # a kind and a message; a "remark" is no warning

# A fit drifts if the objective has fallen by this much while the variance grew by this factor.
_DRIFT_FALL, _DRIFT_GROWTH = 1.0, 2.0
_NO_EXCESS = 1e-5  # of the Poisson variance, which the negative binomial adds to it
_ALIKE = 1e-6  # the relative range of eigenvalues that are equal
_AT_A_LIMIT = 7.0  # a free parameter, such as the log odds of 1 in 1,000
_AT_THE_FLOOR = 1e2  # times the least dispersion
_AT_THE_LEAST_DF = 1.001  # times the least

_REASONS = {
    "maxiter": "it reached maxiter. Raise maxiter, or simplify the random effects.",
    "stopped": "the callback stopped it.",
    "stalled": "no step raised the objective. A variance may be infinite or not identified: "
    "simplify the random effects.",
    "diverged": "the next update was not finite, and the last finite one is shown.",
    "drift": "it drifts. The objective falls while the variance of the random effects grows, as "
    "happens when q(b) is centered on the mode. Do not use these estimates; the default method "
    "does not drift.",
    "coarse": "the finest grid leaves an error of {error:.2g} in the log-likelihood. The variance "
    "of the random effects may be infinite.",
}


def verdict(fitted: Fitted) -> str:
    """Return the loop's status, unless the history or the last check contradicts it."""
    state, history, status = fitted.run
    # Only a q(b) that does not maximize the bound can walk down it.
    if not state.integral.maximal and status != "stopped" and history:
        since = max((i for i, row in enumerate(history) if row["reentry"]), default=0)
        peak, last = max(history[since:], key=lambda row: row["objective"]), history[-1]
        fell = last["objective"] < peak["objective"] - _DRIFT_FALL
        if fell and last["variance"] > _DRIFT_GROWTH * peak["variance"]:
            return "drift"
    if status == "converged" and not fitted.assessed.effects.error <= state.problem.max_grid_error:
        return "coarse"
    return status


def diagnose(design: Design, fitted: Fitted, misfit: Sequence[Note] = ()) -> tuple[Note, ...]:
    """Return a note for each problem, with those on the model's `misfit` if it was weighed."""
    status, state, notes = verdict(fitted), fitted.assessed, []
    if status != "converged":
        reason, count = _REASONS[status].format(error=state.effects.error), len(fitted.run.history)
        notes.append(
            ("convergence", f"The fit did not converge after {count} iterations: {reason}")
        )
    if len(fitted.redundant):
        names = listing((design.names[j] for j in fitted.redundant), most=20)
        message = "Redundant columns (empty, constant, or determined by others) are set to 0"
        notes.append(("redundant", f"{message}: {names}."))
    if names := listing(separating(design, state)):
        message = (
            f"Separation: {names} predicts some responses perfectly. The maximum likelihood "
            "estimate is infinite, so its coefficient and standard error mean little."
        )
        notes.append(("separation", message))
    boundaries = *_variance_boundaries(design, state), *_family_boundaries(state), *_capacity(state)
    notes += [("boundary", message) for message in boundaries]
    notes += misfit
    if not any(kind == "remark" for kind, _ in misfit):
        notes += [("remark", message) for message in _overdispersion(design, state)]
    if status == "converged" and state is fitted.run.state:
        notes += approximation_notes(design, state)
    if fitted.options.updaters and status == "converged":
        notes += review(fitted.run.state, state)
    return tuple(notes)


def _variance_boundaries(design: Design, state: State) -> Iterator[str]:
    kind, singular = traits(state.family), singular_factors(state)
    # One normal or binary row cannot tell its own noise from that of its groups.
    equal = design.var_weights is None or design.var_weights.min() == design.var_weights.max()
    is_noisy = bool((kind.quadratic and equal) or (kind.trials and design.trials.max() == 1))
    # Related levels tell their variance from any other, unless K is a multiple of I.
    related = [
        g.relatedness and np.ptp(g.relatedness.values) > _ALIKE * g.typical
        for g in design.groupings
    ]
    confounded = (
        [] if any(related) else unidentified(state.problem.structure, design.frequency, is_noisy)
    )
    for f, (grouping, root) in enumerate(zip(design.groupings, state.precision.roots)):
        name, single = grouping.name, grouping.n_levels == len(design.y) and not related[f]
        if single and state.weights.max() == 1 and is_noisy:
            yield (
                f"Every level of {name!r} has a single observation, so its variance is not "
                "identified: it may lie anywhere down to the boundary of zero."
            )
        elif f in confounded:
            yield (
                f"The covariance of ({' + '.join(grouping.names)} | {name}) is not identified: "
                "other values fit these data exactly as well. Use fewer random effects."
            )
        elif f in singular:
            correlated = len(set(grouping.blocks)) < len(root)
            what = "A variance is zero" + ", or a correlation is ±1," * correlated
            yield f"{what} for {name!r}: the fit is on the boundary (singular)."


def _family_boundaries(state: State) -> Iterator[str]:
    problem, family, value = state.problem, state.family, state.dispersion.value
    if traits(family).tails:
        least = problem.least_tail_df(len(state.active))
        if state.density.named()["df"] < _AT_THE_LEAST_DF * least:
            yield (
                f"The family's 'df' is on the boundary: below {least:.2g}, sigma would go to 0 "
                "as the fit passes through some rows. Use fewer terms or random effects."
            )
    if (root := family_root(state)) is not None:
        named, declared = state.density.named(), state.density.declared
        undetermined = np.array(list(named))[np.isnan(root).any(axis=1)].tolist()
        limits = {name: _limit(declared[name], named[name]) for name in named if name in declared}
        for name in [name for name in undetermined if limits.get(name)]:
            undetermined.remove(name)
            yield (
                f"The family's {name!r} is on the boundary ({limits[name]}): a simpler family "
                "fits as well."
            )
        if undetermined:
            yield (
                f"The data do not determine the family's {listing(undetermined)}: the fit is on "
                "the boundary, where a simpler family does as well, or it is not identified."
            )
    elif family.has_dispersion and traits(family).shown[0] == "theta":
        if value * state.integral.curvature.sum() < _NO_EXCESS * problem.nobs:
            yield "theta is on the boundary (infinite): the Poisson family fits as well."
    elif family.has_dispersion and value < _AT_THE_FLOOR * problem.min_dispersion:
        yield "The scale is on the boundary (zero): the model fits the response exactly."


def _limit(parameter: Parameter, value: float) -> str:
    """Name the limit that a value has run to, if any."""
    (free,) = unconstrained(parameter, value)
    if abs(free) < _AT_A_LIMIT:
        return ""
    limit = parameter.high if free > 0 else parameter.low
    return f"{limit:.3g}" if np.isfinite(limit) else "infinite"


def _capacity(state: State) -> Iterator[str]:
    capacity = state.problem.capacity
    if capacity <= state.term_df[state.sizes > 0].sum() < state.term_df.sum():
        yield (
            f"The selection has reached the {capacity} columns that so few observations can "
            "support, so it is unreliable."
        )


def _overdispersion(design: Design, state: State) -> Iterator[str]:
    # Only counts can vary more than their family allows.
    if state.problem.has_parameters or (design.y * design.trials).max() <= 1:
        return
    if (excess := overdispersion(state)) > OVERDISPERSED:
        yield (
            f"The data vary {excess:.1f} times as much as the {state.family.name} family allows, "
            "so standard errors are too small and too much is kept. Try the negative binomial "
            "family, or a random effect for each row."
        )
