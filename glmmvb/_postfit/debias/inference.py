"""The table of a default fit: its kept terms, debiased, with the event that selected them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._display.errors import ERRORS
from ..._fit.estimates import Note
from ..._util import InfeasibleModel, within_memory
from ..._vcov.truncation import SelectionEvent
from ..estimation import warn_of
from ..fit import Fit
from ..hypotheses import wald
from ..margins.debiasing import Debiasing
from ..removal import renamed
from .double_selection import Covariance, double_selection, estimated
from .imputed import each_table, pool_debiased
from .margins import fits_of_variables
from .selected import Expansion, credible_sets, selected_terms

_OF_ANY_FIT = {"convergence", "separation", "approximation"}  # notes that a refit would repeat


class Inference(NamedTuple):
    """All that the results report beyond their `Estimates`. It holds no rows."""

    columns: pd.DataFrame | None  # `Debiased.columns` of the support; None if no test is valid
    covariance: Covariance | None
    event: SelectionEvent | None  # None if no term was selected
    credible_sets: dict[str, list[str]] | None
    clusters: tuple[tuple[str, int], ...]
    notes: tuple[Note, ...]

    def renamed(self, names: Mapping[str, str]) -> "Inference":
        """Return it with new names for some dropped columns."""
        sets = self.credible_sets and {
            kept: [names.get(name, name) for name in own]
            for kept, own in self.credible_sets.items()
        }
        return self._replace(credible_sets=sets, notes=renamed(self.notes, names))


def infer(fit: Fit) -> Inference | None:
    """Debias the kept terms of a fit. Return None for a fit that reports its own errors."""
    if fit.options.debiased is None:
        return None
    with within_memory("A fit"), np.errstate(all="ignore"):
        try:
            found = _infer(fit, fit.options.debiased)
        except (np.linalg.LinAlgError, InfeasibleModel):
            found = _untested("the kept terms cannot be fitted without the penalty")
    if found.columns is not None:
        warn_of(found.notes)
    return found


def _untested(reason: str) -> Inference:
    note = Note(
        "approximation", f"There are no standard errors, intervals or p-values, since {reason}."
    )
    return Inference(None, None, None, None, (), (note,))


def _infer(fit: Fit, cov_type: str) -> Inference:
    if fit.estimates.evidence is None:
        return _untested("the fit has diverged")
    support, names = fit.estimates.support, fit.labels.columns
    kept, selected = set(support.tolist()), selected_terms(fit)
    wanted = {
        term.name: tuple(j for j in term.columns if j in kept)
        for term in fit.labels.terms
        if not kept.isdisjoint(term.columns)
    }
    if not wanted:
        return Inference(None, None, None, {}, (), ())
    chosen = {j for columns in selected.columns for j in columns.tolist()}
    named = [name for name, columns in wanted.items() if chosen.isdisjoint(columns)]
    each, expansions = [], []
    for fits in each_table(fit, cov_type):
        # The fit has compared the effects within and between groups already.
        each.append(double_selection(fits, wanted, named, within=False))
        if chosen:
            expansions.append(Expansion(fits))
    found = pool_debiased(each, {term: [names[j] for j in own] for term, own in wanted.items()})
    if any(note.kind == "updater" for note in found.problems):
        return _untested("your updater keeps the coefficients from the maximum of the likelihood")

    order = np.argsort([j for columns in wanted.values() for j in columns])
    joint = found.covariance
    rubin = joint.rubin and joint.rubin._replace(complete_df=joint.rubin.complete_df[order])
    said = {note.kind for note in fit.estimates.notes} & _OF_ANY_FIT
    return Inference(
        found.columns.iloc[order],
        joint._replace(root=joint.root[order], term=joint.term[order], rubin=rubin),
        expansions[0].event(selected, support) if chosen else None,
        credible_sets(fit, selected, expansions, fits.banned),
        found.clusters,
        tuple(note for note in found.notes if note.kind not in said),
    )


def estimated_of(fit: Fit, inference: Inference | None) -> wald.Estimated:
    """Return the estimates that the tests and intervals of the results belong to."""
    if inference is None:
        return wald.estimated(fit)
    if inference.columns is None or inference.covariance is None:
        return wald.estimated(_without_errors(fit))
    found = estimated(
        fit.labels.columns, fit.estimates.support, inference.columns, inference.covariance
    )
    use_t = fit.chosen_use_t is not False
    return found._replace(use_t=use_t, lacking=wald.DROPPED, event=inference.event)


def margins_of(fit: Fit, inference: Inference | None) -> tuple[Fit, Debiasing | None]:
    """Return what the marginal means and effects of the results are computed from."""
    cov_type = fit.options.debiased
    if inference is None or cov_type is None:
        return fit, None
    if inference.columns is None:
        fit = _without_errors(fit)
        notes = *fit.estimates.notes, *inference.notes
        return replace(fit, estimates=replace(fit.estimates, notes=notes)), None
    fits = fits_of_variables(fit, cov_type, only_kept=True)
    return fit, Debiasing(fits, ERRORS[cov_type], None, inference.event)


def _without_errors(fit: Fit) -> Fit:
    errors = fit.estimates.uncertainty
    unknown = np.full(errors.coefficients.shape, np.nan)
    errors = replace(errors, coefficients=unknown, df=None, cov_gradient=None, rubin=None)
    return replace(fit, estimates=replace(fit.estimates, uncertainty=errors))
