"""The cluster-robust variance CR2, and its degrees of freedom (Bell and McCaffrey, 2002).

A fit shrinks the residuals e of a cluster by its leverage H. CR2 multiplies them by the adjustment
inverse(I - H)^(1/2), so that the sandwich is unbiased if the working model is right. Its degrees of
freedom are Satterthwaite's under that model.

`sandwich` is for all coefficients of a fit. `score_variance` is the same estimator for a single
column, where H is a number, and takes many such columns at once.
"""

from typing import NamedTuple

import numpy as np

from .._integrate.working_model import WorkingModel
from .._numerics.linear_algebra import definite, gram, inverse_cholesky
from .._util import Array
from ..updaters import State
from .clustering import Clustering
from .degrees_of_freedom import satterthwaite

# Of a cluster's score; a cluster that decides its term alone says nothing on the noise.
LEAST_RESIDUAL_SHARE = 0.05

_LOW_LEVERAGE = 0.01  # below which the adjustment is taken to the first order
_ALONE = 1e-7  # of a direction that other clusters must hold; else its residual is always zero
_SHOWN = 0.9  # of a contrast's variance, which the adjusted residuals must stand for
_LARGEST = 1000  # effects and columns of one cluster, for which its covariance is decomposed
_STORED = 2**23  # numbers, up to which the dependence between clusters is allowed for in the df
_LEAST_WEIGHT = 1e-8  # of the average; a row that is fitted exactly must not divide by zero


class _Adjusted(NamedTuple):
    """One cluster after the CR2 adjustment. The last axis of the last two is for the contrasts."""

    score: Array
    variance: Array  # of the contrast's part, if the coefficients were known
    fitted: Array  # how that part changes with the coefficients


def sandwich(state: State, own: Array, contrasts: Array, cells: Clustering) -> tuple[Array, Array]:
    """Return a root of CR2 for the active coefficients, and the df of each row of `contrasts`.

    `own` is a root of their covariance under the model, at fixed variances. The df is NaN for a
    contrast that rests on single clusters.
    """
    working, subset = WorkingModel.of(state.integral), state.problem.columns.subset(state.active)
    columns = working.residualize(subset.times(own), working.absorbed(subset) @ own)
    # In this basis the working information is the identity.
    prior = state.problem.roughness_root(state.active) @ own
    whitening = inverse_cholesky(definite(gram(columns.T, working.weights) + prior.T @ prior))
    columns, bread, prior = columns @ whitening, own @ np.linalg.inv(whitening).T, prior @ whitening
    contrasts = (contrasts @ bread).T
    contrasts /= np.maximum(np.linalg.norm(contrasts, axis=0), 1e-300)
    residuals = working.own_scores()
    residuals -= working.weights * (columns @ (residuals @ columns))  # as without a penalty

    scores, informed = cells.weighted(residuals) @ columns, cells.weighted(working.weights)
    shares = informed @ (columns @ contrasts) ** 2
    high = np.flatnonzero((informed @ columns**2).sum(axis=1) > _LOW_LEVERAGE)
    adjusted = scores + _leverage_times(cells, columns, working.weights, scores) / 2
    # Each cell's expected square, and how those of different cells covary through the fit.
    means, fitted, members = shares, [], cells.sums.tocsr()
    for cell in high.tolist():
        places = members.indices[slice(*members.indptr[cell : cell + 2])]
        part = _adjust_cluster(
            working, cells, places, columns[places], residuals[places], contrasts
        )
        adjusted[cell], means[cell] = part.score, part.variance - (part.fitted**2).sum(axis=0)
        if len(high) * part.fitted.size <= _STORED:
            fitted.append(part.fitted)

    weights = cells.sign
    half_variance = weights @ means**2
    if fitted:
        stack = np.array(fitted).transpose(2, 0, 1)
        across = (stack.swapaxes(1, 2) * weights[high]) @ stack
        half_variance += (across**2).sum(axis=(1, 2)) - (stack**2).sum(axis=2) ** 2 @ weights[high]
    # As in the model's errors, the prior of any curves adds a variance that stands for their bias.
    shown = weights @ means + ((prior @ contrasts) ** 2).sum(axis=0)
    root = root_of_sum(np.vstack([adjusted, prior]), np.append(weights, np.ones(len(prior))))
    df = np.clip(satterthwaite(shown, 2 * half_variance), 1, max(cells.fewest - 1, 1))
    # A coefficient that rests on single clusters has no residuals to show its variance.
    return bread @ root, np.where(shown > _SHOWN, df, np.nan)


