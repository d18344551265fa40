"""The table of intervals for the variances."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._display.conditional import labelled
from ..._fit.parameterization import parameterized
from ..._util import listing, within_memory
from ..._vcov.wald import critical_value
from ..._warnings import warn
from ...families._base import traits
from ..fit import Fit
from .profile import profile_intervals


def variance_intervals(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each variance and any dispersion, with its profile-likelihood interval."""
    fit.refuse_imputations("variance_intervals", "the fit of each completed table")
    fit.need_likelihood("variance_intervals", "bootstrap()")
    z, design = critical_value(alpha), fit.design
    estimates: dict[str, float] = {}
    if fit.estimates.status != "converged":
        raise ValueError("The fit did not converge, so there is no maximum to profile from.")
    for grouping, cov in zip(design.groupings, fit.posterior.precision.cov):
        names = (f"{grouping.name}: var({name})" for name in grouping.names)
        estimates |= dict(zip(names, cov.diagonal()))
    if fit.estimates.serial and "rho" in fit.estimates.serial.values:
        estimates |= fit.estimates.serial.values
    with within_memory("A fit"):
        model = parameterized(design, fit.options.for_refit())
        support = model.to_internal(fit.estimates).support
        ends = profile_intervals(model.design, model.options, support, z)
    if fit.density.has_dispersion:
        name, power = traits(fit.density.family).shown
        estimates[name] = fit.density.dispersion**power
        with np.errstate(divide="ignore"):
            ends[-1] = tuple(np.power(ends[-1], power)[:: 1 if power > 0 else -1])
    frame = pd.DataFrame(ends, list(estimates), ["ci_lower", "ci_upper"])
    if len(failed := frame.index[frame.isna().any(axis=1)]):
        message = f"An end of the interval of {listing(failed)} was not found. Use bootstrap()."
        warn(message, ConvergenceWarning)
    frame.insert(0, "estimate", list(estimates.values()))
    return labelled(frame, fit.after_selection)
