"""The mode of the random effects given everything else, by Newton's method (Appendix C)."""

from typing import NamedTuple

import numpy as np

from .._numerics.line_search import backtrack, no_worse
from .._random import Factorization, factorize
from .._util import Array
from ..families._base import traits
from .likelihood import Likelihood, Point

CENTERING = 1e-2  # a tolerance that is enough to place a grid, or to start an optimization
# Multiples of the tolerance that the worst effect, and the average one, may be left with.
_WORST, _AVERAGE = 25, 0.1
_STEPS, _SHORTEST = 200, 2.0**-39  # far more than a finite mode needs


class Mode(NamedTuple):
    """The mode of the spherical effects, and the curvature there."""

    effects: Array
    factorization: Factorization
    sites: tuple[Array, Array]


def from_sites(likelihood: Likelihood, point: Point, sites: tuple[Array, Array] | None) -> Mode:
    """Return the mode of the linear mixed model with an earlier fit's weights and working
    responses.

    Those are the *sites*, as in expectation propagation: w and w z for each row. They make a better
    start than the old effects, since a well-determined predictor stays where it was when β or L
    moves.
    """
    if traits(likelihood.family).quadratic:  # its own are known, and spare a second factorization
        weights = likelihood.precise_weights / point.density.by_row[0]
        sites = weights, weights * likelihood.y
    assert sites is not None
    structure, (weights, responses) = likelihood.structure_at(point), sites
    loaded = structure.load(point.roots)
    factorization = factorize(structure, loaded, weights)
    left = structure.rows.precision_times(responses - weights * point.fixed)
    return Mode(factorization.solve(structure.project(loaded, left)), factorization, sites)


def find_mode(
    likelihood: Likelihood, point: Point, sites: tuple[Array, Array] | None, tol: float
) -> Mode:
    """Run penalized IRLS from `sites` until the effects' Newton decrements are of the order of
    `tol`.
    """
    if traits(likelihood.family).quadratic:
        return from_sites(likelihood, point, None)
    structure, weights = likelihood.structure_at(point), likelihood.weights
    loaded = structure.load(point.roots)

    def evaluate(effects: Array) -> tuple[float, Array, Array, Array]:
        eta = point.fixed + structure.dot(loaded, effects)
        value, first, second = point.density.log_density(likelihood.observed, eta)
        total = weights @ value - effects @ structure.precision_times(effects) / 2
        return total, eta, weights * first, np.maximum(-weights * second, 0)

    effects = np.zeros(structure.starts[-1])
    if sites is not None:
        if sites[0].min() < 0:  # such rows could leave the precision indefinite
            sites = np.maximum(sites[0], 0), np.where(sites[0] < 0, 0, sites[1])
        effects = from_sites(likelihood, point, sites).effects
    total, eta, score, curvature = evaluate(effects)
    for _ in range(_STEPS):
        factorization = factorize(structure, loaded, curvature)
        gradient = structure.project(loaded, score) - structure.precision_times(effects)
        step = factorization.solve(gradient)
        decrements = np.abs(step * gradient)
        if not (decrements.max() > _WORST * tol or decrements.mean() > _AVERAGE * tol):
            effects = effects + step
            break
        found = backtrack(
            lambda length: evaluate(effects + length * step),
            lambda trial, _: no_worse(trial[0], total),
            _SHORTEST,
        )
        if found is None:
            break
        (total, eta, score, curvature), length = found
        effects = effects + length * step
    return Mode(effects, factorization, (curvature, score + curvature * eta))
