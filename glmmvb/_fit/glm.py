"""Fits without random effects, from which the loop starts."""

import numpy as np

from .._design.columns import Subset
from .._linear import definite, inner, solve
from .._util import Array
from ..families import Family


def fit_glm(
    family: Family,
    y: Array,
    weights: Array,
    eta: Array,
    dispersion: float,
    subset: Subset,
    ridge: Array,
    tol: float,
) -> tuple[Array, Array, Array]:
    """Add `subset` to the predictor `eta`; return coefficients, predictor and information."""
    beta = np.zeros(subset.width)
    value, first, second = family.log_density(y, eta, dispersion)
    total = inner(weights, value)
    for _ in range(50):
        gradient = subset.project(weights * first) - ridge * beta
        information = subset.gram(np.maximum(-weights * second, 0)) + np.diag(ridge)
        step = solve(definite(information), gradient)
        shift = subset.dot(step)
        length = 1.0 if family._quadratic else 5 / max(5, np.abs(shift).max())
        while length > 1e-9:
            value, first, second = family.log_density(y, eta + length * shift, dispersion)
            trial = inner(weights, value) - inner(ridge, (beta + length * step) ** 2) / 2
            if trial >= total - 1e-13 * abs(total):
                break
            length /= 2
        beta, eta, total = beta + length * step, eta + length * shift, trial
        if not (step @ gradient > tol and length > 1e-9) or family._quadratic:
            break
    return beta, eta, information


def fit_null(
    family: Family, y: Array, weights: Array, offset: Array, nobs: float
) -> tuple[float, float, float]:
    """Fit an intercept; return it, the dispersion, and the information in one unit of it."""
    total = weights.sum()
    level = family._start_predictor(inner(weights, y) / total) - inner(weights, offset) / total
    ones = Subset(np.ones((len(y), 1)), np.zeros(1, dtype=int), np.zeros(1), np.ones(1))
    dispersion = family._start_dispersion(y, family.mean(level + offset), weights) or 1.0
    shift, eta, _ = fit_glm(family, y, weights, level + offset, dispersion, ones, np.zeros(1), 1e-6)
    dispersion = family._start_dispersion(y, family.mean(eta), weights) or 1.0
    information = -inner(weights, family.log_density(y, eta, dispersion)[2])
    # Larger counts say no more about what differs between groups, so a row's worth is capped.
    size = np.clip(information * family._unit(dispersion) ** 2, 1.0, 10 * max(nobs, 1.0))
    return float(level + shift[0]), dispersion, float(size)
