"""Some columns in the basis that the loop works in, and their products.

The basis is applied on the fly, so that a large or sparse design is never copied.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics import gram
from .._util import CACHE_SIZE, Array

# --------------------------------------------------------------------------------------------------
# The columns of a wide term, such as a factor with many levels, kept as its sparse dummies.

_MOSTLY_ZERO = 0.1  # the share of non-zeros below which sparse products are faster
_PIECE = 100  # columns that are read, or mixed, at once


class SparseForm:
    """Internal columns as ``raw @ mixing``. `raw` is sparse, and its first column is ones."""

    def __init__(self, raw: Any, mixing: Array) -> None:
        self.raw = raw
        self.mixing = mixing
        # A column mixes only the raw ones before it, so half of the matrix need not be read.
        self._reach = len(mixing) - (mixing[::-1] != 0).argmax(axis=0)

    def mix(self, products: Array) -> Array:
        """Turn products with the raw columns, along the first axis, into those with these."""
        pieces = []
        for start in range(0, len(self._reach), _PIECE):
            reach = self._reach[start : start + _PIECE].max()
            pieces.append(self.mixing[:reach, start : start + _PIECE].T @ products[:reach])
        return np.concatenate(pieces)

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        return self.mix(self.mix(sparse_gram(self.raw, weights)).T)


def sparse_gram(matrix: Any, weights: Array) -> Array:
    """Return matrix' diag(weights) matrix as a dense array."""
    return (matrix.T @ matrix.multiply(weights[:, None])).toarray()


def sparse_form(read: Callable[[slice], Array], center: Array, mixing: Array) -> SparseForm | None:
    """Return ``(raw - center) @ mixing`` in sparse form, or None if too few entries are zero.

    `read` returns a copy of some raw columns. Those that are mostly not zero are centered
    now, since doing so later would lose digits.
    """
    center = center.copy()
    parts = []
    for start in range(0, len(center), _PIECE):
        some = slice(start, start + _PIECE)
        block = read(some).T
        n = block.shape[1]
        full = np.count_nonzero(block, axis=1) > n / 2
        block[full] -= center[some][full, None]
        center[some][full] = 0
        column, row = np.divmod(np.flatnonzero(block != 0), n)
        parts.append(sparse.coo_array((block[column, row], (row, column)), block.T.shape))
        if sum(part.nnz for part in parts) > _MOSTLY_ZERO * n * len(center):
            return None
    raw = sparse.csr_array(sparse.hstack([sparse.coo_array(np.ones((n, 1))), *parts]))
    mixing = np.diag(mixing) if mixing.ndim == 1 else mixing
    return SparseForm(raw, np.vstack([-center @ mixing, mixing]))


# --------------------------------------------------------------------------------------------------
# Some columns in the basis that the loop works in, and their products.

CACHED = 2**22  # entries up to which a subset is kept as a dense array
# The same if it holds a wide term, whose columns each mix all of that term's and are slow to form.
_CACHED_MIXED, WIDE = 2**25, 50
_COPIED_AT_ONCE = 2**19  # beyond these, a copy of all columns waits until single rows are asked for
FAR_FROM_ZERO = 100  # deviations, from which a column must be centered before any product


