"""A variable as numbers or as codes of levels, with its missing rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._util import Array, suggest
from .column_types import (
    as_time,
    date_error,
    is_date,
    must_be_numbers,
    numeric,
    spells_durations,
    tidy,
)
from .levels import categorize, match

_SAME = 1e-10  # of a column's size; a function may round differently on fewer rows


@dataclass
class Values:
    """A variable's value in each row: numbers (rows by columns), or codes of levels."""

    name: str
    data: Array
    missing: Array
    levels: pd.Index | None = None
    contrast: Any = None
    declared: bool = False  # the user has asked for labels
    undefined: Array | None = None  # the rows that are missing though all their inputs are there
    ordered: bool = False  # the levels came as an ordered categorical
    unit: str = ""  # of durations

    def agrees_with(self, whole: "Values", rows: Array) -> bool:
        """Say whether these are the values of some rows of `whole`."""
        if self.missing.any() or self.data.shape != whole.data[rows].shape:
            return False
        if self.levels is None or whole.levels is None:
            size = np.abs(np.nan_to_num(whole.data[rows], posinf=0, neginf=0)).max()
            return np.allclose(self.data, whole.data[rows], 0, _SAME * size)
        return np.array_equal(match(whole.levels, self.levels)[self.data], whole.data[rows])


def as_floats(values: Any) -> Array:
    if isinstance(values, pd.Series):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(values, dtype=float)


def classify(
    name: str,
    raw: Any,
    labels: bool | None = None,
    missing: Array | bool = False,
    durations: bool = False,
) -> Values:
    """Read a Series or a DataFrame: as labels, as numbers, or by default as what it seems to be.

    With `durations`, those are read as numbers of days.
    """
    if durations and raw.ndim == 1 and (is_date(raw) or spells_durations(raw)):
        days, kind = as_time(raw, name)
        if kind != "duration":
            raise ValueError(
                f"{name!r} holds dates, and a survival time is a duration. Subtract the date at "
                "which each row's follow-up began."
            )
        return Values(name, days[:, None], missing | np.isnan(days), unit="days")
    if raw.ndim == 2:
        data = np.column_stack([numeric(raw.iloc[:, j], name) for j in range(raw.shape[1])])
        return Values(name, data, missing | np.isnan(data).any(axis=1))
    column = must_be_numbers(raw, name) if labels is False else tidy(raw, name, not labels)
    if labels is False or (labels is None and column.dtype.kind in "fiu"):
        data = as_floats(column)
        return Values(name, data[:, None], missing | np.isnan(data))
    if not labels and is_date(column) and column.notna().any():
        raise date_error(name, column.dropna().iloc[0])
    codes, levels = categorize(column)
    ordered = bool(getattr(column.dtype, "ordered", False))
    return Values(
        name, codes, missing | (codes < 0), levels, declared=bool(labels), ordered=ordered
    )


def recode(values: Values, levels: pd.Index, known: Array | None = None) -> Values:
    """Express categorical values in other levels, of which only the `known` ones may occur."""
    assert values.levels is not None
    places = np.append(match(levels, values.levels), -1)
    codes = places[values.data]
    valid = np.append(np.ones(len(levels), dtype=bool) if known is None else known, False)
    if len(wrong := np.flatnonzero(~valid[codes] & ~values.missing)):
        label = values.levels.tolist()[values.data[wrong[0]]]
        raise ValueError(
            f"{values.name} has the level {label!r}, which the model has not seen."
            + suggest(label, levels[valid[:-1]])
        )
    return replace(values, data=codes, levels=levels)


def as_numbers(values: Values) -> Values:
    """Insist that a variable is one numeric column; True and False count as 1 and 0."""
    if values.levels is not None and values.levels.inferred_type == "boolean":
        flags = np.append(values.levels.to_numpy(dtype=float), np.nan)
        return Values(values.name, flags[values.data, None], values.missing)
    if values.levels is not None:
        found = f", but holds {values.levels[0]!r}" if len(values.levels) else ""
        raise ValueError(f"{values.name!r} must be numeric{found}.")
    if values.data.shape[1] != 1:
        raise ValueError(f"{values.name!r} must be a single column.")
    return values
