"""What a term must gain to be in the model, and the search for the best set at those prices.

Under the adaptive prior a coefficient at zero has a huge E[λ] and stays there. A term
with estimate b and variance v has a non-zero fixed point if b²/v > 4 x E[λ](x) at x = b/2,
which is 4 (r + d) for the default prior. That is the price of a term in the search.
"""

import numpy as np

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import Shape, State
from ..updaters._six import Updaters
from .search import Search

_PRICE = 4.0  # derived above
_LEAST_GROWTH = 20  # columns that a small set may gain in one search
_LEAST_LEFT = 0.1  # the share of the observations that counts as not used up, at the least


class PricedSearch(Search):
    """A search among the columns of one expansion, at the prices that q(λ) sets."""

    def __init__(
        self,
        state: State,
        updaters: Updaters,
        quadratic: Quadratic,
        discount: float,
        scale_df: float | None = None,
    ) -> None:
        problem, k = state.problem, len(quadratic.columns)
        self.state, self.updaters, self.discount = state, updaters, discount
        self.columns = quadratic.columns
        self.present, terms = problem.terms.within(self.columns)
        information, gradient = quadratic.information[:k, :k], quadratic.gradient[:k]
        super().__init__(information, gradient, quadratic.origin[:k], terms, scale_df)
        self.current = state.sizes[self.present] > 0
        # E[λ] is read at a kept term's size, and at half of what a dropped one would reach.
        reach = np.abs(gradient) / np.maximum(np.diag(information), 1e-300)
        self.probe = self.embed(np.where(self.origin == 0, reach / 2, self.origin))
        # The quadratic model is local, so the set at most doubles before the next fit.
        size, unpenalized = len(state.active), int((terms.owner < 0).sum())
        self.limit = min(size + max(size, _LEAST_GROWTH), unpenalized + problem.capacity)

    def embed(self, values: Array) -> Array:
        """Return all coefficients, given those of the columns that are searched."""
        coefficients = np.zeros_like(self.state.coefficients)
        coefficients[self.columns] = values
        return coefficients

    def prices(self, coefficients: Array, shape: Shape) -> Array:
        """Return the chi-squared that each term must gain beside these coefficients."""
        problem, trial = (
            self.state.problem,
            self.state.replace(coefficients=self.probe, shape=shape),
        )
        shrinkage = self.updaters.update("shrinkage", trial).shrinkage.mean
        price = (self.discount * _PRICE * np.maximum(trial.sizes, 1e-300) * shrinkage)[self.present]
        # An estimated scale is too small by the share of the observations that the fit uses up.
        used = np.count_nonzero(coefficients) / problem.nobs * problem.has_parameters
        return np.where(self.current, price, price / max(1 - used, _LEAST_LEFT))
