"""The linear mixed model that stands in for a fit near its estimates.

It is a weighted regression on the rows and on one pseudo-row for each spherical random effect.
The effects absorb a part t of a column x. What is left is x - Z t in the rows, and t in the
pseudo-rows. Its weighted sum of squares is the marginal information on x, and its product with
the scores is the marginal score. Both can therefore be split by cluster. The effects of related
levels are first made independent.
"""

import weakref
from functools import cached_property
from operator import is_not

import numpy as np

from .._design.columns import Subset
from .._random import factorize
from .._util import Array, Cache
from .integral import Integral

# Of the deviation that the data can tell from zero. It changes the information by 1e-4, and
# shows how a variance of zero would absorb a column if it grew.
_LEAST_DEVIATION = 1e-2


class Working:
    """The working model at the point of an integral."""

    def __init__(self, integral: Integral) -> None:
        likelihood, self.row_score = integral.likelihood, integral.score
        self.likelihood, self.structure = likelihood, likelihood.structure
        parts = zip(
            self.structure.covariances,
            integral.point.roots,
            likelihood.unpack_roots(integral.scales),
        )
        self.roots = tuple(
            covariance.off_the_boundary(root, _LEAST_DEVIATION * scales.diagonal())
            for covariance, root, scales in parts
        )
        self.on_the_boundary = any(map(is_not, self.roots, integral.point.roots))
        self.factorization = (
            factorize(self.structure, self.structure.load(self.roots), integral.curvature)
            if self.on_the_boundary
            else integral.working_factorization()
        )
        self.cache = Cache()
        self._last: tuple[weakref.ref[Subset], tuple[Array, Array]] | None = None

    @staticmethod
    def of(integral: Integral) -> "Working":
        """Return the working model, which is made once for each integral."""
        return integral.cache.get(Working, lambda: Working(integral))

    @cached_property
    def weights(self) -> Array:
        """The weights of the rows and the pseudo-rows."""
        return np.concatenate([self.factorization.weights, np.ones(self.structure.starts[-1])])

    def absorbed(self, subset: Subset) -> Array:
        """Return t for these columns."""
        return self.structure.prior_times(-1 / 2, self._products(subset)[1])

    def information(self, subset: Subset) -> Array:
        """Return the marginal information on these columns."""
        weighted, absorbed = self._products(subset)
        return subset.gram(self.factorization.weights) - weighted.T @ absorbed

    def _products(self, subset: Subset) -> tuple[Array, Array]:
        """Return Z'WX and t, which are kept for the last columns."""
        if self._last is None or self._last[0]() is not subset:
            weighted = subset.sparse_product(self.factorization.transposed)
            self._last = weakref.ref(subset), (weighted, self.factorization.solve(weighted))
        return self._last[1]

    def left(self, columns: Array, absorbed: Array) -> Array:
        """Return what is left of dense columns, in the rows and the pseudo-rows."""
        left = np.empty((len(self.weights), columns.shape[1]))
        effects = self.structure.prior_times(1 / 2, absorbed)
        np.subtract(columns, self.factorization.design @ effects, out=left[: len(columns)])
        left[len(columns) :] = absorbed
        return left

    def loaded_rows(self, rows: Array, effects: Array) -> Array:
        """Return a dense block of Z, given sorted places that hold all effects of these rows."""
        design, block = self.factorization.design, np.zeros((len(rows), len(effects)))
        places, values = (
            a.reshape(design.shape[0], -1)[rows] for a in (design.indices, design.data)
        )
        np.put_along_axis(block, np.searchsorted(effects, places), values, axis=1)
        return block

    def scores(self, shift: Array) -> Array:
        """Return the scores of the rows and the pseudo-rows, after the predictor has moved."""
        rows = self.row_score - self.factorization.residual(shift)
        pulls = self.structure.project(self.factorization.loaded, rows)
        return np.concatenate([rows, self.structure.prior_times(1 / 2, pulls)])
