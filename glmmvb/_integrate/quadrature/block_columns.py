"""The columns of one block of clusters, and the sums of products that quadrature needs of them.

A factor with hundreds of levels is dense in the internal basis, though a cluster meets only a
few of its dummies. There the sums are taken over the raw dummies, and turned into those of
the internal columns once, at the end.
"""

import numpy as np

from ..._design.sparse_form import SparseForm, sparse_gram
from ..._design.subset import Subset
from ..._numerics.linear_algebra import gram
from ..._random.blocks import Block
from ..._util import Array

# Scattering a product costs many times as much as forming it in a dense one. So it is done only
# while a cluster meets less than this share of the columns, and a sixteenth of their products.
_WORTH_SCATTERING = 0.25
_SCATTERED_AT_ONCE = 2**20  # products, which bounds the memory


class BlockColumns:
    """Every cluster holds every fixed column.

    Scores are stacked along their first axis: the fixed columns that a cluster holds, then
    the nuisance parameters. Their last axis is the clusters.
    """

    def __init__(self, block: Block, subset: Subset) -> None:
        self.block, self.width = block, subset.width
        self.held = self.width  # how many fixed columns each cluster holds
        both = np.empty((self.width + len(block.exog), block.rows.size))
        both[: self.width] = subset.rows(block.flat(block.rows)).T
        both[self.width :] = block.flat(block.exog)
        self._fixed, weights = both[: self.width], block.flat(block.weights)
        # The columns that each cluster holds and the random ones, times the rows' weights.
        self.weighted = both if weights.min() == 1 == weights.max() else both * weights

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        return gram(self._fixed, weights)

    def project(self, vectors: Array) -> Array:
        """Return X' vectors', for vectors with a number for each row."""
        return self._fixed @ vectors.T

    def spread(self, scores: Array) -> Array:
        """Return the scores with a place for every fixed column."""
        return scores

    def products(self, scores: Array, mass: Array) -> Array:
        """Return the sum over nodes and clusters of mass times the scores' outer product."""
        return gram(self.spread(scores).reshape(-1, mass.size), mass.ravel())


class SparseBlockColumns(BlockColumns):
    """Each cluster holds only the raw columns that are not zero in it, padded to one number."""

    def __init__(self, block: Block, form: SparseForm) -> None:
        self.block, self.width = block, form.raw.shape[1]
        self._raw = form.raw[block.flat(block.rows)]
        entries, count = self._raw.tocoo(), len(block.levels)
        clusters = block.flat(np.broadcast_to(np.arange(count), block.rows.shape))
        pairs = clusters[entries.row] * self.width + entries.col
        distinct, which = np.unique(pairs, return_inverse=True)
        cluster, column = np.divmod(distinct, self.width)
        slot = np.arange(len(distinct)) - np.searchsorted(cluster, cluster)
        self.held = int(slot.max()) + 1
        self._real = slot, cluster
        # Padding names the first column, to which it adds zeros.
        self._places = np.zeros((self.held, count), dtype=int)
        self._places[self._real] = column
        self.weighted = np.zeros((self.held + len(block.exog), block.rows.size))
        self.weighted[slot[which], entries.row] = entries.data
        self.weighted[self.held :] = block.flat(block.exog)
        self.weighted *= block.flat(block.weights)

    def gram(self, weights: Array) -> Array:
        return sparse_gram(self._raw, weights)

    def project(self, vectors: Array) -> Array:
        return self._raw.T @ vectors.T

    def spread(self, scores: Array) -> Array:
        slot, cluster = self._real
        every = np.zeros((self.width + len(scores) - self.held, *scores.shape[1:]))
        every[self._places[self._real], ..., cluster] = scores[slot, ..., cluster]
        every[self.width :] = scores[self.held :]
        return every

    def products(self, scores: Array, mass: Array) -> Array:
        if self.held > _WORTH_SCATTERING * self.width:
            return super().products(scores, mass)
        count, size = mass.shape[-1], self.width + len(scores) - self.held
        nuisance = np.broadcast_to(np.arange(self.width, size), (count, size - self.width))
        places = np.hstack([self._places.T, nuisance])
        scaled = scores.reshape(len(scores), -1, count) * np.sqrt(mass)
        scaled = np.ascontiguousarray(scaled.transpose(2, 0, 1))
        total, step = np.zeros(size * size), _SCATTERED_AT_ONCE // len(scores) ** 2 + 1
        for start in range(0, count, step):
            some, at = scaled[start : start + step], places[start : start + step]
            cells = at[:, :, None] * size + at[:, None]
            total += np.bincount(cells.ravel(), (some @ some.swapaxes(1, 2)).ravel(), len(total))
        return total.reshape(size, size)


def block_columns(block: Block, subset: Subset) -> BlockColumns:
    """Return the block's columns, in sparse form if the subset has one."""
    form = subset.sparse_form
    return BlockColumns(block, subset) if form is None else SparseBlockColumns(block, form)


def summed_width(subset: Subset) -> int:
    """Return how many fixed columns the sums are taken over."""
    return subset.width if subset.sparse_form is None else subset.sparse_form.raw.shape[1]


def in_internal_basis(gradient: Array, information: Array, subset: Subset) -> tuple[Array, Array]:
    """Turn the derivatives in the columns that were summed into those in the subset's."""
    form, width = subset.sparse_form, summed_width(subset)
    if form is None:
        return gradient, information

    def mixed(values: Array) -> Array:
        return np.concatenate([form.mix(values[:width]), values[width:]])

    information = mixed(mixed(information).T)
    return mixed(gradient), (information + information.T) / 2
