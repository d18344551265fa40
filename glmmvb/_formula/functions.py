"""The functions and constants that a formula may use without defining them."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import stateful_transform

from .._data.column_types import must_be_numbers
from . import factors, smooths, transforms
from .operators import counted

_TRUTHS = {"true": True, "t": True, "false": False, "f": False}
_SEQ_ROUNDING = 1e-10  # of a step, as in R
_LONGEST_SEQ = 10**6


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(counted(x))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(counted(x)) / np.log(base)


def _as_numeric(x: Any) -> Any:
    if getattr(x, "attrs", {}).get(factors.IS_TEXT):
        x = x.astype(object)
    if transforms.unboxed(x) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise TypeError(
            "of a factor, R gives the codes and not the values. For the values, wrap the factor "
            "in as.character()"
        )
    return counted(must_be_numbers(pd.Series(x), getattr(x, "name", None) or "its argument"))


def _as_logical(x: Any) -> Any:
    column = pd.Series(x)
    if column.dtype.kind in "fiub":
        return (column != 0).fillna(False).astype(bool)
    flags = column.astype(object).map(lambda value: _TRUTHS.get(str(value).lower()))
    for value in column[flags.isna() & column.notna()][:1]:
        raise TypeError(f"{value!r} is neither true nor false. Write a comparison")
    return flags.eq(True)


def _combine(*values: Any) -> list[Any]:
    return [entry for value in values for entry in (value if type(value) is list else [value])]


def _seq(start: float, stop: float, by: float | None = None) -> list[Any]:
    by = by or (1 if stop >= start else -1)
    if not 0 <= (count := math.floor((stop - start) / by + _SEQ_ROUNDING)) < _LONGEST_SEQ:
        raise ValueError(f"a sequence must have from 1 to {_LONGEST_SEQ:,} values")
    return [start + by * step for step in range(count + 1)]


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Rows with a missing value are left out anyway, so a summary always skips them."""
    return lambda x, *args, na_rm=True: function(np.asarray(counted(x), dtype=float), *args)


def _extreme(name: str) -> Callable[..., Any]:
    """R's min() or max(), of all values of all arguments. Python's are thrown by a missing one."""
    return lambda *values, na_rm=True: pd.Series([pd.Series(x).agg(name) for x in values]).agg(name)


_MATH = "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos", "tan", "floor", "sign"
# Their value in a row depends on that row alone.
BY_ROW: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: _of_numbers(getattr(np, name)) for name in _MATH},
    "log": _log,
    "ceiling": np.ceil,
    "c": _combine,
    "seq": _seq,
    **dict.fromkeys(["factor", "as_factor"], factors.factor),
    **dict.fromkeys(["ordered", "as_ordered"], factors.ordered),
    "relevel": factors.relevel,
    "as_character": factors.as_character,
    "as_logical": _as_logical,
    **dict.fromkeys(["as_numeric", "as_double"], _as_numeric),
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "is_na": pd.isna,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "scale": stateful_transform(transforms.Scale),
    "poly": stateful_transform(transforms.Polynomials),
    "ns": stateful_transform(transforms.NaturalSpline),
    "_curve": stateful_transform(smooths.Curve),  # as the parser writes s()
}
PROVIDED = BY_ROW | {
    "_levels": factors.levels_of,
    "mean": _summary(np.nanmean),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "sum": _summary(np.nansum),
    "median": _summary(np.nanmedian),
    "quantile": _summary(np.nanquantile),
    "sd": _summary(lambda x: np.nanstd(x, ddof=1)),
    **{
        "np": np,
        "TRUE": True,
        "FALSE": False,
        "NA": np.nan,
        "Inf": np.inf,
        "NULL": None,
        "pi": np.pi,
    },
}
# R's contrasts, as the second argument of C(), with patsy's code for each.
CONTRASTS = {name.lower(): name for name in ("Treatment", "Sum", "Helmert", "Poly")}
CONTRASTS["SAS"] = "Treatment(-1)"
MAKE_FACTORS = {"C", "factor", "as_factor", "ordered", "as_ordered", "relevel", "as_character"}
HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "nan_to_num", "is_na", "isnan"}
