"""Where the rows and the effects lie in arrays, so that no loop runs over the levels."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._util import CACHE_SIZE, Array

# --------------------------------------------------------------------------------------------------
# The rows of one grouping factor as rectangular blocks, so that no loop runs over clusters.

_ARRAYS = 6  # numbers held for each row, where no array has both rows and nodes


class Block(NamedTuple):
    """Clusters of similar size, padded with rows of weight zero.

    The last two axes are rows and clusters. The longer of them is contiguous in memory,
    since NumPy's inner loop runs along it.
    """

    levels: Array
    rows: Array
    y: Array
    weights: Array
    exog: Array

    def flat(self, values: Array) -> Array:
        """Join the last two axes in the order of the memory."""
        ordered = values.swapaxes(-1, -2) if self.is_long else values
        return ordered.reshape(*values.shape[:-2], self.rows.size)

    def folded(self, values: Array) -> Array:
        """Arrange values by row in the shape of the block, which undoes `flat`."""
        if self.is_long:
            return values.reshape(*values.shape[:-1], *self.rows.shape[::-1]).swapaxes(-1, -2)
        return values.reshape(*values.shape[:-1], *self.rows.shape)

    @property
    def is_long(self) -> bool:
        return self.rows.strides[0] < self.rows.strides[1]


class Blocks:
    """The blocks of a grouping factor, laid out on first use."""

    def __init__(self, codes: Array, y: Array, weights: Array, exog: Array) -> None:
        self._data = codes, y, weights, exog

    @cached_property
    def _layout(self) -> tuple[list[Block], Array]:
        codes, y, weights, exog = self._data
        sizes = np.bincount(codes)
        by_row = np.argsort(codes, kind="stable")
        starts = np.cumsum(sizes) - sizes
        remaining = np.argsort(-sizes, kind="stable")
        blocks = []
        slots = np.empty(len(codes), dtype=int)
        used = 0
        while len(remaining):
            width = sizes[remaining[0]]
            # Padding is worth it while it costs less than the overhead of another block.
            waste = np.cumsum(width - sizes[remaining])
            fits = waste <= 300 + 0.1 * np.cumsum(sizes[remaining])
            levels, remaining = np.split(remaining, [len(fits) if fits.all() else fits.argmin()])
            real = np.arange(width) < sizes[levels, None]
            rows = by_row[starts[levels, None] + np.where(real, np.arange(width), 0)]
            slots[rows[real]] = used + np.flatnonzero(real)
            used += rows.size
            parts = [rows.T, y[rows].T, (weights[rows] * real).T, exog.T[:, rows].swapaxes(1, 2)]
            if width < min(len(levels), 64):
                parts = [np.ascontiguousarray(part) for part in parts]
            blocks.append(Block(levels, *parts))
        return blocks, slots

    def chunks(self, nodes: int, dense: bool = True) -> Iterator[Block]:
        """Yield blocks that stay in the cache. With `dense`, the caller holds a number for each row
        and node.
        """
        for block in self._layout[0]:
            rows = len(block.rows)
            per_cluster = nodes * rows if dense else max(_ARRAYS * rows, nodes)
            # An inner loop over very few clusters costs more than leaving the cache.
            least = 1 if block.is_long else min(32, 32 * CACHE_SIZE // per_cluster + 1)
            size = max(least, CACHE_SIZE // per_cluster)
            if size >= len(block.levels):
                yield block
                continue
            for start in range(0, len(block.levels), size):
                yield Block(*(part[..., start : start + size] for part in block))

    def unpad(self, parts: list[Array]) -> Array:
        """Put values that were computed chunk by chunk into the order of the rows.

        The last two axes of each become one.
        """
        flat = [part.swapaxes(-1, -2).reshape(*part.shape[:-2], -1) for part in parts]
        return np.concatenate(flat, axis=-1).take(self._layout[1], axis=-1)


# --------------------------------------------------------------------------------------------------
# The sparsity patterns of Z'WZ: nested by crossed effects, and crossed by crossed.


class SparsePattern:
    """The non-zeros of a sum over rows of outer products l r', given the places of each row's l and
    r.
    """

    def __init__(self, left: Array, right: Array, shape: tuple[int, int]) -> None:
        keys = left[:, :, None] * np.int64(shape[1]) + right[:, None, :]
        cells, slots = np.unique(keys.ravel(), return_inverse=True)
        rows, columns = np.divmod(cells, shape[1])
        self.shape = shape
        self.slots = slots
        self.pattern = (
            columns.astype(np.int32),
            np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32),
        )

    def matrix(self, left: Array, right: Array) -> Any:
        """Return the sum over the rows of the outer products of these entries."""
        values = np.bincount(self.slots, (left[:, :, None] * right[:, None, :]).ravel())
        return sparse.csr_array((values, *self.pattern), self.shape)


class Patterns:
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
        self.among_crossed = SparsePattern(in_crossed, in_crossed, (sum(sizes), sum(sizes)))
