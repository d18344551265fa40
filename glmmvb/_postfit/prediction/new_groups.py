"""Predict for groups that the fit has not seen, as a mean over the population of groups."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._design.basis import build_basis
from ..._design.design import Design
from ..._fit.estimates import Estimates
from ..._fit.fitting import working_at
from ..._fit.options import Options
from ..._fit.parameterization import parameterized
from ..._numerics import rule
from ..._refits.pooled import Pooled
from ..._specification.new_rows import NewRows
from ..._util import Array, mean_of
from ...families import Family
from ...families._base import Triple, is_survival, traits
from ..fit import Fit
from .predictor import (
    Nodes,
    Outcome,
    Predictor,
    averaged,
    mean_response,
    of_levels,
    population_nodes,
    row_variances,
)

# --------------------------------------------------------------------------------------------------
# The population of groups over which a mean is taken: the fitted groups, each with its posterior.
#
# Under a log link, the mean over normal effects rests on the far tail of that distribution. If the
# groups' effects are skewed, it can be far from the mean that any set of these groups has. The
# posteriors follow the data instead: over them, a Poisson model's counts have the mean of the data.
#
# A fitted row is averaged over its own groups. A row of a new group is averaged over all of them,
# as a distribution with the model's variance and the shape of the pooled posteriors.

_NODES = 9  # that stand for one posterior
_POINTS = 64  # of the grid on which the posteriors are pooled
_FAR = 1.5  # a ratio of two means that a reader would not put down to chance


class RowPosterior(NamedTuple):
    """The moments of the random part of each fitted row's predictor."""

    mean: Array
    variance: Array
    skewness: Array

    def skewed(self, nodes: Nodes) -> Iterator[tuple[Array, float]]:
        """Bend the nodes of a standard normal to each row's skewness, as Cornish and Fisher do."""
        bend = self.skewness / 6
        stretch = 1 / np.sqrt(1 + 2 * bend**2)
        return ((stretch * (x + bend * (x**2 - 1)), weight) for x, weight in nodes)


class _Powers:
    """Takes the place of a density, so that `Integral.average` gives three moments."""

    def log_density(self, y: Array, eta: Array) -> Triple:
        return self.expect(y, eta, 0.0, 0)

    def expect(self, y: Array, mean: Array, variance: Any, nodes: int) -> Triple:
        return mean, mean**2 + variance, mean * (mean**2 + 3 * variance)


@np.errstate(all="ignore")
def row_posterior(design: Design, options: Options, estimates: Estimates) -> RowPosterior:
    """Fit q(b) again at the estimates, which keep only its first two moments by level."""
    model = parameterized(design, replace(options.for_refit(), updaters=()))
    inner = model.to_internal(estimates)
    basis = build_basis(model.design, inner.support, False, False, True)
    working = working_at(model.design, model.options, basis, inner.values, check_grid=True)
    integral = working.integral.given_baseline
    powers: Any = _Powers()
    mean, square, cube = integral.average(np.zeros(len(design.y)), powers)
    variance = np.maximum(square - mean**2, 0)
    skewness = (cube - mean * (mean**2 + 3 * variance)) / variance**1.5
    return RowPosterior(mean, variance, np.where(np.isfinite(skewness), skewness, 0.0))


@np.errstate(all="ignore")
def population_of(design: Design, options: Options, estimates: Estimates) -> Array | None:
    """Return `Estimates.population`; None if the shape does not matter, or there is none."""
    if traits(options.family).quadratic:
        return None
    posterior = row_posterior(design, options, estimates)
    deviation = np.sqrt(row_variances(estimates, [g.exog for g in design.groupings]).sum(axis=0))
    outer = min((g for g in design.groupings if g.names), key=lambda g: g.n_levels)
    shares = design.frequency / np.bincount(outer.codes, design.frequency)[outer.codes]
    nodes = posterior.skewed(zip(*rule(_NODES)))
    values = np.array([posterior.mean + x * np.sqrt(posterior.variance) for x, _ in nodes])
    values = values / deviation
    weights = np.outer(rule(_NODES)[1], shares)
    is_known = np.isfinite(values)
    return _standardized_histogram(values[is_known], weights[is_known])


