"""The fields of the response: which a family takes, and their values in fitted and in new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.values import Values
from .._util import Array
from ..families import CensoredGaussian, Family, Gaussian
from ..families._field import OF_THE_OUTCOME, fields_of, is_survival, with_fields
from .new_rows import given_groups, given_vector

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
