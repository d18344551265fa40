"""Read columns as users bring them. Every dtype and every spelling of a number ends here."""

import datetime
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._util import Array, listing, suggest

_NUMBER_LIKE = re.compile(r"[-+−<>]?\s?[$€£]?\s?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s?[%$€£]?")
_DATE_LIKE = re.compile(
    r"(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))(?:[ T].*)?"
)


def to_pandas(data: Any) -> Any:
    """Turn a polars or Arrow object into its pandas twin, and leave anything else."""
    if isinstance(data, pd.DataFrame | pd.Series) or not hasattr(data, "to_pandas"):
        return data
    try:
        table = data.to_pandas()
    except ImportError:  # polars needs pyarrow for this
        if hasattr(data, "columns"):
            return pd.DataFrame(data.to_dict(as_series=False))
        return pd.Series(data.to_list(), name=data.name)
    # A polars Categorical has no order of its own, so the reference level must not follow the rows.
    for name, dtype in zip(getattr(data, "columns", ()), getattr(data, "dtypes", ())):
        if str(dtype).startswith("Categorical"):
            table[name] = table[name].astype(object)
    return table


class Frame:
    """The user's table, read by column name and by position. It is never written to."""

    def __init__(self, data: Any) -> None:
        # Without an index of the user's, there is nothing to pair a Series with but position.
        members = data.values() if isinstance(data, Mapping) else [data]
        self._labelled = any(isinstance(member, pd.Series | pd.DataFrame) for member in members)
        data = to_pandas(data)
        if isinstance(data, pd.Series):
            data = data.to_frame().T
        elif isinstance(data, Mapping):
            columns = {name: to_pandas(values) for name, values in data.items()}
            single = all(np.ndim(values) == 0 for values in columns.values())
            lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
            if len(set(lengths.values())) > 1:
                short, long = (pick(lengths, key=lambda name: lengths[name]) for pick in (min, max))
                raise ValueError(f"The columns {short!r} and {long!r} differ in length.")
            data = pd.DataFrame(columns, index=[0] if single else None)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(
                f"The data must be a data frame or a dict of columns, not {type(data).__name__}."
            )
        self._data, self.index = data, data.index
        self.names = [str(name) for name in data.columns]
        self._labels = dict(zip(self.names, data.columns))
        # Which of the user's rows are read.
        self._rows: Array | None = None

    def restrict(self, subset: Any) -> None:
        """Read only these rows: a boolean mask, or labels of the index."""
        if np.ndim(subset) != 1:
            raise ValueError("subset must be a boolean mask or a list of index labels.")
        if types.infer_dtype(subset, skipna=True) == "boolean":
            mask = self.align(subset, "subset")
            self._rows = np.flatnonzero(mask.astype("boolean").fillna(False).to_numpy(dtype=bool))
        else:
            if not (known := pd.Index(subset).isin(self.index)).all():
                raise ValueError(f"subset holds {pd.Index(subset)[~known][0]!r}, not in the index.")
            self._rows = np.flatnonzero(self.index.isin(subset))
        self.index = self.index[self._rows]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._labels

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._labels:
            hint = suggest(name, self.names) or f" Its columns are {listing(self.names)}."
            if any(name in re.split(r"[;\t|]", other) for other in self.names):
                hint = " The header was not split: read the file with the right sep=."
            elif any(other.strip() == name for other in self.names):
                hint += " Strip the names with data.rename(columns=str.strip)."
            raise ValueError(f"The data has no column {name!r}.{hint}")
        column = self._data[self._labels[name]]
        if column.ndim > 1:
            raise ValueError(f"The data has more than one column named {name!r}.")
        return column if self._rows is None else column.iloc[self._rows]

    def is_per_row(self, values: Any) -> bool:
        """Say whether `values` has one entry for each of the user's rows."""
        arrays = np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list
        return isinstance(values, arrays) and np.ndim(values) > 0 and len(values) == len(self._data)

    def align(self, values: Any, what: str) -> Any:
        """Return a Series or a DataFrame of values that were given beside the table."""
        if not self._labelled and isinstance(values, pd.Series | pd.DataFrame):
            values = values.reset_index(drop=True)
        values = align(values, self._data.index, what)
        return values if self._rows is None else values.iloc[self._rows]

    def column_of(self, values: Any, role: str) -> str | None:
        """Return the column that `values` names, or that it is."""
        if isinstance(values, str):
            return values
        if isinstance(values, pd.Series) and (name := str(values.name)) in self:
            return name if self.align(values, role).equals(self[name]) else None
        return None


