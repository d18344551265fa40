"""Evaluate the variables of a formula, and remember how, for new data."""

import ast
import builtins
import importlib
import re
import types
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .._util import Array, suggest
from .frame import Frame, categorize, date_error, is_date, match, numeric, tidy
from .syntax import Variable, quoted_column

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_FROM_R = {"ns": "cr", "poly": "bs"}
_MATH = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")}
_HANDLES_MISSING = re.compile(r"fillna|isna|isnull|notna|notnull|nan_to_num")


@dataclass
class Values:
    """A variable's value in each row: numbers (rows by columns), or codes of levels."""

    name: str
    data: Array
    missing: Array
    levels: pd.Index | None = None
    contrast: Any = None


@dataclass(eq=False)
class Recipe:
    """How to compute one variable from a table. It holds no rows."""

    name: str
    column: str | None = None
    # For an expression: code in which the names below stand for what it uses.
    code: str | None = None
    columns: dict[str, tuple[str, bool]] = field(default_factory=dict)  # and if text is parsed
    modules: dict[str, str] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    # center(), bs() and their kin: the class, and what it learned from the training rows.
    transforms: dict[str, tuple[type, dict[str, Any]]] = field(default_factory=dict)

    def evaluate(
        self, source: "Source", labels: bool = False, learn_from: Array | None = None
    ) -> Values:
        """Compute the variable. With `labels` it is categorical whatever its type."""
        if self.column is not None:
            return classify(self.name, source[self.column], labels)
        scope = _PROVIDED | _MATH | self.constants
        scope |= {key: importlib.import_module(module) for key, module in self.modules.items()}
        missing, whole = np.zeros(len(source.frame), dtype=bool), False
        for key, (name, numbers) in self.columns.items():
            raw = source[name].reset_index(drop=True)
            scope[key] = tidy(raw, name, numbers) if raw.ndim == 1 else raw
            whole |= raw.ndim == 1 and pd.api.types.is_integer_dtype(raw.dtype)
            # A comparison would turn a missing value into False.
            if raw.ndim == 1 and not _HANDLES_MISSING.search(str(self.code)):
                missing |= scope[key].isna().to_numpy()
        scope |= {key: self._transform(key, missing, learn_from) for key in self.transforms}
        try:
            with np.errstate(all="ignore"):
                result = eval(str(self.code), scope)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.name}: {error}") from error
        contrast = levels = None
        if type(result).__name__ == "_CategoricalBox":
            result, contrast, levels, labels = result.data, result.contrast, result.levels, True
        if np.ndim(result) not in (1, 2) or len(result) != len(missing):
            raise ValueError(f"{self.name} does not give one value for each row.")
        result = pd.Series(result) if np.ndim(result) == 1 else pd.DataFrame(np.asarray(result))
        if labels and whole and result.ndim == 1 and result.dtype == float:
            # Integers became floats only to make room for missing values.
            result = result.convert_dtypes()
        values = classify(self.name, result, labels, missing)
        values.contrast = contrast
        return values if levels is None else recode(values, pd.Index(levels))

    def _transform(self, key: str, missing: Array, learn_from: Array | None) -> Any:
        """Wrap a stateful transform so that it sees no missing value."""

        def call(*args: Any, **kwargs: Any) -> Array:
            arrays = [np.asarray(a, dtype=float) if _spans(a, missing) else None for a in args]
            usable = ~missing
            for array in (array for array in arrays if array is not None):
                usable = usable & np.isfinite(array).reshape(len(array), -1).all(axis=1)

            def at(rows: Array) -> list[Any]:
                return [a if array is None else array[rows] for a, array in zip(args, arrays)]

            kind, learned = self.transforms[key]
            transform = kind()
            if learn_from is not None:
                if not (usable & learn_from).any():
                    return np.full(len(usable), np.nan)
                transform.memorize_chunk(*at(usable & learn_from), **kwargs)
                transform.memorize_finish()
                self.transforms[key] = kind, vars(transform)
                usable = usable & learn_from
            else:
                vars(transform).update(learned)
            if not usable.any():
                return np.full(len(usable), np.nan)
            part = np.asarray(transform.transform(*at(usable), **kwargs))
            out = np.full((len(usable), *part.shape[1:]), np.nan)
            out[usable] = part
            for array in (array for array in arrays if array is not None and array.ndim == 1):
                out[np.isinf(array)] = np.inf
            return out

        return call


def _spans(value: Any, rows: Array) -> bool:
    return np.ndim(value) > 0 and len(value) == len(rows)


