"""Run a fit, and pass on what went wrong as statsmodels' warnings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError
from statsmodels.tools import sm_exceptions

from .._design.design import Design
from .._design.gaps import complete_rows
from .._diagnostics.notes import all_notes, convergence_notes, diagnose
from .._diagnostics.remedies import Spelling
from .._fit.estimates import Estimates, collect, final_tests
from .._fit.options import Options
from .._fit.parameterization import calibrated, parameterized
from .._fit.pooling import pool_fits
from .._fit.rows import OwnRows, own_rows, start_of
from .._fit.slopes import Chosen, fit_with_slopes, limit_notes
from .._progress import Progress
from .._select.search import pooled_tests
from .._specification.assemble import without_selection
from .._specification.finishing import on_rows
from .._specification.options import read_errors
from .._specification.specification import Specification
from .._util import Array, Note, within_memory
from .._warnings import quietly, warn
from .fit import Fit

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
    observe: Callable[..., bool] | None = None,
    rows: OwnRows | None = None,
    chosen: Chosen | None = None,
) -> Estimates:
    """Fit the tables of a model, and return their pooled estimates with the notes on them.

    `rows` is the search that has led to a design whose candidates have gaps. Its last fit may be
    passed as `chosen`.
    """
    barred = rows.without(designs[0]) if rows else []
    with within_memory(f"A fit of {_size(designs[0])}"):
        models = [parameterized(design, options) for design in designs]
        first = models[0]
        inner = [model.design for model in models]
        given = first.support(support), first.start(start_params)
        chosen = chosen or fit_with_slopes(inner, first.options, *given, observe, barred)
        each = [model.to_user(one) for model, one in zip(models, _infer(chosen, spelling))]
        with np.errstate(all="ignore"):
            pooled = pool_fits(designs, chosen.fits, each, options.family)
    if rows and pooled.evidence:
        pooled = replace(pooled, evidence=rows.completed(pooled.evidence, designs[0]))
    return replace(pooled, notes=(*pooled.notes, *limit_notes(designs[0], chosen)))


def fit_model(
    model: Specification,
    options: Options,
    penalized: bool,
    with_clusters: Callable[[Specification], Specification],
    start: Mapping[str, float] | None,
    observe: Callable[..., bool],
) -> Fit:
    """Fit a model on the rows that have the terms which it keeps."""
    whole = model.designs[0]

    def design_on(stays: Array) -> Design:
        with quietly():
            return with_clusters(on_rows(model, stays)).design

    rows = chosen = None
    if whole.gaps and penalized:
        with within_memory(f"A fit of {_size(whole)}"):
            rows, chosen = own_rows(whole, options, design_on, start, observe)
        model = on_rows(model, rows.stays)
        model = model.with_designs([rows.design(model.design)])
    elif whole.gaps:
        model = on_rows(model, complete_rows(whole, whole.names))
    model = with_clusters(model)
    designs = model.designs if penalized else list(map(without_selection, model.designs))
    support = None if penalized else np.arange(len(model.labels.columns))
    options = replace(options, cluster=tuple(factor.name for factor in model.layout.clusters))
    # One pilot fit serves all tables, so that they have one family.
    options = calibrated(designs[0], options, support)
    params = start_of(designs[0], start)
    estimates = estimate(designs, options, support, model.spelling, params, observe, rows, chosen)
    return Fit(model, estimates, options)


def _size(design: Design) -> str:
    effects = sum(grouping.n_levels * len(grouping.names) for grouping in design.groupings)
    return f"{len(design.y):,} rows, {len(design.names):,} columns and {effects:,} random effects"


@np.errstate(all="ignore")
def _infer(chosen: Chosen, spelling: Spelling) -> list[Estimates]:
    """Return the estimates of each table with their notes. The first has the evidence of all."""
    first, *others = fits = chosen.fits
    try:
        tests = [final_tests(fitted) for fitted in fits]
        known = [one for one in tests if one is not None]
        estimates = collect(first, pooled_tests(known) if len(known) == len(fits) else None)
        notes = all_notes(first, tests[0], estimates, spelling)
        # To test each imputation for a misfit would multiply the false alarms.
        rest = [replace(collect(fitted), notes=diagnose(fitted)) for fitted in others]
    except LinAlgError as error:
        for note in (note for fitted in fits for note in convergence_notes(fitted)):
            raise LinAlgError(f"{note.message} It has no standard errors.") from error
        raise
    return [replace(estimates, notes=notes, slopes=chosen.slopes), *rest]


def warn_of(notes: Sequence[Note], earlier: Sequence[Note] = ()) -> None:
    """Give the warnings among the notes, but those that an `earlier` fit of the model has given."""
    said = {(note.kind, note.remedy or note.message) for note in earlier if note.kind not in _GRAVE}
    for note in notes:
        if note.is_warning and (note.kind, note.remedy or note.message) not in said:
            warn(note.message, _WARNINGS[note.kind])


def refit(fit: Fit, reml: bool | None = None, cov_type: str | None = None) -> Fit:
    """Fit the selected terms without a penalty. None stands for the option of `fit`."""
    options = fit.options.for_refit()
    reml = options.reml if reml is None else reml
    cov_type = cov_type or options.cov_type
    options = replace(options, **read_errors(reml, cov_type, fit.layout))
    with Progress("Refitting"):
        designs = fit.specification.designs
        estimates = estimate(designs, options, fit.estimates.support, fit.candidates.spelling)
    warn_of(estimates.notes, fit.estimates.notes)
    estimates = replace(estimates, slopes=fit.estimates.slopes)
    return Fit(fit.candidates, estimates, options, fit.after_selection)
