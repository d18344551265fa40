"""Propose sets of terms from a quadratic model of the likelihood, at the penalties of q(λ)."""

import weakref
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from .._design.columns import Terms
from .._integrate.integral import Quadratic
from .._numerics import backtrack, definite
from .._util import Array
from .._vcov.design_effects import OVERDISPERSED, overdispersion
from ..updaters import Shape, State
from ..updaters._updaters import Updaters
from .screening import candidates, shortlist

# --------------------------------------------------------------------------------------------------
# Best-subset selection on a quadratic log-likelihood, by local search.
#
# The criterion is a set's chi-squared gain less the penalties of its terms. The moves are to add,
# drop or swap a term, and to add a pair that matters only jointly.

_COLLINEAR = 1e-9  # share of a column's information that must be left for it to enter
_TIE = 1e-7  # of a gain: more than its rounding, and less than any real difference


class SubsetSearch:
    """The quadratic ``gradient @ d - d @ information @ d / 2`` in the step d from `origin`.

    If a residual variance is estimated, from `scale_df` observations, it is profiled out.
    """

    def __init__(
        self,
        information: Array,
        gradient: Array,
        origin: Array,
        terms: Terms,
        scale_df: float | None,
    ) -> None:
        self.information = information
        self.gradient = gradient
        self.origin = origin
        self.terms = terms
        self.scale_df = scale_df
        self.owned = np.flatnonzero(terms.owner >= 0)
        self.first = np.zeros(terms.count, dtype=int)
        self.first[terms.owner[self.owned]] = self.owned
        self.groups = {
            int(t): np.flatnonzero(terms.owner == t) for t in np.flatnonzero(terms.df > 1)
        }
        # Terms of one column that neither need nor are needed by another.
        self.simple = terms.df == 1
        self.simple[terms.child] = self.simple[terms.parent] = False
        self._models: dict[bytes, SubsetFit] = {}

    def model(self, chosen: Array) -> "SubsetFit":
        """Return the fit of a mask of terms."""
        key = chosen.tobytes()
        if key not in self._models:
            if len(self._models) > 20:
                self._models.clear()
            self._models[key] = SubsetFit(self, chosen)
        return self._models[key]

    def likelihood_ratio(self, gain: Array) -> Array:
        """Turn a chi-squared gain into a likelihood ratio: -n log(1 - gain / n) if the scale is
        estimated.
        """
        if self.scale_df is None:
            return gain
        return -self.scale_df * np.log(np.maximum(1 - gain / self.scale_df, 1e-6))

    def local_search(
        self, chosen: Array, penalties: Array, limit: float
    ) -> tuple["SubsetFit", float]:
        """Improve a set until no move helps or it has `limit` columns; return it and its value."""
        model = self.model(chosen)
        for _ in range(4 * self.terms.count):
            better = model.drop(penalties)
            if better is None and len(model.columns) < limit:
                better = model.add(penalties)
            if better is None:
                better = model.exchange(penalties, pairs=len(model.columns) < limit)
            if better is None or self.model(better).value(penalties) <= model.value(penalties):
                break
            model = self.model(better)
        return model, model.value(penalties)

    def extend(self, chosen: Array, penalties: Array, steps: int) -> Array:
        """Take so many steps of forward selection, whether or not each term gains its penalty."""
        for _ in range(steps):
            larger = self.model(chosen).add(penalties, floor=-np.inf)
            if larger is None:
                break
            chosen = larger
        return chosen


