"""The table of a default fit, and the fits behind its marginal means and effects."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..._display.summary import ERRORS
from ..._fit.estimates import Estimates, collect
from ..._fit.pooling import pool_estimates
from ..._progress import each_table
from ..._util import InfeasibleModel, Note, listing, within_memory
from ..._vcov.covariance import in_user_roots
from ..._vcov.truncation import SelectionEvent
from .. import wald
from ..estimation import warn_of
from ..fit import Fit
from ..margins.counterfactual import columns_in_model
from ..margins.covariates import covariates_of
from ..margins.debiasing import Debiasing
from ..removal import renamed
from .double_selection import Covariance, double_selection, estimated, pool_debiased
from .selected import Expansion, credible_sets, selected_terms
from .term_fits import Refit, TermEstimate, TermFits, leverage_correction

# --------------------------------------------------------------------------------------------------
# The fits behind marginal means and effects that allow for the selection.


def fits_of_variables(
    fit: Fit, cov_type: str, only_kept: bool
) -> Callable[[Iterable[str]], list[Fit]]:
    """Return `Debiasing.fits`. The choice of controls is prepared once, for all variables."""
    with within_memory("A fit"), np.errstate(all="ignore"):
        each = [
            partial(_debiased_fits, table, TermFits(table, cov_type), only_kept)
            for table in fit.tables
        ]
    return partial(_pooled_fits, fit, each)


def _pooled_fits(
    fit: Fit, each: Sequence[Callable[[Iterable[str]], list[Fit]]], variables: Iterable[str]
) -> list[Fit]:
    """Pool the fits of all tables. A control that one has not chosen is 0 in its fit."""
    variables = list(variables)
    pooled = []
    for fits in zip(*(fits_of(variables) for fits_of in each)):
        estimates = pool_estimates([table.estimates for table in fits], fit.options.family)
        redundant = np.setdiff1d(estimates.redundant, estimates.support)
        estimates = replace(estimates, redundant=redundant)
        pooled.append(Fit(fit.specification, estimates, fits[0].options))
    return pooled


@np.errstate(all="ignore")
def _debiased_fits(
    fit: Fit, fits: TermFits, only_kept: bool, variables: Iterable[str]
) -> list[Fit]:
    """Fit the terms of these variables beside their controls, with each kind of error.

    With `only_kept`, their dropped terms stay out and their curves stay smooth.
    """
    columns = np.array(sorted(covariates_of(fit).columns_of(variables)), dtype=int)
    dropped = np.setdiff1d(columns, fits.kept) if only_kept else columns[:0]
    columns = np.setdiff1d(columns, dropped)
    lost = np.intersect1d(columns, fits.banned)
    if len(lost):
        names = listing(fit.labels.columns[j] for j in lost)
        raise ValueError(f"The updater of q(λ) bans {names}, so debias() cannot estimate it.")
    curves = {j for term in fit.labels.terms if term.curves and only_kept for j in term.columns}
    kinds = ("model", "cluster") if fits.cov_type == "wider" else (fits.cov_type,)
    with within_memory("A fit"):
        plan = fits.identified(fits.plan(columns.tolist(), dropped))
        term, refit = fits.estimate(plan, curves & set(columns.tolist()))
        by_kind = [_with_errors(refit, term, kind) for kind in kinds]
    # What the controls have left out of the basis is redundant too.
    redundant = np.union1d(refit.fitted.redundant, np.setdiff1d(columns, term.support))
    if only_kept:
        empty = np.intersect1d(fit.estimates.redundant, columns_in_model(fit))
        redundant = np.union1d(redundant, np.setdiff1d(empty, term.support))
    notes = tuple(term.notes)
    redundant = redundant.astype(int)
    by_kind = [replace(estimates, notes=notes, redundant=redundant) for estimates in by_kind]
    by_kind = [fits.parameterization.to_user(estimates) for estimates in by_kind]
    options = replace(fit.options.for_refit(), reml=False)
    return [Fit(fit.specification, estimates, options) for estimates in by_kind]


def _with_errors(refit: Refit, term: TermEstimate, kind: str) -> Estimates:
    """Return a fit's estimates with one kind of error, corrected as that of its `term` is."""
    places = np.searchsorted(refit.support, term.columns)
    factor = refit.inflation[places].max(initial=1)
    # The other columns bear only on the level of a mean, which is known as the groups' average is.
    if kind == "model":
        root = refit.root
        level_df = min(g.n_levels for g in refit.design.groupings) - 1.0
        term_df = term.model.df
        factor = factor / np.sqrt(1 - term.df_fraction)
    else:
        assert term.robust is not None and refit.cells is not None
        root, df_of = refit.clustered
        level = refit.working.problem.columns.intercept[None, refit.working.active]
        term_df = term.robust.df
        level_df = np.fmin(df_of(level)[0], refit.cells.fewest - 1)
        if term.cov_type != "cluster":
            factor *= leverage_correction(term.model, term.robust, term.df_fraction).max(initial=1)
    df = np.full(len(refit.support), max(level_df, 1.0))
    df[places] = term_df
    errors = replace(in_user_roots(refit.working, factor * root), df=df)
    return collect(refit.fitted, errors=errors)


