"""The user's table, of whatever kind, and the values that are given beside it."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._util import Array, listing, suggest
from .column_types import without_arrow

# What pandas, polars and R call a column that has no header.
_NO_HEADER = re.compile(r"Unnamed: \d+|_duplicated_\d+|X(\.\d+)?|")


def to_pandas(data: Any) -> Any:
    """Turn a polars or Arrow object, or a list with gaps, into its pandas twin."""
    if isinstance(data, list) and any(cell is None for cell in data):
        return np.array(data, dtype=object)  # as floats, long integers would lose digits
    if isinstance(data, pd.DataFrame | pd.Series) or not hasattr(data, "to_pandas"):
        return data
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    if names is None:
        return _column_to_pandas(data)
    if hasattr(data, "column_names"):  # an Arrow table, which may know of an index
        return data.to_pandas(integer_object_nulls=True)
    return pd.DataFrame({name: _column_to_pandas(data[name]) for name in names})


def _column_to_pandas(column: Any) -> pd.Series:
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    try:
        converted = column.to_pandas()
    except ImportError:  # polars needs pyarrow for this
        return pd.Series(to_pandas(column.to_list()), name=column.name)
    if kind.startswith(("int", "uint")) and converted.dtype.kind == "f":
        cells = column.to_list() if hasattr(column, "to_list") else column.to_pylist()
        return pd.Series(cells, dtype=object, name=converted.name)
    # A polars Categorical has no order of its own, so the reference level must not follow the rows.
    return converted.astype(object) if kind.startswith("categorical") else converted


class Frame:
    """The user's table, read by column name and by position. It is never written to."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Frame):
            vars(self).update(vars(data))
            return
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
        self._data = data
        self.index = data.index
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
            known = pd.Index(subset).isin(self.index)
            if not known.all():
                raise ValueError(f"subset holds {pd.Index(subset)[~known][0]!r}, not in the index.")
            self._rows = np.flatnonzero(self.index.isin(subset))
        self.index = self.index[self._rows]

    def of_rows(self, rows: Array) -> "Frame":
        """Return the table of some of the rows that are read, given by position."""
        part = copy.copy(self)
        vars(part).update(
            index=self.index[rows], _rows=rows if self._rows is None else self._rows[rows]
        )
        return part

    def with_columns(self, columns: Mapping[str, pd.Series]) -> "Frame":
        """Return the table of all rows with some columns replaced, by position."""
        parts = (columns.get(str(name), column) for name, column in self._data.items())
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        return self.with_table(table.set_axis(self._data.columns, axis=1))

    def with_table(self, table: pd.DataFrame) -> "Frame":
        """Return the frame of another table, whose rows have this one's labels."""
        other = Frame(table.set_axis(self._data.index, axis=0))
        other._labelled = self._labelled
        return other

    def as_pandas(self) -> pd.DataFrame:
        """Return the rows that are read. If those are all, it is the user's own object."""
        return self._data if self._rows is None else self._data.iloc[self._rows]

    def empty_columns(self) -> list[str]:
        """Name the columns without a header or any value, which a trailing separator leaves."""
        suspects = (name for name in self.names if _NO_HEADER.fullmatch(name.strip()))
        return [name for name in suspects if all(cell == "" for cell in self[name].dropna())]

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
        return without_arrow(column if self._rows is None else column.iloc[self._rows])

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


class Source:
    """A table, together with the caller's variables."""

    def __init__(self, frame: Frame, environment: Mapping[str, Any] | None = None) -> None:
        self.frame = frame
        self.environment = {} if environment is None else environment

    def __contains__(self, name: str) -> bool:
        return name in self.frame or self.frame.is_per_row(self.environment.get(name))

    def __getitem__(self, name: str) -> Any:
        if name not in self.frame and name in self:
            return self.frame.align(self.environment[name], name)
        return self.frame[name]

    def of_rows(self, rows: Array) -> "Source":
        """Return the source of some rows, given by position."""
        return Source(self.frame.of_rows(rows), self.environment)