class SubsetFit:
    """The maximum of the quadratic over one set of terms, and the moves from it."""

    def __init__(self, search: SubsetSearch, chosen: Array) -> None:
        # The search keeps its models. A circle would keep a whole state alive after it has ended.
        self.search = weakref.proxy(search)
        self.chosen = chosen
        information = search.information
        columns = search.terms.columns(chosen)
        self.columns = columns
        self._rows = information[columns]
        self.inverse = np.linalg.inv(definite(self._rows[:, columns]))
        step = -search.origin
        step[columns] = 0
        step[columns] = self.inverse @ (search.gradient[columns] - self._rows @ step)
        self.coefficients = search.origin + step
        self.score = search.gradient - information @ step
        self.gain = np.float64(step @ (search.gradient + self.score))
        self.place = np.full(len(step), -1)
        self.place[columns] = np.arange(len(columns))

    def value(self, penalties: Array) -> float:
        return float(
            self.search.likelihood_ratio(np.asarray(self.gain)) - penalties[self.chosen].sum()
        )

    def _change(self, gain: Array) -> Array:
        if self.search.scale_df is None:
            return gain
        return self.search.likelihood_ratio(self.gain + gain) - self.search.likelihood_ratio(
            np.asarray(self.gain)
        )

    @cached_property
    def _regression(self) -> Array:
        return self.inverse @ self._rows

    @cached_property
    def _left(self) -> Array:
        """The information on each column, given the chosen ones; inf if none is left."""
        whole = np.diag(self.search.information)
        left = whole - np.einsum("ij,ij->j", self._rows, self._regression)
        return np.where((left > _COLLINEAR * np.abs(whole)) & (self.place < 0), left, np.inf)

    def _left_block(self, columns: Array) -> Array:
        block = self.search.information[columns][:, columns]
        return block - self._rows[:, columns].T @ self._regression[:, columns]

    @cached_property
    def wald(self) -> Array:
        """The chi-squared loss from dropping each chosen term."""
        search = self.search
        loss = np.full(len(self.chosen), np.inf)
        columns = search.first[self.chosen]
        loss[self.chosen] = (
            self.coefficients[columns] ** 2 / np.diag(self.inverse)[self.place[columns]]
        )
        for term, columns in search.groups.items():
            if self.chosen[term]:
                block = self.inverse[self.place[columns]][:, self.place[columns]]
                beta = self.coefficients[columns]
                loss[term] = beta @ np.linalg.solve(definite(block), beta)
        return loss

    def _with(self, add: Array | list[int], drop: list[int]) -> Array:
        chosen = self.chosen.copy()
        chosen[add] = True
        chosen[drop] = False
        return self.search.terms.closure(chosen)

    def drop(self, penalties: Array) -> Array | None:
        """Return the set without its weakest term, if that is better."""
        terms = self.search.terms
        change = np.where(self.chosen, penalties, 0) + self._change(-self.wald)
        change[terms.parent[self.chosen[terms.child]]] = -np.inf
        best = int(change.argmax())
        return self._with([], [best]) if change[best] > 0 else None

    def add(self, penalties: Array, floor: float = 0.0) -> Array | None:
        """Return the set with the best further term and its parents, if that gains `floor`."""
        search = self.search
        terms = self.search.terms
        gains = self.score[search.first] ** 2 / self._left[search.first]
        bundle_penalties = penalties.copy()
        for term in {*search.groups, *terms.ancestors}:
            if not self.chosen[term]:
                bundle = [term, *(t for t in terms.ancestors.get(term, []) if not self.chosen[t])]
                columns = np.concatenate([search.groups.get(t, search.first[[t]]) for t in bundle])
                columns = columns[np.isfinite(self._left[columns])]
                score = self.score[columns]
                gains[term] = score @ np.linalg.solve(definite(self._left_block(columns)), score)
                bundle_penalties[term] = penalties[bundle].sum()
        change = np.where(
            self.chosen | (gains == 0), -np.inf, self._change(gains) - bundle_penalties
        )
        # Of columns that would add the same, that is taken which the chosen ones explain least.
        unexplained = (self._left / np.diag(search.information))[search.first]
        best = int((change + _TIE * gains * np.nan_to_num(unexplained, posinf=0)).argmax())
        return self._with([best], []) if change[best] > floor else None

    def exchange(self, penalties: Array, pairs: bool) -> Array | None:
        """Return the set after the best swap or added pair, if that is better."""
        search = self.search
        inside = np.flatnonzero(self.chosen & search.simple)
        outside = np.flatnonzero(np.isfinite(self._left[search.first]) & search.simple)
        if not len(outside):
            return None
        new = search.first[outside]
        score = self.score[new]
        left = self._left[new]
        best = 1e-6
        move = None
        if len(inside):
            old = self.place[search.first[inside]]
            shared = self._regression[old][:, new]
            variance = np.diag(self.inverse)[old, None]
            beta = self.coefficients[search.first[inside], None]
            gains = (score + shared * beta / variance) ** 2 / (left + shared**2 / variance)
            change = (
                self._change(gains - beta**2 / variance)
                + penalties[inside, None]
                - penalties[outside]
            )
            i, j = np.unravel_index(change.argmax(), change.shape)
            if change[i, j] > best:
                best = change[i, j]
                move = self._with([int(outside[j])], [int(inside[i])])
        if pairs:
            z = score / np.sqrt(left)
            correlation = self._left_block(new) / np.sqrt(left * left[:, None])
            rest = 1 - correlation**2
            rest[rest < np.sqrt(_COLLINEAR)] = np.inf
            gains = z[:, None] ** 2 + (z - correlation * z[:, None]) ** 2 / rest
            change = self._change(gains) - penalties[outside, None] - penalties[outside]
            i, j = np.unravel_index(change.argmax(), change.shape)
            if change[i, j] > best:
                move = self._with(outside[[i, j]], [])
        return move


