"""The random effects: their grouping structure, covariances and posterior precision."""

import weakref
from collections.abc import Callable

import numpy as np

from .._util import Array
from .crossed import DirectFactorization, PartialFactorization
from .factorization import DenseFactorization, Factorization
from .nested import NestedFactorization
from .structure import Structure
from .whitened import ProcessFactorization, ResidualFactorization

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
    made = _kind(structure)(structure, loaded, weights)
    structure.last_factorization = weakref.ref(made)
    return made


def _kind(structure: Structure) -> Callable[[Structure, list[Array], Array], Factorization]:
    if structure.series:
        return ProcessFactorization if structure.series.latent else ResidualFactorization
    if not structure.nested:
        return DenseFactorization
    direct = structure.crossed_size <= _MAX_DIRECT or structure.priors
    return DirectFactorization if direct else PartialFactorization
