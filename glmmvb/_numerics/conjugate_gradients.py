"""Conjugate gradients for many right-hand sides at once, which SciPy's ``cg`` does not take."""

from collections.abc import Callable

import numpy as np

from .._util import Array

_STEPS = 200  # far more than a well-conditioned system needs


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, tol: float
) -> Array:
    """Solve times(x) = rhs for each column, until its residual has fallen by the factor `tol`."""

    def inner(first: Array, second: Array) -> Array:
        return np.einsum("ik,ik->k", first, second)

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.zeros_like(top), where=(top > goal) & (bottom > 0))

    solution, residual, direction = np.zeros_like(rhs), rhs.copy("K"), precondition(rhs)
    goal = tol**2 * np.abs(size := inner(residual, direction))
    for _ in range(_STEPS):
        image = times(direction)
        length = ratio(size, inner(direction, image))
        solution += length * direction
        residual -= length * image
        before, size = size, inner(residual, better := precondition(residual))
        if not ((size > goal) & (length > 0)).any():
            break
        direction = better + ratio(size, before) * direction
    return solution
