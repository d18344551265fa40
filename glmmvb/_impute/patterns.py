"""Find the covariates that must be drawn together.

Where two close covariates are both missing, each would only repeat the other's last value. So the
first of a *block* to be drawn is not regressed on the others, nor the second on the rest.
"""

import numpy as np

from .._util import Array

# Two covariates are linked if the share of their gaps that they have in common, times their squared
# correlation, exceeds the first. That square counts as at least the second, since further
# covariates can make two close.
_STICKY, _LEAST_SQUARE = 0.1, 0.2
_FEWEST = 3  # gaps in common; fewer arise by chance among many covariates


def equal_patterns(is_missing: Array) -> list[list[int]]:
    """Return the blocks of covariates that have the same gaps, given as covariates by units."""
    found: dict[bytes, list[int]] = {}
    for j, own in enumerate(is_missing):
        found.setdefault(own.tobytes(), []).append(j)
    return list(found.values())


def similar_patterns(is_missing: Array, z: Array) -> list[list[int]]:
    """Return blocks of covariates that share many gaps; the closer they are, the fewer do.

    z has a working column for each, with 0 in its gaps.
    """
    gaps = is_missing.astype(np.float32)
    both, squares = gaps @ gaps.T, (z.T**2) @ (1 - gaps.T)
    counts, left, blocks = both.diagonal(), np.ones(len(both), dtype=bool), []
    close = np.maximum((z.T @ z) ** 2 / np.maximum(squares * squares.T, 1e-12), _LEAST_SQUARE)
    linked = (both * close > _STICKY * (counts + counts[:, None] - both)) & (both >= _FEWEST)
    np.fill_diagonal(linked, True)
    order = np.argsort(-counts, kind="stable")
    for j in order:
        if left[j]:
            blocks.append(order[(left & linked[j])[order]].tolist())
            left &= ~linked[j]
    return blocks
