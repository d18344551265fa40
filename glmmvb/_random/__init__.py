"""The random effects: their grouping structure, covariances and posterior precision."""

import weakref

import numpy as np

from .._util import Array
from . import crossed, dense
from .factorization import Factorization
from .nested import ChainFactorization
from .structure import Structure

__all__ = ["Factorization", "Structure", "factorize"]

_MAX_DIRECT = 4_000  # effects of a tail that is inverted, which then takes about two seconds


def factorize(structure: Structure, loaded: list[Array], weights: Array) -> Factorization:
    """Factorize I + Z'WZ. This is the one place that chooses how."""
    if structure.is_small:
        return ChainFactorization(structure, loaded, weights)

    # With the normal family, a change of β alone asks for the same again.
    last = structure.last_factorization()
    if last and all(map(np.array_equal, [last.weights, *last.loaded], [weights, *loaded])):
        return last
    direct = structure.tail_size <= _MAX_DIRECT or structure.priors
    kind = crossed.DirectFactorization if direct else crossed.PartialFactorization
    made = (kind if structure.chain else dense.DenseFactorization)(structure, loaded, weights)
    structure.last_factorization = weakref.ref(made)
    return made
