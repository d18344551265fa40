"""Let dropped terms back in.

Under the adaptive prior a coefficient at zero has a huge E[λ] and stays there. A term
with estimate b and variance v has a non-zero fixed point if b²/v > 4 x E[λ](x) at x = b/2,
which is 4 (r + 1) for the default prior. That is the cost of a term in the search.
"""

from typing import TYPE_CHECKING

import numpy as np

from .._util import Array
from ..updaters._state import Quadratic, Shrinkage, State
from .screen import candidates, remembered
from .search import Search

if TYPE_CHECKING:
    from ..updaters._base import Updaters


def propose(state: State, updaters: "Updaters", exploring: bool) -> Array:
    """Return the unpenalized coefficients of the best set of terms near the present one.

    While `exploring` there is no penalty yet, so the present set may be far too large,
    and the search looks further ahead.
    """
    problem, local = state._problem, state._local
    columns = problem.terms.columns(candidates(state, jointly=not exploring))
    if problem.is_tall:
        # A first look with a cheaper information matrix, at a lower price to allow for its error.
        subset = problem.columns.subset(columns)
        information = remembered(state, "block", lambda f: f.information(subset), columns.tobytes())
        rough = Quadratic(
            columns, state.coefficients[columns], subset.project(local.score), information
        )
        wanted = problem.terms.sizes(_best(state, updaters, rough, exploring, discount=0.6)) > 0
        columns = np.union1d(state._active, problem.terms.columns(wanted))
    return _best(state, updaters, local.quadratic(columns), exploring, discount=1.0)


def _best(
    state: State, updaters: "Updaters", quadratic: Quadratic, exploring: bool, discount: float
) -> Array:
    problem, columns, k = state._problem, quadratic.columns, len(quadratic.columns)
    present, terms = problem.terms.within(columns)
    scale_df = problem.nobs if exploring and problem.family._quadratic else None
    information, gradient = quadratic.information[:k, :k], quadratic.gradient[:k]
    search = Search(information, gradient, quadratic.origin[:k], terms, scale_df)

    def embed(values: Array) -> Array:
        full = np.zeros_like(state.coefficients)
        full[columns] = values
        return full

    current = state.sizes[present] > 0
    step = np.abs(gradient) / np.maximum(np.diag(information), 1e-300)
    probe = embed(np.where(quadratic.origin[:k] == 0, step / 2, quadratic.origin[:k]))

    def costs(coefficients: Array) -> Array:
        shape = state.shape
        if exploring:
            shape = updaters.shape.update(shrunk(state._with(coefficients=coefficients), updaters))
        trial = state._with(coefficients=probe, shape=shape)
        sizes = np.maximum(trial.sizes, 1e-300)
        price = (discount * 4 * sizes * shrunk(trial, updaters).shrinkage.mean)[present]
        # An estimated scale is too small by the share of the observations that the fit uses up.
        used = np.count_nonzero(coefficients) / problem.nobs * problem.family.has_dispersion
        return np.where(current, price, price / max(1 - used, 0.1))

    # The quadratic model is local, so the set at most doubles before the next fit.
    size = len(state._active)
    limit = min(size + max(size, 20), int((terms.owner < 0).sum()) + problem.capacity)
    model, price = search.model(current), costs(state.coefficients)
    starts = [current]
    if exploring and (excess := overdispersion(state)) > 2:
        # While strong effects are missing, what they leave unexplained makes any column look good.
        cautious = search.climb(current, np.where(current, 0, excess * price), limit)[0]
        if (cautious.chosen & ~current).any():
            return embed(cautious.coefficients)
    if exploring:
        strong = terms.closure(current & (model.wald > price / 2))
        # Among correlated columns, a climb from below may end elsewhere than one from above.
        inflation = model.inverse.diagonal() * information.diagonal()[model.columns]
        starts = [strong, np.zeros_like(current)][: 1 + (inflation.max(initial=0.0) > 2)]
        if scale_df is not None and not current.all():
            starts.append(search.extend(strong, price, min(limit - size, 20)))
    for _ in range(10):
        model = max((search.climb(start, price, limit) for start in starts), key=lambda m: m[1])[0]
        if not exploring or (len(starts) == 1 and np.array_equal(starts[0], model.chosen)):
            break
        # The threshold depends on how many terms are kept.
        starts, price = [model.chosen], costs(embed(model.coefficients))
    return embed(model.coefficients)


def overdispersion(state: State) -> float:
    """Pearson's statistic per observation, at the posterior of the random effects."""
    local, frequency = state._local, state._problem.frequency
    weights = local.weights + 1e-3 * frequency * local.weights.sum() / frequency.sum()
    return float((local.score**2 / weights).sum() / frequency.sum())


def approach(state: State, proposal: Array, updaters: "Updaters") -> Array:
    """Return the proposal, or a point short of it where the quadratic model has overshot."""
    problem, base, columns = state._problem, state.coefficients, np.flatnonzero(proposal)
    if problem.family._quadratic or base[columns].all():
        return proposal
    reach = np.abs(problem.columns.subset(columns).dot((proposal - base)[columns])).max()
    if reach < 3:
        return proposal
    best, bound = base, -np.inf
    for length in min(1, 20 / reach) * 0.5 ** np.arange(8):
        trial = base + length * (proposal - base)
        trial_bound = updaters.effects.update(state._with(coefficients=trial)).bound
        if trial_bound < bound:
            break
        best, bound = trial, np.fmax(trial_bound, -np.inf)
    return best


def shrunk(state: State, updaters: "Updaters") -> State:
    """Return the state with q(λ) brought up to date."""
    shrinkage, count = updaters.shrinkage.update(state), len(state.sizes)
    if (
        not isinstance(shrinkage, Shrinkage)
        or np.shape(shrinkage.mean) != (count,)
        or (shrinkage.mean < 0).any()
    ):
        raise ValueError(
            f"{type(updaters.shrinkage).__name__}.update must return a Shrinkage whose means are "
            f"0 or more, one for each of the {count} penalized terms."
        )
    return state._with(shrinkage=shrinkage)


def readmit(state: State, updaters: "Updaters", tried: set[bytes]) -> Array | None:
    """Return coefficients with some dropped terms let in, or None if none deserves it.

    A set in `tried` is not offered again, so a term that cannot hold its place ends no cycle.
    """
    if (state.sizes > 0).all():
        return None
    coefficients = propose(state, updaters, exploring=False)
    trial = state._with(coefficients=coefficients)
    entering = (trial.sizes > 0) & (state.sizes == 0)
    # Where E[λ] does not fall with the size, zero does not absorb and the β step has decided.
    absorbed = shrunk(trial, updaters).shrinkage.mean < state.shrinkage.mean
    key = (trial.sizes > 0).tobytes()
    if key in tried or not (entering & absorbed).any():
        return None
    tried.add(key)
    return approach(state, coefficients, updaters)
