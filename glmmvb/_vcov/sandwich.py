"""The cluster-robust variance CR2, and its degrees of freedom (Bell and McCaffrey, 2002).

A fit shrinks the residuals e of a cluster by its leverage H. CR2 multiplies them by the adjustment
inverse(I - H)^(1/2), so that the sandwich is unbiased if the working model is right. Its degrees of
freedom are Satterthwaite's under that model.

`Sandwich` is for all coefficients of a fit. `score_variance` is the same estimator for a single
column, where H is a number, and takes many such columns at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._integrate.working_model import WorkingModel
from .._numerics import definite, gram, inverse_cholesky
from .._util import Array
from .clustering import Clustering
from .wald import satterthwaite

# Of a cluster's score; a cluster that decides its term alone says nothing on the noise.
LEAST_RESIDUAL_SHARE = 0.05

_LOW_LEVERAGE = 0.01  # below which the adjustment is taken to the first order
_ALONE = 1e-7  # of a direction that other clusters must hold; else its residual is always zero
_SHOWN = 0.9  # of a contrast's variance, which the adjusted residuals must stand for
_LARGEST = 1000  # effects and columns of one cluster, for which its covariance is decomposed
# A larger eigenvalue of that covariance hardly changes the adjustment, but would cost its digits.
_LARGEST_VARIANCE = 1e4
_AT_ONCE = 2**17  # numbers, in the clusters that are adjusted together
_STORED = 2**23  # numbers, up to which the dependence between clusters is allowed for in the df
_LEAST_WEIGHT = 1e-8  # of the average; a row that is fitted exactly must not divide by zero


class _Adjusted(NamedTuple):
    """Some clusters, in rows that the working model makes independent.

    The arrays of columns are clusters by rows by columns.
    """

    cells: Array
    columns: Array
    adjusted: Array  # the columns times the adjustment
    scores: Array


class Sandwich:
    """CR2 for the active coefficients of a fit.

    `model_root` is a root of their covariance under the model, at fixed variances.

    Attributes
    ----------
    root : ndarray
        A root of CR2.
    """

    def __init__(self, working: WorkingModel, model_root: Array, cells: Clustering) -> None:
        subset = working.problem.columns.subset(working.active)
        columns = working.residualize(
            subset.times(model_root), working.absorbed(subset) @ model_root
        )
        prior = working.problem.roughness_root(working.active) @ model_root
        # In this basis the working information is the identity.
        whitening = inverse_cholesky(definite(gram(columns.T, working.weights) + prior.T @ prior))
        self._columns = columns = columns @ whitening
        self._prior = prior @ whitening
        self._bread = model_root @ np.linalg.inv(whitening).T
        self._cells = cells = cells.of_entries(working)
        self._informed = cells.weighted(working.weights)

        # The residuals as they would be without a penalty.
        residuals = working.scores - working.weights * (columns @ (working.scores @ columns))
        scores = cells.weighted(residuals) @ columns
        scores += _leverage_times(cells, columns, working.weights, scores) / 2
        leverage = self._informed @ np.einsum("nk,nk->n", columns, columns)
        high = np.flatnonzero(leverage > _LOW_LEVERAGE)
        self._high = list(_adjust_clusters(working, cells, high, columns, residuals))
        for part in self._high:
            scores[part.cells] = part.scores
        # As in the model's errors, the prior of any curves adds a variance for their bias.
        signs = np.append(cells.sign, np.ones(len(prior)))
        self.root = self._bread @ root_of_sum(np.vstack([scores, self._prior]), signs)

    def df(self, contrasts: Array) -> Array:
        """Return the df of each row of `contrasts`; NaN for one that rests on single clusters."""
        cells = self._cells
        sign = self._cells.sign
        contrasts = (contrasts @ self._bread).T
        contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-300)
        # Each cell's expected square, and how those of different cells covary through the fit.
        means = self._informed @ (self._columns @ contrasts) ** 2
        size = sum(len(part.cells) for part in self._high) * len(contrasts) ** 2
        through_fit = []
        for part in self._high:
            along = part.adjusted @ contrasts
            fitted = part.columns.swapaxes(1, 2) @ along
            means[part.cells] = (along**2).sum(axis=1) - (fitted**2).sum(axis=1)
            if size <= _STORED:
                through_fit.append(fitted)

        half_variance = sign @ means**2
        if through_fit:
            signs = sign[np.concatenate([part.cells for part in self._high])]
            half_variance += _between_cells(np.concatenate(through_fit), signs)
        shown = sign @ means + ((self._prior @ contrasts) ** 2).sum(axis=0)
        df = np.clip(satterthwaite(shown, 2 * half_variance), 1, max(cells.fewest - 1, 1))
        # A coefficient that rests on single clusters has no residuals to show its variance.
        return np.where(shown > _SHOWN, df, np.nan)


def _between_cells(fitted: Array, signs: Array) -> Array:
    """Return for each contrast the sum of (f' g)² over the vectors f and g of different cells.

    `fitted` is cells by columns by contrasts.
    """
    stack = fitted.transpose(2, 0, 1)
    if len(signs) < stack.shape[2]:
        every = (stack @ stack.swapaxes(1, 2)) ** 2 @ signs @ signs
    else:
        every = (((stack.swapaxes(1, 2) * signs) @ stack) ** 2).sum(axis=(1, 2))
    return every - (stack**2).sum(axis=2) ** 2 @ signs


def root_of_sum(scores: Array, sign: Array) -> Array:
    """Return a square root of Σ sign u u' over the rows u of `scores`.

    With crossed factors the sum can be negative in some direction, where its size is taken.
    """
    values, vectors = np.linalg.eigh((scores.T * sign) @ scores)
    return vectors * np.sqrt(np.abs(values))


def _leverage_times(cells: Clustering, columns: Array, weights: Array, scores: Array) -> Array:
    """Return H times each cell's score, which is the CR2 adjustment to the first order."""
    places = np.repeat(np.arange(len(columns)), np.diff(cells.sums.indptr))
    owner = cells.sums.indices
    weighted = cells.sums.copy()
    weighted.data = weights[places] * np.einsum("nk,nk->n", columns[places], scores[owner])
    return weighted @ columns


def _adjust_clusters(
    working: WorkingModel, cells: Clustering, wanted: Array, columns: Array, residuals: Array
) -> Iterator[_Adjusted]:
    """Apply the CR2 adjustment to the `wanted` cells. Those of one shape go to LAPACK together."""
    members = cells.sums.tocsr()
    n = len(working.problem.y)
    width = columns.shape[1]
    is_whole = len(cells.factors) == 1 and len(cells.sign) == cells.fewest
    is_whole &= working.is_plain
    # A cell's own random effects enter its covariance V. Otherwise they stay pseudo-rows.
    effects = (members @ (np.arange(members.shape[1]) >= n)).astype(int)[wanted]
    effects *= is_whole & (effects + width <= _LARGEST)
    sizes = np.diff(members.indptr)[wanted]
    for size, count in sorted(set(zip(sizes.tolist(), effects.tolist()))):
        alike = wanted[(sizes == size) & (effects == count)]
        step = max(_AT_ONCE // (size * (width + count)), 1)
        for start in range(0, len(alike), step):
            some = alike[start : start + step]
            places = members.indices[members.indptr[some, None] + np.arange(size)]
            weights = working.weights[places]
            root = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.mean(axis=1)[:, None]))
            rows = places[:, : size - count]
            root = root[:, : size - count, None]
            loaded = working.loaded_rows(rows, places[:, size - count :] - n)
            arrays = columns[rows] * root, residuals[rows, None] / root, loaded * root
            yield _Adjusted(some, *_adjust(*arrays))