# --------------------------------------------------------------------------------------------------
# The penalty per term: the chi-squared that a term must gain to be in the model.
#
# Under the adaptive prior a coefficient at zero has a huge E[λ] and stays there. A term with
# estimate b and variance v has a non-zero fixed point if b²/v > 4 x E[λ](x) at x = b/2. That is its
# penalty, as 2 d is in AIC. For the default prior and d columns it is 4 (r + d).

_PENALTY_SCALE = 4.0  # derived above
_LEAST_GROWTH = 20  # columns that a small set may gain in one search
_ABSORBING = 100  # times a term's E[λ] at a standard error; no borderline score exceeds it
_LEAST_LEFT = 0.1  # the share of the observations that counts as not used up, at the least


def _penalties(state: State, updaters: Updaters, trial: State, beside: Array) -> Array:
    """Return each term's penalty at the sizes of `trial`, in a model with the coefficients
    `beside`.
    """
    problem = state.problem
    shrinkage = updaters.update("shrinkage", trial).shrinkage.mean
    penalty = _PENALTY_SCALE * np.maximum(trial.sizes, 1e-300) * shrinkage
    # An estimated scale is too small by the share of the observations that the fit uses up.
    left = max(1 - np.count_nonzero(beside) / problem.nobs * problem.has_scale, _LEAST_LEFT)
    return np.where(state.sizes > 0, penalty, penalty / left)


def _of_typical_size(state: State) -> State:
    """Return the state with each dropped coefficient at about a standard error."""
    beta = state.coefficients
    return state.replace(coefficients=np.where(beta == 0, state.problem.typical_error, beta))


def term_penalties(state: State, updaters: Updaters) -> Array:
    """Return the chi-squared that each term must gain, under an adaptive prior."""
    return _penalties(state, updaters, _of_typical_size(state), state.coefficients)


def default_penalties(state: State) -> Array:
    """Return 4 (r + d), the penalty of each term under the default prior."""
    return _PENALTY_SCALE * (state.shape.mean + state.term_df)


def relative_penalties(state: State, updaters: Updaters) -> Array:
    """Return each term's penalty under this q(λ), over that under the default."""
    trial = _of_typical_size(state)
    shrinkage = updaters.update("shrinkage", trial).shrinkage.mean
    return _PENALTY_SCALE * trial.sizes * shrinkage / default_penalties(state)


def column_penalty(state: State) -> float:
    """Return the default penalty of one column, which is the square of the threshold on z."""
    return _PENALTY_SCALE * (state.shape.mean + 1)