def align(values: Any, index: pd.Index, what: str) -> Any:
    """Put `values` in the order of `index`: by label if they have labels, else by position."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = to_pandas(values)
        if np.ndim(values) not in (1, 2) or len(values) != len(index):
            raise ValueError(
                f"{what} has shape {np.shape(values)}, but there are {len(index)} rows."
            )
        kind = pd.Series if np.ndim(values) == 1 else pd.DataFrame
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        return values.set_axis(index) if labelled else kind(values, index, copy=False)
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise ValueError(
        f"The index of {what} does not match that of the other data, so its rows cannot be "
        "paired. Give them the same index, or pass an array to pair them by position."
    )


def tidy(column: pd.Series, name: str, numbers: bool = True) -> pd.Series:
    """Return floats, integers, a categorical, dates or stripped text, with blanks as missing.

    With `numbers`, text that spells numbers becomes numbers, and text that nearly does
    is an error.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        narrow = dtype.itemsize < 8 and dtype.kind != "b"
        return column.astype(float if dtype.kind == "f" else np.int64) if narrow else column
    if isinstance(dtype, pd.CategoricalDtype) or is_date(column):
        return column
    if types.is_complex_dtype(dtype):
        raise ValueError(f"The column {name!r} holds complex numbers.")
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        whole = types.is_integer_dtype(dtype) and not column.hasnans
        values = (
            column.to_numpy(dtype=np.int64) if whole else column.to_numpy(float, na_value=np.nan)
        )
        return pd.Series(values, column.index)

    try:
        codes, distinct = pd.factorize(column.astype(object))
    except TypeError as error:
        raise ValueError(f"The column {name!r} holds lists or other containers.") from error
    cells = pd.Series([_clean(v) if isinstance(v, str) else v for v in distinct], dtype=object)
    kind = types.infer_dtype(cells, skipna=True)
    if kind == "boolean":
        flags = pd.Categorical(cells.reindex(codes).to_numpy(), categories=[False, True])
        return pd.Series(flags if (codes < 0).any() else flags.astype(bool), column.index)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        cells = cells.astype(np.int64 if kind == "integer" else float)
    elif kind in ("string", "mixed", "mixed-integer"):
        cells = cells.map(lambda v: v if v is None else str(v)).astype(object)
        if numbers:
            cells = _parse_numbers(cells, np.bincount(codes + 1)[1:], name)
    return cells.reindex(codes).set_axis(column.index)


def _clean(text: str) -> str | None:
    """Strip a cell, and spell its accents one way, so that equal labels compare equal."""
    return unicodedata.normalize("NFC", text).strip() or None


def _parse_numbers(cells: pd.Series, counts: Array, name: str) -> pd.Series:
    present = cells.notna().to_numpy()
    parsed = pd.to_numeric(cells, errors="coerce").astype(float)
    unread = present & parsed.isna().to_numpy()
    if not unread.any():
        return cells.astype(float)

    def mostly(pattern: re.Pattern[str], also: Array) -> bool:
        like = also | [bool(ok and pattern.fullmatch(v)) for v, ok in zip(cells, present)]
        return 2 * counts[like].sum() >= counts[present].sum() or 2 * like.sum() > present.sum()

    if mostly(_DATE_LIKE, np.zeros_like(present)):
        raise date_error(name, cells[present].iloc[0])
    if mostly(_NUMBER_LIKE, present & ~unread):
        value = cells[unread].iloc[0]
        fix = (
            "For decimal commas, read the file with decimal=','; for thousands, with thousands=','."
            if re.search(r"\d,\d", value)
            else "Write it as a plain number."
            if re.search(r"\d", value)
            else f"If it marks a missing value, read the file with na_values=[{value!r}]."
        )
        raise ValueError(
            f"The column {name!r} looks numeric but holds the text {value!r}. {fix} "
            "If the values are categories, wrap the column in C()."
        )
    return cells


def is_date(column: pd.Series) -> bool:
    """Say whether a column holds dates, times or durations."""
    if column.dtype == object:
        first = next((value for value in column if pd.isna(value) is not True), None)
        return isinstance(first, datetime.date | datetime.time | datetime.timedelta)
    return column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)


def date_error(name: str, value: object) -> ValueError:
    return ValueError(
        f"The column {name!r} holds dates or times, such as {str(value)!r}. Convert it to a "
        "number, such as days since the start, or wrap it in C() to make it a factor."
    )


def numeric(column: pd.Series, name: str) -> Array:
    """Return a column that must be numbers as floats, with NaN for missing values."""
    column = tidy(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(column.astype(object), name)
        if isinstance(column.dtype, pd.CategoricalDtype):  # True and False, with gaps
            return np.where(column.isna(), np.nan, column.cat.codes)
    if column.dtype.kind not in "fiub":
        if not len(present := column.dropna()):
            return np.full(len(column), np.nan)
        if is_date(column):
            raise date_error(name, present.iloc[0])
        raise ValueError(f"The column {name!r} must be numeric, but holds {present.iloc[0]!r}.")
    return column.to_numpy(dtype=float)


def categorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return the codes (-1 if missing) and the levels, in the column's own order or sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(dtype=int), column.cat.categories
    if column.dtype == bool:
        return column.to_numpy(dtype=int), pd.Index([False, True])
    return pd.factorize(column, sort=True)


def match(levels: pd.Index, found: pd.Index) -> Array:
    """Return the place of each found label among the levels, or -1; 7 matches "7"."""
    places = pd.Index(levels, dtype=object).get_indexer(pd.Index(found, dtype=object))
    if (places >= 0).any() or not len(found):
        return places
    if levels.dtype.kind == "M":
        return levels.get_indexer(pd.to_datetime(found, errors="coerce"))

    def spell(label: object) -> str:
        return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)

    spelled = {spell(label): place for place, label in enumerate(levels)}
    return np.array([spelled.get(spell(label), -1) for label in found])
