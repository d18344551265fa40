"""Count the pairs behind Harrell's concordance, without forming them.

A pair is a row with an event, and another that was at risk then and had no event at that time. It
is concordant if the first has the higher risk, and counts half if the risks are equal.
"""

import numpy as np

from ..._design.risk_sets import RiskSets
from ..._util import Array


def pair_counts(sets: RiskSets, risk: Array) -> tuple[Array, Array]:
    """Return for each row the concordant pairs that it is in, and all of them."""
    ranks, weights, events = np.unique(risk, return_inverse=True)[1], sets.frequency, sets.events
    # A row can be the second of a pair at the event times from `first` up to before `last`.
    first, last = sets.first, sets.last.copy()
    last[events] -= 1
    time, ends = last[events], np.append(first, last)

    def pairs(ranks_of_events: Array, ranks: Array) -> Array:
        """Count those in which the event has the higher rank."""
        both, signs = np.tile(ranks, 2), np.append(weights, -weights)
        found = _dominated(time, -ranks_of_events, weights[events], ends, -both).reshape(2, -1)
        found = found[1] - found[0]
        found[events] += _dominated(ends, both, signs, time + 1, ranks_of_events)
        return weights * found

    concordant = (pairs(ranks[events], ranks) + pairs(ranks[events] + 1, ranks)) / 2
    return concordant, pairs(np.ones_like(time), np.zeros_like(ranks))


def _dominated(x: Array, y: Array, weights: Array, at_x: Array, at_y: Array) -> Array:
    """Return for each query the weight of the points with x < at_x and y < at_y.

    All are whole numbers. Where y is less, the highest bit in which the two differ is 0 in y, so
    one sorted pass for each bit finds all points.
    """
    least, width = min(y.min(), at_y.min()), max(x.max(), at_x.max()) + 1
    y, at_y, total = y - least, at_y - least, np.zeros(len(at_x))
    for bit in range(int(at_y.max()).bit_length()):
        order = np.argsort(keys := (y >> bit) * width + x)
        keys, sums = keys[order], np.append(0, np.cumsum(weights[order]))
        start = ((at_y >> bit) - 1) * width
        inside = sums[np.searchsorted(keys, start + at_x)] - sums[np.searchsorted(keys, start)]
        total += (at_y >> bit & 1) * inside
    return total
