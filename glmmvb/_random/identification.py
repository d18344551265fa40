"""Find covariance parameters that are not identified.

The rows' covariance is V = Σ θ_k V_k, with a known matrix V_k for each parameter. If the V_k are
linearly dependent, different values of θ give the same distribution.
"""

from itertools import accumulate, combinations_with_replacement

import numpy as np

from .._util import Array
from .structure import Structure, group_sums, parent_codes

_DEPENDENT = 1e-11  # an eigenvalue of the patterns' correlations
_INVOLVED = 1e-3  # a parameter's weight in such a dependence


def unidentified(structure: Structure, frequency: Array, residual: bool) -> list[int]:
    """Return the factors concerned. With `residual`, each row has a free variance of its own."""
    shapes, covariances = structure.shapes, structure.covariances
    if all(u == 1 for _, u in shapes) and len(set(shapes)) == len(shapes):
        return []
    starts = [0, *accumulate(covariance.count for covariance in covariances)]
    products = np.zeros((starts[-1] + residual,) * 2)
    for f, g in combinations_with_replacement(range(len(shapes)), 2):
        block = _products(structure, frequency, f, g)
        products[starts[f] : starts[f + 1], starts[g] : starts[g + 1]] = block
        products[starts[g] : starts[g + 1], starts[f] : starts[f + 1]] = block.T
    if residual:
        traces = [((z.T * frequency) @ z)[c.free] for z, c in zip(structure.exog, covariances)]
        products[-1] = products[:, -1] = [*np.concatenate(traces), frequency.sum() / 2]
    scale = 1 / np.sqrt(np.maximum(products.diagonal(), _DEPENDENT * products.max()))
    values, vectors = np.linalg.eigh(products * scale * scale[:, None])
    involved = np.abs(vectors[:, values < _DEPENDENT]).max(axis=1, initial=0.0) > _INVOLVED
    return [f for f in range(len(shapes)) if involved[starts[f] : starts[f + 1]].any()]


def _products(structure: Structure, frequency: Array, f: int, g: int) -> Array:
    """Return trace(V_j V_k) / 2 for each parameter j of factor f and k of factor g."""
    inner, outer = sorted((f, g), key=lambda each: -structure.shapes[each][0])
    codes, groupings = structure.codes[inner], structure.groupings
    if parent_codes(groupings[inner], groupings[outer]) is None:
        cells = codes * np.int64(structure.shapes[outer][0]) + structure.codes[outer]
        codes = np.unique(cells, return_inverse=True)[1]
    left, right, count = structure.exog[f], structure.exog[g], codes.max() + 1
    sums = np.hstack([group_sums(codes, count, right, z * frequency) for z in left.T])
    pairs = (sums.T @ sums).reshape(left.shape[1], right.shape[1], left.shape[1], right.shape[1])
    (a, b), (c, d) = (
        (i[:, None] for i in structure.covariances[f].free),
        structure.covariances[g].free,
    )
    return pairs[a, c, b, d] + pairs[a, d, b, c]