# --------------------------------------------------------------------------------------------------
# The table of a default fit: its kept terms, debiased, with the event that selected them.

_OF_ANY_FIT = {"convergence", "separation", "approximation"}  # notes that a refit would repeat


@dataclass(frozen=True, eq=False)
class Inference:
    """All that the results report beyond their `Estimates`. It holds no rows."""

    columns: pd.DataFrame | None  # `Debiased.columns` of the support; None if no test is valid
    covariance: Covariance | None
    event: SelectionEvent | None  # None if no term was selected
    credible_sets: dict[str, list[str]] | None
    clusters: tuple[tuple[str, int], ...]
    notes: tuple[Note, ...]

    def renamed(self, names: Mapping[str, str]) -> "Inference":
        """Return the inference with new names for some dropped columns."""
        sets = self.credible_sets and {
            kept: [names.get(name, name) for name in members]
            for kept, members in self.credible_sets.items()
        }
        return replace(self, credible_sets=sets, notes=renamed(self.notes, names))


def infer(fit: Fit) -> Inference | None:
    """Debias the kept terms of a fit. Return None for a fit that reports its own errors."""
    if fit.options.debiased is None:
        return None
    with within_memory("A fit"), np.errstate(all="ignore"):
        try:
            inference = _infer(fit, fit.options.debiased)
        except (np.linalg.LinAlgError, InfeasibleModel):
            inference = _untested("the kept terms cannot be fitted without the penalty")
    if inference.columns is not None:
        warn_of(inference.notes)
    return inference


def _untested(reason: str) -> Inference:
    note = Note(
        "approximation", f"There are no standard errors, intervals or p-values, since {reason}."
    )
    return Inference(None, None, None, None, (), (note,))


def _infer(fit: Fit, cov_type: str) -> Inference:
    if fit.estimates.evidence is None:
        return _untested("the fit has diverged")
    support = fit.estimates.support
    names = fit.labels.columns
    kept = set(support.tolist())
    selected = selected_terms(fit)
    wanted = {
        term.name: tuple(j for j in term.columns if j in kept)
        for term in fit.labels.terms
        if not kept.isdisjoint(term.columns)
    }
    if not wanted:
        return Inference(None, None, None, {}, (), ())
    chosen = {j for columns in selected.columns for j in columns.tolist()}
    named = [name for name, columns in wanted.items() if chosen.isdisjoint(columns)]
    each = []
    expansions = []
    for one in each_table("Imputations", fit.tables):
        fits = TermFits(one, cov_type)
        # The fit has compared the effects within and between groups already.
        each.append(double_selection(fits, wanted, named, within=False))
        if chosen:
            expansions.append(Expansion(fits))
    pooled = pool_debiased(
        each, {term: [names[j] for j in columns] for term, columns in wanted.items()}
    )
    if any(note.kind == "updater" for note in pooled.problems):
        return _untested("your updater keeps the coefficients from the maximum of the likelihood")

    order = np.argsort([j for columns in wanted.values() for j in columns])
    joint = pooled.covariance
    rubin = joint.rubin and replace(joint.rubin, complete_df=joint.rubin.complete_df[order])
    said = {note.kind for note in fit.estimates.notes} & _OF_ANY_FIT
    return Inference(
        pooled.columns.iloc[order],
        replace(joint, root=joint.root[order], term=joint.term[order], rubin=rubin),
        expansions[0].event(selected, support) if chosen else None,
        credible_sets(fit, selected, expansions, fits.banned),
        pooled.clusters,
        tuple(note for note in pooled.notes if note.kind not in said),
    )


def estimated_of(fit: Fit, inference: Inference | None) -> wald.Estimated:
    """Return the estimates that the tests and intervals of the results belong to."""
    if inference is None:
        return wald.estimated(fit)
    if inference.columns is None or inference.covariance is None:
        return wald.estimated(_without_errors(fit))
    debiased = estimated(
        fit.labels.columns, fit.estimates.support, inference.columns, inference.covariance
    )
    use_t = fit.chosen_use_t is not False
    return replace(debiased, use_t=use_t, lacking=wald.DROPPED, event=inference.event)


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
