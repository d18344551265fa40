"""Choose the candidates that are worth a closer look."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._design.columns import Columns, with_best
from .._integrate.integral import Quadratic
from .._integrate.likelihood import Problem
from .._optimize.start import ALL_COLUMNS, is_tall
from .._random import Factorization
from .._random.structure import group_sums
from .._util import Array
from .._vcov.clustering import clusters_of
from .._vcov.efficient_scores import efficient_scores
from ..updaters import State

# --------------------------------------------------------------------------------------------------
# Sure independence screening (Fan and Lv, 2008), where the columns are too many for one information
# matrix.

_BEST = 200  # columns that a screen lets through
_DRAWS = 100  # which give an information to 14%; that is enough to rank the columns
_SMALLER = 8  # times
_STALE = 0.05  # a relative move of the fit, after which a screen's information is computed again
# The rough fit of all columns only ranks them: its ridge, its tolerance and its most passes.
_RIDGE, _ROUGH, _PASSES = 1e-4, 1e-3, 60


def remembered(
    state: State, name: str, compute: Callable[[Factorization], Array], key: bytes = b""
) -> Array:
    """Return what `compute` gives for the working factorization, reused while the fit moves by
    little.
    """
    cache = state.problem.cache
    weights = state.integral.curvature
    nuisance = state.nuisance
    last = cache.find(name)
    if last is not None and last[0] == key:
        _, old_weights, old_nuisance, value = last
        moves = np.abs(nuisance - old_nuisance) / state.integral.scales
        if max(moves.max(), np.abs(weights - old_weights).sum() / weights.sum()) < _STALE:
            return value
    value = compute(state.integral.working_factorization())
    cache.set(name, (key, weights, nuisance, value))
    return value


def column_information(columns: Columns, factorization: Factorization) -> Array:
    """Return the marginal information on each column, given only the intercept.

    A column that is constant within clusters can have thousands of times less than
    another, so scores cannot be compared without it.
    """
    if factorization.structure.is_correlated:
        return _probed_information(columns, factorization)
    weights = factorization.weights
    transposed = factorization.transposed
    root = factorization.root()
    thin = (root.thin.T @ transposed).tocsr()
    transposed = transposed.tocsr()
    level = factorization.residual(np.ones(len(weights)))
    out = np.empty(columns.width)
    # A copy of the standardized columns would take most of the time. The intercept makes up for
    # their centers, and the product with the effects must be far smaller than the design.
    as_given = columns.can_stay_raw and _SMALLER * thin.shape[0] < len(weights)
    blocks = [(columns.source, columns.exog)] if as_given else columns.blocks()
    for some, block in blocks:
        absorbed = thin @ block
        if sparse.issparse(block):
            total = weights @ block.power(2) - np.ravel(absorbed.power(2).sum(axis=0))
        else:
            total = np.einsum("i,ij,ij->j", weights, block, block)
            total -= np.einsum("ij,ij->j", absorbed, absorbed)
        if root.dense.size:
            total -= (root.dense_part(transposed @ block) ** 2).sum(axis=0)
        if columns.constant.any():
            total -= (level @ block) ** 2 / level.sum()
        out[some] = total
    return np.maximum(out * columns.scale**2 if as_given else out, 1e-12 * weights.sum())


def _probed_information(columns: Columns, factorization: Factorization) -> Array:
    """Estimate it as the variance of each column's score, over responses drawn from the model.

    With correlated levels, the exact one would cost a product of a dense matrix with all columns.
    """
    structure = factorization.structure
    weights = factorization.weights
    rng = np.random.default_rng(0)
    effects = structure.color(rng.standard_normal((structure.starts[-1], _DRAWS)))
    noise = np.sqrt(weights)[:, None] * rng.standard_normal((len(weights), _DRAWS))
    rows = structure.rows.whiten(noise, True) + factorization.weigh(factorization.design @ effects)
    absorbed = factorization.solve(factorization.design.T @ rows)
    scores = rows - factorization.weigh(factorization.design @ absorbed)
    if columns.constant.any():
        level = factorization.residual(np.ones(len(weights)))
        scores -= np.outer(level, scores.sum(axis=0)) / level.sum()
    return np.maximum((columns.project(scores) ** 2).mean(axis=1), 1e-12 * weights.sum())


def _further_information(state: State) -> Array:
    """Return the information on each column of a further predictor, given its intercept."""
    columns = state.problem.columns
    weights = _further_weights(state)
    out = np.empty(columns.width)
    for some, block in columns.blocks():
        every = weights @ block**2 - (weights @ block) ** 2 / weights.sum(axis=1, keepdims=True)
        out[some] = every[columns.part[some] - 1, np.arange(len(some))]
    return np.fmax(out, 1e-12 * state.integral.curvature.sum())


def _further_weights(state: State) -> Array:
    further = state.integral.further
    return np.zeros((0, len(state.y))) if further is None else further.weights


def _scores(state: State) -> tuple[Array, Array]:
    """Return each column's score, and its information."""
    columns = state.problem.columns

    def compute() -> tuple[Array, Array]:
        information = remembered(state, "diagonal", lambda f: column_information(columns, f))
        if columns.parts:
            information = np.where(columns.part, _further_information(state), information)
        return columns.project_stacked(state.integral.stacked_score), information

    return state.integral.cache.get(_scores, compute)


