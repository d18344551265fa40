"""Run a fit, and pass on what went wrong as statsmodels' warnings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError
from statsmodels.tools import sm_exceptions

from .._design.design import Design, main_only
from .._diagnostics.notes import all_notes, convergence_notes, diagnose
from .._diagnostics.remedies import Spelling
from .._fit.estimates import Estimates, collect, evidence_table, final_tests
from .._fit.fitting import Observer
from .._fit.imputed_fits import fit_imputations, unshrunk_coefficients
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._fit.pooling import pool_estimates
from .._fit.slopes import fit_with_slopes, limit_notes
from .._progress import Progress
from .._specification.options import read_errors
from .._util import Array, Note, listing, mean_of, within_memory
from .._warnings import warn
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# Run the fits of several imputations, and make one set of estimates and notes of them.

_MANY_IMPUTED = 0.05  # of the rows; a coefficient loses about two thirds of that share


@np.errstate(all="ignore")
def estimate_imputed(
    designs: Sequence[Design],
    options: Options,
    support: Array | None,
    spelling: Spelling,
    start_params: Array | None,
    observe: Observer | None,
) -> Estimates:
    """Do what `estimate` does."""
    if options.method == "paper":
        raise ValueError("Imputations do not work with method='paper', which has no tests to pool.")
    models = [parameterized(design, options) for design in designs]
    first, inner = models[0], [model.design for model in models]
    given = first.support(support), first.start(start_params)
    fits, tests, pooled = fit_imputations(inner, first.options, *given, observe)
    if pooled is not None and fits[0].tests is not None:  # which gives the threshold
        fits[0] = fits[0]._replace(tests=pooled[0])
    each = [collect(design, fitted, None) for design, fitted in zip(inner, fits)]
    if pooled is not None:
        evidence = evidence_table(fits[0], pooled[0]) | {"fmi": pooled[1]}
        each[0] = replace(each[0], evidence=evidence)
    # To test each imputation for a misfit would multiply the false alarms.
    notes = [all_notes(inner[0], fits[0], tests[0], each[0], spelling)]
    notes += [diagnose(design, fitted) for design, fitted in zip(inner[1:], fits[1:])]
    unshrunk = None
    if each[0].penalized:
        unshrunk = [unshrunk_coefficients(fitted.marginal) for fitted in fits]
    each = [model.to_user(own) for model, own in zip(models, each)]
    found = pool_estimates(each, options.family, unshrunk)
    predictor = mean_of([_predictor(design, found) for design in designs])
    notes_found = *pooled_notes(notes), *attenuation_notes(designs, found.support)
    return replace(found, notes=notes_found, predictor=predictor)


def attenuation_notes(designs: Sequence[Design], columns: Array) -> list[Note]:
    """Remark on the interactions and curves among these columns that are imputed in many rows."""
    first, names = designs[0], []
    for term in (term for term in first.terms if term.curves or ":" in term.name):
        own = np.intersect1d(term.columns, columns).astype(int)
        differs = [(other.exog[:, own] != first.exog[:, own]).any(axis=1) for other in designs[1:]]
        if np.any(differs, axis=0).mean() > _MANY_IMPUTED:
            names.append(term.name)
    message = (
        f"Many rows of {listing(names, 3)} are imputed. That pulls an interaction or a curve "
        "toward 0 unless the imputation model holds it, and that of missing='impute' does not."
    )
    return [Note("remark", message)] * bool(names)


def _predictor(design: Design, estimates: Estimates) -> Array:
    params, means = estimates.posterior.coefficients, estimates.posterior.effects.mean
    effects = (np.einsum("nu,nu->n", g.exog, b[g.codes]) for g, b in zip(design.groupings, means))
    return sum(effects, design.offset + design.exog @ main_only(design.parts, params))


def pooled_notes(each: Sequence[Sequence[Note]]) -> tuple[Note, ...]:
    """Return the notes of the first imputation, and the warnings that only later ones have."""

    def key(note: Note) -> str:
        return note.remedy or re.sub(r"(?<![\w.])\d[\d.,]*", "", note.message)

    found = {key(note): note for note in each[0]}
    for note in (note for notes in each[1:] for note in notes if note.is_warning):
        count = sum(key(note) in map(key, notes) for notes in each)
        message = f"In {count} of the {len(each)} imputations: {note.message}"
        found.setdefault(key(note), note._replace(message=message))
    return tuple(found.values())


# --------------------------------------------------------------------------------------------------
# Run a fit, and pass on what went wrong as statsmodels' warnings.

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
    observe: Observer | None = None,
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
