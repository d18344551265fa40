"""Sets of correlated terms of which at least one is real (Wang and others, 2020)."""

from collections.abc import Iterator

import numpy as np

from ..._util import Array

LEVEL = 0.95
_ALIKE = 0.5  # the least correlation within a set, as in that article
_LEADING = 0.05  # the least chance of a term that a set is grown from


def credible_sets(inside: Array, correlation: Array) -> Iterator[tuple[list[int], float]]:
    """Yield disjoint sets, each with the share of the draws in which one of its terms is in."""
    chances, free = inside.mean(axis=0), np.ones(inside.shape[1], dtype=bool)
    for first in np.argsort(-chances, kind="stable")[: np.count_nonzero(chances >= _LEADING)]:
        if not free[first]:
            continue
        members, covered = [int(first)], inside[:, first].copy()
        near = np.flatnonzero(free)
        while covered.mean() < LEVEL:
            near = near[correlation[members[-1], near] >= _ALIKE]
            gains = inside[:, near][~covered].sum(axis=0)
            if not gains.any():
                break
            members.append(int(near[gains.argmax()]))
            covered |= inside[:, members[-1]]
        else:
            free[members] = False
            yield members, float(covered.mean())
