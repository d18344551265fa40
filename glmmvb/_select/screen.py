"""Pick the terms worth a closer look when there are too many for a full information matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._design.columns import Columns
from .._random.factorization import Factorization
from .._util import Array
from ..updaters._state import State

_ALL = 400  # columns up to which no screening is needed
_BEST = 200  # columns that a screen lets through


def working_factorization(state: State) -> Factorization:
    """Return the posterior precision of the effects, at each row's expected curvature."""
    structure = state._problem.structure
    return Factorization(structure, structure.load(state.precision.roots), state._local.weights)


def remembered(
    state: State, name: str, compute: Callable[[Factorization], Array], key: bytes = b""
) -> Array:
    """Return a screen's information, computed again only if the fit has moved by much."""
    memo, weights, variances = state._problem.memo, state._local.weights, state._variances()
    if name in memo and memo[name][0] == key:
        _, old_weights, old_variances, value = memo[name]
        moves = np.abs(variances - old_variances) / state._variance_scales(weights)
        if max(moves.max(), np.abs(weights - old_weights).sum() / weights.sum()) < 0.05:
            return value
    memo[name] = key, weights, variances, compute(working_factorization(state))
    return memo[name][-1]


def column_information(columns: Columns, factorization: Factorization) -> Array:
    """Return the marginal information on each column, given only the intercept.

    A column that is constant within clusters can have thousands of times less than
    another, so scores cannot be compared without it.
    """
    weights, transposed = factorization.weights, factorization.transposed
    thin, dense = factorization.root()
    thin, transposed = (thin.T @ transposed).tocsr(), transposed.tocsr()
    level = factorization.residual(np.ones(len(weights)))
    out = np.empty(columns.width)
    for some, block in columns.blocks():
        absorbed = thin @ block
        if sparse.issparse(block):
            total = weights @ block.power(2) - np.ravel(absorbed.power(2).sum(axis=0))
        else:
            total = weights @ block**2 - np.einsum("ij,ij->j", absorbed, absorbed)
        if dense.size:
            total -= ((dense.T @ (transposed @ block)) ** 2).sum(axis=0)
        if columns.constant.any():
            total -= (level @ block) ** 2 / level.sum()
        out[some] = np.maximum(total, 1e-12 * weights.sum())
    return out


def candidates(state: State, jointly: bool) -> Array:
    """Return a mask of the kept terms and the most promising others."""
    problem, terms = state._problem, state._problem.terms
    columns = problem.columns
    if columns.width <= _ALL:
        return np.ones(terms.count, dtype=bool)
    information = remembered(state, "diagonal", lambda f: column_information(columns, f))
    score = columns.project(state._local.score)
    chosen = state.sizes > 0
    screens = [score**2 / information]
    if jointly and columns.width < len(problem.y):
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import in each worker

        # Effects that cancel have no score, but stand out in a rough fit of all columns.
        scale, factorization = 1 / np.sqrt(information), working_factorization(state)

        def apply(vector: Array) -> Array:
            change = factorization.residual(columns.dot(scale * vector))
            return scale * columns.project(change) + 1e-4 * vector

        operator = LinearOperator((columns.width,) * 2, apply, dtype=float)
        screens.append(cg(operator, scale * score, rtol=1e-3, maxiter=60)[0] ** 2)
    for statistic in screens:
        merit = (terms.total(statistic) - terms.df) / np.sqrt(terms.df)
        order = np.argsort(-merit)
        order = order[~chosen[order]]
        chosen[order[np.cumsum(terms.df[order]) - terms.df[order] < _BEST]] = True
    return terms.closure(chosen)
