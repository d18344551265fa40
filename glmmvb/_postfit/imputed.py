"""Run the fits of several imputations, and make one set of estimates and notes of them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._design.design import Design
from .._design.parts import main_only
from .._diagnostics.notes import all_notes, diagnose
from .._diagnostics.remedies import Spelling
from .._fit.estimates import Estimates, Note, collect
from .._fit.evidence_table import evidence_table
from .._fit.imputed_estimates import pool_estimates
from .._fit.imputed_fits import fit_imputations, unshrunk_coefficients
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._optimize.control import Record
from .._util import Array, listing, mean_of
from ..updaters import State

_MANY_IMPUTED = 0.05  # of the rows; a coefficient loses about two thirds of that share


@np.errstate(all="ignore")
def estimate_imputed(
    designs: Sequence[Design],
    options: Options,
    support: Array | None,
    spelling: Spelling,
    start_params: Array | None,
    observe: Callable[[Record, State], bool] | None,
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
