"""A variable as numbers or as codes of levels, and the order of those levels."""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from .._util import Array, suggest
from .._warnings import warn
from .column_types import (
    EXACT,
    as_number,
    as_time,
    date_error,
    is_date,
    must_be_numbers,
    numeric,
    spelled,
    spells_durations,
    tidy,
)

# --------------------------------------------------------------------------------------------------
# The levels of a factor: their order, those that may be one, and how new labels are matched.

_SPACES = re.compile(r"(?<!\d)\s+|\s+(?!\d)")  # those between digits do separate something
# HTML's tags, a terminal's colors, Markdown's bold, and a full stop after a word.
_MARKUP = re.compile(r"</?[a-z]+/?>|\x1b\[[\d;]*m|^\*\*(?=\w.*\*\*$)|(?<=\w)\*\*$|(?<=[^\W\d])\.$")


def categorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return the codes (-1 if missing) and the levels of a tidy column.

    A categorical keeps its order. Text is sorted as numbers, or else as patsy sorts it, which
    fixes the names of the coefficients. But the order of two levels decides a sign, and "Yes"
    must not come before "no", so there case is ignored.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(dtype=int), column.cat.categories
    if column.dtype.kind == "b":
        return column.astype("Int64").to_numpy(dtype=int, na_value=-1), pd.Index([False, True])
    codes, levels = pd.factorize(column, sort=True)
    if levels.dtype.kind in "iu":
        return codes, levels.astype(getattr(levels.dtype, "numpy_dtype", levels.dtype))
    if levels.inferred_type != "string":
        return codes, levels
    keys: list[Any] = list(map(as_number, levels))
    if None in keys:
        keys = [level.casefold() if len(levels) == 2 else level for level in levels]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
    return np.append(np.argsort(order), -1)[codes], levels[order]


def _normalized(label: Any) -> str:
    """What is left of a label without its case, spaces, Unicode form, markup and padding."""
    text = _SPACES.sub("", unicodedata.normalize("NFKC", spelled(label))).casefold()
    text = " ".join(_MARKUP.sub("", text).split())
    text = "".join(sign for sign in text if unicodedata.category(sign) not in ("Cf", "Cc"))
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0+$", "", text)


def warn_of_similar_labels(name: str, levels: pd.Index) -> None:
    """Warn of two levels that are probably one."""
    if (
        levels.dtype.kind == "f"
        and np.abs(levels[np.isfinite(levels)]).to_numpy().max(initial=0) > EXACT
    ):
        warn(
            f"The labels of {name!r} are floats too large to hold every digit, so different ones "
            "may have merged. Read the column as text."
        )
    if levels.dtype.kind != "O":
        return
    seen: dict[str, Any] = {}
    for level in levels:
        twin = seen.setdefault(_normalized(level), level)
        if twin != level:
            warn(
                f"{name!r} has the labels {twin!r} and {level!r}, which are taken to be different. "
                "If they are one, spell them alike."
            )
            return


def warn_of_near_misses(name: str, levels: pd.Index, unknown: pd.Index) -> None:
    """Warn of a new group's label that is probably that of an old one."""
    if not len(unknown):
        return
    kinds = (_kind_of_time(levels), _kind_of_time(unknown))
    if kinds[0] != kinds[1]:
        warn(
            f"{name!r} has the label {unknown.tolist()[0]!r}, which is taken for a new group. "
            f"The fit had labels of another type, such as {levels.tolist()[0]!r}: convert to that."
        )
        return
    if "O" not in (levels.dtype.kind, unknown.dtype.kind):
        return
    known = {_normalized(level): level for level in levels}
    for label in (label for label in unknown.tolist() if _normalized(label) in known):
        warn(
            f"{name!r} has the label {label!r}, which is taken for a new group, though the fit had "
            f"{known[_normalized(label)]!r}. If they are one, spell them alike; read ids as text."
        )
        return


def _kind_of_time(labels: pd.Index) -> tuple[Any, ...]:
    """Return the type, the period and the zone of labels that are times, and else nothing."""
    first = labels[0]
    if not isinstance(first, date | time | timedelta | pd.Period):
        return ()
    return type(first), getattr(first, "freqstr", None), str(getattr(first, "tzinfo", None))


def match(levels: pd.Index, wanted: pd.Index) -> Array:
    """Return the place of each found label among the levels, or -1; 7 matches "7"."""
    places = pd.Index(levels, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
    rest = np.flatnonzero(places < 0)
    if not len(rest):
        return places
    if levels.dtype.kind == "M":
        places[rest] = levels.get_indexer(pd.to_datetime(wanted[rest], errors="coerce"))
        return places
    written = {_as_written(label): place for place, label in enumerate(levels)}
    places[rest] = [written.get(_as_written(label), -1) for label in wanted[rest]]
    return places


def _as_written(label: Any) -> str:
    """Spell a label, and a fraction that has passed through a float32 as it was before."""
    if isinstance(label, float) and not label.is_integer() and float(np.float32(label)) == label:
        return str(np.float32(label))
    return spelled(label).strip()


# --------------------------------------------------------------------------------------------------
# A variable as numbers or as codes of levels, with its missing rows.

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
    wrong = np.flatnonzero(~valid[codes] & ~values.missing)
    if len(wrong):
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
        example = f", but holds {values.levels[0]!r}" if len(values.levels) else ""
        raise ValueError(f"{values.name!r} must be numeric{example}.")
    if values.data.shape[1] != 1:
        raise ValueError(f"{values.name!r} must be a single column.")
    return values
