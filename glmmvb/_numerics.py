"""Numerical routines that know nothing of mixed models.

Only NumPy's LAPACK is used. SciPy brings a second pool of BLAS threads, and the two pools
slow each other down by half when calls alternate.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.special import roots_hermitenorm

from ._util import ROUNDING, Array

# --------------------------------------------------------------------------------------------------
# Dense linear algebra for matrices that should be positive definite.

_CONVERTED = 2**18  # entries that are turned into floats at once
_WHOLE = 64  # rows, up to which splitting a triangular matrix costs more than it saves
_FLAT = 1e-10  # a curvature below this counts as none, and the step goes as far as it may
_CONVEX = -0.01  # a curvature below this is a minimum, and no rounding error
_ESCAPE = 0.1  # the least step away from a minimum


def is_definite(matrix: Array, tol: float = 1e-15) -> bool:
    """Say whether every Cholesky pivot of a symmetric matrix exceeds `tol` of its diagonal."""
    try:
        pivots = np.linalg.cholesky(matrix).diagonal()
    except np.linalg.LinAlgError:
        return False
    return bool((pivots**2 > tol * matrix.diagonal()).all())


def definite(matrix: Array) -> Array:
    """Return the matrix, with the least ridge that makes it positive definite."""
    trial = matrix
    ridge = 1e-14
    while not is_definite(trial):
        if ridge > 1e3:
            raise np.linalg.LinAlgError("The information matrix is not finite.")
        trial = matrix + ridge * max(np.abs(matrix).max(), 1e-300) * np.eye(len(matrix))
        ridge *= 100
    return trial


def inverse_cholesky(matrix: Array) -> Array:
    """Return upper triangular R with R R' = inverse(matrix)."""
    return _inverse_upper(np.linalg.cholesky(matrix).T)


def _inverse_upper(upper: Array) -> Array:
    """Invert a triangular matrix by halves, since NumPy would treat it as a full one."""
    if len(upper) <= _WHOLE:
        return np.linalg.inv(upper)
    first = slice(len(upper) // 2)
    last = slice(len(upper) // 2, None)
    inverse = np.zeros(upper.shape)
    inverse[first, first] = _inverse_upper(upper[first, first])
    inverse[last, last] = _inverse_upper(upper[last, last])
    inverse[first, last] = -inverse[first, first] @ upper[first, last] @ inverse[last, last]
    return inverse


def times(matrix: Any, right: Array) -> Array:
    """Return matrix @ right. A matrix of a narrower type than float is converted in pieces."""
    if matrix.dtype == float:
        return matrix @ right
    # The pieces follow the memory, unless adding up their products would cost more than that saves.
    if abs(matrix.strides[0]) > abs(matrix.strides[1]) or right.size > 2 * len(right):
        size = _CONVERTED // matrix.shape[1] + 1
        starts = range(0, len(matrix), size)
        return np.concatenate([matrix[j : j + size].astype(float) @ right for j in starts])
    size = _CONVERTED // len(matrix) + 1
    total = np.zeros((len(matrix), *right.shape[1:]))
    for j in range(0, len(right), size):
        total += matrix[:, j : j + size].astype(float) @ right[j : j + size]
    return total


def gram(rows: Array, weights: Array) -> Array:
    """Return the symmetric matrix rows @ diag(weights) @ rows'."""
    if weights.min(initial=0.0) >= 0:
        scaled = rows * np.sqrt(weights)
        return scaled @ scaled.T
    total = (rows * weights) @ rows.T
    return (total + total.T) / 2


def lower_root(root: Array) -> Array:
    """Return a lower triangular L with L L' = root root', also if that is singular (a QR
    decomposition).
    """
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.where(upper.diagonal() < 0, -1, 1)


def bounded_step(information: Array, gradient: Array, radius: float) -> Array:
    """Return a trust-region Newton step: inverse(information) @ gradient, clipped to ±`radius`
    along each eigenvector.

    Negative eigenvalues count by their absolute values, so the step goes uphill. The parameters
    must be scaled so that a change of 1 is a large one.
    """
    values, vectors = np.linalg.eigh(information)
    slope = gradient @ vectors
    step = slope / np.maximum(np.abs(values), _FLAT)
    # A zero variance is always stationary; where it is a minimum, the step must leave it.
    leave = (values < _CONVEX) & (np.abs(step) < _ESCAPE)
    step[leave] = np.copysign(_ESCAPE, slope[leave])
    return vectors @ np.clip(step, -radius, radius)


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


# --------------------------------------------------------------------------------------------------
# First-order linear recursions, which are solves with a bidiagonal matrix.


def recursion(factors: Array, values: Array, backward: bool = False) -> Array:
    """Return x with x[t + 1] = values[t + 1] + factors[t] x[t], along the first axis.

    With `backward`, x[t] = values[t] + factors[t] x[t + 1].
    """
    if not values.size:
        return values.copy()
    band = np.zeros((2, len(values)), order="F")
    band[1, :-1] = -factors
    flat = values.reshape(len(values), -1)
    solved = lapack.dtbtrs(band, flat, uplo="L", trans="T" if backward else "N", diag="U")[0]
    return solved.reshape(values.shape)


# --------------------------------------------------------------------------------------------------
# Conjugate gradients for many right-hand sides at once, which SciPy's ``cg`` does not take.

_STEPS = 200  # far more than a well-conditioned system needs


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, tol: float
) -> Array:
    """Solve times(x) = rhs for each column, until its residual has fallen by the factor `tol`."""

    def inner(first: Array, second: Array) -> Array:
        return np.einsum("ik,ik->k", first, second)

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.zeros_like(top), where=(top > goal) & (bottom > 0))

    solution = np.zeros_like(rhs)
    residual = rhs.copy("K")
    direction = precondition(rhs)
    size = inner(residual, direction)
    goal = tol**2 * np.abs(size)
    for _ in range(_STEPS):
        image = times(direction)
        length = ratio(size, inner(direction, image))
        solution += length * direction
        residual -= length * image
        before = size
        better = precondition(residual)
        size = inner(residual, better)
        if not ((size > goal) & (length > 0)).any():
            break
        direction = better + ratio(size, before) * direction
    return solution


