"""Read the fields of rows to predict for."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Source
from .._data.values import Values
from .._util import Array
from .fields import check_names, given_field
from .labels import Labels


def new_fields(labels: Labels, data: Any, index: pd.Index, given: Any) -> dict[str, Array]:
    """Return the fields that were `given`, or that the table has. Few predictions need them."""
    found = {}
    for name in labels.fields.keys() - {"strata"} | check_names(given).keys() - {"strata"}:
        if parts := _columns(labels, name, data, index, given):
            found[name] = np.sum([part.data.sum(axis=1) for part in parts], axis=0)
    return found


def new_strata(labels: Labels, data: Any, index: pd.Index, given: Any) -> Array:
    """Return each row's stratum, or -1 where its label is missing."""
    if labels.strata is None:
        return np.zeros(len(index), dtype=int)
    if len(parts := _columns(labels, "strata", data, index, given)) != len(labels.strata.parts):
        raise ValueError(f"A survival curve needs its stratum: {how_to_give(labels, 'strata')}.")
    codes, missing = labels.strata.find(parts), np.any([part.missing for part in parts], axis=0)
    for row in np.flatnonzero((codes < 0) & ~missing)[:1]:
        raise ValueError(
            f"Row {index[row]} is in a stratum that the fit has not seen, so it has no baseline."
        )
    return codes


def how_to_give(labels: Labels, name: str) -> str:
    """Say how new rows get a field."""
    if recipes := labels.fields.get(name):
        return f"give the rows {' and '.join(repr(recipe.name) for recipe in recipes)}"
    return f"pass fields={{{name!r}: ...}}"


def _columns(labels: Labels, name: str, data: Any, index: pd.Index, given: Any) -> list[Values]:
    if name in (given := check_names(given)):
        if name not in labels.fields:
            raise ValueError(f"The model has no field {name!r} that a prediction could use.")
        values = given[name]
        return given_field(name, Frame(data)[values] if isinstance(values, str) else values, index)
    if recipes := labels.fields.get(name):
        with suppress(ValueError):
            return [recipe.evaluate(Source(Frame(data)), name == "strata") for recipe in recipes]
    return []
