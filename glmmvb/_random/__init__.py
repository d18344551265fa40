"""The random effects: their grouping structure, covariances and posterior precision."""

import weakref

import numpy as np

from .._util import Array
from .crossed import DirectFactorization, PartialFactorization
from .dense import DenseFactorization
from .factorization import Factorization
from .nested import NestedFactorization
from .structure import Structure

__all__ = ["Factorization", "Structure", "factorize"]

_MAX_DIRECT = 4_000  # crossed effects whose block is inverted, which then takes about two seconds


def factorize(structure: Structure, loaded: list[Array], weights: Array) -> Factorization:
    """Factorize I + Z'WZ. This is the one place that chooses how."""
    if structure.is_small:
        return NestedFactorization(structure, loaded, weights)

    # With the normal family, a change of β alone asks for the same again.
    last = structure.last_factorization()
    if last and all(map(np.array_equal, [last.weights, *last.loaded], [weights, *loaded])):
        return last
    direct = structure.crossed_size <= _MAX_DIRECT or structure.priors
    kind = DirectFactorization if direct else PartialFactorization
    made = (kind if structure.nested else DenseFactorization)(structure, loaded, weights)
    structure.last_factorization = weakref.ref(made)
    return made
