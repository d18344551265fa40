"""The format of all that glmmvb pickles: results, `Priors`, and built-in families and updaters.

Each is a pickle of ``restore(version, payload)``. The version is read before the payload is
opened. The payload is a second pickle in which our objects are records, a tag and a dict of
fields, so that it does not depend on where a class lives.

To change a record's fields: raise `FORMAT`, and add the step from the old fields to
`_MIGRATIONS`. To move a class, change its line in `_MAKERS`.

Format 1 held results alone. Format 2 adds the other kinds, and the parameters of families.
Format 3 keeps the posterior of several factors as a `Root`. Format 4 adds the evidence, degrees
of freedom, group means, and the options that go with them. Format 5 puts a SHA-256 before the
payload, and adds what a formula needs to read new rows safely. Format 6 adds candidate slopes, and
the average over models. Format 7 adds ordinal levels, precision weights and relatedness.
Format 8 adds the table's columns that a formula transforms, for marginal means and effects.
Format 9 adds the false discovery rate, and the p-values of the evidence.
"""

import contextvars
import datetime
import hashlib
import importlib
import io
import pickle
import zoneinfo
from collections.abc import Callable
from typing import Any

from scipy import sparse

FORMAT = 9
_FIRST_WITH_CHECKSUM, _CHECKSUM = 5, 32  # the version, and the bytes
_TIME_ZONES: dict[str, Callable[..., datetime.tzinfo]] = {
    "_p": lambda zone, *offsets: zoneinfo.ZoneInfo(zone),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}

Record = tuple[str, dict[str, Any]]

# For each tag, the class whose fields the record holds, or the function that takes them. They
# are named and not imported, since most of them are in parts that depend on this module.
_MAKERS = {
    "array reader": "_input.arrays:ArrayReader",
    "average": "_results.average:AverageResults",
    "bootstrap": "_results.bootstrap:BootstrapResults",
    "coding": "_input.coding:Coding",
    "debias": "_results.debias:DebiasResults",
    "design": "_design.design:Design",
    "dispersion": "updaters:Dispersion",
    "effects": "updaters:Effects",
    "estimates": "_fit.estimates:Estimates",
    "formula reader": "_input.formula:FormulaReader",
    "frame": "_results.portable:restore_frame",
    "grouping": "_design.design:Grouping",
    "index": "_results.portable:restore_index",
    "intercept dropper": "_input.intercept:InterceptDropper",
    "labels": "_input.assemble:Labels",
    "levels": "_input.assemble:Levels",
    "means": "_input.mundlak:Means",
    "options": "_fit.methods:Options",
    "posterior": "_fit.estimates:Posterior",
    "precision": "updaters:Precision",
    "priors": "_priors:Priors",
    "recipe": "_input.variables:Recipe",
    "relatedness": "_design.design:Relatedness",
    "results": "_model:restore_results",
    "root": "_random.factorization:Root",
    "series": "_results.portable:restore_series",
    "shape": "updaters:Shape",
    "shrinkage": "updaters:Shrinkage",
    "slope": "_design.design:Slope",
    "sparse": "_records:restore_sparse",
    "term": "_design.design:Term",
    "uncertainty": "_fit.uncertainty:Uncertainty",
    "within reader": "_input.mundlak:WithinReader",
}
_TAGS = {path.partition(":")[2]: tag for tag, path in _MAKERS.items()}
# The public names in these modules are their own tags.
_PUBLIC = "glmmvb.families", "glmmvb.updaters"


def _from_format_1(tag: str, fields: dict[str, Any]) -> Record:
    if tag == "effects":
        kept = {name: fields[name] for name in fields.keys() - {"_local", "_checked"}}
        return tag, kept | {"integral": None, "grid": None}
    added = {"dispersion": {"parameters": None}, "uncertainty": {"family": None}}
    return tag, fields | added.get(tag, {})


