"""Evaluate the variables of a formula, on the training rows and on new ones."""

import ast
import hashlib
import importlib
import pickle
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import EXACT, must_be_numbers, spelled, tidy
from .._data.frame import Source
from .._data.values import Values, as_floats, classify, recode
from .._io.old_releases import Upgraded
from .._util import Array
from .functions import HANDLE_MISSING, PROVIDED, Operators
from .transforms import Learnt, apply, learn, unboxed, with_rough_range

MAX_TERM_COLUMNS = 2_000
# An object of the caller's with more entries, or bytes, may be a table of the training rows.
_FEW_ENTRIES, _FEW_BYTES = 100, 4096


@dataclass(eq=False)
class Recipe(Upgraded):
    """How to compute one variable from a table."""

    name: str
    column: str | None = None
    # For an expression: code in which the names below stand for what it uses.
    code: str | None = None
    # Each column with what it was in the fit: "numbers", "text", "ordered" or "other". Up to format
    # 4 that was only whether text is read as numbers.
    columns: dict[str, tuple[str, str | bool]] = field(default_factory=dict)
    modules: dict[str, str] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    # center(), bs() and their kin, with what they have learnt from the training rows.
    transforms: dict[str, Learnt] = field(default_factory=dict)
    # If a row's value depends on other rows: the `digest` of the only table that it holds for.
    # It is empty if there is none.
    only_for: str | None = None

    @property
    def written(self) -> str:
        """The variable as a formula writes it."""
        is_plain = self.column is None or self.column.isidentifier()
        return self.name if is_plain else f"Q({self.column!r})"

    def evaluate(
        self,
        source: Source,
        labels: bool | None = None,
        learn_from: Array | None = None,
        durations: bool = False,
    ) -> Values:
        """Compute the variable, and read it as `classify` does."""
        if self.column is not None:
            return classify(self.name, source[self.column], labels, durations=durations)
        is_new = learn_from is None and self.only_for is not None
        if is_new and not (self.only_for and self.only_for == self.digest(source)):
            raise ValueError(
                f"{self.name} cannot be computed for new rows, since it depends on other rows or "
                "on a table that is not saved. Compute it as a column of the data, and fit again."
            )
        scope = self.scope(source)
        n = len(source.frame)
        missing, filled = self._missing_inputs(scope, n)
        scope |= {key: self._transform(key, missing, learn_from) for key in self.transforms}
        try:
            with np.errstate(all="ignore"):
                result = eval(str(self.code), scope)
        except Warning:  # which the user has made an error
            raise
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.name}: {self._reworded(error)}") from error
        contrast = levels = None
        box = unboxed(result)
        if box is not None:
            (result, contrast, levels) = box
            labels = True
        if np.ndim(result) not in (1, 2) or len(result) != n:
            raise ValueError(f"{self.name} does not give one value for each row.")
        result = pd.Series(result) if np.ndim(result) == 1 else pd.DataFrame(np.asarray(result))
        if labels and result.ndim == 1 and result.dtype == float and self._had_integers(source):
            # They became floats only to make room for missing values.
            result = result.convert_dtypes()
        unknown = missing | (scope["_operators"].unknown & ~filled)
        values = classify(self.name, result, labels, unknown, durations)
        values.contrast = contrast
        values.undefined = values.missing & ~missing & ~filled
        return values if levels is None else replace(recode(values, pd.Index(levels)), ordered=True)

    def _reworded(self, error: Exception) -> str:
        """Return Python's message without the names that the user has not written."""
        text = re.sub(r"^[\w.<>]+\(\) (?=got|takes|missing)", "the function ", str(error))
        return re.sub(r"_column\d+", lambda key: self.columns[key[0]][0], text)

    def scope(self, source: Source) -> dict[str, Any]:
        """Return what the code's names stand for, but for the transforms."""
        scope = PROVIDED | self.constants | {"_operators": Operators(len(source.frame))}
        scope |= {key: importlib.import_module(module) for key, module in self.modules.items()}
        return scope | {
            key: _operand(source[n], n, kind) for key, (n, kind) in self.columns.items()
        }

    def digest(self, source: Source) -> str:
        """Return a fingerprint of the columns that the code reads."""
        scope = self.scope(source)
        tables = (pd.DataFrame(scope[key]).to_numpy(object, na_value=None) for key in self.columns)
        text = repr([list(map(spelled, table.ravel())) for table in tables])
        return hashlib.sha256(text.encode()).hexdigest()

    def without_tables(self, rows: int) -> "Recipe":
        """Return a recipe without a smooth's range, or objects that may hold training rows."""
        transforms = {
            key: (name, with_rough_range(record) if name == "s" else record)
            for key, (name, record) in self.transforms.items()
        }
        if all(_is_small(value, rows) for value in self.constants.values()):
            return replace(self, transforms=transforms)
        return replace(self, transforms=transforms, constants={}, only_for="")

    def _had_integers(self, source: Source) -> bool:
        columns = ((source[name], name) for name, _ in self.columns.values())
        return any(c.ndim == 1 and tidy(c, n, False).dtype.kind in "iu" for c, n in columns)

    def _missing_inputs(self, scope: dict[str, Any], n: int) -> tuple[Array, Array]:
        """Return the rows that miss a value, and those whose gaps the code sees to itself."""
        handled = set()
        for node in ast.walk(ast.parse(str(self.code))):
            function = getattr(node, "func", None)
            if getattr(function, "attr", getattr(function, "id", None)) in HANDLE_MISSING:
                keys = {getattr(inner, "id", "") for inner in ast.walk(node)} & self.columns.keys()
                handled |= {self.columns[key][0] for key in keys}
        missing, filled = np.zeros((2, n), dtype=bool)
        for key, (name, _) in self.columns.items():
            if scope[key].ndim == 1:
                (filled if name in handled else missing)[scope[key].isna().to_numpy()] = True
        return missing, filled

    def _transform(self, key: str, missing: Array, learn_from: Array | None) -> Any:
        """Wrap a stateful transform so that it sees no missing value."""

        def call(*args: Any, **kwargs: Any) -> Array:
            arrays = [as_floats(a) if _spans(a, missing) else None for a in args]
            usable = ~missing if learn_from is None else ~missing & learn_from
            for array in (array for array in arrays if array is not None):
                usable = usable & np.isfinite(array).all(axis=tuple(range(1, array.ndim)))
            if not usable.any():
                return np.full(len(usable), np.nan)
            sizes = [*args[1:2], kwargs.get("df"), kwargs.get("degree")]
            if any(isinstance(size, int) and size > MAX_TERM_COLUMNS for size in sizes):
                raise ValueError(f"the limit for one term is {MAX_TERM_COLUMNS:,} columns")
            given = [a if array is None else array[usable] for a, array in zip(args, arrays)]
            if learn_from is not None:
                self.transforms[key] = learn(self.transforms[key][0], given, kwargs)
            term = self.name if learn_from is None else None
            part = apply(self.transforms[key], given, kwargs, term)
            out = np.full((len(usable), *part.shape[1:]), np.nan)
            out[usable] = part
            for array in (array for array in arrays if array is not None and array.ndim == 1):
                out[np.isinf(array)] = np.inf
            return out

        return call


