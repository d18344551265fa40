"""Read a fit of statsmodels as the model without random effects."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg, optimize

from ..._design.design import Design
from ..._design.risk_sets import RiskSets
from ..._util import Array
from ..._warnings import warn
from ...families import Cox, Family
from ...families._base import traits
from ...families._density import Density, observations
from ...families._field import with_fields
from ...families._start import fit_density
from .nesting import Nested

_SAME_LIKELIHOOD = 0.002  # a difference of log-likelihoods that is rounding
_NOTABLE = 0.02  # and one that shows in the statistic


def read_plain_fit(results: Any, full: Nested) -> tuple[Nested, float, int]:
    """Return the model, the maximum of its log-likelihood, and its number of parameters.

    Its log-likelihood is first computed again in the larger model's family, which checks the rows,
    the weights, the family and the link at once.
    """
    if not all(hasattr(results, name) for name in ("llf", "params", "model")):
        raise TypeError(f"restricted must be the results of a fit, not {type(results).__name__}.")
    design, family, params = full.design, full.family, np.asarray(results.params)
    exog = np.empty((len(design.y), 0)) if results.model.exog is None else results.model.exog
    parts = (getattr(results.model, name, None) for name in ("offset", "exposure"))  # both are logs
    offset = sum((np.asarray(part) for part in parts if part is not None), np.zeros(len(exog)))
    (rows, width), llf = np.shape(exog), np.nan
    plain = replace(design, exog=np.asarray(exog), offset=offset, groupings=(), series=None)
    plain = replace(plain, parts=(), part_offsets=None)
    if traits(family).baseline:
        return _plain_cox(results, Nested(plain, np.arange(width), family))
    if rows == len(design.y) and width <= params.size:
        eta = exog @ params[:width] + offset
        density = _its_density(results, params[width:], design, family, eta)
        llf = _log_likelihood(design, density, eta)[0]
    if not abs(llf - results.llf) < _SAME_LIKELIHOOD:
        raise ValueError(
            "A fit of statsmodels must have the rows, the weights, the family and the link of this "
            "fit. It may be an OLS, a GLM, a count model or an OrderedModel."
        )
    basis = linalg.orth(exog / np.maximum(np.linalg.norm(exog, axis=0), 1e-300)) if width else exog
    highest = max(llf, _maximum(design, density, eta, basis))
    if highest > llf + _NOTABLE and getattr(results, "scale", 1) == 1:
        warn(
            "The fit of statsmodels is not at the maximum of its likelihood, as when alpha is held "
            f"fixed. The test uses that maximum, {highest:.2f}, in place of {llf:.2f}."
        )
    return Nested(plain, np.arange(width), family), highest, basis.shape[1] + len(density.free)


def _plain_cox(results: Any, plain: Nested) -> tuple[Nested, float, int]:
    """Return the same for a PHReg, whose partial likelihood is computed again."""
    design, params, llf = plain.design, np.asarray(results.params), np.nan
    if design.exog.shape == (len(design.y), len(params)):
        sets = RiskSets(design.response, design.frequency, cast(Cox, plain.family).ties == "efron")
        eta = design.exog @ params + design.offset
        eta = eta - eta.max()
        llf = design.frequency[sets.events] @ eta[sets.events]
        llf -= sets.counts @ np.log(sets.at_risk(design.frequency * np.exp(eta)))
    if not abs(llf - results.llf) < _SAME_LIKELIHOOD:
        raise ValueError(
            "A fit of statsmodels must be a PHReg with the rows, the strata and the ties of this "
            "fit, which are Efron's by default."
        )
    return plain, float(llf), len(params)


def _its_density(
    results: Any, further: Array, design: Design, family: Family, eta: Array
) -> Density:
    """Return the family at the parameters with which statsmodels computes its log-likelihood."""
    model, known = results.model, traits(family)
    if known.ordered and hasattr(model, "transform_threshold_params"):
        thresholds = model.transform_threshold_params(np.asarray(results.params))[1:-1]
        if len(thresholds) == len(known.entries):
            return Density(family, 1.0, {"threshold": thresholds})
    if known.shown[0] == "theta":
        alpha = further[0] if len(further) else getattr(getattr(model, "family", 0), "alpha", 1.0)
        return Density(family, float(alpha))
    if family.has_dispersion and not known.quadratic:
        return Density(family, float(getattr(results, "scale", 1.0)))  # which is Pearson's
    observed = observations(family, design.response)
    return fit_density(Density(family), observed, design.trials * design.frequency, eta)


def _log_likelihood(design: Design, density: Density, eta: Array) -> tuple[float, Array, Array]:
    """Return it with its first two derivatives in each row's predictor."""
    family, weights = density.family, design.trials * design.frequency
    value, first, second = density.log_density(observations(family, design.response), eta)
    of_rows = with_fields(family, design.response)
    constant = design.frequency @ of_rows.log_constant(design.y, design.trials)
    return float(weights @ value + constant), weights * first, weights * second


@np.errstate(all="ignore")
def _maximum(design: Design, density: Density, eta: Array, basis: Array) -> float:
    """Maximize over the span of these orthonormal columns, and the family's parameters."""
    # In about units of their standard errors.
    basis = basis / np.sqrt(np.abs(_log_likelihood(design, density, eta)[2]).mean())
    width, unit = basis.shape[1], design.frequency.sum() ** -0.5

    def loss(move: Array) -> tuple[float, Array]:
        moved, at = density.at(density.free + unit * move[width:]), eta + basis @ move[:width]
        value, first, _ = _log_likelihood(design, moved, at)
        own = moved.gradient(lambda near: _log_likelihood(design, near, at)[0])
        return -value, -np.append(first @ basis, unit * own)

    start = np.zeros(width + len(density.free))
    return -float(
        optimize.minimize(loss, start, jac=True, tol=_SAME_LIKELIHOOD).fun if len(start) else np.inf
    )
