"""The sparsity patterns of Z'WZ: nested by crossed effects, and crossed by crossed."""

from typing import Any

import numpy as np
from scipy import sparse

from .._util import Array


class SparsePattern:
    """The non-zeros of a sum over rows of outer products l r', given the places of each row's l and
    r.
    """

    def __init__(self, left: Array, right: Array, shape: tuple[int, int]) -> None:
        keys = left[:, :, None] * np.int64(shape[1]) + right[:, None, :]
        cells, slots = np.unique(keys.ravel(), return_inverse=True)
        rows, columns = np.divmod(cells, shape[1])
        self.shape, self.slots = shape, slots
        self.pattern = (
            columns.astype(np.int32),
            np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32),
        )

    def matrix(self, left: Array, right: Array) -> Any:
        """Return the sum over the rows of the outer products of these entries."""
        values = np.bincount(self.slots, (left[:, :, None] * right[:, None, :]).ravel())
        return sparse.csr_array((values, *self.pattern), self.shape)


class Layout:
    """The patterns and index arrays of one structure. A *place* is an index into a vector of
    effects.

    `nested` and `crossed` hold each factor's places among all effects. `in_nested` and `in_crossed`
    hold each row's places among the effects of that kind, and `codes` its innermost level.
    """

    def __init__(
        self,
        nested: list[Array],
        crossed: list[Array],
        in_nested: Array,
        in_crossed: Array,
        codes: Array,
    ) -> None:
        # The places of all effects, with the nested ones first.
        self.order = np.concatenate([places.ravel() for places in nested + crossed])
        sizes = [places.size for places in crossed]
        # For each crossed factor, its places among the crossed effects: levels by effects.
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.crossed_places = [part.reshape(places.shape) for part, places in zip(parts, crossed)]
        # The rows sorted by their innermost level, and where each level begins and the last ends.
        self.by_level = np.argsort(codes, kind="stable")
        self.firsts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        # For each innermost level, where its effects and its ancestors' are among the nested.
        self.stacked = in_nested[self.by_level[self.firsts[:-1]]]
        self.coupling = SparsePattern(
            in_nested, in_crossed, (len(self.order) - sum(sizes), sum(sizes))
        )
        self.own = SparsePattern(in_crossed, in_crossed, (sum(sizes), sum(sizes)))
