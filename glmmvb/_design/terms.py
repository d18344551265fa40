"""Which internal columns belong to which penalized term."""

from functools import cached_property
from typing import Any

import numpy as np

from .._util import Array


class Terms:
    """The penalized terms.

    A term's size is the norm of its coefficients together with those of the terms
    that depend on it, so a parent is in the model whenever its child is.
    """

    def __init__(self, owner: Array, ancestors: dict[int, list[int]]) -> None:
        self.owner = owner  # the term of each column, or -1 if it is not penalized
        self.count = int(owner.max(initial=-1)) + 1
        self.df = self.total(np.ones(len(owner)))
        self.ancestors = ancestors
        pairs = [(child, parent) for child, parents in ancestors.items() for parent in parents]
        self.child, self.parent = np.array(pairs, dtype=int).reshape(-1, 2).T

    def total(self, values: Array) -> Array:
        """Sum a value per column over each term's own columns."""
        return np.bincount(self.owner + 1, values, self.count + 1)[1:]

    def sizes(self, coefficients: Array) -> Array:
        """Return the size of each term."""
        squares = self.total(coefficients**2)
        if len(self.child):
            squares = squares + np.bincount(self.parent, squares[self.child], self.count)
        return np.sqrt(squares)

    def closure(self, chosen: Array) -> Array:
        """Add to a mask of terms those that they depend on."""
        chosen = chosen.copy()
        if len(self.child):
            chosen[self.parent[chosen[self.child]]] = True
        return chosen

    def columns(self, chosen: Array) -> Array:
        """Return the unpenalized columns and those of a mask of terms."""
        return np.concatenate((chosen, [True]))[self.owner].nonzero()[0]

    def within(self, columns: Array) -> tuple[Array, "Terms"]:
        """Return the numbers of the terms that own `columns`, and a `Terms` for these columns
        alone.
        """
        owner = self.owner[columns]
        present = np.unique(owner[owner >= 0])
        ancestors = {
            place: np.searchsorted(present, self.ancestors[term]).tolist()
            for place, term in enumerate(present.tolist())
            if term in self.ancestors
        }
        return present, Terms(np.where(owner < 0, -1, np.searchsorted(present, owner)), ancestors)

    @cached_property
    def cover(self) -> Array:
        """The 0-1 matrix C, terms by columns, for which the terms' sizes are sqrt(C @ β²)."""
        own = self.owner == np.arange(self.count)[:, None]
        cover = own.copy()
        np.logical_or.at(cover, self.parent, own[self.child])
        return cover.astype(float)


def ranking(statistic: Array, df: Array) -> Array:
    """Order terms from the largest standardized chi-squared, (statistic - df) / sqrt(df), down."""
    return np.argsort(-(statistic - df) / np.sqrt(np.maximum(df, 1)), kind="stable")


def with_best(chosen: Array, statistic: Array, df: Array, room: int, sizes: Any = 1) -> Array:
    """Add to a mask of terms the best others, until their `sizes` have filled the `room`."""
    order, larger = ranking(statistic, df), chosen.copy()
    order = order[~chosen[order]]
    own = np.broadcast_to(sizes, len(chosen))[order]
    larger[order[np.cumsum(own) - own < room]] = True
    return larger
