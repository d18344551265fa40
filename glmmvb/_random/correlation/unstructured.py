"""The unstructured covariance of a group's visits, as in the MMRM.

Its parameters are those of the modified Cholesky decomposition (Pourahmadi, 1999): each visit is a
regression on the earlier ones, with an innovation of its own. The groups that have the same visits
share a *pattern*, whose block of K is decomposed once.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._util import Array
from .base import Correlation, Kriging, SerialModel

_REACH = 2.0  # times the ratio of two visits' deviations: a large change in a regression
# The least eigenvalue of the first guess's correlations, whose pairs come from different groups.
_LEAST = 0.02
_FEW = 0.01  # of the mean variance, which the first guess adds to each visit's


class Unstructured(SerialModel):
    """θ holds the logarithms of the innovations' deviations over the first, then the regressions.

    K is scaled so that its diagonal averages 1. A unit's time is the number of its visit.
    """

    def __init__(self, groups: Array, times: Array, visits: tuple[str, ...]) -> None:
        super().__init__(groups, times)
        self.visits, self.size = visits, len(visits)
        self.below = np.tril_indices(self.size, -1)
        self.count = self.size - 1 + len(self.below[0])
        self.slots = groups * self.size + times.astype(int)
        self.seen = self.padded(np.ones(len(groups)))[:, :, 0] > 0
        masks = self.seen @ (1 << np.arange(self.size))
        _, first, self.pattern = np.unique(masks, return_index=True, return_inverse=True)
        self.patterns = self.seen[first]
        # The last innovation is what a regression on all other visits leaves.
        self.fewest_df = int(self.seen.sum(axis=0).min()) - self.size + 1

    def padded(self, values: Array) -> Array:
        """Return the shape (groups, visits, columns), with zeros where a visit is missing."""
        flat = values.reshape(len(values), -1)
        out = np.zeros((self.groups.max() + 1, self.size, flat.shape[1]))
        out.reshape(len(out) * self.size, -1)[self.slots] = flat
        return out

    def unpadded(self, padded: Array) -> Array:
        """The inverse of `padded`."""
        return padded.reshape(len(padded) * self.size, -1)[self.slots]

    def _decomposition(self, parameters: Array) -> tuple[Array, Array]:
        """Return inverse(I - regressions), and the innovations' deviations."""
        regressions = np.zeros((self.size, self.size))
        regressions[self.below] = parameters[self.size - 1 :]
        deviations = np.exp(np.append(0.0, parameters[: self.size - 1]))
        return np.linalg.inv(np.eye(self.size) - regressions), deviations

    def matrix(self, parameters: Array) -> Array:
        """Return K of a group with all visits."""
        inverse, deviations = self._decomposition(parameters)
        matrix = (inverse * deviations**2) @ inverse.T
        return matrix / matrix.diagonal().mean()

    def gradient(self, parameters: Array) -> Array:
        """Return the derivatives of `matrix`: shape (parameters, visits, visits)."""
        inverse, deviations = self._decomposition(parameters)
        root = inverse * deviations
        matrix = root @ root.T
        left = np.vstack([root.T[1:], inverse.T[self.below[0]]])
        right = np.vstack([root.T[1:], matrix[self.below[1]]])
        halves = left[:, :, None] * right[:, None, :]
        changes = halves + halves.swapaxes(1, 2)
        changes -= changes.trace(axis1=1, axis2=2)[:, None, None] * matrix / matrix.trace()
        return changes / matrix.diagonal().mean()

    def blocks(self, matrix: Array) -> Array:
        """Return each pattern's block, in which a missing visit is independent and standard."""
        both = self.patterns[:, :, None] & self.patterns[:, None, :]
        return np.where(both, matrix, np.eye(self.size))

    def at(self, parameters: Array) -> Correlation:
        return _UnstructuredMatrix(self, parameters)

    def start(self, residuals: Array) -> Array:
        table, seen = self.padded(residuals)[:, :, 0], self.seen * 1.0
        moments = table.T @ table / (seen.T @ seen)
        spread = np.sqrt(moments.diagonal() + _FEW * moments.diagonal().mean() + 1e-300)
        values, vectors = np.linalg.eigh(moments / np.outer(spread, spread))
        root = spread[:, None] * np.linalg.cholesky(vectors * values.clip(_LEAST) @ vectors.T)
        regressions = -np.linalg.inv(root / root.diagonal())[self.below]
        return np.append(np.log(root.diagonal()[1:] / root[0, 0]), regressions)

    def scales(self, parameters: Array) -> Array:
        spread = np.sqrt(self.matrix(parameters).diagonal())
        ratios = spread[self.below[0]] / spread[self.below[1]]
        return np.append(np.ones(self.size - 1), _REACH * ratios)

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        matrix, visits = self.matrix(parameters), self.visits
        named = {f"var({name})": scale * value for name, value in zip(visits, matrix.diagonal())}
        for i, j in zip(*self.below):
            correlation = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j])
            named[f"corr({visits[j]}, {visits[i]})"] = correlation
        return named

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        matrix, visits = self.matrix(parameters), times.astype(int)
        regressions = (matrix * self.patterns[:, None, :]) @ np.linalg.inv(self.blocks(matrix))
        weights = regressions[self.pattern[groups], visits] * (groups >= 0)[:, None]
        units = self.padded(np.arange(len(self.groups)))[groups].astype(int)
        parts = weights.ravel(), units.ravel(), np.arange(0, weights.size + 1, self.size)
        variance = matrix.diagonal()[visits] - (weights * matrix[visits]).sum(axis=1)
        return Kriging(sparse.csr_array(parts, (len(groups), len(self.groups))), variance)


class _UnstructuredMatrix(Correlation):
    def __init__(self, model: Unstructured, parameters: Array) -> None:
        self._model, self._parameters = model, parameters
        self._roots = np.linalg.cholesky(model.blocks(model.matrix(parameters)))
        self._inverses, counts = np.linalg.inv(self._roots), np.bincount(model.pattern)
        self.log_det = 2 * float(counts @ np.log(self._roots.diagonal(0, 1, 2)).sum(axis=1))
        seen = self._inverses * model.patterns[:, :, None]
        precision = np.tensordot(seen * counts[:, None, None], seen, ([0, 1], [0, 1]))
        self._gradient = model.gradient(parameters)
        self.traces = np.tensordot(self._gradient, precision)

    @cached_property
    def _whitening(self) -> Array:
        return self._inverses[self._model.pattern]

    def _times(self, blocks: Array, values: Array, transposed: bool) -> Array:
        product = (blocks.swapaxes(1, 2) if transposed else blocks) @ self._model.padded(values)
        return self._model.unpadded(product).reshape(values.shape)

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return self._times(self._whitening, values, transposed)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._times(self._roots[self._model.pattern], values, transposed)

    def _scores(self, whitened: Array) -> Array:
        """Return A' whitened, padded."""
        return self._whitening.swapaxes(1, 2) @ self._model.padded(whitened)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        scores = self._scores(whitened)
        for change in self._gradient:
            yield self._model.unpadded(self._whitening @ (change @ scores))

    def along(self, direction: Array, whitened: Array) -> Array:
        change = np.tensordot(direction, self._gradient, 1)
        return self._model.unpadded(self._whitening @ (change @ self._scores(whitened)))

    def forms(self, left: Array, right: Array) -> Array:
        first, second = (self._scores(side).transpose(2, 1, 0).copy() for side in (left, right))
        return np.tensordot(self._gradient, first @ second.swapaxes(1, 2), ([1, 2], [1, 2]))
