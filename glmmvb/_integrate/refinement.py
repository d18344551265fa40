"""Choose the number of nodes, by comparing the bound with that on the next finer grid."""

from dataclasses import replace

import numpy as np

from .._hermite import LADDER
from .integral import Effects

FIRST_NODES = 5
MAX_POINTS = 5_000  # of one cluster's grid, when the nodes are chosen here
_MAX_WORK = 5e8  # rows times points
_SAME_PLACE = 0.02  # of `Integral.scales`; after a shorter move, the last check still holds
# The error in the log-likelihood that is aimed for. It may grow with the rows, since what it
# does to an estimate falls with them.
_ERROR, _ERROR_PER_ROW = 1e-4, 2e-7
# From this many nodes the error oscillates, and two grids can agree by chance. So they must
# agree more closely.
_OSCILLATING, _CLOSER = 35, 10


def refined(effects: Effects) -> Effects:
    """Return q(b) with its error measured, and with the nodes that it should have."""
    integral, grid = effects.integral, effects.grid
    if integral is None or grid is None:
        return effects
    nuisance, likelihood = integral.point.nuisance, integral.likelihood
    moves = np.inf if grid.checked_at is None else np.abs(nuisance - grid.checked_at)
    if (moves < _SAME_PLACE * integral.scales).all():
        return effects
    nodes, bound, error = integral.nodes, integral.bound, effects.error
    affordable = min(MAX_POINTS, _MAX_WORK / len(likelihood.y))
    for finer in (count for count in LADDER if count > integral.nodes):
        better = integral.bound_with(finer)
        error, tol = abs(better - bound), _ERROR + _ERROR_PER_ROW * likelihood.nobs
        if integral.dimension == 1 and finer >= _OSCILLATING:
            tol /= _CLOSER
        if error <= tol or not grid.adaptive or finer**integral.dimension > affordable:
            break
        nodes, bound = finer, better
    else:
        # There is no finer grid, and the error oscillates, so two coarser ones must agree.
        error = max(abs(integral.bound_with(count) - bound) for count in LADDER[-3:-1])
    return replace(effects, nodes=nodes, error=error, grid=grid._replace(checked_at=nuisance))
