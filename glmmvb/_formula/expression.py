"""Work out, once, what each name in an expression refers to, and freeze what must not change.

The result is a `Recipe`, whose code reads nothing but its own columns and constants.
"""

import ast
import builtins
import copy
import re
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import tidy
from .._data.frame import Source
from .._data.hints import function_hint
from .functions import ARITHMETIC, BY_ROW, COMPARISONS, CONTRASTS, MAKE_FACTORS, PROVIDED
from .parser import Variable, quoted_column
from .recipe import Recipe
from .transforms import is_stateful

_OWN_SCOPE = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_BASES = "bs", "cr", "cc", "ns", "poly"
_TRIED_ROWS = 200  # on which an expression is run again, to see whether each row stands alone


def make_recipe(variable: Variable, source: Source) -> Recipe:
    """Return the recipe of a variable, with all that it takes from the training rows as a whole."""
    recipe = Recipe(variable.name, variable.column)
    if variable.code is None:
        return recipe
    tree = ast.parse(variable.code, mode="eval")
    tree = _WithOperators().visit(_Resolver(source, recipe, tree).visit(tree))
    if _may_see_other_rows(tree, recipe):
        tree = _Freezer(source, recipe).visit(tree)
    recipe.code = ast.unparse(tree)
    used = _names(tree)
    recipe.columns = {key: column for key, column in recipe.columns.items() if key in used}
    recipe.constants = {key: _copied(v) for key, v in recipe.constants.items() if key in used}
    if _may_see_other_rows(tree, recipe) and not _stands_by_row(recipe, source):
        is_outside = any(map(source.frame.is_per_row, recipe.constants.values()))
        recipe.only_for = "" if is_outside else recipe.digest(source)
    return recipe


