"""Rows to predict for."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.frame import align
from .._data.values import Values, as_numbers, classify, match, warn_of_near_misses
from .._design.design import Design
from .._formula.variables import Origins
from .._io.old_releases import Upgraded
from .._util import ROW, Array
from ..families._base import OF_THE_OUTCOME
from .specification import Labels


@dataclass(frozen=True, eq=False)
class Needed:
    """What a fit has kept, and new rows must have."""

    columns: Array
    effects: list[Array]  # of each grouping factor


class Remaining(NamedTuple):
    """What ``remove_data`` leaves a reader of new rows."""

    rows: int  # the number that were fitted
    columns: Array  # the fixed ones that are needed, with those whose group means are
    names: set[str]  # of these
    effects: list[set[str]]  # the names of each factor's kept effects
    levels: list[Array]  # for each factor, a mask of those that stay
    has_process: bool  # whether a latent process stays, and so needs the times

    def only_needed(self, values: Array) -> Array:
        """Return a value for each fixed column, with 0 for those that are not needed."""
        return np.where(np.isin(np.arange(len(values)), self.columns), values, 0.0)


class Deviations(NamedTuple):
    """By how much some completions of incomplete rows differ from their mean."""

    rows: Array
    columns: Array
    values: Array  # completions by rows by columns


@dataclass
class NewRows(Upgraded):
    """Design rows. A code of -1 is a group that the fit has not seen."""

    index: pd.Index
    exog: Any
    offset: Array
    exog_re: list[Array]
    codes: list[Array]
    missing: Array
    # As much of the response's record as is known beforehand, such as trials or limits.
    fields: dict[str, Array] = field(default_factory=dict)
    times: Array | None = None  # as in `Series`, if the fit has one and the rows have its column
    borrowed: Any = None  # further weights on all fitted effects, as a sparse matrix
    part_offsets: Array | None = None  # as in `Design`
    deviations: Deviations | None = None

    @classmethod
    def from_design(cls, design: Design, index: pd.Index) -> "NewRows":
        """Return the training rows."""
        exog_re = [g.exog for g in design.groupings]
        codes = [g.codes for g in design.groupings]
        missing = np.zeros(len(index), dtype=bool)
        return cls(
            index,
            design.exog,
            design.offset,
            exog_re,
            codes,
            missing,
            known_fields(design.response),
            part_offsets=design.part_offsets,
        )


def known_fields(response: dict[str, Array]) -> dict[str, Array]:
    """Return `NewRows.fields` for the training rows."""
    left_out = ["y", "strata", ROW, *OF_THE_OUTCOME]
    if response["trials"].max() == 1:
        left_out.append("trials")
    return {name: values for name, values in response.items() if name not in left_out}


def given_vector(values: Any, index: pd.Index, name: str) -> Values:
    """Read an offset, an exposure or weights that were passed as values."""
    if np.ndim(values) == 0:
        values = np.full(len(index), values)
    return as_numbers(classify(name, align(values, index, name), labels=False))


def given_groups(groups: Any, index: pd.Index) -> list[Values]:
    """Read group labels that were passed as values, with a column for each factor."""
    table = align(groups, index, "groups")
    if table.ndim == 1:
        return [classify("Group" if table.name is None else str(table.name), table, labels=True)]
    names = [n if isinstance(n, str) else f"Group {j + 1}" for j, n in enumerate(table.columns)]
    return [classify(name, table.iloc[:, j], labels=True) for j, name in enumerate(names)]


def total_offset(
    index: pd.Index, needs: tuple[str, ...], given: dict[str, Values | None], parts: list[Values]
) -> Array:
    """Add up the offsets of new rows; one that the fit had must not silently become zero."""
    total = sum((part.data[:, 0] for part in parts), np.zeros(len(index)))
    for role, values in given.items():
        if values is None and role in needs:
            raise ValueError(f"The model was fitted with an {role}: pass {role}= for the new rows.")
        if values is not None:
            if role == "exposure" and (values.data <= 0).any():
                raise ValueError(
                    f"exposure must be positive, but holds {np.nanmin(values.data):g}."
                )
            total = total + (np.log(values.data[:, 0]) if role == "exposure" else values.data[:, 0])
    return total


def group_codes(
    labels: Labels, factor: int, values: list[Values] | None, n: int
) -> tuple[Array, Array]:
    """Return each row's level, and whether its label is missing."""
    levels = labels.levels[factor]
    if values is None or not len(levels.codes):  # remove_data may have left no level
        return np.full(n, -1), np.zeros(n, dtype=bool)
    for known, part in zip(levels.parts, values):
        assert part.levels is not None
        present = part.levels[np.unique(part.data[~part.missing])]
        warn_of_near_misses(part.name, known, present[match(known, present) < 0])
    return levels.find(values), np.any([part.missing for part in values], axis=0)


# --------------------------------------------------------------------------------------------------
# What the readers of new rows that work through another reader have in common.


class WrappingReader:
    """Passes on to its `reader` what it does not change."""

    reader: Any

    @property
    def formula(self) -> str | None:
        return self.reader.formula

    def factor(self, name: str) -> tuple[list[str], Array] | None:
        return self.reader.factor(name)

    def origins(self) -> Origins:
        return self.reader.origins()

    def reduced(self: Any, remaining: Remaining) -> Any:
        return replace(self, reader=self.reader.reduced(remaining))

    def groups_of(self, *arguments: Any) -> Any:
        return self.reader.groups_of(*arguments)
