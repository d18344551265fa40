"""Dense linear algebra for matrices that should be positive definite.

Only NumPy's LAPACK is used. SciPy brings a second pool of BLAS threads, and the two pools
slow each other down by half when calls alternate.
"""

from typing import Any

import numpy as np

from ._util import Array

solve = np.linalg.solve

_SERIAL = 2**18  # entries of a matrix-vector product that OpenBLAS keeps on one thread
_SMALL_PRODUCT = 10**6  # multiplications up to which it has a kernel for small matrices
_FEW = 34  # rows up to which that kernel applies to a matrix times a transpose


def is_definite(matrix: Array, tol: float = 1e-15) -> bool:
    """Say whether every Cholesky pivot of a symmetric matrix exceeds `tol` of its diagonal."""
    try:
        pivots = np.linalg.cholesky(matrix).diagonal()
    except np.linalg.LinAlgError:
        return False
    return bool((pivots**2 > tol * matrix.diagonal()).all())


def definite(matrix: Array) -> Array:
    """Return the matrix, with the least ridge that makes it positive definite."""
    trial, ridge = matrix, 1e-14
    while not is_definite(trial):
        if ridge > 1e3:
            raise np.linalg.LinAlgError("The information matrix is not finite.")
        trial = matrix + ridge * max(np.abs(matrix).max(), 1e-300) * np.eye(len(matrix))
        ridge *= 100
    return trial


def inverse_cholesky(matrix: Array) -> Array:
    """Return upper triangular R with R R' = inverse(matrix)."""
    return np.linalg.inv(np.linalg.cholesky(matrix).T)


def inner(left: Array, right: Array) -> float:
    """Return the inner product of two vectors; for long ones BLAS would wake its threads."""
    return float(left @ right if len(left) < 10_000 else np.einsum("i,i->", left, right))


def _pieces(matrix: Any) -> list[slice]:
    """Cut the rows so that BLAS wakes its threads only for work that repays it."""
    if not isinstance(matrix, np.ndarray) or not _SERIAL < matrix.size < 2**23:
        return [slice(None)]
    size = max(1, _SERIAL // matrix.shape[1])
    return [slice(start, start + size) for start in range(0, len(matrix), size)]


def column_sums(matrix: Any, weights: Array) -> Array:
    """Return matrix' weights."""
    if len(pieces := _pieces(matrix)) == 1:
        return matrix.T @ weights
    return sum((weights[rows] @ matrix[rows] for rows in pieces), np.zeros(()))


def row_sums(matrix: Array, weights: Array) -> Array:
    """Return matrix @ weights."""
    if len(pieces := _pieces(matrix)) == 1:
        return matrix @ weights
    return np.concatenate([matrix[rows] @ weights for rows in pieces])


def gram(rows: Array, weights: Array) -> Array:
    """Return rows diag(weights) rows' for a few long rows."""
    count, length = rows.shape
    if count > _FEW and weights.min() >= 0:
        scaled = rows * np.sqrt(weights)
        return scaled @ scaled.T
    # For so few rows, OpenBLAS's kernel for small products is thrice as fast as the symmetric one.
    size = length if count > _FEW else min(_SMALL_PRODUCT // (count**2 + 1), 8192)
    total = np.zeros((count, count))
    for start in range(0, length, size):
        piece = rows[:, start : start + size]
        total += (piece * weights[start : start + size]) @ piece.T
    return (total + total.T) / 2


def product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; a single inner column needs no BLAS call per matrix."""
    return left * right if left.shape[-1] == 1 else left @ right


def inverse_root(blocks: Array) -> Array:
    """Return upper triangular R with R R' = inverse(blocks), for a stack of small matrices."""
    size = blocks.shape[-1]
    if size == 1:
        return 1 / np.sqrt(blocks)
    # Vectorized over the stack, which beats one LAPACK call for each block.
    root = np.zeros_like(blocks)
    for j in range(size):
        known = root[:, :j, :j]
        row = np.einsum("mik,mi->mk", known, blocks[:, :j, j])
        root[:, j, j] = 1 / np.sqrt(blocks[:, j, j] - np.einsum("mk,mk->m", row, row))
        root[:, :j, j] = -np.einsum("mik,mk->mi", known, row) * root[:, j, j, None]
    return root