def _adjust(columns: Array, residuals: Array, loaded: Array) -> tuple[Array, Array, Array]:
    """Return the arrays of `_Adjusted`. All arguments are clusters by rows by columns.

    A cluster's covariance is V = I + `loaded` `loaded`', and its `columns` and `residuals` come
    multiplied by the inverse of V. With H its leverage, any M (M (I - H) M)^(-1/2) is an unbiased
    adjustment. M = V is that of Pustejovsky and Tipton (2018), and of R's clubSandwich.
    """
    count = loaded.shape[2]
    width = columns.shape[2]
    if columns.shape[1] > count + width:  # the adjustment is the identity outside their span
        joined = np.concatenate([loaded, columns, residuals], axis=2)
        reduced = np.asarray(np.linalg.qr(joined, mode="r"))
        loaded, columns, residuals = np.split(reduced[:, :-1], [count, count + width], axis=2)
    basis, deviations, _ = np.linalg.svd(loaded, full_matrices=False)
    variances = 1 + deviations[:, None] ** 2

    def times(values: Array, matrix: Array) -> Array:
        """Multiply by the matrix that has the eigenvectors of V, and these eigenvalues."""
        return matrix + (basis * (values - 1)) @ (basis.swapaxes(1, 2) @ matrix)

    columns = times(np.sqrt(variances), columns)
    residuals = times(np.sqrt(variances), residuals)
    variances = np.minimum(variances, _LARGEST_VARIANCE)
    weighted = times(variances, columns)
    square = times(variances**2, np.eye(columns.shape[1]))
    values, vectors = np.linalg.eigh(square - weighted @ weighted.swapaxes(1, 2))
    left = times(variances, vectors)
    is_shared = values > _ALONE * (left**2).sum(axis=1)
    factors = is_shared / np.sqrt(np.where(is_shared, values, 1))
    adjusted = (left * factors[:, None]) @ (vectors.swapaxes(1, 2) @ columns)
    return columns, adjusted, (residuals * adjusted).sum(axis=1)


def row_score_variance(
    total: Array, mean: Array, fourth: Array, information: Array
) -> tuple[Array, Array]:
    """Return CR2 of a score over the model's variance, and its df, with each row as a cluster.

    `total` is the sum of the squared scores, `mean` its expectation before the column is fitted,
    and `fourth` the sum of the rows' squared information. For m equal rows, fitting the column
    takes one part in m of the mean, and leaves m - 1 degrees of freedom.
    """
    left = mean - fourth / information
    known = (left > LEAST_RESIDUAL_SHARE * mean) & (fourth > 0)
    ratio = np.divide(total, left, np.ones_like(left), where=known)
    return ratio, np.divide(mean * left, fourth, np.zeros_like(left), where=known)


def score_variance(cells: Clustering, squares: Array, share: Array) -> tuple[Array, Array]:
    """Return for each column CR2 of its score over the model's variance, and the df of that ratio.

    `squares` holds the cells' squared scores after fitting the column, and `share` their leverages
    h, which are their shares of its information. Both are (cells, columns). The ratio is Σ squares
    / (1 - h).
    """
    weights = cells.sign
    correction = 1 / np.maximum(1 - share, LEAST_RESIDUAL_SHARE)
    corrected_share = correction * share
    # The mean of the sum of squares under the model, and half its variance.
    mean = weights @ (corrected_share * (1 - share))
    half_variance = (
        weights @ (corrected_share**2 * (1 - 2 * share))
        + (weights @ (corrected_share * share)) ** 2
    )
    known = (mean > LEAST_RESIDUAL_SHARE) & (half_variance > 0)
    variance = np.divide(weights @ (correction * squares), mean, np.ones_like(mean), where=known)
    return variance, np.where(known, satterthwaite(mean, 2 * half_variance), 0.0)
