"""The model as it is fitted, where that is not the model that the user sees."""

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import sparse, special

from .._conflicts import SPARSE, STRATA, conflict
from .._design.design import Design, Term, part_of
from .._design.risk_sets import RiskSets
from .._numerics import times
from .._random.structure import group_sums
from .._util import Array
from ..families import Cox
from ..families._base import safe_exp, traits
from ..families._binomial import FirstThresholdFixed, Ordinal
from ..families._density import Density
from ..updaters import Dispersion, DispersionUpdater, State
from ..updaters._factors import point_mass
from .estimates import Estimates
from .fitting import fit_tables
from .options import EventCounts, Options, risk_sets_of
from .slopes import fit_with_slopes

# --------------------------------------------------------------------------------------------------
# The maps between the parameters of a fit and the user's.


class Parameterization:
    """The `design` and `options` as they are fitted, and the maps to and from the user's
    parameters.

    This base class changes nothing.
    """

    def __init__(self, design: Design, options: Options) -> None:
        self.design = design
        self.options = options

    def support(self, columns: Array | None) -> Array | None:
        """Return the columns of an unpenalized fit."""
        return columns

    def start(self, params: Array | None) -> Array | None:
        """Return the coefficients to start from."""
        return params

    def to_internal(self, estimates: Estimates) -> Estimates:
        """Return a fit that further ones can start from. Its errors do not follow."""
        return estimates

    def to_user(self, estimates: Estimates) -> Estimates:
        """Return a fit as the results keep it."""
        return estimates

    def reported(self, params: Array, density: Density) -> tuple[Array, Density]:
        """Return the coefficients and the density as the user knows them."""
        return params, density


class HiddenIntercept(Parameterization):
    """Fits a model that has no intercept as one that has.

    Centering, the search and the design effects all count on a constant column. So the fit gets
    one, after the user's columns, with this `name` for any message. The results do not see it.
    """

    def __init__(self, design: Design, options: Options, name: str) -> None:
        self.width = len(design.names)
        ones = np.ones((len(design.y), 1), dtype=design.exog.dtype)
        if sparse.issparse(design.exog):
            exog = sparse.csc_array(sparse.hstack([design.exog, ones]))
        else:
            exog = np.hstack([design.exog, ones])
        design = replace(
            design,
            exog=exog,
            names=(*design.names, name),
            terms=(*design.terms, Term(name, (self.width,))),
            unpenalized=(*design.unpenalized, self.width),
            constant=np.append(design.constant, 1.0),
        )
        super().__init__(design, options)

    def support(self, columns: Array | None) -> Array | None:
        return None if columns is None else np.append(self.width, columns).astype(int)

    def _with_intercept(self, estimates: Estimates, intercept: float) -> Estimates:
        params = np.append(estimates.posterior.coefficients, intercept)
        support = np.append(estimates.support, self.width)
        return replace(estimates.with_factors(coefficients=params), support=support)

    def _without_intercept(self, estimates: Estimates) -> Estimates:
        posterior = estimates.posterior
        errors = estimates.uncertainty
        evidence = estimates.evidence
        shrinkage = posterior.shrinkage
        visible = slice(self.width)
        rate = None if shrinkage.rate is None else shrinkage.rate[visible]
        errors = replace(errors, coefficients=errors.coefficients[:-1])
        if errors.df is not None:
            errors = replace(errors, df=errors.df[:-1])
        if errors.cov_gradient is not None:
            errors = replace(errors, cov_gradient=errors.cov_gradient[:, :-1, :-1])
        return replace(
            estimates.with_factors(
                coefficients=posterior.coefficients[visible],
                shrinkage=replace(shrinkage, mean=shrinkage.mean[visible], rate=rate),
            ),
            support=estimates.support[:-1],
            uncertainty=errors,
            evidence=evidence and evidence | {"term": evidence["term"][visible]},
        )


# --------------------------------------------------------------------------------------------------
# Fit a Cox model as counts of events, with an intercept for the level of its baseline hazard.

_NEVER = -25.0  # stands for the log of no exposure; such rows together expect no event to speak of


