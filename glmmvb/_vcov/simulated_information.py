"""The expected information on the variance parameters of a model with a serial correlation.

It has no closed form that is linear in the rows. But it is the mean of the average information
g' inverse(V) g / 2, with g = dV inverse(V) y, over responses y from the model. A few are drawn.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._integrate.working_model import WorkingModel
from .._util import Array

# The series that are drawn in all, which give a variance between them to about 7%. That is the
# error of a term's degrees of freedom.
_SERIES = 400
_MOST_DRAWS = 32


def simulated_information(working: WorkingModel, scaled: bool) -> Array:
    """Return it in the parameters of `VarianceParameters`."""
    structure, factorization = working.structure, working.factorization
    assert structure.series is not None
    fewest = min(
        m for f, (m, u) in enumerate(structure.shapes) if u or f == structure.series.factor
    )
    draws, rng = min(math.ceil(_SERIES / fewest), _MOST_DRAWS), np.random.default_rng(0)
    # Drawn in the order of the series, they do not depend on that of the rows.
    order = np.lexsort((structure.series.times, structure.codes[structure.series.factor]))
    weights = np.sqrt(factorization.weights)[:, None]
    noise = np.empty((len(order), draws))
    noise[order] = rng.choice([-1.0, 1.0], noise.shape)
    effects = structure.color(rng.choice([-1.0, 1.0], (structure.starts[-1], draws)))
    weighted = structure.rows.whiten(weights * noise, True)
    weighted += factorization.weigh(factorization.design @ effects)
    # The residuals of a fit of the effects to each draw, and those effects.
    absorbed = factorization.solve(factorization.design.T @ weighted)
    errors = structure.rows.times(weighted) / np.maximum(weights**2, 1e-300)
    errors -= factorization.design @ absorbed
    directions = np.stack([*_directions(working, errors, absorbed), *[errors] * scaled], axis=2)
    flat = directions.reshape(len(errors), -1)
    images = factorization.residual(flat).reshape(-1, directions.shape[2])
    information = images.T @ flat.reshape(images.shape) / (2 * draws)
    if scaled:  # each repeat of a row informs the scale alone
        information[-1, -1] += (working.likelihood.nobs - len(order)) / 2
    return (information + information.T) / 2


def _directions(working: WorkingModel, errors: Array, absorbed: Array) -> Iterator[Array]:
    """Yield g for each parameter of Q: shape (rows, draws)."""
    structure, factorization = working.structure, working.factorization
    parts = zip(structure.covariances, factorization.loaded, structure.codes)
    for (covariance, z, codes), effects in zip(parts, structure.split(absorbed)):
        for a, b in zip(*covariance.free):
            yield z[:, [a]] * effects[codes, b] + z[:, [b]] * effects[codes, a]
    units = factorization.serial_units(errors, absorbed)
    yield from map(factorization.serial_rows, structure.correlation.derivatives(units))
