"""The mode of the random effects given everything else, by Newton's method (Appendix C)."""

from typing import NamedTuple

import numpy as np

from .._linear import inner
from .._random.factorization import Factorization
from .._util import Array
from ..updaters._problem import Problem


class Mode(NamedTuple):
    """The mode of the spherical effects, and the curvature there."""

    effects: Array
    factorization: Factorization
    sites: tuple[Array, Array]


def find_mode(
    problem: Problem,
    fixed: Array,
    loaded: list[Array],
    dispersion: float,
    sites: tuple[Array, Array] | None,
    tol: float,
) -> Mode:
    """Climb from `sites` until the effects' Newton decrements are of the order of `tol`."""
    structure = problem.structure

    def evaluate(effects: Array) -> tuple[float, Array, Array, Array]:
        eta = fixed + structure.dot(loaded, effects)
        value, first, second = problem.family.log_density(problem.y, eta, dispersion)
        total = inner(problem.weights, value) - inner(effects, effects) / 2
        return total, eta, problem.weights * first, np.maximum(-problem.weights * second, 0)

    effects = np.zeros(structure.starts[-1])
    if sites is not None:
        # The last fit's working responses keep well-determined predictors where they were.
        rhs = structure.project(loaded, sites[1] - sites[0] * fixed)
        effects = Factorization(structure, loaded, sites[0]).solve(rhs)
    total, eta, score, weights = evaluate(effects)
    for _ in range(200):
        factorization = Factorization(structure, loaded, weights)
        gradient = structure.project(loaded, score) - effects
        step = factorization.solve(gradient)
        decrements = np.abs(step * gradient)
        if not (decrements.max() > 25 * tol or decrements.mean() > tol / 10):
            effects = effects + step
            break
        for _ in range(40):
            trial = evaluate(effects + step)
            if trial[0] >= total - 1e-13 * abs(total):
                break
            step /= 2
        else:
            break
        effects = effects + step
        total, eta, score, weights = trial
    return Mode(effects, factorization, (weights, score + weights * eta))