def is_adaptive(state: State, updaters: Updaters) -> bool:
    """Say whether E[λ] is so large at zero that a dropped term stays out."""
    if state.shrinkage.rate is not None:  # which says how it falls
        return state.shrinkage.s * _ABSORBING < state.problem.typical_error
    empty = state.replace(coefficients=np.zeros_like(state.coefficients))
    at_zero, away = (
        updaters.update("shrinkage", trial).shrinkage.mean
        for trial in (empty, _of_typical_size(empty))
    )
    return bool((at_zero > _ABSORBING * away).any())


class PenalizedSearch(SubsetSearch):
    """A search among the columns of one expansion, at `factors` times the penalties of q(λ)."""

    def __init__(
        self,
        state: State,
        updaters: Updaters,
        quadratic: Quadratic,
        factors: Array | float,
        scale_df: float | None = None,
    ) -> None:
        problem = state.problem
        k = len(quadratic.columns)
        self.state = state
        self.updaters = updaters
        self.factors = factors
        self.columns = quadratic.columns
        self.present, terms = problem.terms.within(self.columns)
        information = quadratic.information[:k, :k]
        gradient = quadratic.gradient[:k]
        super().__init__(information, gradient, quadratic.origin[:k], terms, scale_df)
        self.current = state.sizes[self.present] > 0
        # E[λ] is read at a kept term's size, and at half of what a dropped one would reach.
        step_size = np.abs(gradient) / np.maximum(np.diag(information), 1e-300)
        self.probe = self.embed(np.where(self.origin == 0, step_size / 2, self.origin))
        # The quadratic model is local, so the set at most doubles before the next fit.
        size = len(state.active)
        unpenalized = int((terms.owner < 0).sum())
        self.limit = min(size + max(size, _LEAST_GROWTH), unpenalized + problem.capacity)

    def embed(self, values: Array) -> Array:
        """Return all coefficients, given those of the columns that are searched."""
        coefficients = np.zeros_like(self.state.coefficients)
        coefficients[self.columns] = values
        return coefficients

    def penalties(self, coefficients: Array, shape: Shape) -> Array:
        """Return the chi-squared that each term must gain beside these coefficients."""
        trial = self.state.replace(coefficients=self.probe, shape=shape)
        penalties = _penalties(self.state, self.updaters, trial, coefficients)
        return (self.factors * penalties)[self.present]

    def from_current(self) -> Array:
        """Search from the present set at the present penalties, and return the coefficients."""
        penalties = self.penalties(self.state.coefficients, self.state.shape)
        return self.embed(self.local_search(self.current, penalties, self.limit)[0].coefficients)


# --------------------------------------------------------------------------------------------------
# From a search on a quadratic model to coefficients that the loop can go on from.

# Moves of a row's predictor, in its units.
_TRUSTED = 3  # over which the quadratic model is taken at its word
_FARTHEST = 20  # that is tried first
_SHORTEST = 2.0**-7  # of that first length, which leaves a small part of one unit


