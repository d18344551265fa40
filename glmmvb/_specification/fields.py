"""The fields of a response: which a family takes, and their values in fitted and in new rows."""

from collections.abc import Mapping
from contextlib import suppress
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
from .._formula.parser import Formula, Variable
from .._formula.recipe import Recipe
from .._formula.variables import inputs
from .._util import Array
from ..families import CensoredGaussian, Family, Gaussian
from ..families._base import OF_THE_OUTCOME, fields_of, is_survival, with_fields
from .new_rows import given_groups, given_vector
from .rows import Rows
from .specification import Labels

# --------------------------------------------------------------------------------------------------
# The fields of the response: which a family takes, and their values in fitted and in new rows.

# The columns of each field. Only the strata can have several.
Fields = dict[str, list[Values]]

_SURVIVAL = "Surv() needs family='cox', 'weibull' or 'lognormal'"
_LIMITS = "censored() needs the gaussian family"
_NEEDS = {"event": _SURVIVAL, "start": _SURVIVAL, "lower": _LIMITS, "upper": _LIMITS}
_NEEDS["strata"] = "strata() needs family='cox'"
_OTHERWISE = {"trials": "cbind(successes, failures)", "var_weights": "the keyword var_weights"}


def check_names(fields: Any) -> dict[str, Any]:
    """Check the keyword ``fields``."""
    if not isinstance(fields, Mapping | None):
        raise TypeError(f"fields must be a dict from names to values, not {type(fields).__name__}.")
    for name in _OTHERWISE.keys() & (fields or {}).keys():
        raise ValueError(f"The field {name!r} is given by {_OTHERWISE[name]}, not by fields=.")
    return dict(fields or {})


def given_field(name: str, values: Any, index: pd.Index, column: str | None = None) -> list[Values]:
    """Read a field that was passed as values."""
    if name == "strata":
        return given_groups(values, index)
    return [given_vector(values, index, column or name)]


def family_for(family: Family, names: Any) -> Family:
    """Return the family that takes the fields of these names, or say which one would."""
    if type(family) is Gaussian and {"lower", "upper"}.intersection(names):
        family = CensoredGaussian()
    declared = fields_of(family)
    for name in (name for name in names if name not in declared):
        needs = _NEEDS.get(name, f"The field {name!r} needs a family that declares it")
        raise ValueError(f"{needs}, not {family.name}.")
    for name, field in declared.items():
        if field.default is None and name not in names and name not in _OTHERWISE:
            how = "write Surv(time, event), or pass" if name == "event" else "pass"
            how += f" fields={{{name!r}: ...}}"
            raise ValueError(f"The {family.name} family needs the field {name!r}: {how}.")
    return family


def fitted_family(family: Family, fields: Mapping[str, Array]) -> Family:
    """Return the family as predictions need it.

    It holds each field that has one value in all rows, and NaN for one that differs.
    """
    shared = {
        name: float(values[0]) if (values == values[0]).all() else np.nan
        for name, values in fields.items()
        if name not in (*OF_THE_OUTCOME, "strata")
    }
    return with_fields(family_for(family, fields), shared)


def from_columns(columns: list[Values], family: Family) -> tuple[list[Values], Fields]:
    """Read a response of two or three columns as the arguments of Surv(), if the family would."""
    if not is_survival(family) or len(columns) not in (2, 3):
        return columns, {}
    *start, stop, event = columns
    return [stop], {"event": [event]} | ({"start": start} if start else {})


# --------------------------------------------------------------------------------------------------
# Read the fields of rows to predict for.


def new_fields(labels: Labels, data: Any, index: pd.Index, given: Any) -> dict[str, Array]:
    """Return the fields that were `given`, or that the table has. Few predictions need them."""
    fields = {}
    for name in labels.fields.keys() - {"strata"} | check_names(given).keys() - {"strata"}:
        parts = _columns(labels, name, data, index, given)
        if parts:
            fields[name] = np.sum([part.data.sum(axis=1) for part in parts], axis=0)
    return fields