def _from_format_2(tag: str, fields: dict[str, Any]) -> Record:
    if tag != "uncertainty" or fields["posterior"] is None:
        return tag, fields
    *parts, dense = fields["posterior"]
    thin = sparse.csr_array(tuple(parts), (len(dense), len(dense)))
    return tag, fields | {"posterior": _maker("root")(thin, dense)}


def _from_format_3(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "debias": {"_shows_df": False},
        "estimates": {"evidence": None},
        "options": {"robust": False, "reml": False, "cov_type": "model", "mundlak": False},
        "uncertainty": {"df": None, "slopes": None},
    }
    return tag, fields | added.get(tag, {})


def _from_format_4(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {"coding": {"widths": ()}, "recipe": {"only_for": None}}
    return tag, fields | added.get(tag, {})


def _from_format_5(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "design": {"slopes": ()},
        "estimates": {"slopes": None},
        "labels": {"slopes": ()},
    }
    return tag, fields | added.get(tag, {})


def _from_format_6(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "design": {"var_weights": None},
        "estimates": {"diagonals": ()},
        "grouping": {"relatedness": None},
        "labels": {"categories": None},
        "levels": {"without_rows": 0},
    }
    return tag, fields | added.get(tag, {})


def _from_format_7(tag: str, fields: dict[str, Any]) -> Record:
    return tag, fields | {"kept": None} if tag == "formula reader" else fields


def _from_format_8(tag: str, fields: dict[str, Any]) -> Record:
    return tag, fields | {"fdr": None} if tag == "options" else fields


# _MIGRATIONS[v] turns a record of format v into one of format v + 1.
_MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
    7: _from_format_7,
    8: _from_format_8,
}
_reading = contextvars.ContextVar("format", default=FORMAT)


def _maker(tag: str) -> Any:
    if tag in _MAKERS:
        module, _, name = _MAKERS[tag].partition(":")
        return getattr(importlib.import_module(f"glmmvb.{module}"), name)
    modules = map(importlib.import_module, _PUBLIC)
    return next((getattr(module, tag) for module in modules if tag in module.__all__), None)


def as_record(value: Any) -> Record | None:
    """Return the record of one of our objects or of a sparse matrix, and None for any other."""
    if sparse.issparse(value):
        matrix = value.tocsc()
        parts = matrix.data, matrix.indices, matrix.indptr
        return "sparse", {"parts": parts, "shape": matrix.shape}
    kind = type(value)
    tag = _TAGS.get(kind.__name__, kind.__name__)
    if not str(kind.__module__).startswith("glmmvb.") or _maker(tag) is not kind:
        return None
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
            found = convert(value)
            return NotImplemented if found is None else (rebuild, found)

    stream, (tag, fields) = io.BytesIO(), record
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
    """Return what `pack` packed."""
    if version > FORMAT:
        raise ValueError(
            f"This was saved in format version {version} by a later release of glmmvb; "
            f"this release reads up to version {FORMAT}. Upgrade glmmvb to open it."
        )
    if version >= _FIRST_WITH_CHECKSUM:
        checksum, payload = payload[:_CHECKSUM], payload[_CHECKSUM:]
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
        tag, fields = _MIGRATIONS[version](tag, fields)
    if (maker := _maker(tag)) is None:
        raise ValueError(f"This release of glmmvb has no {tag}. Upgrade glmmvb to open the file.")
    if not isinstance(maker, type) or issubclass(maker, tuple):
        return maker(**fields)
    record: Any = object.__new__(maker)
    record.__dict__.update(fields)
    return record


def restore_sparse(parts: tuple[Any, ...], shape: tuple[int, int]) -> Any:
    return sparse.csc_array(parts, shape=shape)


# Every release's pickles name these two by one path, which `_old_paths` keeps importable. So an
# earlier release finds them too, and can say that a file is too new for it.
restore.__module__ = rebuild.__module__ = "glmmvb._report.persistence"
