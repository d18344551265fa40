"""The format of all that glmmvb pickles: models, results, `Priors`, families and updaters.

Each is a pickle of ``restore(version, payload)``. The version is read before the payload is opened.
The payload is a SHA-256 and a second pickle, in which our objects are records: a tag and a dict of
fields. So a file does not depend on a class's name or module.

The paths of `restore` and `rebuild` are in every file, so those two must stay here. To move or
rename a class, change its line in `tags`. To change a record's fields, raise `FORMAT` and add a
step to `migrations`.
"""

import contextvars
import dataclasses
import datetime
import hashlib
import io
import pickle
import zoneinfo
from collections.abc import Callable
from typing import Any

from scipy import sparse

from .migrations import MIGRATIONS, Record
from .tags import maker_of, tag_of

FORMAT = 10
_FIRST_WITH_CHECKSUM, _CHECKSUM = 5, 32  # the version, and the bytes
_TIME_ZONES: dict[str, Callable[..., datetime.tzinfo]] = {
    "_p": lambda zone, *offsets: zoneinfo.ZoneInfo(zone),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


_reading = contextvars.ContextVar("format", default=FORMAT)


def as_record(value: Any) -> Record | None:
    """Return the record of one of our objects or of a sparse matrix, and None for any other."""
    if sparse.issparse(value):
        matrix = value.tocsc()
        parts = matrix.data, matrix.indices, matrix.indptr
        return "sparse", {"parts": parts, "shape": matrix.shape}
    kind = type(value)
    tag = tag_of(kind.__name__)
    if not str(kind.__module__).startswith("glmmvb.") or maker_of(tag) is not kind:
        return None
    if dataclasses.is_dataclass(value):  # without what it has cached
        return tag, {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return tag, value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]


class Recorded:
    """Pickles as a record. A user's subclass is pickled as usual, under its own name."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        record = as_record(self)
        return super().__reduce_ex__(protocol) if record is None else self._pack(record)

    def _pack(self, record: Record) -> tuple[Any, ...]:
        return pack(record)


def pack(record: Record, convert: Callable[[Any], Record | None] = as_record) -> tuple[Any, ...]:
    """Return what ``__reduce__`` returns for a record; `convert` finds the records within it."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            inner = convert(value)
            return NotImplemented if inner is None else (rebuild, inner)

    stream = io.BytesIO()
    (tag, fields) = record
    try:
        Pickler(stream, protocol=4).dump((tag, fields))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"The {tag} cannot be saved: {error}. A function in the formula, and a family or an "
            "updater of your own, must be defined at the top level of a module."
        ) from error
    payload = stream.getvalue()
    return restore, (FORMAT, hashlib.sha256(payload).digest() + payload)


class _Unpickler(pickle.Unpickler):
    """Says what is missing, and reads the time zones of pandas 2 without their package."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _TIME_ZONES:
            return _TIME_ZONES[name]
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"The saved object needs {name} from the module {module}, which cannot be found. "
                "A function in the formula, or a family or an updater of your own, must be defined "
                "or importable before it is loaded."
            ) from error


def restore(version: int, payload: bytes) -> Any:
    """Return the object that a payload of this format version holds."""
    if version > FORMAT:
        raise ValueError(
            f"This was saved in format version {version} by a later release of glmmvb; "
            f"this release reads up to version {FORMAT}. Upgrade glmmvb to open it."
        )
    if version >= _FIRST_WITH_CHECKSUM:
        checksum = payload[:_CHECKSUM]
        payload = payload[_CHECKSUM:]
        if hashlib.sha256(payload).digest() != checksum:
            raise ValueError("The saved object is damaged: its checksum does not match.")
    token = _reading.set(version)
    try:
        contents = _Unpickler(io.BytesIO(payload)).load()
        return rebuild("results", contents) if version == 1 else rebuild(*contents)
    finally:
        _reading.reset(token)


def rebuild(tag: str, fields: dict[str, Any]) -> Any:
    """Turn a record back into an object."""
    for version in range(_reading.get(), FORMAT):
        tag, fields = MIGRATIONS[version](tag, fields)
    make = maker_of(tag)
    if make is None:
        raise ValueError(f"This release of glmmvb has no {tag}. Upgrade glmmvb to open the file.")
    if not isinstance(make, type) or issubclass(make, tuple):
        return make(**fields)
    record: Any = object.__new__(make)
    getattr(record, "__setstate__", vars(record).update)(fields)
    return record
