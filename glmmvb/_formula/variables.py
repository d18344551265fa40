"""The columns of the user's table that a formula's terms are computed from.

A numeric column that enters only as itself is in the design already, and is not kept twice.
"""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Source
from .._design.design import prefix
from .._util import Array
from .coding import Coding
from .parser import Formula, Variable, columns_named
from .recipe import Recipe

# --------------------------------------------------------------------------------------------------
# The columns of the user's table that a model keeps, to ask later what other values would do.

# Numbers; or codes, their labels, and "plain", "categorical" or "ordered". In this form a saved
# column does not depend on the version of pandas.
Packed = tuple[Array, pd.Index | None, str]


def inputs(recipe: Recipe) -> list[str]:
    """Name the columns of the table that a variable is computed from."""
    names = [name for name, _ in recipe.columns.values()]
    return list(dict.fromkeys(names)) if recipe.column is None else [recipe.column]


def transformed_columns(codings: Iterable[Coding]) -> Iterator[str]:
    """Name the columns that enter as a factor, through a function, in an interaction or in a
    further predictor.
    """
    for coding in codings:
        for block, part in zip(coding.blocks, coding.block_parts):
            for index, contrast in block:
                is_coded = contrast is not None or coding.recipes[index].column is None
                if part or len(block) > 1 or is_coded:
                    yield from inputs(coding.recipes[index])


def column_variables(coding: Coding | None) -> dict[str, frozenset[str]]:
    """Return the variables behind each column, unless every variable is only itself.

    A variable is a column of the table, with the prefix of the predictor that it enters.
    """
    if coding is None or not coding.widths or not any(transformed_columns([coding])):
        return {}
    names = iter(coding.names)
    by_column: dict[str, frozenset[str]] = {}
    for block, width, part in zip(coding.blocks, coding.widths, coding.block_parts):
        recipes = (coding.recipes[index] for index, _ in block)
        variables = frozenset(prefix(part) + name for recipe in recipes for name in inputs(recipe))
        by_column |= dict.fromkeys(islice(names, width), variables)
    return by_column


def keep_columns(
    codings: Sequence[Coding], source: Source, rows: Array, missing: Mapping[Recipe, Array]
) -> dict[str, Packed]:
    """Return a copy of the fitted rows of the transformed columns.

    `missing` has the fitted rows that lack some variables. Where a column gives no variable a
    value, it gets that of another row, so that a dropped term too can be computed in all.
    """
    kept = {}
    is_unused: dict[str, Any] = {}
    for recipe in (recipe for coding in codings for recipe in coding.recipes if missing):
        for name in inputs(recipe):
            is_unused[name] = is_unused.get(name, True) & missing.get(recipe, False)
    for name in dict.fromkeys(transformed_columns(codings)):
        places = np.flatnonzero(rows)
        is_gap = is_unused.get(name, False)
        if np.any(is_gap) and not is_gap.all():
            donors = places[~is_gap]
            places[is_gap] = donors[np.linspace(0, len(donors) - 1, is_gap.sum()).astype(int)]
        # A matrix, or a column of lists, has no values that could be compared.
        with suppress(TypeError):
            column = source[name]
            if column.ndim == 1:
                kept[name] = packed(column.iloc[places])
    return kept


def packed(column: pd.Series) -> Packed:
    """Return a copy of a column, as a model keeps it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.dtype.ordered else "categorical"
        return column.cat.codes.to_numpy(copy=True), column.cat.categories, kind
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(copy=True), None, "plain"
    codes, labels = pd.factorize(column)
    return codes.astype(np.min_scalar_type(-len(labels) - 1)), labels, "plain"


def unpacked(column: Packed) -> pd.Series:
    """Return the column as it was, with its rows numbered from 0."""
    values, labels, kind = column
    if labels is None:
        return pd.Series(values)
    if kind == "plain":
        return pd.Series(labels).reindex(values).reset_index(drop=True)
    return pd.Series(pd.Categorical.from_codes(values, labels, ordered=kind == "ordered"))


@dataclass(frozen=True, eq=False)
class Origins:
    """How the columns of a design were made. A model from arrays has none of this."""

    fixed: Coding | None = None
    effects: tuple[tuple[Coding, ...], ...] = ()
    kept: Mapping[str, Packed] | None = None
    groups: tuple[tuple[Recipe, ...] | None, ...] = ()  # None for labels that came as an array
    # The further columns of group means, each with the column that it was split from.
    means: tuple[tuple[int, int], ...] = ()


# --------------------------------------------------------------------------------------------------
# Refuse a term that is computed from the response.

_OVER_TIME = (
    "A row's time is known only when it ends, so the term would predict the events. To check "
    "whether an effect changes with time, use test_proportional_hazards() of a Cox model. To fit "
    "one, split the rows at fixed times, use Surv(start, stop, event), and put start in the term."
)
_EARLIER = "It would predict itself. For an earlier value of the response, make a lagged column."


def refuse_response_in_terms(
    formula: Formula, variables: Iterable[Variable], source: Source, is_split: Callable[[], bool]
) -> None:
    """Raise a ValueError if these variables hold all the columns of a part of the response.

    Some of them may be there, as the baseline is beside the change from it. So may the stop of
    survival times if their table `is_split` at every event.
    """
    outcomes = [*formula.response, *formula.fields.get("event", ())]
    total = (
        set().union(*map(columns_named, formula.response)) if len(formula.response) > 1 else None
    )
    holders = {
        name: variable.name
        for variable in dict.fromkeys(variables)
        for name in _of_its_own_row(variable, total)
    }
    for outcome in outcomes:
        names = sorted(name for name in columns_named(outcome) if name in source)
        if names and all(name in holders for name in names):
            is_time = "event" in formula.fields and outcome in formula.response
            if is_time and is_split():
                continue
            where = "" if holders[names[0]] == outcome.name else f", in {holders[names[0]]}"
            raise ValueError(
                f"The response {outcome.name!r} is also among the terms{where}. "
                + (_OVER_TIME if is_time else _EARLIER)
            )


def _of_its_own_row(variable: Variable, total: set[str] | None) -> set[str]:
    """Name its columns, but for lagged ones, and for the `total` of successes and failures."""
    if variable.code is None:
        return columns_named(variable)
    return _columns_in(_WithoutLagsAndTotal(total).visit(ast.parse(variable.code, mode="eval")))


def _columns_in(node: ast.AST) -> set[str]:
    return columns_named(Variable("", None, ast.unparse(node)))


class _WithoutLagsAndTotal(ast.NodeTransformer):
    def __init__(self, total: set[str] | None) -> None:
        self.total = total

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Call(ast.Attribute(attr="shift")):
                return ast.Constant(0)
            case ast.BinOp(op=ast.Add()) if self.total and _columns_in(node) == self.total:
                return ast.Constant(0)
        return self.generic_visit(node)
