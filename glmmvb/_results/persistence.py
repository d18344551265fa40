"""The format of saved results.

A saved result is a pickle of ``restore(version, payload)``. The version is read before
the payload is opened. The payload is a second pickle in which our records are a tag and a
dict of fields, and pandas objects are plain lists, so that it depends neither on where a
class lives nor on the version of pandas.

To change a record's fields: raise `FORMAT`, and add the step from the old fields to
`_MIGRATIONS`. `restore` and `rebuild` must stay importable from here.
"""

import contextvars
import importlib
import io
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import families, updaters
from .._design import design
from .._fit import estimates, methods, uncertainty
from .._input import arrays, assemble, coding, formula, variables
from .._priors import Priors

FORMAT = 1

_RECORDS: dict[str, type] = {
    "array reader": arrays.ArrayReader,
    "coding": coding.Coding,
    "design": design.Design,
    "dispersion": updaters.Dispersion,
    "effects": updaters.Effects,
    "estimates": estimates.Estimates,
    "formula reader": formula.FormulaReader,
    "grouping": design.Grouping,
    "labels": assemble.Labels,
    "levels": assemble.Levels,
    "options": methods.Options,
    "posterior": estimates.Posterior,
    "precision": updaters.Precision,
    "priors": Priors,
    "recipe": variables.Recipe,
    "shape": updaters.Shape,
    "shrinkage": updaters.Shrinkage,
    "term": design.Term,
    "uncertainty": uncertainty.Uncertainty,
} | {name: getattr(module, name) for module in (families, updaters) for name in module.__all__}
_TAGS = {kind: tag for tag, kind in reversed(_RECORDS.items())}

# _MIGRATIONS[v](tag, fields) turns a record of format v into one of format v + 1.
_MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], tuple[str, dict[str, Any]]]] = {}
_reading = contextvars.ContextVar("format", default=FORMAT)


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in _TAGS:
            return rebuild, (
                _TAGS[type(obj)],
                obj._asdict() if hasattr(obj, "_asdict") else vars(obj),
            )
        if isinstance(obj, pd.Index):
            return rebuild, ("index", _plain_index(obj))
        if sparse.issparse(obj):
            matrix = obj.tocsc()
            parts = matrix.data, matrix.indices, matrix.indptr
            return rebuild, ("sparse", {"parts": parts, "shape": matrix.shape})
        return NotImplemented


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        values: Any = range(index.start, index.stop, index.step)
    else:
        values = index.to_numpy() if isinstance(index.dtype, np.dtype) else index.tolist()
        values = values.tolist() if getattr(values, "dtype", None) is np.dtype(object) else values
    return {"values": values, "names": list(index.names), "multi": isinstance(index, pd.MultiIndex)}


def rebuild(tag: str, fields: dict[str, Any]) -> Any:
    """Turn a saved record back into an object."""
    for version in range(_reading.get(), FORMAT):
        tag, fields = _MIGRATIONS[version](tag, fields)
    if tag == "index":
        if fields["multi"]:
            return pd.MultiIndex.from_tuples(fields["values"], names=fields["names"])
        return pd.Index(fields["values"], name=fields["names"][0], tupleize_cols=False)
    if tag == "sparse":
        return sparse.csc_array(fields["parts"], shape=fields["shape"])
    kind = _RECORDS[tag]
    if issubclass(kind, tuple):
        return kind(**fields)
    record = object.__new__(kind)
    vars(record).update(fields)
    return record


def pack(contents: dict[str, Any]) -> tuple[Callable[..., Any], tuple[int, bytes]]:
    """Return what ``__reduce__`` returns for results with these contents."""
    stream = io.BytesIO()
    try:
        _Pickler(stream, protocol=4).dump(contents)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"The results cannot be saved: {error}. A function in the formula, and a family or an "
            "updater of your own, must be defined at the top level of a module."
        ) from error
    return restore, (FORMAT, stream.getvalue())


def restore(version: int, payload: bytes) -> Any:
    """Return the results that `pack` packed."""
    if version > FORMAT:
        raise ValueError(
            f"These results were saved in format version {version} by a later release of glmmvb; "
            f"this release reads up to version {FORMAT}. Upgrade glmmvb to open them."
        )
    token = _reading.set(version)
    try:
        return importlib.import_module("glmmvb._model").restore_results(**pickle.loads(payload))
    finally:
        _reading.reset(token)
