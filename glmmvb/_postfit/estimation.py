"""Run a fit, and pass on what went wrong as statsmodels' warnings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from numpy.linalg import LinAlgError
from statsmodels.tools import sm_exceptions

from .._design.design import Design
from .._diagnostics.notes import all_notes, convergence_notes
from .._diagnostics.remedies import Spelling
from .._fit.estimates import Estimates, Note, collect
from .._fit.evidence_table import final_tests
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._fit.slope_selection import fit_with_slopes, limit_notes
from .._optimize.control import Record
from .._progress import Progress
from .._specification.options import read_errors
from .._util import Array, within_memory
from .._warnings import warn
from ..updaters import State
from .fit import Fit
from .imputed import estimate_imputed

_WARNINGS = {
    "convergence": sm_exceptions.ConvergenceWarning,
    "redundant": sm_exceptions.CollinearityWarning,
    "separation": sm_exceptions.PerfectSeparationWarning,
    "boundary": sm_exceptions.EstimationWarning,
    "approximation": sm_exceptions.EstimationWarning,
    "misfit": sm_exceptions.SpecificationWarning,
    "updater": sm_exceptions.EstimationWarning,
}
_GRAVE = "convergence", "separation"  # after which the estimates cannot be used


def estimate(
    designs: Sequence[Design],
    options: Options,
    support: Array | None,
    spelling: Spelling,
    start_params: Array | None = None,
    observe: Callable[[Record, State], bool] | None = None,
) -> Estimates:
    """Fit the model, diagnose the fit, and return the estimates.

    Several designs are those of imputations.
    """
    design = designs[0]
    effects = sum(grouping.n_levels * len(grouping.names) for grouping in design.groupings)
    size = f"{len(design.y):,} rows, {len(design.names):,} columns and {effects:,} random effects"
    with within_memory(f"A fit of {size}"):
        if len(designs) > 1:
            return estimate_imputed(designs, options, support, spelling, start_params, observe)
        model = parameterized(design, options)
        given = model.support(support), model.start(start_params)
        chosen = fit_with_slopes(model.design, model.options, *given, observe)
        try:
            tests = final_tests(chosen.fitted)
            estimates = collect(chosen.design, chosen.fitted, tests)
            notes = all_notes(chosen.design, chosen.fitted, tests, estimates, spelling)
        except LinAlgError as error:
            for note in convergence_notes(chosen.design, chosen.fitted):
                raise LinAlgError(f"{note.message} It has no standard errors.") from error
            raise
    notes = *notes, *limit_notes(design, chosen)
    return model.to_user(replace(estimates, slopes=chosen.slopes, notes=notes))


def warn_of(notes: Sequence[Note], earlier: Sequence[Note] = ()) -> None:
    """Give the warnings among the notes, but those that an `earlier` fit of the model has given."""
    said = {(note.kind, note.remedy or note.message) for note in earlier if note.kind not in _GRAVE}
    for note in notes:
        if note.is_warning and (note.kind, note.remedy or note.message) not in said:
            warn(note.message, _WARNINGS[note.kind])


def refit(fit: Fit, reml: bool | None = None, cov_type: str | None = None) -> Fit:
    """Fit the selected terms without a penalty. None stands for the option of `fit`."""
    options = fit.options.for_refit()
    reml, cov_type = options.reml if reml is None else reml, cov_type or options.cov_type
    options = replace(options, **read_errors(reml, cov_type, fit.design))
    with Progress("Refitting"):
        designs = fit.specification.designs
        estimates = estimate(designs, options, fit.estimates.support, fit.candidates.spelling)
    warn_of(estimates.notes, fit.estimates.notes)
    estimates = replace(estimates, slopes=fit.estimates.slopes)
    return Fit(fit.candidates, estimates, options, fit.after_selection)
