"""Dense linear algebra for matrices that should be positive definite.

Only NumPy's LAPACK is used. SciPy brings a second pool of BLAS threads, and the two pools
slow each other down by half when calls alternate.
"""

from typing import Any

import numpy as np

from .._util import Array

solve = np.linalg.solve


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
    """Return the inner product of two long vectors; BLAS would wake its threads for it."""
    return float(np.einsum("i,i->", left, right))


def column_sums(matrix: Any, weights: Array) -> Array:
    """Return matrix' weights, by BLAS only if the work repays waking its threads."""
    if isinstance(matrix, np.ndarray) and matrix.size < 2**23:
        return np.einsum("nk,n->k", matrix, weights)
    return matrix.T @ weights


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
