"""Evaluate the fields of a response that a formula or the keyword ``fields`` names."""

from numbers import Real
from typing import Any

import numpy as np

from .._data.frame import Source
from .._formula.expression import make_recipe
from .._formula.functions import PROVIDED
from .._formula.parser import Formula, Variable, columns_named
from .._formula.recipe import Recipe
from .fields import Fields, given_field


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
        limit = _one_limit(name, variables[0], source) if name in ("lower", "upper") else None
        if limit is not None:
            found[name], recipes[name] = given_field(name, limit, frame.index), ()
            continue
        recipes[name] = tuple(make_recipe(variable, source) for variable in variables)
        labels = {"strata": True, "event": None}.get(name, False)
        found[name] = [recipe.evaluate(source, labels, everywhere) for recipe in recipes[name]]
    return found, recipes


def _one_limit(name: str, variable: Variable, source: Source) -> float | None:
    """Return the number that a limit is in every row; None if it may be a column."""
    names, known = columns_named(variable), PROVIDED | {"Inf": np.inf, "None": None}
    if any(n in source or not (n in known or n in source.environment) for n in names):
        return None
    code = compile(variable.code or str(variable.column), "<formula>", "eval")
    scope = known | {n: source.environment[n] for n in code.co_names if n in source.environment}
    try:
        value = eval(code, scope)
    except Exception as error:
        raise ValueError(f"Cannot evaluate {variable.name}: {error}") from error
    if value is None:
        return -np.inf if name == "lower" else np.inf
    if not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"The {name} limit must be a number or a column, not {variable.name}.")
    return float(value)
