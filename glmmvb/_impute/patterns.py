"""Find the covariates that must be drawn together.

Where two close covariates are both missing, each would only repeat the other's last value. So the
first of a *block* to be drawn is not regressed on the others, nor the second on the rest.
"""

import numpy as np

from .._util import Array

_SHARED = 0.5  # of their gaps, from which even uncorrelated covariates form a block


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
    unexplained = 1 - (z.T @ z) ** 2 / np.maximum(squares * squares.T, 1e-12)
    linked = both > _SHARED * unexplained.clip(0) * (counts + counts[:, None] - both)
    order = np.argsort(-counts, kind="stable")
    for j in order:
        if left[j]:
            blocks.append(order[(left & linked[j])[order]].tolist())
            left &= ~linked[j]
    return blocks
