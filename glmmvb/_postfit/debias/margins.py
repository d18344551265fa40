"""The fits behind marginal means and effects that allow for the selection."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._design.design import Design
from ..._fit.estimates import Estimates, Note, collect
from ..._fit.fitting import Fitted
from ..._fit.imputed_estimates import pool_estimates
from ..._util import Array, listing, within_memory
from ..._vcov.kenward_roger import variance_inflation
from ..fit import Fit
from ..imputed import pooled_notes
from ..margins.covariates import covariates_of
from .errors import leverage_correction
from .term_fits import TermEstimate, TermFits


def fits_of_variables(fit: Fit, cov_type: str) -> Callable[[Iterable[str]], list[Fit]]:
    """Return `Debiasing.fits`. The choice of controls is prepared once, for all variables."""
    with within_memory("A fit"), np.errstate(all="ignore"):
        each = [partial(_debiased_fits, own, TermFits(own, cov_type)) for own in fit.each]
    return each[0] if len(each) == 1 else partial(_pooled_fits, fit, each)


def _pooled_fits(
    fit: Fit, each: Sequence[Callable[[Iterable[str]], list[Fit]]], variables: Iterable[str]
) -> list[Fit]:
    """Pool those of all imputations. A control that one has not chosen is 0 in its fit."""
    variables, pooled = list(variables), []
    for fits in zip(*(fits_of(variables) for fits_of in each)):
        estimates = pool_estimates([own.estimates for own in fits], fit.options.family)
        notes = pooled_notes([own.estimates.notes for own in fits])
        redundant = np.setdiff1d(estimates.redundant, estimates.support)
        estimates = replace(estimates, notes=notes, redundant=redundant)
        pooled.append(Fit(fit.specification, estimates, fits[0].options))
    return pooled


@np.errstate(all="ignore")
def _debiased_fits(fit: Fit, fits: TermFits, variables: Iterable[str]) -> list[Fit]:
    """Fit all terms of these variables, kept or dropped, beside their controls.

    Return that fit with each kind of error that is asked for.
    """
    columns = tuple(sorted(covariates_of(fit).columns_of(variables)))
    if len(lost := np.intersect1d(columns, fits.banned)):
        names = listing(fit.labels.columns[j] for j in lost)
        raise ValueError(f"The updater of q(λ) bans {names}, so debias() cannot estimate it.")
    kinds = ("model", "cluster") if fits.cov_type == "wider" else (fits.cov_type,)
    with within_memory("A fit"):
        term, fitted = fits.estimate(fits.plan(columns))
        found = [_with_errors(fits.design, fitted, term, kind) for kind in kinds]
    notes = tuple(Note("approximation", note) for note in term.notes)
    # What the controls have left out of the basis is redundant too.
    redundant = np.union1d(fitted.redundant, np.setdiff1d(columns, term.support)).astype(int)
    found = [replace(estimates, notes=notes, redundant=redundant) for estimates in found]
    options = replace(fit.options.for_refit(), reml=False)
    return [Fit(fit.specification, fits.parameterization.to_user(own), options) for own in found]


def _with_errors(design: Design, fitted: Fitted, term: TermEstimate, kind: str) -> Estimates:
    """Return a fit's estimates with one kind of error, corrected as that of its `term` is."""
    estimates = collect(
        design, fitted._replace(options=replace(fitted.options, cov_type=kind)), None
    )
    own = np.searchsorted(estimates.support, term.columns)
    factor = np.sqrt(variance_inflation(fitted.marginal)[own].max(initial=1))
    if kind == "model":
        # The level of a mean is known no better than the groups' average.
        groups = min(grouping.n_levels for grouping in design.groupings)
        df = np.full(len(estimates.support), max(groups - 1.0, 1.0))
        df[own] = term.model.df
        return _scaled(estimates, factor / np.sqrt(1 - term.df_fraction), df)
    if term.cov_type != "cluster" and term.robust is not None:
        factor *= leverage_correction(term.model, term.robust, term.df_fraction).max(initial=1)
    return _scaled(estimates, factor, estimates.uncertainty.df)


def _scaled(estimates: Estimates, factor: float, df: Array | None) -> Estimates:
    """Return the estimates with all their errors multiplied, and with these df."""
    own = estimates.uncertainty
    scaled = replace(
        own,
        coefficients=factor * own.coefficients,
        roots=tuple(factor * root for root in own.roots),
        effects=factor * own.effects,
        family=None if own.family is None else factor * own.family,
        df=df,
    )
    return replace(estimates, uncertainty=scaled)