def propose(state: State, terms: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Return the coefficients that `search` finds among `terms`.

    `search` takes an expansion, and a factor on the penalties.
    """
    columns = shortlist(state, state.problem.terms.columns(terms), search)
    return search(state.integral.quadratic(columns), 1.0)


def backtrack_proposal(state: State, proposal: Array, updaters: Updaters) -> Array:
    """Return the proposal, or the best point on the way to it where the expansion has overshot."""
    problem = state.problem
    base = state.coefficients
    columns = np.flatnonzero(proposal)
    if problem.is_quadratic or base[columns].all():
        return proposal
    step_size = problem.largest_move(
        problem.columns.subset(columns).dot((proposal - base)[columns])
    )
    if step_size < _TRUSTED:
        return proposal

    @cache
    def bound_at(length: float) -> float:
        trial = state.replace(coefficients=base + length * (proposal - base))
        return float(np.fmax(updaters.update("effects", trial).effects.bound, -np.inf))

    first = min(1, _FARTHEST / float(step_size))
    shortest = first * _SHORTEST
    accepted = backtrack(
        bound_at,
        lambda bound, length: length <= shortest or bound_at(length / 2) < bound,
        shortest,
        first,
    )
    bound, best = accepted or (-np.inf, 0.0)
    # Under heavy tails an effect can be far larger, with no curvature to lead the loop there.
    while first <= best < 1 and (trial_bound := bound_at(min(2 * best, 1))) > bound:
        best = min(2 * best, 1)
        bound = trial_bound
    return base + best * (proposal - base)


# --------------------------------------------------------------------------------------------------
# Search for the best set of terms on the quadratic expansion of an unpenalized fit.
#
# That fit may hold far too many terms, or lack strong ones. So unlike `reentry`, this search starts
# from several sets.

_CORRELATED = 2.0  # a variance inflation factor from which columns can stand in for each other
_AHEAD = 20  # terms that are added on trust, to see whether together they lower the scale
_ROUNDS = 10  # of searching and updating the penalties; two or three settle it


def search_from_rough_fit(state: State, updaters: Updaters) -> Array:
    """Return unpenalized coefficients for the best set at the penalties of q(λ), which follow that
    set's size.
    """

    def search(quadratic: Quadratic, discount: float) -> Array:
        return _best(state, updaters, quadratic, discount)

    return backtrack_proposal(
        state, propose(state, candidates(state, jointly=False), search), updaters
    )


def best_set(
    state: State, updaters: Updaters, quadratic: Quadratic, penalties: Array, restarts: bool
) -> Array:
    """Return unpenalized coefficients for the best set of terms at these fixed penalties.

    Without `restarts`, the search begins at the present set alone.
    """
    search = PenalizedSearch(state, updaters, quadratic, 1.0, _scale_df(state))
    penalties = penalties[search.present]
    starts = _starts(search, penalties) if restarts else [search.current]
    searches = (search.local_search(start, penalties, search.limit) for start in starts)
    return search.embed(max(searches, key=lambda local_search: local_search[1])[0].coefficients)


def _scale_df(state: State) -> float | None:
    return state.problem.nobs if state.problem.is_quadratic else None


def _best(state: State, updaters: Updaters, quadratic: Quadratic, discount: float) -> Array:
    search = PenalizedSearch(state, updaters, quadratic, discount, _scale_df(state))

    def penalties_beside(coefficients: Array) -> Array:
        trial = updaters.update("shrinkage", state.replace(coefficients=coefficients))
        return search.penalties(coefficients, updaters.update("shape", trial).shape)

    penalties = penalties_beside(state.coefficients)
    current = search.current
    excess = overdispersion(state.working)
    if excess > OVERDISPERSED:
        # While strong effects are missing, what they leave unexplained makes any column look good.
        cautious = search.local_search(
            current, np.where(current, 0, excess * penalties), search.limit
        )[0]
        if (cautious.chosen & ~current).any():
            return search.embed(cautious.coefficients)
    starts = _starts(search, penalties)
    for _ in range(_ROUNDS):
        searches = (search.local_search(start, penalties, search.limit) for start in starts)
        model = max(searches, key=lambda local_search: local_search[1])[0]
        if len(starts) == 1 and np.array_equal(starts[0], model.chosen):
            break
        starts = [model.chosen]
        penalties = penalties_beside(search.embed(model.coefficients))
    return search.embed(model.coefficients)


def _starts(search: PenalizedSearch, penalties: Array) -> list[Array]:
    """Return the sets to search from."""
    current = search.current
    model = search.model(search.current)
    strong = search.terms.closure(current & (model.wald > penalties / 2))
    starts = [strong]
    # Among correlated columns, forward selection may end elsewhere than backward elimination.
    inflation = model.inverse.diagonal() * search.information.diagonal()[model.columns]
    if inflation.max(initial=0.0) > _CORRELATED:
        starts.append(np.zeros_like(current))
    if search.scale_df is not None and not current.all():
        room = search.limit - len(search.state.active)
        starts.append(search.extend(strong, penalties, min(room, _AHEAD)))
    return starts
