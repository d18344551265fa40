"""Where the entries of a sparse coupling between the chain and the tail stand."""

from typing import Any

import numpy as np
from scipy import sparse

from .._util import Array


class Cells:
    """The cells that each row adds to, given the places of its entries on the left and right."""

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
    """It is found once, from each factor's places among all effects and each row's in its part."""

    def __init__(
        self, chain: list[Array], tail: list[Array], in_chain: Array, in_tail: Array, codes: Array
    ) -> None:
        # The places of all effects, in the order of the chain and the tail.
        self.order = np.concatenate([places.ravel() for places in chain + tail])
        sizes = [places.size for places in tail]
        # For each factor of the tail, the places of its effects there: levels by effects.
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.tail_places = [part.reshape(places.shape) for part, places in zip(parts, tail)]
        # The rows sorted by their innermost level, and where each level begins and the last ends.
        self.by_level = np.argsort(codes, kind="stable")
        self.firsts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        # For each innermost level, the places in the chain of its effects and its ancestors'.
        self.stacked = in_chain[self.by_level[self.firsts[:-1]]]
        self.coupling = Cells(in_chain, in_tail, (len(self.order) - sum(sizes), sum(sizes)))
        self.own = Cells(in_tail, in_tail, (sum(sizes), sum(sizes)))
