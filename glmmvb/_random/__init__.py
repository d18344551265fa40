"""The random effects: their grouping structure, covariances and posterior precision."""

from .._util import Array
from .chain import ChainFactorization
from .factorization import Factorization
from .structure import Structure

__all__ = ["Factorization", "Structure", "factorize"]


def factorize(structure: Structure, loaded: list[Array], weights: Array) -> Factorization:
    """Factorize I + Z'WZ. This is the one place that chooses how."""
    return ChainFactorization(structure, loaded, weights)
