"""The functions and constants that a formula may use without defining them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import Treatment, stateful_transform

from .._data.column_types import must_be_numbers, spelled
from . import transforms
from .operators import counted


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(counted(x))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(counted(x)) / np.log(base)


def _factor(x: Any, levels: Any = None) -> Any:
    return patsy.builtins.C(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Any:
    return patsy.builtins.C(x, Treatment(spelled(ref)))


def _as_numeric(x: Any) -> Any:
    if transforms.unboxed(x) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise TypeError("of a factor, R gives the codes and not the values: write x.cat.codes")
    return counted(must_be_numbers(pd.Series(x), "the argument"))


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Rows with a missing value are left out anyway, so a summary always skips them."""
    return lambda x, *args, na_rm=True: function(np.asarray(counted(x), dtype=float), *args)


_MATH = "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos", "tan", "floor", "sign"
# Their value in a row depends on that row alone.
BY_ROW: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: _of_numbers(getattr(np, name)) for name in _MATH},
    "log": _log,
    "ceiling": np.ceil,
    "c": lambda *values: list(values),
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "is_na": pd.isna,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "scale": stateful_transform(transforms.Scale),
    "poly": stateful_transform(transforms.Polynomials),
    "ns": stateful_transform(transforms.NaturalSpline),
}
PROVIDED = BY_ROW | {
    "mean": _summary(np.nanmean),
    "median": _summary(np.nanmedian),
    "quantile": _summary(np.nanquantile),
    "sd": _summary(lambda x: np.nanstd(x, ddof=1)),
    **{"np": np, "TRUE": True, "FALSE": False, "NA": np.nan, "NULL": None, "pi": np.pi},
}
MAKE_FACTORS = {"C", "factor", "as_factor", "relevel"}
HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "nan_to_num", "is_na", "isnan"}
