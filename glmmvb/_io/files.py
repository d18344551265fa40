"""Write results to a file and read them back, with their tables and what a subclass adds."""

import copy
import os
import pickle
import pkgutil
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from .._util import Array
from .._warnings import warn
from .migrations import Record
from .records import Recorded, as_record, pack

# --------------------------------------------------------------------------------------------------
# Records for pandas objects, so that a saved file does not depend on the version of pandas.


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


# --------------------------------------------------------------------------------------------------
# Save what a user's subclass adds, so that a file still opens where that subclass is unknown.
#
# The class is saved by its name, and each of its attributes as a pickle of its own.

_Object = TypeVar("_Object")


def name_of(kind: type, base: type) -> str | None:
    """Return the name by which a subclass is found again, or None for the base class."""
    return None if kind is base else f"{kind.__module__}:{kind.__qualname__}"


def class_named(name: str | None, base: type[_Object]) -> type[_Object]:
    """Return the subclass of this name. Warn, and return the base class, if it is gone."""
    if name is None:
        return base
    with suppress(ImportError, AttributeError, ValueError):
        kind = pkgutil.resolve_name(name)
        if isinstance(kind, type) and issubclass(kind, base):
            return kind
    warn(
        f"The class {name.replace(':', '.')} cannot be found, so this is opened as a "
        f"{base.__name__}. Define it at the top level of a module, before loading."
    )
    return base


def dump_attributes(attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """Pickle each attribute, and warn of one that cannot be."""
    dumped = {}
    for name, value in attributes.items():
        try:
            dumped[name] = pickle.dumps(_Attribute(value), protocol=4)
        except pickle.PicklingError as error:
            warn(f"The model's attribute {name!r} is not saved: {error.__cause__}.")
    return dumped


def load_attributes(dumped: Mapping[str, bytes]) -> dict[str, Any]:
    """Unpickle each attribute, and warn of one whose class is gone."""
    attributes = {}
    for name, content in dumped.items():
        try:
            attributes[name] = pickle.loads(content)
        except ValueError as error:
            warn(f"The model's attribute {name!r} is left out. {error}")
    return attributes


class _Attribute(NamedTuple):
    value: Any

    def __reduce__(self) -> Any:
        return pack_with_pandas(("attribute", {"value": self.value}))


def restore_attribute(value: Any) -> Any:
    return value


class Copying:
    """Copies keep their class and all their attributes, since they bypass the saved format."""

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


# --------------------------------------------------------------------------------------------------
# Write results to a file, and read them back.

_Results = TypeVar("_Results", bound="Saving")


class Saving(Copying, ABC):
    """The files of results that can do without their training rows."""

    @abstractmethod
    def remove_data(self) -> None:
        """Forget the training rows."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results. If that fails, a file that exists is left whole.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave the training rows out of the file. These results keep theirs.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        _write(fname, pickle.dumps(saved, protocol=4))

    @classmethod
    def load(cls: type[_Results], fname: Any) -> _Results:
        """Load saved results. The file is a pickle, which can run code: it must be trusted.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        BayesAdaptiveLassoGLMMResults, or the AverageResults if those were saved.
        """
        content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
        try:
            loaded = pickle.loads(content)
        except Exception as error:  # damaged bytes can raise nearly anything
            if type(error) is ValueError and " saved " in str(error):
                raise
            raise ValueError(f"{fname} is damaged, or holds no saved results: {error}") from error
        if not isinstance(loaded, Saving):
            raise ValueError(
                f"{fname} holds a {type(loaded).__name__}, not glmmvb results, or is damaged."
            )
        return cast(_Results, loaded)


def _write(target: Any, data: bytes) -> None:
    """Write to a path or an open file; a file that exists is replaced only by a whole one."""
    if hasattr(target, "write"):
        target.write(data)
        return
    if Path(target).exists() and not Path(target).is_file():  # a pipe or a device
        Path(target).write_bytes(data)
        return
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
