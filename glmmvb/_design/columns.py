"""The fixed-effect columns in the basis that the loop works in.

The basis is applied on the fly, so that a large or sparse design is never copied.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.linear_algebra import gram, times
from .._util import CACHE_SIZE, Array
from .sparse_form import SparseForm, sparse_form

_CACHED = 2**22  # entries up to which a subset is kept as a dense array
# The same if it holds a wide term, whose columns each mix all of that term's and are slow to form.
_CACHED_MIXED, _WIDE = 2**25, 50
_COPIED_AT_ONCE = 2**19  # beyond these, a copy of all columns waits until single rows are asked for
_FAR_FROM_ZERO = 100  # deviations, from which a column must be centered before any product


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
        self._center, self._mixing = center, mixing
        self.n_rows, self.width = exog.shape[0], mixing.shape[-1]
        self._dense: Array | None = None
        self._exog, self._raw = exog, raw
        size = self.n_rows * len(raw)
        if sparse.issparse(exog):
            self._exog = exog[:, raw].tocsr()
            small = size <= _CACHED
        else:
            small = size <= max(_CACHED, exog.size // 3)
        mixed = np.count_nonzero(mixing, axis=0).max(initial=0) if mixing.ndim == 2 else 1
        self._wide = (len(raw) if term else mixed) > _WIDE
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
            and np.abs(center * mixing.T).max() < _FAR_FROM_ZERO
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
        """The same columns from a wide term's raw ones, if those are mostly zero."""

        def read(some: slice) -> Array:
            if sparse.issparse(self._exog):
                return self._exog[:, some].toarray().astype(float, copy=False)
            return self._exog[:, self._raw[some]].astype(float, copy=False)

        return sparse_form(read, self._center, self._mixing) if self._wide else None

    def rows(self, rows: Array | slice) -> Array:
        """Return these rows as a dense array."""
        if form := self.sparse_form:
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
        if form := self.sparse_form:
            return form.raw @ (form.mixing @ coefficients)
        if self._dense is not None:
            return self._dense @ coefficients
        if self._direct:
            raw, mixing = np.zeros(self._exog.shape[1]), self._mixing
            raw[self._raw] = mixing @ coefficients if mixing.ndim == 2 else mixing * coefficients
            return self._exog @ raw - self._center @ raw[self._raw]
        return np.concatenate([block @ coefficients for _, block in self.chunks()])

    def times(self, matrix: Array) -> Array:
        """Return X @ matrix."""
        if form := self.sparse_form:
            return form.raw @ (form.mixing @ matrix)
        if self._dense is not None:
            return self._dense @ matrix
        return np.concatenate([block @ matrix for _, block in self.chunks()])

    def project(self, vector: Array) -> Array:
        """Return X' vector."""
        if form := self.sparse_form:
            return (vector @ form.raw) @ form.mixing
        if self._dense is not None:
            return vector @ self._dense
        if self._direct:
            return self._mix(vector @ self._exog, vector.sum())
        return sum((vector[rows] @ block for rows, block in self.chunks()), np.zeros(()))

    def sparse_product(self, matrix: Any) -> Array:
        """Return matrix @ X for a CSC matrix."""
        if form := self.sparse_form:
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
        if form := self.sparse_form:
            return form.gram(weights)
        return sum((gram(block.T, weights[rows]) for rows, block in self.chunks()), np.zeros(()))


