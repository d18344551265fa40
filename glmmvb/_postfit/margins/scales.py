"""What the mean of a marginal mean or effect is, where the family leaves a doubt."""

import numpy as np

from ..._util import Array
from ...families import CensoredGaussian
from ...families._base import traits
from ...families._field import is_survival
from ..fit import Fit


def origin(fit: Fit, exog: Array) -> Array:
    """Return the row of these fitted columns at which the predictor is taken to be 0.

    A Cox model has no level of its own, and a row of zeros would make it depend on the coding.
    """
    if not traits(fit.options.family).baseline:
        return np.zeros(exog.shape[1])
    return np.average(exog, axis=0, weights=fit.design.frequency)


def mean_label(fit: Fit) -> str:
    """Name the mean, for the axis of a plot."""
    if fit.labels.categories is not None:
        return "Probability"
    if traits(fit.options.family).baseline:
        return "Relative hazard"
    return "Mean time" if is_survival(fit.options.family) else f"Mean of {fit.labels.response}"


def scale_note(fit: Fit, which: str) -> str:
    """Return a sentence that follows another, or nothing."""
    if traits(fit.options.family).baseline:
        return " Hazards are relative to that of the average row."
    if isinstance(fit.options.family, CensoredGaussian):
        return f" The response is the {'observed' if which == 'mean' else 'latent'} one."
    return ""