def root_of_sum(scores: Array, sign: Array) -> Array:
    """Return a square root of Σ sign u u' over the rows u of `scores`.

    With crossed factors the sum can be negative in some direction, where its size is taken.
    """
    values, vectors = np.linalg.eigh((scores.T * sign) @ scores)
    return vectors * np.sqrt(np.abs(values))


def _leverage_times(cells: Clustering, columns: Array, weights: Array, scores: Array) -> Array:
    """Return H times each cell's score, which is the CR2 adjustment to the first order."""
    places = np.repeat(np.arange(len(columns)), np.diff(cells.sums.indptr))
    owner, weighted = cells.sums.indices, cells.sums.copy()
    weighted.data = weights[places] * np.einsum("nk,nk->n", columns[places], scores[owner])
    return weighted @ columns


def _adjust_cluster(
    working: WorkingModel,
    cells: Clustering,
    places: Array,
    columns: Array,
    residuals: Array,
    contrasts: Array,
) -> _Adjusted:
    """Apply the CR2 adjustment to one cell, given its rows and pseudo-rows."""
    n, weights = len(working.row_score), working.weights[places]
    root = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.mean()))
    columns, residuals = columns * root[:, None], residuals / root
    rows, effects = places < n, places[places >= n] - n
    is_whole = len(cells.factors) == 1 and len(cells.sign) == cells.fewest
    is_whole &= not working.structure.is_correlated and type(working) is WorkingModel
    if not is_whole or len(effects) + columns.shape[1] > _LARGEST:
        return _in_whitened_rows(columns, residuals, contrasts)
    loaded = working.loaded_rows(places[rows], effects) * root[rows, None]
    return _in_plain_rows(columns[rows], residuals[rows], loaded, contrasts)


def _in_whitened_rows(columns: Array, residuals: Array, contrasts: Array) -> _Adjusted:
    """Adjust by inverse(I - H)^(1/2), in rows that the working model makes independent."""
    _, deviations, directions = np.linalg.svd(columns, full_matrices=False)
    rest = 1 - deviations**2
    adjustment = np.where(rest > _ALONE, 1 / np.sqrt(np.maximum(rest, _ALONE)), 0)
    along = (deviations * adjustment)[:, None] * (directions @ contrasts)
    return _Adjusted(
        directions.T @ (adjustment * (directions @ (residuals @ columns))),
        (along**2).sum(axis=0),
        directions.T @ (deviations[:, None] * along),
    )


def _in_plain_rows(columns: Array, residuals: Array, loaded: Array, contrasts: Array) -> _Adjusted:
    """Adjust by the symmetric A with A (V - X X') A = V, as Pustejovsky and Tipton (2018) do.

    `columns` and `residuals` come multiplied by the inverse of the cluster's covariance V. Both
    adjustments are unbiased; this is the one that R's clubSandwich reports.
    """
    # A is the identity outside the span of the effects and the columns. V is diagonal in `basis`.
    span = np.linalg.qr(np.hstack([loaded, columns]))[0]
    inner = span.T @ loaded
    variances, vectors = np.linalg.eigh(inner @ inner.T + np.eye(len(inner)))
    basis, deviations = span @ vectors, np.sqrt(variances)[:, None]
    whitened = deviations * (basis.T @ columns)
    rest, directions = np.linalg.eigh(np.eye(len(inner)) - whitened @ whitened.T)
    left = variances[:, None] * directions[:, rest > _ALONE] * np.sqrt(rest[rest > _ALONE])
    vectors, values, _ = np.linalg.svd(left, full_matrices=False)
    # The root of V, times A, times the columns.
    adjusted = variances[:, None] * (vectors / values @ (vectors.T @ whitened))
    along = adjusted @ contrasts
    score = (deviations[:, 0] * (residuals @ basis)) @ adjusted
    return _Adjusted(score, (along**2).sum(axis=0), whitened.T @ along)


def row_score_variance(
    total: Array, mean: Array, fourth: Array, information: Array
) -> tuple[Array, Array]:
    """Return the same ratio and df with each row as a cluster, from sums over the rows.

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
    weights, correction = cells.sign, 1 / np.maximum(1 - share, LEAST_RESIDUAL_SHARE)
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
