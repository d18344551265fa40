"""Records for pandas objects, so that a saved file does not depend on the version of pandas."""

from typing import Any

import numpy as np
import pandas as pd

from .._util import Array
from .migrations import Record
from .records import Recorded, as_record, pack


class RecordedWithPandas(Recorded):
    """Pickles as a record, and so do the pandas objects among its fields."""

    def _pack(self, record: Record) -> tuple[Any, ...]:
        return pack_with_pandas(record)


def pack_with_pandas(record: Record) -> tuple[Any, ...]:
    """Return what ``__reduce__`` returns for a record that may hold pandas objects."""
    return pack(record, lambda value: _as_plain(value) or as_record(value))


def _as_plain(value: Any) -> Record | None:
    if isinstance(value, pd.Index):
        return "index", _plain_index(value)
    # A table of the user's own, with pandas' special types, is left to pandas.
    if type(value) not in (pd.Series, pd.DataFrame) or value.attrs:
        return None
    if not all(isinstance(dtype, np.dtype) for dtype in pd.DataFrame(value).dtypes):
        return None
    if isinstance(value, pd.Series):
        return "series", {"values": value.to_numpy(), "index": value.index, "name": value.name}
    values = [column.to_numpy() for _, column in value.items()]
    return "frame", {"values": values, "index": value.index, "columns": value.columns}


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        values: Any = range(index.start, index.stop, index.step)
    else:
        values = index.to_numpy() if isinstance(index.dtype, np.dtype) else index.tolist()
        values = values.tolist() if getattr(values, "dtype", None) is np.dtype(object) else values
    return {"values": values, "names": list(index.names), "multi": isinstance(index, pd.MultiIndex)}


def restore_index(values: Any, names: list[Any], multi: bool) -> pd.Index:
    if multi:
        return pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(values, name=names[0], tupleize_cols=False)


def restore_series(values: Array, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name)


def restore_frame(values: list[Array], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    series = {j: pd.Series(column, dtype=column.dtype) for j, column in enumerate(values)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)))
    return frame.set_axis(index, axis=0).set_axis(columns, axis=1)
