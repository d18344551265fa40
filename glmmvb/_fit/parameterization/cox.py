"""Fit a Cox model as counts of events, with an intercept for the level of its baseline hazard."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from ..._design.design import Design
from ..._design.risk_sets import RiskSets
from ..._numerics.linear_algebra import times
from ..._random.structure import group_sums
from ..._util import Array
from ...families import Cox
from ...families._density import Density
from ..estimates import Estimates
from ..event_counts import EventCounts, risk_sets_of
from ..options import Options
from .base import HiddenIntercept

_NEVER = -25.0  # stands for the log of no exposure; such rows together expect no event to speak of


class BaselineHazard(HiddenIntercept):
    """The offset gets Nelson and Aalen's cumulative hazard, from which the integral goes on."""

    def __init__(self, design: Design, options: Options) -> None:
        self.given, self.family = design, cast(Cox, options.family)
        if type(self.family).log_density is not Cox.log_density:
            raise ValueError("A subclass of Cox cannot have a log_density of its own.")
        if not design.fields["event"].any():
            raise ValueError("There is no event.")
        family = EventCounts(self.family.ties)
        design = replace(
            design, y=design.fields["event"], fields=design.fields | {"stop": design.y}
        )
        self.sets = sets = cast(RiskSets, risk_sets_of(design, family))
        # A row that is at risk at no event says nothing, and must not make a column seem to vary.
        rows = np.where(sets.is_exposed, np.arange(len(design.y)), sets.events[0])
        exog, self.centers = _within_periods(design.exog, rows, sets)
        exposure = np.log(sets.first_exposure[rows])
        offset = design.offset[rows] + np.where(sets.is_exposed, exposure, _NEVER)
        design = replace(design, exog=exog, offset=offset)
        super().__init__(design, replace(options, family=family), "(baseline hazard)")

    def start(self, params: Array | None) -> Array | None:
        if params is None:
            return None
        eta = times(self.design.exog, np.append(params, 0.0)) + self.given.offset
        return np.append(params, -np.mean(eta))

    def reported(self, params: Array, density: Density) -> tuple[Array, Density]:
        return params[:-1], Density(self.family)

    def to_internal(self, estimates: Estimates) -> Estimates:
        baseline = estimates.baseline
        assert baseline is not None
        estimates = self._with_intercept(estimates, baseline.level)
        return replace(estimates, predictor=baseline.log_expected, baseline=None)

    def to_user(self, estimates: Estimates) -> Estimates:
        *params, level = estimates.posterior.coefficients
        estimates, baseline = self._without_intercept(estimates), estimates.baseline
        weights = self.given.frequency / self.given.frequency.sum()
        estimates = replace(estimates, center=times(self.given.exog.T, weights))
        if baseline is None:  # as in an average over models
            return estimates
        slopes, given = estimates.slopes, self.given
        given = given if slopes is None else given.keeping(slopes["selected"])
        predictor = given.offset + times(given.exog, np.array(params))
        for grouping, mean in zip(given.groupings, estimates.posterior.effects.mean):
            predictor += np.einsum("nu,nu->n", grouping.exog, mean[grouping.codes])
        log_jumps = baseline.log_jumps + level - (self.centers @ params)[self.sets.periods]
        baseline = replace(baseline, log_jumps=log_jumps, level=float(level))
        return replace(
            estimates, predictor=predictor, baseline=baseline, n_params=estimates.n_params - 1
        )


def _within_periods(exog: Any, rows: Array, sets: RiskSets) -> tuple[Any, Array]:
    """Return these rows less the means of their `RiskSets.periods`, and those means.

    The baseline makes up for that. A column that it absorbs is then 0, and is found redundant.
    """
    if (count := sets.periods[-1] + 1) == 1:
        return exog if sets.is_exposed.all() else exog[rows], np.zeros((1, exog.shape[1]))
    if sparse.issparse(exog):
        raise ValueError("A Cox model with strata would fill a sparse exog: pass a dense one.")
    period = sets.periods[sets.first[rows]]
    # Taking off one row first leaves exact zeros, where the mean would leave rounding errors.
    origins = exog[rows[np.unique(period, return_index=True)[1]]].astype(float)
    exog = exog[rows] - origins[period]
    means = group_sums(period, count, exog) / np.bincount(period)[:, None]
    exog -= means[period]
    return exog, origins + means
