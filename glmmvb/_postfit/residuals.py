"""Residuals and simulated responses for the rows that were fitted."""

from collections.abc import Callable
from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd

from .._conflicts import PEARSON
from .._design.design import Design
from .._util import Array, mean_of
from ..families._base import is_survival, traits
from .fit import Fit
from .replicates import draw_predictor, draw_response


def fitted(fit: Fit) -> pd.Series:
    """Return the mean of each fitted row."""
    family = fit.row_density.of_rows(fit.response)[0]
    center = fit.estimates.center
    eta = fit.predictor - (0.0 if center is None else center @ fit.posterior.coefficients)
    return pd.Series(family.mean(eta), fit.labels.index, copy=True)


def response(fit: Fit, means: Callable[[], pd.Series]) -> pd.Series:
    """Return y less its mean; for a Cox model, each row's event less the expected number."""
    if fit.estimates.baseline is None:
        return _known_response(fit) - means()
    expected = np.exp(_whole_predictor(fit))
    return pd.Series(fit.response["event"] - expected, fit.labels.index)


def _known_response(fit: Fit) -> Array:
    """Return y, with NaN where the user has imputed it."""
    return np.where(fit.is_imputed, np.nan, fit.response["y"])


def _whole_predictor(fit: Fit) -> Array:
    """Return the predictor as the density takes it, which for a Cox model holds the baseline."""
    predictor = fit.predictor
    baseline = fit.estimates.baseline
    return predictor if baseline is None else np.asarray(baseline.log_expected)


def pearson(fit: Fit, mean: pd.Series, scale: float) -> pd.Series:
    """Return (y - mean) / sqrt(Var(y) / scale)."""
    fit.refuse(PEARSON)
    family, _, dispersion = fit.row_density.on(fit.observed)
    variance = family.variance(mean.to_numpy(), dispersion)
    return (_known_response(fit) - mean) * np.sqrt(
        fit.response["trials"] * scale / np.maximum(variance, 1e-300)
    )


def deviance(fit: Fit, response_residual: pd.Series, scale: float) -> pd.Series:
    """Return the signed root of 2 scale times each row's log-likelihood below its maximum."""
    family, y, dispersion = fit.row_density.on(fit.observed)
    value, score, _ = family.log_density(y, _whole_predictor(fit), dispersion)
    gap = np.maximum(family.saturated(y, dispersion) - value, 0)
    sign = np.sign(response_residual)
    has_fields = any(design.fields for design in fit.specification.designs)
    if has_fields or is_survival(family):  # where y less its mean may point the wrong way
        sign[:] = np.sign(score)
        scale = 1.0 if is_survival(family) else scale
    return sign * np.sqrt(2 * fit.response["trials"] * scale * gap)


def quantile(fit: Fit, seed: int) -> Array:
    """Return randomized quantile residuals, which are uniform if the model holds.

    They are taken at a draw of the random effects from q(b). Its mean follows the data,
    and would make them too small. A row whose response was imputed has none.
    """
    rng = np.random.default_rng(seed)
    groupings = mean_of([design.groupings for design in fit.specification.designs])
    posterior = fit.posterior
    uncertainty = fit.estimates.uncertainty
    if uncertainty.posterior is None:
        values, vectors = np.linalg.eigh(posterior.effects.cov[0])
        noise = np.sqrt(values.clip(0)) * rng.standard_normal(values.shape)
        errors = [np.einsum("muv,mv->mu", vectors, noise)]
    else:
        draw = uncertainty.posterior.draw(rng)
        parts = np.split(draw, np.cumsum([mean.size for mean in posterior.effects.mean])[:-1])
        errors = [
            part.reshape(mean.shape) @ root.T
            for part, mean, root in zip(parts, posterior.effects.mean, posterior.precision.roots)
        ]
    eta = _whole_predictor(fit)
    for grouping, error in zip(groupings, errors):
        eta = eta + np.einsum("nu,nu->n", grouping.exog, error[grouping.codes])
    family, y, dispersion = fit.row_density.on(fit.observed)
    below, through = family.cdf(y, family.mean(eta), fit.response["trials"], dispersion)
    return (below + (through - below) * rng.random(len(below)))[~fit.is_imputed]


def simulate(fit: Fit, n_sim: int | None, conditional: bool, seed: Any) -> pd.Series | pd.DataFrame:
    """Draw new responses for the fitted rows."""
    if n_sim is not None and n_sim < 1:
        raise ValueError(f"n_sim must be 1 or more, not {n_sim}.")
    rng = np.random.default_rng(seed)
    density = fit.row_density
    posterior = fit.posterior
    draws = []
    for design in islice(cycle(fit.specification.designs), n_sim or 1):
        eta = (
            fit.predictor
            if conditional
            else draw_predictor(rng, design, posterior.coefficients, posterior.precision)
        )
        draws.append(
            _as_given(fit, design, draw_response(rng, design, density, eta, posterior.precision))
        )
    table = pd.DataFrame(dict(enumerate(draws)), fit.labels.index)
    return table if n_sim else table[0].rename(fit.labels.response)


def _as_given(fit: Fit, design: Design, y: Array) -> Any:
    """Return responses in the form that the user's had."""
    categories = fit.labels.categories
    if categories is None:
        return np.round(y * design.trials) if traits(fit.density.family).trials else y
    places = np.searchsorted(np.unique(design.y), y)
    if categories.inferred_type == "integer" and categories.is_monotonic_increasing:
        return categories[places].to_numpy()
    return pd.Categorical.from_codes(places, categories, ordered=True)