def _spans(value: Any, rows: Array) -> bool:
    return np.ndim(value) > 0 and len(value) == len(rows) and not isinstance(value, list)


def _operand(column: Any, name: str, kind: str | bool) -> Any:
    """Return a copy of a column, of the kind that it had in the fit."""
    column = column.reset_index(drop=True)
    if column.ndim > 1:
        return column
    column = (
        must_be_numbers(column, name) if kind == "numbers" else tidy(column, name, kind is True)
    )
    if kind == "ordered" and not getattr(column.dtype, "ordered", False):
        raise ValueError(f"The column {name!r} was an ordered categorical in the fit, and must be.")
    if kind == "text" and column.dtype != object:
        return column.astype(object).map(spelled, na_action="ignore").astype(object)
    if column.dtype.kind in "iu" and column.hasnans and not (column.abs() > EXACT).any():
        return column.astype(float)
    return column.copy()


def _is_small(value: Any, rows: int) -> bool:
    if isinstance(value, pd.DataFrame):
        return False
    try:
        size = len(pickle.dumps(value))
    except Exception:  # saving will say why it cannot be saved
        return True
    entries = len(value) if pd.api.types.is_list_like(value) and hasattr(value, "__len__") else 0
    return size <= _FEW_BYTES and entries <= min(_FEW_ENTRIES, rows / 2)