def marginal_statistics(state: State) -> Array:
    """Return each column's chi-squared, without regard to its correlation with the kept ones."""
    score, information = _scores(state)
    return score**2 / information


def candidates(state: State, jointly: bool) -> Array:
    """Return a mask of the kept terms and the most promising others."""
    key = candidates, jointly, state.active.tobytes()
    return state.integral.cache.get(key, lambda: _screened(state, jointly))


def _screened(state: State, jointly: bool) -> Array:
    problem = state.problem
    terms = state.problem.terms
    columns = problem.columns
    # One wide term costs as much to screen as to look at, so it counts as one column.
    if columns.width - terms.df.max(initial=1) < ALL_COLUMNS:
        return np.ones(terms.count, dtype=bool)
    score, information = _scores(state)
    chosen = state.sizes > 0
    screens = [score**2 / information]
    if jointly and columns.width < len(problem.y):
        # Effects that cancel have no score, but stand out in a rough fit of all columns.
        scale = 1 / np.sqrt(information)
        factorization = state.integral.working_factorization()
        weights = _further_weights(state).ravel()

        def apply(vector: Array) -> Array:
            main, further = np.split(columns.dot(scale * vector), [len(problem.y)])
            change = np.append(factorization.residual(main), weights * further)
            return scale * columns.project_stacked(change) + _RIDGE * vector

        operator = LinearOperator((columns.width,) * 2, apply, dtype=float)
        screens.append(cg(operator, scale * score, rtol=_ROUGH, maxiter=_PASSES)[0] ** 2)
    for statistic in screens:
        chosen = with_best(chosen, terms.total(statistic), terms.df, _BEST, terms.df)
    return terms.closure(chosen)


# --------------------------------------------------------------------------------------------------
# For a tall design, drop most candidates by the working model's information, which is cheap.
#
# With 20,000 rows and 100 candidates, a fit takes nearly twice as long without this.

_DISCOUNT = 0.6  # on the penalties of that search, to allow for the error of its information


def rough_expansion(state: State, columns: Array) -> Quadratic | None:
    """Return for a tall design an expansion whose information matrix is cheap to form."""
    if not is_tall(state.problem):
        return None
    key = columns.tobytes()

    def compute() -> tuple[Array, Array]:
        subset = state.problem.columns.subset(columns)
        information = remembered(state, "block", lambda f: f.information(subset), key)
        return subset.project(state.integral.score), information

    derivatives = state.integral.cache.get((rough_expansion, key), compute)
    return Quadratic(columns, state.coefficients[columns], *derivatives)


