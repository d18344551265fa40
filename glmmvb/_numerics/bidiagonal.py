"""First-order linear recursions, which are solves with a bidiagonal matrix."""

import numpy as np
from scipy.linalg import lapack

from .._util import Array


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