def classify(name: str, raw: Any, labels: bool = False, missing: Array | bool = False) -> Values:
    """Read a Series or a DataFrame as numbers or as categories."""
    if raw.ndim == 2:
        data = np.column_stack([numeric(raw.iloc[:, j], name) for j in range(raw.shape[1])])
        return Values(name, data, missing | np.isnan(data).any(axis=1))
    if labels and raw.dtype.kind in "iu":
        codes, levels = pd.factorize(raw, sort=True)
        plain = levels if isinstance(raw.dtype, np.dtype) else levels.astype(np.int64)
        return Values(name, codes, missing | (codes < 0), plain)
    column = tidy(raw, name, numbers=not labels)
    if not labels and column.dtype.kind in "fiu":
        data = column.to_numpy(dtype=float)
        return Values(name, data[:, None], missing | np.isnan(data))
    if not labels and is_date(column) and column.notna().any():
        raise date_error(name, column.dropna().iloc[0])
    codes, levels = categorize(column)
    return Values(name, codes, missing | (codes < 0), levels)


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
    return Values(values.name, codes, values.missing, levels, values.contrast)


class Source:
    """A table, together with the caller's variables."""

    def __init__(self, frame: Frame, environment: Mapping[str, Any] | None = None) -> None:
        self.frame, self.environment = frame, {} if environment is None else environment

    def __contains__(self, name: str) -> bool:
        return name in self.frame or self.frame.is_per_row(self.environment.get(name))

    def __getitem__(self, name: str) -> Any:
        if name not in self.frame and name in self:
            return self.frame.align(self.environment[name], name)
        return self.frame[name]

    def recipe(self, variable: Variable) -> Recipe:
        """Work out what each name in a variable refers to."""
        recipe = Recipe(variable.name, variable.column)
        if variable.code is not None:
            tree = ast.parse(variable.code, mode="eval")
            recipe.code = ast.unparse(_Resolver(self, recipe, tree).visit(tree))
        return recipe


class _Resolver(ast.NodeTransformer):
    """Replace columns by plain names, so that a column's name is never run as code."""

    def __init__(self, source: Source, recipe: Recipe, tree: ast.AST) -> None:
        self.source, self.recipe = source, recipe
        nodes = list(ast.walk(tree))
        quoted = {id(node.args[0]) for node in nodes if quoted_column(node)}  # type: ignore[attr-defined]
        # An expression that compares with text, or makes categories, wants its text as text.
        self.numbers = not any(
            (
                isinstance(node, ast.Constant)
                and isinstance(node.value, str)
                and id(node) not in quoted
            )
            or (isinstance(node, ast.Attribute) and node.attr == "str")
            for node in nodes
        )
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def column(self, name: str, numbers: bool) -> ast.Name:
        self.source[name]  # raises with the nearest spelling
        key = f"_column{len(self.recipe.columns)}"
        self.recipe.columns[key] = name, numbers
        return ast.Name(key)

    def capture(self, name: str) -> None:
        value = self.source.environment[name]
        if isinstance(value, types.ModuleType):
            self.recipe.modules[name] = value.__name__
        elif value is not _PROVIDED.get(name):
            self.recipe.constants[name] = value

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.bound:
            return node
        if name in self.source:
            return self.column(name, self.numbers)
        if name in self.source.environment:
            self.capture(name)
        elif name not in _PROVIDED | _MATH and not isinstance(getattr(builtins, name, None), type):
            self.column(name, False)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := quoted_column(node)) is not None:
            return self.column(name, self.numbers)
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name, environment = node.func.id, self.source.environment
        function = (_PROVIDED | _MATH).get(name, getattr(builtins, name, None))
        if callable(environment.get(name)) and name not in ("C", "I"):
            function = environment[name]
            if not hasattr(function, "__patsy_stateful_transform__"):
                self.capture(name)
        if function is None:
            hint = suggest(_FROM_R.get(name, name), _PROVIDED | _MATH).replace("'?", "(...)'?")
            if name == "factor":
                hint = f" Did you mean C({', '.join(map(ast.unparse, node.args))})?"
            raise ValueError(f"Unknown function {name!r} in {self.recipe.name}.{hint}")
        if hasattr(function, "__patsy_stateful_transform__"):
            node.func = ast.Name(f"_transform{len(self.recipe.transforms)}")
            self.recipe.transforms[node.func.id] = function.__patsy_stateful_transform__, {}
        for place, argument in enumerate(node.args):
            label = argument.id if isinstance(argument, ast.Name) else quoted_column(argument)
            as_labels = name == "C" and place == 0 and label is not None
            node.args[place] = self.column(str(label), False) if as_labels else self.visit(argument)
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node
