"""The columns of a wide term, such as a factor with many levels, kept as its sparse dummies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._util import Array

_MOSTLY_ZERO = 0.1  # the share of non-zeros below which sparse products are faster
_PIECE = 100  # columns that are read, or mixed, at once


class SparseForm:
    """Internal columns as ``raw @ mixing``. `raw` is sparse, and its first column is ones."""

    def __init__(self, raw: Any, mixing: Array) -> None:
        self.raw, self.mixing = raw, mixing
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
    center, parts = center.copy(), []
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
