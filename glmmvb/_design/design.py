"""The model's data as immutable arrays, in the user's units and row order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._util import Array


@dataclass(frozen=True, eq=False)
class Term:
    """Columns that enter or leave together."""

    name: str
    columns: tuple[int, ...]
    # Indices of the terms that this one contains: for x:a, those of x and of a.
    margins: tuple[int, ...] = ()
    # The margins that its columns mix with when a factor's reference level changes.
    coding_margins: tuple[int, ...] = ()


def term_names(
    owner: Array, wanted: Array, names: Sequence[str], terms: Sequence[Term]
) -> list[str]:
    """Name some sets of columns, given each column's set or -1.

    A set has its term's name, unless that term is split into several sets.
    """
    found: dict[int, str] = {}
    owners, asked = owner.tolist(), set(wanted.tolist())
    for term in terms:
        sets = {owners[j] for j in term.columns} - {-1}
        for own in sets & asked:
            columns = (names[j] for j in term.columns if owners[j] == own)
            found[own] = term.name if len(sets) == 1 else " + ".join(columns)
    return [found[own] for own in wanted.tolist()]


@dataclass(frozen=True, eq=False)
class Grouping:
    """A grouping factor with all of its random effects."""

    name: str
    codes: Array
    n_levels: int
    exog: Array
    names: tuple[str, ...]
    # Effects may be correlated only if they have the same entry here.
    blocks: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a fit needs to know of the data."""

    y: Array
    trials: Array
    frequency: Array
    offset: Array
    exog: Any  # a dense array or a SciPy CSC matrix
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    # The columns that are never penalized.
    unpenalized: tuple[int, ...]
    # exog @ constant is 1 in every row; all zeros if the model has no intercept.
    constant: Array
    groupings: tuple[Grouping, ...]

    def take_rows(self, rows: Array, codes: list[Array]) -> "Design":
        """Return the design of these rows, with new labels for their groups."""
        groupings = []
        for grouping, labels in zip(self.groupings, codes):
            levels, dense = np.unique(labels, return_inverse=True)
            groupings.append(
                replace(grouping, codes=dense, n_levels=len(levels), exog=grouping.exog[rows])
            )
        vectors = {
            name: getattr(self, name)[rows] for name in ("y", "trials", "frequency", "offset")
        }
        return replace(self, exog=self.exog[rows], groupings=tuple(groupings), **vectors)
