"""Run a fit, and pass on what went wrong as statsmodels' warnings."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from statsmodels.tools import sm_exceptions

from .._design.design import Design
from .._fit.anchor import anchored
from .._fit.control import Record
from .._fit.estimates import Estimates, collect
from .._fit.methods import Options
from .._fit.slopes import fit_with_slopes, limit_notes
from .._util import Array, within_memory
from ..updaters import State

_WARNINGS = {
    "convergence": sm_exceptions.ConvergenceWarning,
    "redundant": sm_exceptions.CollinearityWarning,
    "separation": sm_exceptions.PerfectSeparationWarning,
    "boundary": sm_exceptions.EstimationWarning,
    "approximation": sm_exceptions.EstimationWarning,
    "misfit": sm_exceptions.SpecificationWarning,
    "updater": sm_exceptions.EstimationWarning,
}


def estimate(
    design: Design,
    options: Options,
    support: Array | None,
    start_params: Array | None = None,
    observe: Callable[[Record, State], bool] | None = None,
) -> Estimates:
    """Fit and collect. The warnings point at the user's call of ``fit`` or ``refit``."""
    effects = sum(grouping.n_levels * len(grouping.names) for grouping in design.groupings)
    size = f"{len(design.y):,} rows, {len(design.names):,} columns and {effects:,} random effects"
    with within_memory(f"A fit of {size}"):
        model = anchored(design, options)
        given = model.support(support), model.start(start_params)
        chosen = fit_with_slopes(model.design, model.options, *given, observe)
        estimates = model.outward(collect(chosen.design, chosen.fitted))
    notes = *estimates.notes, *limit_notes(design, chosen)
    estimates = replace(estimates, slopes=chosen.slopes, notes=notes)
    for kind, message in estimates.notes:
        if kind in _WARNINGS:  # a remark appears in the summary alone
            warnings.warn(message, _WARNINGS[kind], stacklevel=3)
    return estimates
