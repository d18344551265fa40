"""What is reported of the variances: intraclass correlations, R² and intervals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._conflicts import PROFILE
from .._design.design import Design, main_only
from .._display.summary import LABEL, labelled
from .._fit.estimates import Estimates
from .._fit.parameterization import parameterized
from .._io.files import pack_with_pandas
from .._progress import each_table
from .._refits.profile import profile_intervals
from .._util import Array, listing, mean_of, within_memory
from .._vcov.rubin import pooled_ends
from .._vcov.wald import critical_value
from .._warnings import warn
from ..families._base import fields_of, traits
from ..families._density import Density, observations
from .fit import Fit

# --------------------------------------------------------------------------------------------------
# The parts of the variance on the link scale (Nakagawa, Johnson and Schielzeth, 2017).

# The variance of the latent noise whose threshold gives a response with this link.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class Variances(NamedTuple):
    """Of the fixed effects, of each factor's effects, and of the response about its mean."""

    fixed: float
    random: Array
    residual: float


def variance_parts(design: Design, estimates: Estimates, density: Density) -> Variances:
    """Return the parts. That of a factor with slopes is its mean over the rows (Johnson, 2014)."""
    posterior = estimates.posterior
    support = estimates.support
    frequency = design.frequency
    fixed = design.exog[:, support] @ main_only(design.parts, posterior.coefficients)[support]
    spread = frequency @ (fixed - np.average(fixed, weights=frequency)) ** 2
    random = [
        grouping.typical * np.average(((grouping.exog @ root) ** 2).sum(axis=1), weights=frequency)
        for grouping, root in zip(design.groupings, posterior.precision.roots)
    ]
    return Variances(spread / (frequency.sum() - 1), np.array(random), _residual(design, density))


def _residual(design: Design, density: Density) -> float:
    """Return the variance that the distribution of one observation, or of one trial, adds."""
    family = density.family
    link = density.family.link
    known = traits(density.family)
    mean = float(np.average(design.y, weights=design.frequency * design.trials))

    def variance(trials: float = 1.0) -> float:
        """The variance of one trial at the mean response, averaged over precision weights."""
        everywhere = np.full(len(design.y), mean)
        record = design.response | {"y": everywhere, "trials": np.full(len(design.y), trials)}
        row_family, _, dispersion = density.on(observations(family, record))
        return float(
            np.average(row_family.variance(everywhere, dispersion), weights=design.frequency)
        )

    noise = traits(density.of_rows({})[0]).noise
    if noise is not None:
        return float(np.average(noise + 0 * design.y, weights=design.frequency))
    if "trials" in fields_of(family) and link in _LATENT:
        # The chance itself varies, which makes two trials correlated.
        return _LATENT[link] + (variance(2) / variance(1) - 1) / (mean * (1 - mean))
    if link in _LATENT and (known.trials or known.ordered):
        return _LATENT[link]
    if link == "identity":
        return variance()
    if link == "log":  # the lognormal approximation
        return float(np.log1p(variance() / mean**2))
    if link == "logit":  # the delta method
        return variance() / (mean * (1 - mean)) ** 2
    raise NotImplementedError(f"The residual variance on the scale of a {link} link is not known.")


class Shares(pd.Series):
    """A Series that serves as its first entry where one number is wanted, as statsmodels does."""

    def __float__(self) -> float:
        return float(self.iloc[0])

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __reduce__(self) -> Any:
        return pack_with_pandas(("shares", {"series": pd.Series(self)}))


class RSquared(Shares):
    """The two R². As text it is the marginal one, since other packages' tables print it so."""

    def __str__(self) -> str:
        return f"{float(self):.3f}"


def restore_shares(series: pd.Series) -> Shares:
    return Shares(series)


class NotAvailable(ValueError, AttributeError):
    """An AttributeError too, since statsmodels' tables ask every result for its rsquared."""


def icc(fit: Fit) -> Shares:
    """Return each factor's variance over the sum of all factors' and the residual one."""
    _, random, residual = _parts(fit)
    shares = _shares(fit, random / (random.sum() + residual), fit.labels.factors)
    return Shares(shares[[bool(names) for names in fit.labels.effects]])


def rsquared(fit: Fit) -> Shares:
    """Return the marginal and the conditional R²."""
    (fixed, random, residual) = _parts(fit)
    design = fit.layout
    of_groups = [g.n_levels < fit.estimates.nobs or bool(g.relatedness) for g in design.groupings]
    of_groups[-1] |= bool(design.series and design.series.latent)
    explained = np.array([fixed, fixed + random[of_groups].sum()])
    total = fixed + random.sum() + residual
    return RSquared(_shares(fit, explained / total, ("marginal", "conditional")))


def _parts(fit: Fit) -> Variances:
    try:
        density = fit.row_density
        return mean_of(
            [variance_parts(table.design, fit.estimates, density) for table in fit.tables]
        )
    except (ValueError, NotImplementedError) as error:
        raise NotAvailable(f"There is no ICC or R² for these results. {error}") from None


def _shares(fit: Fit, values: Any, names: tuple[str, ...]) -> Shares:
    return Shares(values, list(names), name=LABEL if fit.after_selection else None)


# --------------------------------------------------------------------------------------------------
# The table of intervals for the variances.


def variance_intervals(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each variance and any dispersion, with its profile-likelihood interval."""
    fit.refuse(PROFILE)
    z = critical_value(alpha)
    estimates: dict[str, float] = {}
    if fit.estimates.status != "converged":
        raise ValueError("The fit did not converge, so there is no maximum to profile from.")
    for grouping, cov in zip(fit.layout.groupings, fit.posterior.precision.cov):
        names = (f"{grouping.name}: var({name})" for name in grouping.names)
        estimates |= dict(zip(names, cov.diagonal()))
    if fit.estimates.serial and "rho" in fit.estimates.serial.values:
        estimates |= fit.estimates.serial.values
    each = []
    for table in each_table("Imputations", fit.tables):
        with within_memory("A fit"):
            model = parameterized(table.design, fit.options.for_refit())
            support = model.to_internal(fit.estimates).support
            each.append(profile_intervals(model.design, model.options, support, z))
    ends = pooled_ends(np.array(each), z)
    if fit.density.has_dispersion:
        name, power = traits(fit.density.family).shown
        estimates[name] = fit.density.dispersion**power
        with np.errstate(divide="ignore"):
            ends[-1] = np.power(ends[-1], power)[:: 1 if power > 0 else -1]
    frame = pd.DataFrame(ends, list(estimates), ["ci_lower", "ci_upper"])
    failed = frame.index[frame.isna().any(axis=1)]
    if len(failed):
        message = f"An end of the interval of {listing(failed)} was not found. Use bootstrap()."
        warn(message, ConvergenceWarning)
    frame.insert(0, "estimate", list(estimates.values()))
    return labelled(frame, fit.after_selection)