# --------------------------------------------------------------------------------------------------
# Gauss-Hermite rules for the standard normal distribution.

NODE_COUNTS = (3, 5, 7, 9, 13, 17, 25, 35, 51, 71, 101, 141, 201)


@cache
def rule(nodes: int) -> tuple[Array, Array]:
    """Return points and weights such that E f(x) = sum(weights * f(points))."""
    points, weights = roots_hermitenorm(nodes)
    return points, weights / weights.sum()


@cache
def grid(nodes: int, dimension: int) -> tuple[Array, Array]:
    """Return the product rule: points of shape (dimension, nodes**dimension), and log weights.

    The weights are divided by exp(-|x|²/2), so that they integrate a function that holds the normal
    density itself, as adaptive quadrature needs.
    """
    points, weights = rule(nodes)
    index = np.indices((nodes,) * dimension).reshape(dimension, -1)
    return points[index], (np.log(weights) + points**2 / 2)[index].sum(axis=0)


# --------------------------------------------------------------------------------------------------
# The one line search: step halving.

_Trial = TypeVar("_Trial")


def backtrack(
    evaluate: Callable[[float], _Trial],
    accept: Callable[[_Trial, float], Any],
    shortest: float,
    first: float = 1.0,
) -> tuple[_Trial, float] | None:
    """Halve the length of a step, from `first`, until its trial is accepted.

    `evaluate` makes the trial at a length, and `accept` judges it, given that length too. Return
    the trial and its length, or None if no length down to `shortest` will do.
    """
    length = first
    while length >= shortest > 0:
        trial = evaluate(length)
        if accept(trial, length):
            return trial, length
        length /= 2
    return None


def no_worse(value: float, before: float) -> bool:
    """Say whether a log-likelihood has not fallen by more than its rounding error."""
    return bool(value >= before - ROUNDING * abs(before))


# --------------------------------------------------------------------------------------------------
# The one root finder for many equations at once. A single one goes to SciPy's ``brentq``.


def bisect(
    is_past: Callable[[Array], Array], low: Array, high: Array, halvings: int, whole: bool = False
) -> Array:
    """Return for each bracket (low, high] the least point at which `is_past` turns true.

    The result is the upper end of what is left of the bracket after so many halvings. With
    `whole`, the ends are whole numbers and so is the result.
    """
    for _ in range(halvings):
        if whole and (high - low <= 1).all():
            break
        middle = np.ceil((low + high) / 2) if whole else (low + high) / 2
        past = is_past(middle)
        low = np.where(past, low, middle)
        high = np.where(past, middle, high)
    return high