def row_chunks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut the rows into pieces that fit the cache."""
    size = max(256, CACHE_SIZE // max(width, 1))
    return (slice(start, start + size) for start in range(0, n_rows, size))


class Subset:
    """A few internal columns: ``(exog[:, raw] - center) @ mixing``."""

    def __init__(
        self, exog: Any, raw: Array, center: Array, mixing: Array, term: bool = False
    ) -> None:
        # `mixing` is a vector if it only scales. `term` says that the columns are one term's.
        self._center = center
        self._mixing = mixing
        self.n_rows = exog.shape[0]
        self.width = mixing.shape[-1]
        self._dense: Array | None = None
        self._exog = exog
        self._raw = raw
        size = self.n_rows * len(raw)
        if sparse.issparse(exog):
            self._exog = exog[:, raw].tocsr()
            small = size <= CACHED
        else:
            small = size <= max(CACHED, exog.size // 3)
        mixed = np.count_nonzero(mixing, axis=0).max(initial=0) if mixing.ndim == 2 else 1
        self._wide = (len(raw) if term else mixed) > WIDE
        small = small or (self._wide and size <= _CACHED_MIXED)
        self._small = small
        self._unweighted: Array | None = None  # X'X, once it has been formed
        # Products with the raw columns need no copy, but lose digits if these are far from zero.
        self._direct = (
            (not small or (size > _COPIED_AT_ONCE and mixing.ndim == 1))
            and isinstance(exog, np.ndarray)
            and exog.dtype == float
            and (exog.flags.c_contiguous or exog.flags.f_contiguous)
            and (len(raw) == exog.shape[1] if small else 4 * len(raw) > exog.shape[1])
            and np.abs(center * mixing.T).max() < FAR_FROM_ZERO
        )
        if small and not self._direct and not self.sparse_form:
            self._dense = self._copy()

    @classmethod
    def of(cls, columns: Array) -> "Subset":
        """Return the columns of a dense matrix as they are."""
        width = columns.shape[1]
        return cls(columns, np.arange(width), np.zeros(width), np.ones(width))

    def _copy(self) -> Array:
        if self.n_rows * self.width <= CACHE_SIZE:
            return self.rows(slice(None))
        dense = np.empty((self.n_rows, self.width), order="F")
        for rows in row_chunks(self.n_rows, self.width):
            dense[rows] = self.rows(rows)
        return dense

    def _mix(self, products: Array, totals: Array) -> Array:
        """Turn products with all raw columns, and with ones, into those with these columns."""
        products = products.take(self._raw, axis=-1)
        products -= np.multiply.outer(totals, self._center)
        if self._mixing.ndim == 2:
            return products @ self._mixing
        return np.multiply(products, self._mixing, out=products)

    @cached_property
    def sparse_form(self) -> SparseForm | None:
        """A sparse form of the columns, from a wide term's raw ones, if those are mostly zero."""

        def read(some: slice) -> Array:
            if sparse.issparse(self._exog):
                return self._exog[:, some].toarray().astype(float, copy=False)
            return self._exog[:, self._raw[some]].astype(float, copy=False)

        return sparse_form(read, self._center, self._mixing) if self._wide else None

    def rows(self, rows: Array | slice) -> Array:
        """Return these rows as a dense array."""
        form = self.sparse_form
        if form:
            return form.raw[rows] @ form.mixing
        if self._dense is None and self._small and not isinstance(rows, slice):
            self._dense = self._copy()
        if self._dense is not None:
            if isinstance(rows, slice) or self._wide:
                return self._dense[rows]
            return self._dense.T.take(rows, axis=1).T
        if sparse.issparse(self._exog):
            block = self._exog[rows].toarray().T
        elif isinstance(rows, slice):
            block = self._exog[rows].T[self._raw]
        elif self._exog.flags.c_contiguous and 4 * len(self._raw) > self._exog.shape[1]:
            block = self._exog.take(rows, axis=0).T[self._raw]
        else:
            block = self._exog[rows, self._raw[:, None]]
        # Columns are contiguous, since NumPy is slow along a short last axis.
        block = np.subtract(block, self._center[:, None], order="C")
        if self._mixing.ndim == 2:
            return (self._mixing.T @ block).T
        block *= self._mixing[:, None]
        return block.T

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield all rows, a piece at a time."""
        return ((rows, self.rows(rows)) for rows in row_chunks(self.n_rows, self.width))

    def dot(self, coefficients: Array) -> Array:
        """Return X @ coefficients."""
        form = self.sparse_form
        if form:
            return form.raw @ (form.mixing @ coefficients)
        if self._dense is not None:
            return self._dense @ coefficients
        if self._direct:
            raw = np.zeros(self._exog.shape[1])
            mixing = self._mixing
            raw[self._raw] = mixing @ coefficients if mixing.ndim == 2 else mixing * coefficients
            return self._exog @ raw - self._center @ raw[self._raw]
        return np.concatenate([block @ coefficients for _, block in self.chunks()])

    def times(self, matrix: Array) -> Array:
        """Return X @ matrix."""
        form = self.sparse_form
        if form:
            return form.raw @ (form.mixing @ matrix)
        if self._dense is not None:
            return self._dense @ matrix
        return np.concatenate([block @ matrix for _, block in self.chunks()])

    def project(self, vector: Array) -> Array:
        """Return X' vector."""
        form = self.sparse_form
        if form:
            return (vector @ form.raw) @ form.mixing
        if self._dense is not None:
            return vector @ self._dense
        if self._direct:
            return self._mix(vector @ self._exog, vector.sum())
        return sum((vector[rows] @ block for rows, block in self.chunks()), np.zeros(()))

    def sparse_product(self, matrix: Any) -> Array:
        """Return matrix @ X for a CSC matrix."""
        form = self.sparse_form
        if form:
            return (matrix @ form.raw) @ form.mixing
        if self._dense is not None:
            return matrix @ self._dense
        if self._direct and self._exog.flags.c_contiguous:
            return self._mix(matrix @ self._exog, matrix @ np.ones(self.n_rows))
        size = self.n_rows // 8 + 1
        pieces = (slice(start, start + size) for start in range(0, self.n_rows, size))
        return sum((matrix[:, rows] @ self.rows(rows) for rows in pieces), np.zeros(()))

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        if not (weights[0] == weights[-1] > 0 and weights.min() == weights.max()):
            return self._gram(weights)
        # The check for redundancy and the first step of the GLM both have equal weights.
        if self._unweighted is None:
            self._unweighted = self._gram(weights) / weights[0]
        return weights[0] * self._unweighted

    def _gram(self, weights: Array) -> Array:
        form = self.sparse_form
        if form:
            return form.gram(weights)
        return sum((gram(block.T, weights[rows]) for rows, block in self.chunks()), np.zeros(()))