def _names(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _copied(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # what cannot be copied, such as a connection, is still good for this fit
        return value


class _Resolver(ast.NodeTransformer):
    """Replace columns by plain names, so that a column's name is never run as code."""

    def __init__(self, source: Source, recipe: Recipe, tree: ast.AST) -> None:
        self.source = source
        self.recipe = recipe
        nodes = list(ast.walk(tree))
        self.as_written = {id(node) for parent in nodes for node in _wanted_as_written(parent)}
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        stored = (node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store))
        self.bound |= {node.id for node in stored if isinstance(node, ast.Name)}

    def column(self, name: str, node: ast.AST) -> ast.Name:
        """Classify a column now, since a few new rows of it might look like something else."""
        column = self.source[name]  # raises with the nearest spelling
        kind = "other"
        if column.ndim == 1:
            column = tidy(column, name, numbers=id(node) not in self.as_written)
            if column.dtype.kind in "fiub":
                kind = "numbers"
            elif isinstance(column.dtype, pd.CategoricalDtype):
                kind = "ordered" if column.cat.ordered else kind
            elif pd.api.types.infer_dtype(column, skipna=True) == "string":
                kind = "text"
        key = f"_column{len(self.recipe.columns)}"
        self.recipe.columns[key] = (
            name,
            "other" if id(node) in self.as_written and kind != "text" else kind,
        )
        return ast.Name(key)

    def capture(self, name: str) -> None:
        value = self.source.environment[name]
        if isinstance(value, types.ModuleType):
            self.recipe.modules[name] = value.__name__
        elif value is not PROVIDED.get(name):
            self.recipe.constants[name] = value

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.bound:
            return node
        if name in self.source:
            return self.column(name, node)
        if name in self.source.environment:
            self.capture(name)
        elif name not in PROVIDED and not isinstance(getattr(builtins, name, None), type):
            self.column(name, node)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id not in self.bound:
            name = node.value.id
            environment = self.source.environment
            is_column = name in self.source.frame
            # What is not a method of a column, such as price.index, is a misspelt dotted name.
            if is_column and (node.attr == "index" or node.attr not in dir(pd.Series)):
                self.column(f"{name}.{node.attr}", node)
            if not is_column and name not in environment and name not in PROVIDED | vars(builtins):
                self.column(f"{name}.{node.attr}", node)
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        name = getattr(node.value, "id", None)
        if name in ("T", "F") and name not in self.source and name not in self.source.environment:
            node.value = ast.Constant(name == "T")
        return self.generic_visit(node)

    def _respell_contrast(self, call: ast.Call) -> None:
        """Read one of R's, such as contr.sum, which its C() also takes as sum."""
        written = ast.unparse(call.args[1]) if len(call.args) > 1 else ""
        has_count = any(isinstance(getattr(node, "value", None), int) for node in call.args[2:])
        if (
            has_count
            or re.match(r"contr\.\w+\(", written)
            or "base" in (k.arg for k in call.keywords)
        ):
            raise ValueError(
                f"{self.recipe.name} has arguments of R's contrasts, which it cannot take. Name "
                "the contrast alone, as in contr.sum; for another reference, use relevel()."
            )
        code = CONTRASTS.get(written.removeprefix("contr."))
        if code and written not in self.source.environment:
            call.args[1] = ast.parse(code, mode="eval").body

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = quoted_column(node)
        if name is not None:
            return self.column(name, node)
        if not isinstance(node.func, ast.Name) or node.func.id in self.bound:
            return self.generic_visit(node)
        name = node.func.id
        environment = self.source.environment
        function = PROVIDED.get(name, getattr(builtins, name, None))
        if callable(environment.get(name)) and name not in ("C", "I"):
            function = environment[name]
            if not is_stateful(function):
                self.capture(name)
        if function is None:
            hint = function_hint(name, list(PROVIDED))
            raise ValueError(f"Unknown function {name!r} in {self.recipe.name}. {hint}".rstrip())
        if function is PROVIDED["te"] and not all(map(_is_basis, node.args)):
            raise ValueError(
                f"{self.recipe.name} is no smooth here: patsy's te() would fit a plain product. "
                "For a surface of fixed df, give it bases, as in te(cr(x, df=4), cr(z, df=4))."
            )
        if name == "C":
            self._respell_contrast(node)
        kind = is_stateful(function)
        if kind is not None:
            node.func = ast.Name(f"_transform{len(self.recipe.transforms)}")
            self.recipe.transforms[node.func.id] = kind, {}
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        given = {keyword.arg for keyword in node.keywords}
        if (
            name in MAKE_FACTORS
            and len(node.args) == 1
            and given & {"labels", "levels"} == {"labels"}
        ):
            # The labels belong to the levels of the training rows, which are then frozen.
            levels = ast.Call(ast.Name("_levels"), [copy.deepcopy(node.args[0])], [])
            node.keywords.append(ast.keyword("levels", levels))
        return node


def _is_basis(node: ast.AST) -> bool:
    calls = (inner.func for inner in ast.walk(node) if isinstance(inner, ast.Call))
    return any(ast.unparse(function).split(".")[-1] in _BASES for function in calls)


def _wanted_as_written(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the parts of a node that are used as labels, in which text must not become numbers."""

    def has_text(*parts: ast.AST) -> bool:
        inner = (n for part in parts if not quoted_column(part) for n in ast.walk(part))
        return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in inner)

    match node:
        case ast.Call(ast.Name(name), [first, *_]) if name in MAKE_FACTORS:
            yield first
        case ast.Attribute(value, "str"):
            yield value
        case ast.Call(ast.Attribute(value, "isin" | "map" | "replace" | "eq" | "ne"), arguments):
            yield from ([value] if has_text(*arguments) else [])
        case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
            yield from ([left] if has_text(right) else []) + ([right] if has_text(left) else [])
        case ast.BinOp(left, ast.Add(), right):
            is_text = [isinstance(n, ast.Constant) and has_text(n) for n in (left, right)]
            yield from ([left] if is_text[1] else []) + ([right] if is_text[0] else [])


class _WithOperators(ast.NodeTransformer):
    """Replace Python's operators by calls of `Operators`."""

    @staticmethod
    def call(method: str, *arguments: Any) -> ast.Call:
        nodes = [a if isinstance(a, ast.AST) else ast.Constant(a) for a in arguments]
        return ast.Call(ast.Attribute(ast.Name("_operators"), method), nodes, [])  # type: ignore[arg-type]

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in ARITHMETIC:
            return node
        return self.call("arithmetic", name, *map(self._vector, (node.left, node.right)))

    def _vector(self, node: ast.AST) -> ast.AST:
        """R's vectors are lists here, which Python would repeat or join in arithmetic."""
        is_vector = getattr(getattr(node, "func", None), "id", None) in ("c", "seq")
        return self.call("vector", node) if is_vector else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return self.call("logic", "Not", node.operand)
        return (
            self.call("negative", self._vector(node.operand))
            if isinstance(node.op, ast.USub)
            else node
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node.func:
            # Given True and False, NumPy adds by "or", and takes logarithms with three digits.
            case ast.Attribute(ast.Name("np"), name) if _is_arithmetic(getattr(np, name, None)):
                node.args = [self.call("count", argument) for argument in node.args]
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return self.call("logic", type(node.op).__name__, *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        names = [type(op).__name__ for op in node.ops]
        values = [node.left, *node.comparators]
        if not set(names) <= {*COMPARISONS, "In", "NotIn"}:
            return node
        parts = [self.call("compare", *each) for each in zip(names, values, values[1:])]
        return parts[0] if len(parts) == 1 else self.call("logic", "And", *parts)


def _is_arithmetic(function: Any) -> bool:
    takes_floats = isinstance(function, np.ufunc) and {"d->d", "dd->d"} & set(function.types)
    return bool(takes_floats) and function not in (np.multiply, np.maximum, np.minimum)


def _works_by_row(call: ast.Call, recipe: Recipe) -> bool:
    match call.func:
        case ast.Name(name):
            return name not in recipe.constants and (name in BY_ROW or name in recipe.transforms)
        case ast.Attribute(ast.Name("_operators")):
            return not (call.args and getattr(call.args[0], "value", None) in ("In", "NotIn"))
        case ast.Attribute(ast.Name("np"), name):
            return name == "where" or (
                isinstance(getattr(np, name, None), np.ufunc) and name != "matmul"
            )
    return False


def _may_see_other_rows(tree: ast.AST, recipe: Recipe) -> bool:
    return not all(map(np.isscalar, recipe.constants.values())) or any(
        isinstance(node, ast.Subscript | ast.MatMult | _OWN_SCOPE)
        or (isinstance(node, ast.Call) and not _works_by_row(node, recipe))
        or (isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in recipe.columns)
        for node in ast.walk(tree)
    )


class _Freezer(ast.NodeTransformer):
    """Replace by its value each part that summarizes columns, or reads the caller's objects."""

    def __init__(self, source: Source, recipe: Recipe) -> None:
        self.source = source
        self.recipe = recipe
        self.scope = recipe.scope(source)

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _OWN_SCOPE):
            return node
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            for value in self._constant(node):
                name = f"_constant{len(self.recipe.constants)}"
                self.recipe.constants[name] = value
                return ast.Name(name)
        return self.generic_visit(node)

    def _constant(self, node: ast.AST) -> list[Any]:
        """Return the node's value in a list if it is to be frozen, or else an empty one."""
        names = _names(node)
        recipe = self.recipe
        reads_columns = bool(names & recipe.columns.keys())
        if names & recipe.transforms.keys() or not (
            reads_columns or names & recipe.constants.keys()
        ):
            return []
        try:
            with np.errstate(all="ignore"):
                value = eval(ast.unparse(node), self.scope)
        except Exception:  # the evaluation of the whole will say what is wrong
            return []
        if not reads_columns:
            return [value]
        is_short = isinstance(value, list | tuple | np.ndarray) and np.shape(value)[:1] != (
            len(self.source.frame),
        )
        return [value] if np.isscalar(value) or is_short or isinstance(value, pd.Timestamp) else []


def _stands_by_row(recipe: Recipe, source: Source) -> bool:
    """Say whether some rows, by themselves, get the values that they have among all."""
    n = len(source.frame)
    recipe = copy.deepcopy(recipe)
    whole = recipe.evaluate(source, labels=None, learn_from=np.ones(n, dtype=bool))
    rows = np.flatnonzero(~whole.missing)
    if not len(rows):
        return True
    ranked = rows[np.argsort(whole.data[rows].reshape(len(rows), -1)[:, 0], kind="stable")]
    spread = np.random.default_rng(0).permutation(rows)[: min(_TRIED_ROWS, len(rows) // 2 + 1)]
    for some in (spread, ranked[:_TRIED_ROWS:2], ranked[:1], ranked[-1:]):
        try:
            part = recipe.evaluate(source.of_rows(some), labels=whole.levels is not None)
        except ValueError:
            return False
        if not part.agrees_with(whole, some):
            return False
    return True