class BaselineHazard(HiddenIntercept):
    """The offset gets Nelson and Aalen's cumulative hazard, from which the integral goes on."""

    def __init__(self, design: Design, options: Options) -> None:
        self.given = design
        self.family = cast(Cox, options.family)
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
        baseline = estimates.baseline
        estimates = self._without_intercept(estimates)
        weights = self.given.frequency / self.given.frequency.sum()
        estimates = replace(estimates, center=times(self.given.exog.T, weights))
        if baseline is None:  # as in an average over models
            return estimates
        slopes = estimates.slopes
        given = self.given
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
    count = sets.periods[-1] + 1
    if count == 1:
        return exog if sets.is_exposed.all() else exog[rows], np.zeros((1, exog.shape[1]))
    if sparse.issparse(exog):
        raise conflict(STRATA, SPARSE)
    period = sets.periods[sets.first[rows]]
    # Taking off one row first leaves exact zeros, where the mean would leave rounding errors.
    origins = exog[rows[np.unique(period, return_index=True)[1]]].astype(float)
    exog = exog[rows] - origins[period]
    means = group_sums(period, count, exog) / np.bincount(period)[:, None]
    exog -= means[period]
    return exog, origins + means


# --------------------------------------------------------------------------------------------------
# Fit an ordinal model with an intercept, and with its first threshold held at 0.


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
        params = estimates.posterior.coefficients
        errors = estimates.uncertainty
        inner = estimates.density(self.options.family)
        gaps = errors.family
        if gaps is None:
            gaps = np.zeros((len(inner.free), errors.coefficients.shape[1]))
        errors = replace(errors, family=np.vstack([-errors.coefficients[-1], gaps]))
        estimates = self._without_intercept(replace(estimates, uncertainty=errors))
        return _moved(estimates, self.reported(params, inner)[1], -params[-1])


def _moved(estimates: Estimates, density: Density, shift: float) -> Estimates:
    """Return the fit with other thresholds, and with its predictor shifted."""
    predictor = None if estimates.predictor is None else estimates.predictor + shift
    return replace(estimates.with_factors(dispersion=point_mass(density)), predictor=predictor)


# --------------------------------------------------------------------------------------------------
# The parameters in which a model is fitted, where they are not those that the user sees.


def parameterized(design: Design, options: Options) -> Parameterization:
    """Return the model as it is fitted."""
    known = traits(options.family)
    kind = Thresholds if known.ordered else BaselineHazard if known.baseline else Parameterization
    return kind(design, options)


# --------------------------------------------------------------------------------------------------
# Make the scale of a quasi-likelihood Pearson's, as in R's quasipoisson.
#
# The extended quasi-likelihood is highest where φ is the mean deviance. For sparse counts that is
# far too low, and the random effects then take the noise for their own. So a pilot fit finds the
# ratio of the mean deviance to Pearson's φ, and the family weighs its term in log φ by that. The
# fit proper then maximizes one function, as the selection needs.

_PILOT_TOL = 0.05  # standard errors


def _mean_statistics(state: State) -> tuple[float, float]:
    """Return the rows' mean deviance and mean squared Pearson residual, averaged over q(b)."""
    y = state.y
    (eta, variance) = state.predictor()
    problem = state.problem
    rate = safe_exp(variance / 2 + eta)
    inverse = safe_exp(variance / 2 - eta)
    weights = problem.precise_weights / problem.nobs
    deviance = 2 * (special.xlogy(y, y) - y - y * eta + rate)
    return float(weights @ deviance), float(weights @ (y * (y * inverse - 2) + rate))


class _PearsonDispersion(DispersionUpdater):
    def update(self, state: State) -> Dispersion:
        return Dispersion(max(_mean_statistics(state)[1], state.problem.min_dispersion))


def calibrated(design: Design, options: Options, support: Array | None) -> Options:
    """Return the options with the family that is to be fitted."""
    if not traits(options.family).quasi:
        return options
    pilot = replace(options.for_refit(), updaters=(), tol=_PILOT_TOL)
    if support is None or design.slopes:
        (fitted,) = fit_with_slopes([design], pilot, support).fits
        design = fitted.design
        support = fitted.support
    if design.parts:  # one ratio serves all rows
        support = support[part_of(design.parts, support) == 0]
        design = replace(design, parts=(), part_offsets=None)
    (fitted,) = fit_tables([design], replace(pilot, updaters=(_PearsonDispersion(),)), support)
    deviance, pearson = _mean_statistics(fitted.run.state)
    family = copy.copy(options.family)
    if 0 < deviance < np.inf and 0 < pearson < np.inf:
        vars(family)["_deviance_ratio"] = deviance / pearson
    return replace(options, family=family)
