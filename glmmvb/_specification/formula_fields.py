"""Evaluate the fields of a response that a formula or the keyword ``fields`` names."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import numeric
from .._data.frame import Frame, Source
from .._data.values import Values, as_numbers
from .._formula.expression import make_recipe
from .._formula.functions import PROVIDED
from .._formula.kept_columns import inputs
from .._formula.parser import Formula, Variable
from .._formula.recipe import Recipe
from .fields import Fields, given_field
from .rows import Rows

_MAY_BE_NUMBERS = "lower", "upper", "event"
_ROUNDING = 1e-12  # of a limit; NumPy may round the logarithms of a number and of a column apart


def read_fields(
    formula: Formula, source: Source, given: dict[str, Any], columns: dict[str, str | None]
) -> tuple[Fields, dict[str, tuple[Recipe, ...]]]:
    """Return the values of each field, and the recipes that give them for new rows.

    `columns` names the column that each of the `given` ones is, if any.
    """
    frame, found, recipes = source.frame, {}, dict[str, tuple[Recipe, ...]]()
    for name, values in given.items():
        if name in formula.fields:
            raise ValueError(f"The field {name!r} is given both in the formula and in fields=.")
        column = columns[name]
        if column or np.ndim(values):
            values = frame[column] if column else frame.align(values, name)
        found[name] = given_field(name, values, frame.index, column)
        recipes[name] = (Recipe(column, column),) if column else ()
    everywhere = np.ones(len(frame), dtype=bool)
    for name, variables in formula.fields.items():
        number = _one_number(name, variables[0], source) if name in _MAY_BE_NUMBERS else None
        if number is not None:
            found[name], recipes[name] = given_field(name, number, frame.index), ()
            continue
        recipes[name] = tuple(make_recipe(variable, source) for variable in variables)
        labels = {"strata": True, "event": None}.get(name, False)
        found[name] = [
            recipe.evaluate(source, labels, everywhere, durations=name == "start")
            for recipe in recipes[name]
        ]
    return found, recipes


def _one_number(name: str, variable: Variable, source: Source) -> float | None:
    """Return the number that a field is in every row, as ``min(y)`` is; None for a column."""
    if variable.column is not None:
        is_known = variable.column in source.environment or variable.column in PROVIDED
        if variable.column in source or not is_known:
            return None
        variable = Variable(variable.name, None, variable.column)
    recipe = make_recipe(variable, source)
    if recipe.columns:
        return None
    try:
        value = eval(str(recipe.code), recipe.scope(source))
    except Exception as error:
        raise ValueError(f"Cannot evaluate {variable.name}: {error}") from error
    if np.ndim(value):
        return None
    if value is None and name != "event":
        return -np.inf if name == "lower" else np.inf
    if not isinstance(value, Real) or np.isnan(float(value)):
        what = "event" if name == "event" else f"{name} limit"
        raise ValueError(f"The {what} must be a number or a column, not {variable.name}.")
    return float(value)


def with_nondetects(recipe: Recipe, source: Source, rows: Rows) -> Values:
    """Return a censored response with its non-detects at their limits.

    They may be stored as 0 or less, whose logarithm is infinite or has no value.
    """
    (response,) = rows.response
    if response.levels is not None:
        return response
    y, is_undefined = response.data[:, 0], response.undefined
    if is_undefined is None:  # as for a plain column
        is_undefined = np.zeros(len(y), dtype=bool)
    if is_undefined.any():
        columns = (name for name, kind in recipe.columns.values() if kind == "numbers")
        floored = {name: pd.Series(numeric(source[name], name).clip(0)) for name in columns}
        table = Frame({name: source[name] for name in inputs(recipe)}).with_columns(floored)
        y = np.where(is_undefined, recipe.evaluate(Source(table)).data[:, 0], y)
    data = response.data.copy()
    for name, sign in ("lower", -1), ("upper", 1):
        for given in (as_numbers(own).data[:, 0] for own in rows.fields.get(name, ())):
            limit = np.where(np.isinf(given), np.nan, given)  # which no value reaches
            is_beyond = sign * (y - limit) >= -_ROUNDING * np.abs(limit)
            data[is_beyond, 0] = limit[is_beyond]
    mended = is_undefined & ~np.isnan(data[:, 0])
    missing, undefined = response.missing & ~mended, is_undefined & ~mended
    return replace(response, data=data, missing=missing, undefined=undefined)
