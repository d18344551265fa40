"""The fits behind marginal means and effects that allow for the selection."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._fit.estimates import Estimates, Note, collect
from ..._fit.thresholds import parameterized
from ..._util import Array, listing, within_memory
from ..fit import Fit
from ..margins.covariates import covariates_of
from ..own_prior import banned_columns
from .errors import leverage_correction
from .term_fits import TermFits


def debiased_fits(fit: Fit, cov_type: str, variables: Iterable[str]) -> list[Fit]:
    """Fit all terms of these variables, kept or dropped, beside their controls.

    Return that fit with each kind of error that `cov_type` takes.
    """
    columns = tuple(sorted(covariates_of(fit).columns_of(variables)))
    with within_memory("A fit"), np.errstate(all="ignore"):
        model = parameterized(fit.design, fit.options)
        inner = model.to_internal(fit.estimates)
        banned = banned_columns(model.design, model.options, inner)
        if len(lost := np.intersect1d(columns, banned)):
            names = listing(fit.labels.columns[j] for j in lost)
            raise ValueError(f"The updater of q(λ) bans {names}, so debias() cannot estimate it.")
        fits = TermFits(model.design, model.options, inner, cov_type, banned)
        plan, refit, _ = fits.settled(fits.plan(columns))
        term = fits.estimate(plan)[0]
        found = []
        for kind in ("model", "cluster") if cov_type == "wider" else (cov_type,):
            fitted = refit.fitted._replace(options=replace(fits.options, cov_type=kind))
            estimates = collect(model.design, fitted, None)
            factor, df = 1.0, estimates.uncertainty.df
            if kind == "model":
                # The level of a mean is known no better than the groups' average.
                groups = min(grouping.n_levels for grouping in fit.design.groupings)
                df = np.full(len(estimates.support), max(groups - 1.0, 1.0))
                df[np.searchsorted(estimates.support, term.columns)] = term.model.df
                factor = 1 / np.sqrt(1 - term.df_fraction)
            elif cov_type == "wider" and term.robust is not None:
                factor = leverage_correction(term.model, term.robust, term.df_fraction).max(
                    initial=1
                )
            notes = tuple(Note("approximation", note) for note in term.notes)
            # What the controls have left out of the basis is redundant too.
            redundant = np.union1d(estimates.redundant, np.setdiff1d(columns, estimates.support))
            estimates = replace(
                _scaled(estimates, factor, df), notes=notes, redundant=redundant.astype(int)
            )
            found.append(model.to_user(estimates))
    options = replace(fit.options.for_refit(), reml=False)
    return [Fit(fit.specification, estimates, options) for estimates in found]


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