def shortlist(state: State, columns: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Narrow the columns by a first search on the rough expansion."""
    rough = rough_expansion(state, columns)
    if rough is None:
        return columns
    terms = state.problem.terms
    return np.union1d(state.active, terms.columns(terms.sizes(search(rough, _DISCOUNT)) > 0))


# --------------------------------------------------------------------------------------------------
# Choose the columns over which the likelihood is expanded for the terms' tests.

# From this many clusters, a term's own design effect is within 10%, and needs no help.
_MANY_CLUSTERS = 200
_ENOUGH_OTHERS = 30  # dropped terms that give it that help in a tall design


def expansion_for_tests(
    state: State, search: Callable[[Quadratic, float], Array], jointly: bool = True
) -> Quadratic:
    """Return the expansion over the kept terms, those that may enter, and enough others."""
    problem = state.problem
    terms = state.problem.terms
    if len(state.active) == problem.columns.width:
        return state.integral.quadratic(state.active)
    columns = terms.columns(candidates(state, jointly))
    near = shortlist(state, columns, search)
    if len(near) < len(columns) and clusters_of(problem).fewest < _MANY_CLUSTERS:
        none = np.zeros(terms.count, dtype=bool)
        room = np.count_nonzero(state.sizes) + _ENOUGH_OTHERS
        best = with_best(none, rough_statistics(state, jointly), terms.df, int(room))
        near = np.union1d(near, terms.columns(terms.closure(best)))
    return state.integral.quadratic(near)


def rough_statistics(state: State, jointly: bool = True) -> Array:
    """Return a chi-squared for each penalized term, from what the screens have computed."""
    terms = state.problem.terms
    statistics = np.zeros(terms.count)
    columns = terms.columns(candidates(state, jointly))
    if len(columns) < state.problem.columns.width:
        statistics = terms.total(marginal_statistics(state))
    rough = rough_expansion(state, columns)
    if rough is not None:
        efficient, present = efficient_scores(state.working, rough)
        penalized = present < terms.count
        statistics[present[penalized]] = efficient.statistic[penalized]
    return statistics


# --------------------------------------------------------------------------------------------------
# The initial active set: the terms of the very first fit.

_MOST_INITIAL = 250  # columns up to which the start may hold every candidate


def has_few_candidates(problem: Problem) -> bool:
    """Say whether a fit of all candidates would leave most of the degrees of freedom."""
    most = min(_MOST_INITIAL, problem.uncensored / 4, problem.fewest_df / 2)
    return problem.columns.width <= most


def initial_active_set(problem: Problem) -> Array:
    """Return a mask of as many terms as the data can support.

    If strong effects are left out, they inflate the variances and so mask each other. If too many
    terms are in, they absorb the variances and all look real. So terms that vary mostly between
    groups are in if they are few beside the groups, and the others if they are few beside the rows.
    """
    terms = problem.terms
    columns = problem.columns
    structure = problem.structure
    n = len(problem.y)
    fewest = min(m for m, _ in structure.shapes)
    affordable = has_few_candidates(problem)
    if affordable and columns.width <= fewest / 2:
        return np.ones(terms.count, dtype=bool)
    chosen = np.full(terms.count, affordable)
    if not affordable and fewest > _MOST_INITIAL:
        return chosen
    between = np.zeros((len(structure.shapes), columns.width))
    for some, block in columns.blocks():
        for share, codes, (m, _) in zip(between, structure.codes, structure.shapes):
            sums = group_sums(codes, m, block)
            share[some] = (1 / np.bincount(codes)) @ sums**2 / (np.ones(n) @ block**2)
    for f in sorted(range(len(between)), key=lambda f: -structure.shapes[f][0]):
        m = structure.shapes[f][0]
        # Halfway between what noise would show and a column that is constant in groups.
        outer = between[f] > (1 + m / n) / 2
        count = np.count_nonzero(outer)
        chosen[terms.total(outer * 1.0) > terms.df / 2] = count <= min(m / 2 + 1, _MOST_INITIAL)
    return terms.closure(chosen)
