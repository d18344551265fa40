"""The rows of one grouping factor as rectangular blocks, so that no loop runs over clusters."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._util import Array

_CHUNK = 2**15  # rows times nodes that fit the cache


class Block(NamedTuple):
    """Clusters of similar size, padded with rows of weight zero to clusters by rows."""

    levels: Array
    rows: Array
    y: Array
    weights: Array
    exog: Array


class Clusters:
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
            blocks.append(Block(levels, rows, y[rows], weights[rows] * real, exog[rows]))
        return blocks, slots

    def chunks(self, depth: int) -> Iterator[Block]:
        """Yield pieces that stay in the cache with `depth` numbers for each row."""
        for block in self._layout[0]:
            size = max(1, _CHUNK // (depth * block.rows.shape[1]))
            for start in range(0, len(block.levels), size):
                yield Block(*(part[start : start + size] for part in block))

    def unpad(self, parts: list[Array]) -> Array:
        """Put values that were computed chunk by chunk into the order of the rows."""
        return np.concatenate([part.ravel() for part in parts]).take(self._layout[1])
