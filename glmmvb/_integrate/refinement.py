"""Choose the number of nodes, by comparing the bound with that on the next finer grid."""

from dataclasses import replace

import numpy as np

from .._numerics.gauss_hermite import NODE_COUNTS
from .hybrid.factor_choice import factor_to_free
from .integral import Effects, Integral
from .quadrature.multimodal import MULTIMODAL_NODES, MultimodalQuadrature, may_be_multimodal

FIRST_NODES = 5
MAX_POINTS = 5_000  # of one cluster's grid, when the nodes are chosen here
_FIRST_NOISE_NODES = 3
_SAME_PLACE = 0.02  # of `Integral.scales`; after a shorter move, the last check still holds
# The error in the log-likelihood that is aimed for. It may grow with the rows, since what it
# does to an estimate falls with them.
_ERROR, _ERROR_PER_ROW = 1e-4, 2e-7
_MISSED = 10  # times that error: a difference from the wide grid that shows a further peak
_OSCILLATING = 25  # from this many nodes the error oscillates, and two grids can agree by chance


def refined(effects: Effects) -> Effects:
    """Return q(b) with its error measured, and with the nodes that it should have."""
    integral, grid = effects.integral, effects.grid
    if integral is None or grid is None:
        return effects
    nuisance = integral.point.nuisance
    moves = np.inf if grid.checked_at is None else np.abs(nuisance - grid.checked_at)
    if (moves < _SAME_PLACE * integral.scales).all():
        return effects
    if grid.may_free and (free := factor_to_free(integral.given_baseline)) is not None:
        freed = grid._replace(checked_at=None, further=(_FIRST_NOISE_NODES,), free=free)
        return replace(effects, nodes=FIRST_NODES, grid=freed)
    counts, bound, error = integral.counts, integral.bound, 0.0
    for axis in range(len(counts)):
        counts, bound, own = _raised(integral, counts, bound, axis, grid.adaptive)
        error += own
    if may_be_multimodal(integral):
        missed = abs(MultimodalQuadrature.bound_at(integral) - bound)
        if grid.adaptive and (
            missed > _MISSED * _tolerance(integral) or counts[0] >= MULTIMODAL_NODES
        ):
            return replace(
                effects,
                nodes=MULTIMODAL_NODES,
                grid=grid._replace(checked_at=None, multimodal=True),
            )
        error = max(error, missed)
    checked = grid._replace(checked_at=nuisance, further=counts[1:])
    return replace(effects, nodes=counts[0], error=error, grid=checked)


def _tolerance(integral: Integral) -> float:
    return _ERROR + _ERROR_PER_ROW * integral.likelihood.nobs


def _raised(
    integral: Integral, counts: tuple[int, ...], bound: float, axis: int, adaptive: bool
) -> tuple[tuple[int, ...], float, float]:
    """Raise one of the counts as far as is needed; return them, their bound and its error."""

    def using(nodes: int) -> tuple[int, ...]:
        return (*counts[:axis], nodes, *counts[axis + 1 :])

    likelihood, nodes = integral.likelihood, counts[axis]
    tol = _tolerance(integral)
    affordable = min(MAX_POINTS, integral.budget / len(likelihood.y))
    for finer in [*(count for count in NODE_COUNTS if count > nodes), None]:
        better = integral.bound_with(using(finer or NODE_COUNTS[-2]))
        error = abs(better - bound)
        last = finer is None or not adaptive or integral.points(using(finer)) > affordable
        if nodes >= _OSCILLATING and (last or error <= tol):
            # The nodes of the next larger rule lie between these, so that an error which comes
            # from where the nodes happen to fall has the other sign.
            error = max(error, abs(integral.bound_with(using(nodes + 1)) - bound))
        if finer is None or last or error <= tol:
            break
        nodes, bound = finer, better
    return using(nodes), bound, error