def new_strata(labels: Labels, data: Any, index: pd.Index, given: Any) -> Array:
    """Return each row's stratum, or -1 where its label is missing."""
    if labels.strata is None:
        return np.zeros(len(index), dtype=int)
    parts = _columns(labels, "strata", data, index, given)
    if len(parts) != len(labels.strata.parts):
        raise ValueError(f"A survival curve needs its stratum: {how_to_give(labels, 'strata')}.")
    codes = labels.strata.find(parts)
    missing = np.any([part.missing for part in parts], axis=0)
    for row in np.flatnonzero((codes < 0) & ~missing)[:1]:
        raise ValueError(
            f"Row {index[row]} is in a stratum that the fit has not seen, so it has no baseline."
        )
    return codes


def how_to_give(labels: Labels, name: str) -> str:
    """Say how new rows get a field."""
    recipes = labels.fields.get(name)
    if recipes:
        return f"give the rows {' and '.join(repr(recipe.name) for recipe in recipes)}"
    return f"pass fields={{{name!r}: ...}}"


def _columns(labels: Labels, name: str, data: Any, index: pd.Index, given: Any) -> list[Values]:
    given = check_names(given)
    if name in given:
        if name not in labels.fields:
            raise ValueError(f"The model has no field {name!r} that a prediction could use.")
        values = given[name]
        return given_field(name, Frame(data)[values] if isinstance(values, str) else values, index)
    recipes = labels.fields.get(name)
    if recipes:
        with suppress(ValueError):
            return [recipe.evaluate(Source(Frame(data)), name == "strata") for recipe in recipes]
    return []


# --------------------------------------------------------------------------------------------------
# Evaluate the fields of a response that a formula or the keyword ``fields`` names.

_MAY_BE_NUMBERS = "lower", "upper", "event"
_ROUNDING = 1e-12  # of a limit; NumPy may round the logarithms of a number and of a column apart


def read_fields(
    formula: Formula, source: Source, given: dict[str, Any], columns: dict[str, str | None]
) -> tuple[Fields, dict[str, tuple[Recipe, ...]]]:
    """Return the values of each field, and the recipes that give them for new rows.

    `columns` names the column that each of the `given` ones is, if any.
    """
    frame = source.frame
    fields = {}
    recipes = dict[str, tuple[Recipe, ...]]()
    for name, values in given.items():
        if name in formula.fields:
            raise ValueError(f"The field {name!r} is given both in the formula and in fields=.")
        column = columns[name]
        if column or np.ndim(values):
            values = frame[column] if column else frame.align(values, name)
        fields[name] = given_field(name, values, frame.index, column)
        recipes[name] = (Recipe(column, column),) if column else ()
    everywhere = np.ones(len(frame), dtype=bool)
    for name, variables in formula.fields.items():
        number = _one_number(name, variables[0], source) if name in _MAY_BE_NUMBERS else None
        if number is not None:
            fields[name] = given_field(name, number, frame.index)
            recipes[name] = ()
            continue
        recipes[name] = tuple(make_recipe(variable, source) for variable in variables)
        labels = {"strata": True, "event": None}.get(name, False)
        fields[name] = [
            recipe.evaluate(source, labels, everywhere, durations=name == "start")
            for recipe in recipes[name]
        ]
    return fields, recipes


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
    y = response.data[:, 0]
    is_undefined = response.undefined
    if is_undefined is None:  # as for a plain column
        is_undefined = np.zeros(len(y), dtype=bool)
    if is_undefined.any():
        columns = (name for name, kind in recipe.columns.values() if kind == "numbers")
        floored = {name: pd.Series(numeric(source[name], name).clip(0)) for name in columns}
        table = Frame({name: source[name] for name in inputs(recipe)}).with_columns(floored)
        y = np.where(is_undefined, recipe.evaluate(Source(table)).data[:, 0], y)
    data = response.data.copy()
    for name, sign in ("lower", -1), ("upper", 1):
        for given in (as_numbers(values).data[:, 0] for values in rows.fields.get(name, ())):
            limit = np.where(np.isinf(given), np.nan, given)  # which no value reaches
            is_beyond = sign * (y - limit) >= -_ROUNDING * np.abs(limit)
            data[is_beyond, 0] = limit[is_beyond]
    mended = is_undefined & ~np.isnan(data[:, 0])
    missing = response.missing & ~mended
    undefined = is_undefined & ~mended
    return replace(response, data=data, missing=missing, undefined=undefined)