# --------------------------------------------------------------------------------------------------
# Columns of several predictors, as one block-diagonal matrix; see `parts`.


class Stacked(Subset):
    """Its rows are stacked. `blocks` has each predictor's columns, and `places` says which of all
    columns they are.
    """

    def __init__(self, blocks: Sequence[Subset], places: Sequence[Array]) -> None:
        self.blocks = blocks
        self.places = places
        self.n_rows = sum(block.n_rows for block in blocks)
        self.width = sum(block.width for block in blocks)

    def rows(self, rows: Array | slice) -> Array:
        return self.times(np.eye(self.width))[rows]

    def dot(self, coefficients: Array) -> Array:
        pairs = zip(self.blocks, self.places)
        return np.concatenate([block.dot(coefficients[places]) for block, places in pairs])

    def times(self, matrix: Array) -> Array:
        return np.vstack(
            [block.times(matrix[places]) for block, places in zip(self.blocks, self.places)]
        )

    def project(self, vector: Array) -> Array:
        out = np.empty(self.width)
        for block, places, values in zip(self.blocks, self.places, self._split(vector)):
            out[places] = block.project(values)
        return out

    def sparse_product(self, matrix: Any) -> Array:
        """Return matrix @ X, for a matrix that knows only the rows of the main predictor."""
        out = np.zeros((matrix.shape[0], self.width))
        out[:, self.places[0]] = self.blocks[0].sparse_product(matrix)
        return out

    def gram(self, weights: Array) -> Array:
        out = np.zeros((self.width, self.width))
        for block, places, values in zip(self.blocks, self.places, self._split(weights)):
            out[np.ix_(places, places)] = block.gram(values)
        return out

    def order(self, between: int = 0) -> Array:
        """Return where each column stands if they are sorted by predictor, and so many further
        parameters are put `between` those of the main one and the others. These come last.
        """
        main, *further = self.places
        return np.argsort(np.concatenate([main, self.width + np.arange(between), *further]))

    def _split(self, stacked: Array) -> Array:
        return stacked.reshape(len(self.blocks), self.blocks[0].n_rows)
