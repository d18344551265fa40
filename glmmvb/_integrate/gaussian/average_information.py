"""The information on the nuisance parameters in closed form: the average information.

Write V for the marginal covariance of the working responses, and g for dV/dθ times the score.
The fall of each row's score is then inverse(V) g. On θ itself, g' inverse(V) g / 2 is the
average of the observed and the expected information (Gilmour, Thompson and Cullis, 1995).
It needs solves with one factorization, where differences need a new one for each parameter.

For the normal family the first is exact. For others both leave out how the rows' weights
change, so they can steer a fit but must not give its standard errors.
"""

import numpy as np

from ..._util import Array
from .distribution import Normal

_LEAST_DEVIATION = 1e-3  # of the trusted range; below it, a slope in L hides the slope in L L'


def average_information(fit: Normal, scales: Array, with_scale: bool) -> tuple[Array, Array]:
    """Return the rows and the block of `Differences`, for Q and maybe the log scale."""
    structure, factorization = fit.factorization.structure, fit.factorization
    score, root_gradients = fit.root_gradients()
    in_covariances = _covariance_gradients(fit, root_gradients, scales)
    means = structure.split(fit.mean + fit.step)
    projected = structure.split(
        structure.covariance_times(structure.project(structure.exog, score))
    )
    count = fit.likelihood.precision_count
    directions, second_terms, start = np.empty((count + with_scale, len(score))), [], 0
    for f, covariance in enumerate(structure.covariances):
        (i, j), codes = covariance.free, structure.codes[f]
        own = slice(start, start := start + covariance.count)
        directions[own] = structure.exog[f].T[i] * means[f][codes].T[j]
        directions[own] += factorization.loaded[f].T[j] * projected[f][codes].T[i]
        # The covariance is quadratic in its root, which adds its own gradient to the curvature.
        second_terms.append((own, 2 * in_covariances[f][i[:, None], i] * (j[:, None] == j)))
    for place, image in enumerate(structure.correlation.derivatives(fit.serial_units()), start):
        directions[place] = factorization.serial_rows(image)[:, 0]
    if with_scale:
        directions[-1] = fit.likelihood.y - fit.eta
    rows = factorization.residual(directions.T).T
    block = rows @ directions.T / 2
    for own, second_term in second_terms:
        block[own, own] -= second_term
    return rows, (block + block.T) / 2


def _covariance_gradients(fit: Normal, root_gradients: list[Array], scales: Array) -> list[Array]:
    """Return the symmetric gradient G in each L L', given the gradient 2 G L in L.

    Where an L is nearly singular, they are taken at a covariance that is just off the boundary.
    """
    likelihood, point = fit.likelihood, fit.point
    least = [_LEAST_DEVIATION * root.diagonal() for root in likelihood.unpack_roots(scales)]
    parts = zip(likelihood.structure.covariances, point.roots, least)
    roots = tuple(covariance.off_the_boundary(root, floor) for covariance, root, floor in parts)
    if any(root is not before for root, before in zip(roots, point.roots)):
        point = likelihood.moved(point, likelihood.pack(roots, point.serial, point.density))
        root_gradients = fit.moved(point).root_gradients()[1]
    halves = (
        np.linalg.solve(root.T, slope.T) / 4 for root, slope in zip(point.roots, root_gradients)
    )
    return [half + half.T for half in halves]
