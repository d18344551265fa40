"""The working model's precision once the baseline hazard is profiled out.

Let u be a change in the logarithms of the jumps h. It adds B u to the rows' predictors, where row i
of B holds each jump's share of that row's cumulative hazard. With D the expected events of each
jump, the rows' weights W become W - W B C B' W, the Hessian of Cox's partial likelihood. C is the
inverse of D on the changes that leave the level alone, since the intercept stands for that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._design.risk_sets import RiskSets
from ..._design.subset import Subset
from ..._numerics.conjugate_gradients import conjugate_gradients
from ..._random import Factorization
from ..._random.root import Root
from ..._util import Array

_TOL = 1e-4  # of a residual; what is found from it is right to about as many digits


def _as_columns(values: Array) -> Array:
    return values[:, None] if values.ndim == 1 else values


class Hazard(NamedTuple):
    """A baseline hazard. Its methods take and return matrices."""

    sets: RiskSets
    jumps: Array
    # One over each row's cumulative hazard; 0 for a row that is at risk at no event.
    inverse: Array

    @classmethod
    def of(cls, sets: RiskSets, jumps: Array) -> "Hazard":
        return cls(sets, jumps, 1 / np.where(sets.is_exposed, sets.exposure(jumps), np.inf))

    def to_rows(self, changes: Array) -> Array:
        """Return B @ changes."""
        return self.inverse[:, None] * self.sets.exposure(self.jumps[:, None] * changes)

    def to_jumps(self, values: Array) -> Array:
        """Return B' @ values."""
        return self.jumps[:, None] * self.sets.at_risk(self.inverse[:, None] * values)


class BaselineFactorization(Factorization):
    """Wraps the factorization at a `given` baseline, whose covariances it passes on as they are."""

    def __init__(self, given: Factorization, hazard: Hazard) -> None:
        super().__init__(given.structure, given.loaded, given.weights)
        self.given, self.hazard, self.exact = given, hazard, given.exact
        self.design, self.transposed = given.design, given.transposed
        self._weights = given.weights[:, None]
        self.expected = hazard.to_jumps(self._weights)

    def _inverse(self, values: Array) -> Array:
        """Return C @ values."""
        return values / self.expected - values.sum(axis=0) / self.expected.sum()

    def explained(self, values: Array) -> Array:
        """Return C B'W values: the change of the baseline that best explains these row values."""
        return self._inverse(self.hazard.to_jumps(self._weights * values))

    def solve_baseline(self, rhs: Array, tol: float = _TOL) -> Array:
        """Solve with the information on u, in which the random effects are integrated out."""

        def times(changes: Array) -> Array:
            effects = self.given.solve(self.transposed @ self.hazard.to_rows(changes))
            return self.expected * changes - self.hazard.to_jumps(self.transposed.T @ effects)

        rhs = rhs - np.outer(rhs.sum(axis=0) / self.expected.sum(), self.expected).T
        return conjugate_gradients(times, self._inverse, rhs, tol)

    def solve(self, rhs: Array) -> Array:
        first = self.given.solve(_as_columns(rhs))
        changes = self.solve_baseline(self.hazard.to_jumps(self.transposed.T @ first))
        more = self.given.solve(self.transposed @ self.hazard.to_rows(changes))
        return (first + more).reshape(rhs.shape)

    def weigh(self, values: Array) -> Array:
        columns = _as_columns(values)
        left = columns - self.hazard.to_rows(self.explained(columns))
        return (self._weights * left).reshape(values.shape)

    def gram(self, subset: Subset) -> Array:
        changes = self.explained(subset.rows(slice(None)))
        return self.given.gram(subset) - changes.T @ (self.expected * changes)

    def against(self, subset: Subset) -> Array:
        return self.design.T @ self.weigh(subset.rows(slice(None)))

    def absorbed(self, values: Array) -> Array:
        return self.solve(self.design.T @ self.weigh(values))

    @property
    def log_det(self) -> float:
        return self.given.log_det

    def covariances(self) -> list[Array]:
        return self.given.covariances()

    @cached_property
    def row_covariances(self) -> list[Array]:
        return self.given.row_covariances

    def root(self) -> Root:
        return self.given.root()

    def serial_units(self, rows: Array, effects: Array) -> Array:
        return self.given.serial_units(rows, effects)

    def serial_rows(self, units: Array) -> Array:
        return self.given.serial_rows(units)
