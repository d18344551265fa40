"""Further linear predictors, such as that of a dispersion. They have no random effects.

Their columns stand in the design beside those of the mean's predictor, which is the *main* one.
Where a number is needed for each row and predictor, those are *stacked* in one vector: all rows of
the main predictor, and then those of each part.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util import Array


@dataclass(frozen=True, eq=False)
class Part:
    """One further predictor. It holds no rows."""

    name: str  # such as "zero"
    columns: range
    constant: Array  # as `Design.constant`, for these columns


def names_of(parts: Sequence[Part]) -> tuple[str, ...]:
    return tuple(part.name for part in parts)


def prefix(part: str) -> str:
    """Return what the names of a part's terms begin with. The main predictor is the part ""."""
    return f"{part}~" * bool(part)


def part_of(parts: Sequence[Part], columns: Any) -> Array:
    """Return the predictor of each of these columns: 0 is the main one, and 1 the first part."""
    columns, found = np.asarray(columns), np.zeros(len(columns), dtype=int)
    for number, part in enumerate(parts, 1):
        found[(columns >= part.columns.start) & (columns < part.columns.stop)] = number
    return found


def constants(parts: Sequence[Part], main: Array) -> Array:
    """Return `Design.constant` with those of the parts in their places."""
    every = np.array(main)
    for part in parts:
        every[part.columns] = part.constant
    return every


def intercepts(parts: Sequence[Part], main: Array) -> list[int]:
    """Return the constant column of each predictor that has one, given `Design.constant`."""
    pairs = (0, main), *((part.columns.start, part.constant) for part in parts)
    return [start + int(c.nonzero()[0][0]) for start, c in pairs if np.count_nonzero(c) == 1]


def main_only(parts: Sequence[Part], params: Array) -> Array:
    """Return the coefficients with zeros for those of the parts."""
    return params * (part_of(parts, np.arange(len(params))) == 0) if parts else params


def part_predictors(
    parts: Sequence[Part], exog: Any, params: Array, support: Array, offsets: Array | None
) -> Array | None:
    """Return the further predictors, as parts by rows. Only the columns in `support` are read."""
    if not parts:
        return None
    assert offsets is not None
    used = (support[part_of([part], support) == 1] for part in parts)
    return np.array([exog[:, own] @ params[own] for own in used]) + offsets.T
