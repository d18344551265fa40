"""Fit an ordinal model with an intercept, and with its first threshold held at 0."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._design.design import Design
from ..._numerics.linear_algebra import times
from ..._util import Array
from ...families._density import Density
from ...families._ordinal import FirstThresholdFixed, Ordinal
from ...updaters._factors import point_mass
from ..estimates import Estimates
from ..options import Options
from .base import HiddenIntercept


class Thresholds(HiddenIntercept):
    """The intercept is minus the first threshold."""

    def __init__(self, design: Design, options: Options) -> None:
        self.family = cast(Ordinal, options.family)
        if len(np.unique(design.y)) < len(self.family.scores):
            raise ValueError("A level of the response has no rows.")
        options = replace(options, family=FirstThresholdFixed(self.family))
        super().__init__(design, options, "(thresholds)")

    def start(self, params: Array | None) -> Array | None:
        if params is None:
            return None
        level = self.family.threshold[0] + np.mean(times(self.design.exog, np.append(params, 0.0)))
        return np.append(params, -level)

    def to_internal(self, estimates: Estimates) -> Estimates:
        family = cast(Ordinal, estimates.density(self.family).family)
        intercept = -family.threshold[0]
        density = Density(FirstThresholdFixed(family))
        return _moved(self._with_intercept(estimates, intercept), density, intercept)

    def reported(self, params: Array, density: Density) -> tuple[Array, Density]:
        threshold = np.cumsum(np.append(-params[-1], density.values.get("gap", [])))
        return params[:-1], Density(self.family, 1.0, {"threshold": threshold})

    def to_user(self, estimates: Estimates) -> Estimates:
        params, errors = estimates.posterior.coefficients, estimates.uncertainty
        inner, gaps = estimates.density(self.options.family), errors.family
        if gaps is None:
            gaps = np.zeros((len(inner.free), errors.coefficients.shape[1]))
        errors = replace(errors, family=np.vstack([-errors.coefficients[-1], gaps]))
        estimates = self._without_intercept(replace(estimates, uncertainty=errors))
        return _moved(estimates, self.reported(params, inner)[1], -params[-1])


def _moved(estimates: Estimates, density: Density, shift: float) -> Estimates:
    """Return the fit with other thresholds, and with its predictor shifted."""
    predictor = None if estimates.predictor is None else estimates.predictor + shift
    posterior = estimates.posterior._replace(dispersion=point_mass(density))
    return replace(estimates, posterior=posterior, predictor=predictor)
