"""The information on the coefficients of the further predictors, under a normal q(b).

Let x and y be columns of the parts j and k, H their rows' expected curvature, and C the cross
curvature with the main predictor. The mean and the covariance of q(b) both follow such a column,
and each takes from its information:

    x' H y  -  (Z' C x)' inverse(P) (Z' C y)  -  trace(inverse(P) D(x) inverse(P) D(y)) / 2,

where D(x) is the derivative of P along x. The trace is taken within the levels of the largest
factor alone. That is exact for the normal family with one factor, and otherwise errs toward too
much information, which is safe for a step and for a test. Standard errors use `by_differences`.
"""

from collections.abc import Callable

import numpy as np

from ..._design.stacked import Stacked
from ..._numerics.linear_algebra import inverse_root
from ..._random.structure import group_sums
from ..._util import Array
from ...families._density import Density
from ..further import FurtherRows
from ..likelihood import Point
from .distribution import Normal


def approximate_information(fit: Normal, rows: FurtherRows, subset: Stacked) -> Array:
    """Return the information of the module's formula, with that on the main columns."""
    main, *blocks = subset.blocks
    factorization, columns = fit.factorization, [block.rows(slice(None)) for block in blocks]
    crossed = np.hstack([x * c[:, None] for x, c in zip(columns, rows.cross)])
    projected = factorization.design.T @ crossed
    absorbed = factorization.solve(projected)
    own = np.block(
        [[x.T * w @ y for y, w in zip(columns, h)] for x, h in zip(columns, rows.curvature)]
    )
    own -= projected.T @ absorbed + _through_the_covariance(fit, columns)
    shared = main.rows(slice(None)).T @ crossed - factorization.against(main).T @ absorbed
    information, order = (
        np.block([[fit.information(main), shared], [shared.T, own]]),
        subset.order(),
    )
    return ((information + information.T) / 2)[np.ix_(order, order)]


def _through_the_covariance(fit: Normal, columns: list[Array]) -> Array:
    """Return the last term of the formula."""
    factorization, structure = fit.factorization, fit.factorization.structure
    f = int(np.argmax([m * u for m, u in structure.shapes]))
    z, codes, (m, u) = factorization.loaded[f], structure.codes[f], structure.shapes[f]
    if f in structure.priors:
        roots = np.linalg.cholesky(factorization.covariances()[f])
    else:  # given the other factors, which would else be counted in each of its levels
        squares = z[:, :, None] * z[:, None] * np.maximum(factorization.weights, 0)[:, None, None]
        roots = inverse_root(group_sums(codes, m, squares) + np.eye(u))
    z = np.einsum("nu,nuv->nv", z, roots[codes])

    def weights(density: Density) -> Array:
        return -fit.likelihood.weights * fit.average(fit.point.fixed, density)[2]

    slopes = fit.point.density.gradient(weights, free=False, further=True)
    changes = np.hstack([x * slope[:, None] for x, slope in zip(columns, slopes)])
    sums = (group_sums(codes, m, changes, a * b) for a in z.T for b in z.T)
    return sum((own.T @ own / 2 for own in sums), np.zeros(()))


def by_differences(
    information: Array,
    subset: Stacked,
    point: Point,
    gradient_at: Callable[[Point], tuple[Array, Array]],
    move: float,
) -> Array:
    """Return the information with the further columns' rows from differences of the exact score.

    `gradient_at` returns `Normal.gradient` at another point, where no row's further predictor is
    more than `move` away.
    """
    predictors, here, found = point.density.predictors, gradient_at(point)[0], information.copy()
    assert predictors is not None
    for j in (further := np.concatenate(subset.places[1:])):
        column = subset.dot(1.0 * (np.arange(subset.width) == j))[predictors.shape[1] :]
        step = move / np.abs(column).max()
        moved = point.density.with_predictors(predictors + step * column.reshape(predictors.shape))
        found[j] = subset.project(here - gradient_at(point._replace(density=moved))[0]) / step
    found[np.ix_(subset.places[0], further)] = found[np.ix_(further, subset.places[0])].T
    return (found + found.T) / 2
