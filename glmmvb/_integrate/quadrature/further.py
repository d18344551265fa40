"""The coefficients of the further predictors in Louis's identity.

To the quadrature they are like the family's own parameters. One of those moves the density of every
row alike, and a coefficient moves it in proportion to its column.
"""

from collections.abc import Sequence

import numpy as np

from ..._design.subset import Subset
from ..._util import Array
from ...families._density import Density, Derivatives
from ..further import FurtherRows
from .integrand import GridRows


def in_further_columns(
    rows: GridRows, subsets: Sequence[Subset], mass: Array, masses: Array
) -> tuple[Derivatives, FurtherRows]:
    """Return `GridRows.in_parameters` with each part's columns after the free parameters, and the
    block's `FurtherRows`. The second derivatives are summed over the nodes with their `mass`.
    """
    block, free = rows.block, len(rows.density.free)

    def of_rows(density: Density) -> tuple[Array, Array]:
        value, first, _ = density.log_density(block.y, rows.eta)
        return value - rows.value, np.einsum("ksm,akm->asm", first, masses)

    first, second, mixed = rows.density.derivatives(of_rows, 0 * rows.value, further=True)
    curvature = -np.einsum("ijksm,km->ijsm", second, mass) * block.weights
    columns = [np.ones((1, block.rows.size))] * free
    columns += [subset.rows(block.flat(block.rows)).T for subset in subsets]
    folded, flat = [block.folded(x) for x in columns], block.flat(curvature)
    scores = [np.einsum("ksm,psm->pkm", d, x * block.weights) for d, x in zip(first, folded)]
    information = [[x * w @ y.T for y, w in zip(columns, own)] for x, own in zip(columns, flat)]
    found = Derivatives(
        np.concatenate(scores),
        -np.block(information),
        np.concatenate([x[:, None] * d for d, x in zip(mixed, folded)]),
    )
    score = np.einsum("iksm,km->ism", first[free:], mass) * block.weights
    return found, FurtherRows(score, curvature[free:, free:], -mixed[free:, 0] * block.weights)
