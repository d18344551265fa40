"""What a user must be told about a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._design.design import Design, without_group_means
from .._fit.estimates import Estimates, Note
from .._fit.fitting import Fitted, convergence_status
from .._select.quadratic.best_subset import OVERDISPERSED, overdispersion
from .._select.rule import TermTests
from .._util import listing
from .._vcov.clustering import splits_relatives
from .._vcov.kenward_roger import variance_inflation
from ..updaters import State
from .approximation import approximation_notes
from .boundaries import _capacity, _family_boundaries, _serial_boundary, _variance_boundaries
from .cox import cox_notes
from .evidence import evidence_notes
from .own_updaters import updater_notes
from .parts import part_boundaries, sparse_quasi_notes, zero_notes
from .remedies import Remedies, Spelling
from .separation import separating

_TOO_SMALL = 1.15  # a factor in a standard error at which a 95% interval covers in 91%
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
# Where the likelihood of a series has no maximum, by its kind and by whether it is latent.
_UNBOUNDED = {
    ("us", False): "the groups with all visits are no more than the visits and the columns "
    "together. Use fewer of either, or ar1 or cs",
    ("cs", False): "the terms can fit the means of the largest groups. Use (1 | group) instead",
    ("ar1", True): "the process takes the place of the family's own noise. Use a family without "
    "a dispersion",
}


def convergence_notes(design: Design, fitted: Fitted) -> list[Note]:
    """Return a note if the fit did not converge."""
    if (status := convergence_status(fitted)) == "converged":
        return []
    reason, series = _REASONS[status].format(error=fitted.marginal.effects.error), design.series
    if series and status != "stopped" and (cause := _UNBOUNDED.get((series.kind, series.latent))):
        reason += f" With {series.name} there is no maximum if {cause}."
    count = len(fitted.run.history)
    return [Note("convergence", f"The fit did not converge after {count} iterations: {reason}")]


def separation_note(names: Sequence[str]) -> Note:
    """Return the note on columns that separate the responses."""
    message = (
        f"Separation: {listing(names)} predicts some responses perfectly, so its coefficient and "
        "standard error mean little."
    )
    return Note("separation", message)


def diagnose(design: Design, fitted: Fitted, misfit: Sequence[Note] = ()) -> tuple[Note, ...]:
    """Return a note for each problem, with those on the model's `misfit` if that was tested."""
    status, state = convergence_status(fitted), fitted.marginal
    notes = convergence_notes(design, fitted)
    if names := listing(without_group_means(design.names[j] for j in fitted.redundant), most=5):
        message = "Redundant columns (empty, constant, or determined by others) are set to 0"
        notes.append(Note("redundant", f"{message}: {names}."))
    if separated := separating(design, state):
        notes.append(separation_note(separated))
    boundaries = [*_variance_boundaries(design, state), *_serial_boundary(design, state)]
    boundaries += [*_family_boundaries(state), *_capacity(state)]
    boundaries += part_boundaries(design, state, separated)
    notes += [Note("boundary", message) for message in boundaries]
    notes += misfit
    if not any(note.kind == "remark" for note in misfit):
        notes += _overdispersion(Remedies(design, fitted.options), state)
    if status == "converged" and state is fitted.run.state:
        notes += approximation_notes(design, state)
    if fitted.options.updaters and status == "converged":
        notes += updater_notes(fitted)
    return tuple(notes)


def _overdispersion(remedies: Remedies, state: State) -> Iterator[Note]:
    # Only counts can vary more than their family allows, and the statistic knows no mixture.
    design = remedies.design
    if state.problem.has_parameters or design.parts or (design.y * design.trials).max() <= 1:
        return
    if (excess := overdispersion(state)) > OVERDISPERSED:
        finding = (
            f"The data vary {excess:.1f} times as much as the {state.family.name} family allows."
        )
        yield Note.advising("remark", finding, remedies.more_variable_family())


@np.errstate(all="ignore")
def all_notes(
    design: Design,
    fitted: Fitted,
    tests: TermTests | None,
    estimates: Estimates,
    spelling: Spelling,
) -> tuple[Note, ...]:
    """Return the notes of `diagnose`, with those that need the tests and the standard errors."""
    if estimates.status != "converged":
        return diagnose(design, fitted)
    remedies, df = Remedies(design, fitted.options, spelling), estimates.uncertainty.df
    misfit = [*zero_notes(remedies, fitted.marginal), *sparse_quasi_notes(design, fitted.marginal)]
    misfit += evidence_notes(remedies, fitted, tests) if tests else []
    if df is not None and np.isnan(df).any():
        names = listing(design.names[j] for j in estimates.support[np.isnan(df)])
        message = (
            "rests on single clusters, so its cluster-robust error is too small and has no test"
        )
        misfit.append(Note("misfit", f"The coefficient of {names} {message}."))
    misfit += cox_notes(design, fitted.marginal, estimates.support)
    if fitted.options.cov_type == "cluster":
        misfit += _split_relatives(design)
    return diagnose(design, fitted, [*misfit, *_estimated_weights(design, fitted, estimates)])


def _split_relatives(design: Design) -> Iterator[Note]:
    for factor in design.groupings:
        if splits_relatives(factor, design.clusters):
            message = (
                f"Some relatives in {factor.name!r} lie in different clusters. The cluster-robust "
                "errors trust the model for their dependence."
            )
            yield Note("misfit", message)


def _estimated_weights(design: Design, fitted: Fitted, estimates: Estimates) -> Iterator[Note]:
    is_adjusted = fitted.options.debiased or estimates.uncertainty.unadjusted is not None
    if design.series is None or is_adjusted:
        return
    factors = np.sqrt(variance_inflation(fitted.marginal))
    worst = np.argsort(-factors)[: np.count_nonzero(factors > _TOO_SMALL)]
    if names := listing(design.names[j] for j in estimates.support[worst]):
        finding = (
            f"The standard errors of {names} are too small, by a factor of up to "
            f"{factors.max():.2f}, since {design.series.name} is estimated from so few groups."
        )
        yield Note.advising("approximation", finding, "debias()")
