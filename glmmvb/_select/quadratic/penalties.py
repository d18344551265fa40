"""The penalty per term: the chi-squared that a term must gain to be in the model.

Under the adaptive prior a coefficient at zero has a huge E[λ] and stays there. A term with estimate
b and variance v has a non-zero fixed point if b²/v > 4 x E[λ](x) at x = b/2. That is its penalty,
as 2 d is in AIC. For the default prior and d columns it is 4 (r + d).
"""

import numpy as np

from ..._integrate.integral import Quadratic
from ..._util import Array
from ...updaters import Shape, State
from ...updaters._updaters import Updaters
from .subset_search import SubsetSearch

_PENALTY_SCALE = 4.0  # derived above
_LEAST_GROWTH = 20  # columns that a small set may gain in one search
_ABSORBING = 100  # times a term's E[λ] at a standard error; no borderline score exceeds it
_LEAST_LEFT = 0.1  # the share of the observations that counts as not used up, at the least


def _penalties(state: State, updaters: Updaters, trial: State, beside: Array) -> Array:
    """Return each term's penalty at the sizes of `trial`, in a model with the coefficients
    `beside`.
    """
    problem, shrinkage = state.problem, updaters.update("shrinkage", trial).shrinkage.mean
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
        problem, k = state.problem, len(quadratic.columns)
        self.state, self.updaters, self.factors = state, updaters, factors
        self.columns = quadratic.columns
        self.present, terms = problem.terms.within(self.columns)
        information, gradient = quadratic.information[:k, :k], quadratic.gradient[:k]
        super().__init__(information, gradient, quadratic.origin[:k], terms, scale_df)
        self.current = state.sizes[self.present] > 0
        # E[λ] is read at a kept term's size, and at half of what a dropped one would reach.
        step_size = np.abs(gradient) / np.maximum(np.diag(information), 1e-300)
        self.probe = self.embed(np.where(self.origin == 0, step_size / 2, self.origin))
        # The quadratic model is local, so the set at most doubles before the next fit.
        size, unpenalized = len(state.active), int((terms.owner < 0).sum())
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