def _standardized_histogram(values: Array, weights: Array) -> Array | None:
    """Share each weight between the two nearest points of a grid. Return points and weights."""
    if not (len(values) and np.ptp(values) > 0):
        return None
    places = (values - values.min()) / np.ptp(values) * (_POINTS - 1)
    below = np.minimum(places.astype(int), _POINTS - 2)
    mass = np.bincount(below, weights * (below + 1 - places), _POINTS)
    mass += np.bincount(below + 1, weights * (places - below), _POINTS)
    mass = mass / mass.sum()
    points = np.arange(_POINTS) - mass @ np.arange(_POINTS)
    return np.array([points / np.sqrt(mass @ points**2), mass])


def with_population(fit: Fit) -> Estimates:
    """Return the estimates with their population, if they have it or the rows to find it."""
    if fit.averaged or not fit.candidates.has_rows:
        return fit.estimates
    design = fit.tables[0].design  # the shape of the effects hardly depends on the imputations
    population = fit.cache.get(
        population_of, lambda: population_of(design, fit.options, fit.estimates)
    )
    return replace(fit.estimates, population=population)


def population_notes(fit: Fit) -> list[str]:
    """Warn if the mean over normal effects is far from the data's, if those are still there."""
    return fit.cache.get(_notes, lambda: _notes(fit)) if fit.candidates.has_rows else []


def _notes(fit: Fit) -> list[str]:
    family = fit.density.family
    # The mean of censored times says nothing of the model's.
    if is_survival(family) or not (bounds := [b for b in family.bounds if np.isfinite(b)]):
        return []
    design = mean_of(fit.specification.designs)
    rows = NewRows.from_design(design, fit.labels.index)
    means = [Predictor(fit.estimates, family, rows, "marginal").mean(), design.y]
    model, data = np.average(means, axis=1, weights=design.frequency * design.trials)
    if all(1 / _FAR < (model - bound) / (data - bound) < _FAR for bound in bounds):
        return []
    return [
        f"Over normal group effects the mean of the fitted rows is {model:.3g}, but that of the "
        f"data is {data:.3g}: the groups' effects are not normal, or too few to show their tails. "
        "Without effects='marginal', the mean is taken over the fitted groups."
    ]


# --------------------------------------------------------------------------------------------------
# Predict the expected response of rows whose groups the fit may not have seen.


class NewGroupPredictor(Predictor):
    """Uses the effects of the levels that had rows, and averages over those of any others.

    `counts` has the number of the former for each factor. A row that has no known group at all is
    left to `pooled`, if that is given. The errors and intervals stay those of the row's own group.
    """

    counts: Sequence[int] = ()

    def __init__(
        self,
        estimates: Estimates,
        family: Family,
        rows: NewRows,
        counts: Sequence[int],
        pooled: Pooled | None,
    ) -> None:
        super().__init__(estimates, family, rows, "conditional")
        self.counts = counts
        self.pooled = pooled

    def prediction(self, outcome: Outcome = mean_response) -> Array:
        rows = self.rows
        is_new = np.array(self.rows.codes) < 0
        variance = (is_new * row_variances(self.estimates, rows.exog_re)).sum(axis=0)
        factors = zip(self.counts, rows.codes, rows.exog_re, self.estimates.posterior.effects.cov)
        for count, codes, z, cov in factors:  # the further levels are known by their relatives
            variance += (codes >= count) * np.einsum("nu,nuv,nv->n", z, of_levels(cov, codes), z)
        unrelated = is_new.all(axis=0) & (self.pooled is not None)
        with np.errstate(invalid="ignore"):
            predicted = np.array(outcome(self.family, self.eta))
            some = (variance > 0) & ~unrelated
            if some.any():
                nodes = population_nodes(self.estimates, variance)
                predicted[some] = averaged(outcome, self.family, self.eta, variance, nodes)[some]
            if self.pooled is not None:
                eta = self.pooled.predictor(rows.exog, rows.offset) + 0 * self.eta
                predicted[unrelated] = outcome(self.pooled.fitted(self.family), eta[unrelated])
        return predicted


def predictor_of(fit: Fit, rows: NewRows, effects: str, pooled: Pooled | None = None) -> Predictor:
    """Return the predictor of the mean that a choice of ``effects`` stands for."""
    family = fit.density.family
    counts = [len(levels.codes) - levels.without_rows for levels in fit.labels.levels]
    unseen = (((codes < 0) | (codes >= count)).any() for codes, count in zip(rows.codes, counts))
    if effects == "conditional" and any(unseen):
        return NewGroupPredictor(with_population(fit), family, rows, counts, pooled)
    return Predictor(fit.estimates, family, rows, effects)
