"""Columns of several predictors, as one block-diagonal matrix; see `parts`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util import Array
from .subset import Subset


class Stacked(Subset):
    """Its rows are stacked. `blocks` has each predictor's columns, and `places` says which of all
    columns they are.
    """

    def __init__(self, blocks: Sequence[Subset], places: Sequence[Array]) -> None:
        self.blocks, self.places = blocks, places
        self.n_rows = sum(block.n_rows for block in blocks)
        self.width = sum(block.width for block in blocks)

    def rows(self, rows: Array | slice) -> Array:
        return self.times(np.eye(self.width))[rows]

    def dot(self, coefficients: Array) -> Array:
        pairs = zip(self.blocks, self.places)
        return np.concatenate([block.dot(coefficients[own]) for block, own in pairs])

    def times(self, matrix: Array) -> Array:
        return np.vstack([block.times(matrix[own]) for block, own in zip(self.blocks, self.places)])

    def project(self, vector: Array) -> Array:
        out = np.empty(self.width)
        for block, own, values in zip(self.blocks, self.places, self._split(vector)):
            out[own] = block.project(values)
        return out

    def sparse_product(self, matrix: Any) -> Array:
        """Return matrix @ X, for a matrix that knows only the rows of the main predictor."""
        out = np.zeros((matrix.shape[0], self.width))
        out[:, self.places[0]] = self.blocks[0].sparse_product(matrix)
        return out

    def gram(self, weights: Array) -> Array:
        out = np.zeros((self.width, self.width))
        for block, own, values in zip(self.blocks, self.places, self._split(weights)):
            out[np.ix_(own, own)] = block.gram(values)
        return out

    def order(self, between: int = 0) -> Array:
        """Return where each column stands if they are sorted by predictor, and so many further
        parameters are put `between` those of the main one and the others. These come last.
        """
        main, *further = self.places
        return np.argsort(np.concatenate([main, self.width + np.arange(between), *further]))

    def _split(self, stacked: Array) -> Array:
        return stacked.reshape(len(self.blocks), self.blocks[0].n_rows)
