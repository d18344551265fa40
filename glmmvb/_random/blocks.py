"""The rows of one grouping factor as rectangular blocks, so that no loop runs over clusters."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import CACHE_SIZE, Array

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
        """The inverse of `flat`."""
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
        by_row, starts = np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes
        remaining = np.argsort(-sizes, kind="stable")
        blocks, slots, used = [], np.empty(len(codes), dtype=int), 0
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
