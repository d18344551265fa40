"""Fits without random effects, from which the loop starts."""

from typing import NamedTuple

import numpy as np

from .._design.design import Design
from .._design.subset import Subset
from .._numerics.line_search import backtrack, no_worse
from .._numerics.linear_algebra import definite
from .._util import Array
from ..families import Family
from ..families._base import traits
from ..families._density import Density, observations
from ..families._start import first_guess, fit_density, predictor_unit

_STEPS, _SHORTEST = 50, 2.0**-29  # far more than a finite fit needs
_LONGEST = 5  # units of the predictor that a row may move in one step
_NULL_TOL = 1e-6  # a Newton decrement
_NULL_ROUNDS = 10  # of fitting the intercept and the family's parameters in turn
# Larger counts say no more about what differs between groups, so a row's worth is capped.
_MOST_PER_ROW = 10


class WeightedResponse(NamedTuple):
    """A response with its density."""

    y: Array  # as the density takes it
    weights: Array
    density: Density

    def information(self, eta: Array) -> float:
        """Return the information on a shift of the predictor."""
        _, first, second = self.density.log_density(self.y, eta)
        curvature = -float(self.weights @ second)
        # A density that is not log-concave can show none, far from its mode.
        return curvature if curvature > 0 else float(self.weights @ first**2)

    def unit(self, eta: Array) -> float:
        """Return the size of an ordinary change in the predictor."""
        return predictor_unit(self.density, lambda: self.information(eta) / self.weights.sum())


class Null(NamedTuple):
    """The fit of an intercept; `effective_size` is its information on one unit."""

    predictor: float
    density: Density
    unit: float
    effective_size: float


def fit_glm(
    rows: WeightedResponse,
    eta: Array,
    subset: Subset,
    ridge: Array,
    unit: float,
    tol: float,
    start: Array,
) -> tuple[Array, Array, Array]:
    """Add `subset` to the predictor `eta`; return coefficients, predictor and information."""
    y, weights, density = rows
    beta, quadratic = start, traits(density.family).quadratic
    eta = eta + subset.dot(start) if start.any() else eta

    def evaluate(beta: Array, eta: Array) -> tuple[float, Array, Array]:
        value, first, second = density.log_density(y, eta)
        return weights @ value - ridge @ beta**2 / 2, first, second

    total, first, second = evaluate(beta, eta)
    for _ in range(_STEPS):
        gradient = subset.project(weights * first) - ridge * beta
        information = subset.gram(np.maximum(-weights * second, 0)) + np.diag(ridge)
        step = np.linalg.solve(definite(information), gradient)
        shift = subset.dot(step)
        longest = 1.0 if quadratic else _LONGEST / max(_LONGEST, np.abs(shift).max() / unit)
        found = backtrack(
            lambda length: evaluate(beta + length * step, eta + length * shift),
            lambda trial, _: no_worse(trial[0], total),
            longest * _SHORTEST,
            longest,
        )
        if found is None:
            break
        (total, first, second), length = found
        beta, eta = beta + length * step, eta + length * shift
        if quadratic or not step @ gradient > tol:
            break
    return beta, eta, information


@np.errstate(all="ignore")  # a first guess may overflow, and is then improved on
def fit_null(design: Design, family: Family) -> Null:
    """Fit an intercept, and the family's parameters about it."""
    y, weights = observations(family, design.response), design.trials * design.frequency
    offset = design.offset
    level, density = first_guess(family, y, weights, offset)
    ones = Subset.of(np.ones((len(y), 1)))
    rows, eta = WeightedResponse(y, weights, density), level + offset
    unit = rows.unit(eta)
    for _ in range(_NULL_ROUNDS):
        (shift,), eta, _ = fit_glm(rows, eta, ones, np.zeros(1), unit, _NULL_TOL, np.zeros(1))
        rows = WeightedResponse(y, weights, fit_density(rows.density, y, weights, eta))
        level, unit = level + shift, rows.unit(eta)
        if abs(shift) < unit:
            break
    most = _MOST_PER_ROW * max(design.frequency.sum(), 1.0)
    size = np.clip(rows.information(eta) * unit**2, 1.0, most)
    return Null(float(level), rows.density, unit, float(size))
