"""The factorization where the rows' errors have the covariance φ R, and so W = inverse(R) / φ."""

from functools import cached_property, partial

import numpy as np

from .._design.subset import Subset
from .._numerics.linear_algebra import gram
from .._util import Array
from .factorization import Factorization
from .outer import OuterEffects
from .root import Root
from .structure import Structure


class ResidualFactorization(Factorization):
    """The rows are whitened, and are then those of an ordinary linear mixed model.

    `weights` is 1 / φ in every row. In `row_covariances`, inverse(R) Z a stands for Z a.
    """

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._rows, self._deviation = structure.rows, weights[0] ** -0.5
        self._outer = OuterEffects(structure, loaded, self._rows.whiten, weights)

    @property
    def log_det(self) -> float:
        return self._outer.log_det + self.structure.prior_log_det

    def solve(self, rhs: Array) -> Array:
        return self._outer.solve(rhs)

    def covariances(self) -> list[Array]:
        return self._outer.covariances()

    @cached_property
    def row_covariances(self) -> list[Array]:
        return self._outer.row_covariances(partial(self._rows.whiten, transposed=True))

    def row_variances(self) -> Array:
        return np.einsum("nu,nu->n", *self._outer.pairs)

    def root(self) -> Root:
        return self._outer.root()

    def gram(self, subset: Subset) -> Array:
        return gram(self._rows.whiten(subset.rows(slice(None))).T, self.weights)

    def against(self, subset: Subset) -> Array:
        return self.transposed @ self._rows.precision_times(subset.rows(slice(None)))

    def serial_units(self, rows: Array, effects: Array) -> Array:
        return self._rows.whiten(rows) / self._deviation

    def serial_rows(self, units: Array) -> Array:
        return self._rows.color(units) * self._deviation

    def expected_forms(self) -> Array:
        return self._rows.forms(*self._outer.pairs).sum(axis=1) * self.weights[0]