class Columns:
    """Internal column j is ``(exog[:, source[j]] - center) * scale[j]``, unless it is mixed.

    `mixed` maps an internal column to the raw columns and the weights that make it.
    """

    def __init__(
        self,
        exog: Any,
        center: Array,
        constant: Array,
        source: Array,
        scale: Array,
        mixed: dict[int, tuple[Array, Array]],
        spread: float,
    ) -> None:
        self.spread = spread  # the largest root mean square of an internal column
        self.exog, self.center, self.constant = exog, center, constant
        self.source, self.scale, self.mixed = source, scale, mixed
        self.width = len(source)
        self._kept: dict[bool, tuple[bytes, Subset]] = {}

    @property
    def intercept(self) -> Array:
        """The internal coefficients that add 1 to every row; zeros if there is no constant."""
        return self.constant[self.source] / self.scale

    @cached_property
    def can_stay_raw(self) -> bool:
        """Whether the user's array, as it is, spans these columns with all their digits."""
        exog, whole = self.exog, self.width == self.exog.shape[1] and not self.mixed
        dense = isinstance(exog, np.ndarray) and exog.dtype == float and exog.flags.c_contiguous
        if not (whole and dense and self.constant.any()):
            return False
        return bool(np.abs(self.center * self.scale).max() < _FAR_FROM_ZERO)

    def _mixing(self, columns: Array) -> tuple[Array, Array]:
        parts = [self.mixed.get(j) for j in columns.tolist()] if self.mixed else []
        if not any(parts):
            return self.source[columns], self.scale[columns]
        raw = np.unique(np.concatenate([self.source[columns], *(p[0] for p in parts if p)]))
        mixing = np.zeros((len(raw), len(columns)))
        for place, (j, part) in enumerate(zip(columns, parts)):
            where, weights = part or (self.source[j], self.scale[j])
            mixing[np.searchsorted(raw, where), place] = weights
        return raw, mixing

    def subset(self, columns: Array) -> Subset:
        """Return these columns. The last subset is remembered, and so is that of all columns."""
        key, slot = columns.tobytes(), len(columns) == self.width
        if slot not in self._kept or self._kept[slot][0] != key:
            self._kept.pop(slot, None)  # free the old one first
            raw, mixing = self._mixing(columns)
            self._kept[slot] = key, Subset(self.exog, raw, self.center[raw], mixing)
        return self._kept[slot][1]

    def to_user(self, columns: Array) -> tuple[Array, Array]:
        """Return raw columns, and the matrix that maps coefficients of `columns` to theirs."""
        raw, mixing = self._mixing(columns)
        mixing = np.diag(mixing) if mixing.ndim == 1 else mixing
        used = np.union1d(raw, np.flatnonzero(self.constant))
        matrix = np.zeros((len(used), len(columns)))
        matrix[np.searchsorted(used, raw)] = mixing
        return used, matrix - np.outer(self.constant[used], self.center[raw] @ mixing)

    def from_user(self, params: Array) -> Array:
        """Return the internal coefficients that the user's coefficients stand for."""
        shifted = params + self.constant * (self.center @ params)
        out = shifted[self.source] / self.scale
        if self.mixed:
            raw = np.unique(np.concatenate([where for where, _ in self.mixed.values()]))
            columns = np.searchsorted(self.source, raw)
            out[columns] = np.linalg.solve(self._mixing(columns)[1], shifted[raw])
        return out

    def project(self, vector: Array) -> Array:
        """Return X' vector over all columns, by one product. It may be a matrix too."""
        raw = times(self.exog.T, vector) - np.multiply.outer(self.center, vector.sum(axis=0))
        out = (raw[self.source].T * self.scale).T
        for j, (where, weights) in self.mixed.items():
            out[j] = weights @ raw[where]
        return out

    def dot(self, coefficients: Array) -> Array:
        """Return X @ coefficients over all columns."""
        plain = coefficients * self.scale
        plain[list(self.mixed)] = 0
        raw = np.zeros(self.exog.shape[1])
        raw[self.source] = plain
        for j, (where, weights) in self.mixed.items():
            raw[where] += weights * coefficients[j]
        return times(self.exog, raw) - self.center @ raw

    def blocks(self) -> Iterator[tuple[Array, Any]]:
        """Yield all columns in groups; those of a sparse design stay sparse and uncentered."""
        columns = np.arange(self.width)
        if sparse.issparse(self.exog):
            plain = np.setdiff1d(columns, list(self.mixed))
            yield plain, self.exog[:, self.source[plain]] @ sparse.diags_array(self.scale[plain])
            columns = np.setdiff1d(columns, plain)
        size = max(16, 2 * CACHE_SIZE // self.exog.shape[0])
        if any(len(where) > _WIDE for where, _ in self.mixed.values()):
            size = max(size, _CACHED // self.exog.shape[0])  # each block reads the whole term
        for start in range(0, len(columns), size):
            some = columns[start : start + size]
            raw, mixing = self._mixing(some)
            if (
                mixing.ndim == 1
                and raw[-1] - raw[0] == len(raw) - 1
                and not sparse.issparse(self.exog)
            ):
                block = self.exog[:, raw[0] : raw[-1] + 1] - self.center[raw]
                yield some, np.multiply(block, mixing, out=block)
            else:
                yield some, Subset(self.exog, raw, self.center[raw], mixing).rows(slice(None))
