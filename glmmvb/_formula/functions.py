"""The functions, constants and operators that a formula may use without defining them."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import stateful_transform
from patsy.builtins import C, Poly, Treatment

from .._data.column_types import EXACT, as_number, must_be_numbers, spelled
from .._data.values import classify, recode
from .._util import Array
from . import transforms
from .transforms import unboxed

# --------------------------------------------------------------------------------------------------
# R's functions that make factors.

IS_TEXT = "is_text"  # marks what as.character() returns, which as.numeric() reads by its values


class Position(NamedTuple):
    """A number as the reference of relevel(). As in R, it counts the levels from 1."""

    number: int


def levels_of(x: Any) -> list[Any]:
    """Return the levels that occur, in their order."""
    values = classify("the factor", pd.Series(x), labels=True)
    assert values.levels is not None
    return values.levels[sorted(set(values.data[~values.missing].tolist()))].tolist()


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    """R's factor(). With `labels`, the recipe has supplied the `levels` of the training rows."""
    if labels is not None:
        if len(labels) != len(levels):
            raise ValueError(f"there are {len(labels)} labels for the {len(levels)} levels")
        values = recode(classify("the factor", pd.Series(x), labels=True), pd.Index(levels))
        x = pd.Series([*labels, None], dtype=object).iloc[values.data].reset_index(drop=True)
        levels = list(dict.fromkeys(labels))
    return C(x, Poly if ordered else None, levels)


def ordered(x: Any, levels: Any = None, labels: Any = None) -> Any:
    """R's ordered(): an ordinal response, or a covariate with polynomial contrasts."""
    return factor(x, levels, labels, ordered=True)


def relevel(x: Any, ref: Any) -> Any:
    is_position = isinstance(ref, Real) and not isinstance(ref, bool) and ref % 1 == 0
    return C(x, Treatment(Position(int(float(ref))) if is_position else spelled(ref)))


def as_character(x: Any) -> pd.Series:
    column = pd.Series(box[0] if (box := unboxed(x)) else x)
    text = column.astype(object).map(spelled, na_action="ignore").astype("category")
    text.attrs[IS_TEXT] = True
    return text


# --------------------------------------------------------------------------------------------------
# The operators of an expression, with the meaning that a statistician expects, which is R's.
#
# True counts as 1, whole numbers do not overflow, a number equals the text that spells it, and a
# comparison with a missing value is missing. What has no such meaning is refused.

# By the names of their nodes in Python's syntax tree.
ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
}
COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


def _is_column(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray)


def _kind(value: Any) -> str:
    """Return NumPy's letter for the type, with "O" for text and labels."""
    if isinstance(value, pd.Series | np.ndarray | np.generic | bool | int | float | str):
        kind = getattr(value, "dtype", np.dtype(type(value))).kind
        return "O" if kind in "US" else kind
    return ""


def counted(value: Any) -> Any:
    """Return True and False as 1 and 0, and anything else as it is."""
    if _kind(value) != "b":
        return value
    return value * 1 if _is_column(value) else int(value)


class Operators:
    """The operators for one evaluation. `unknown` marks the rows that compared a missing value."""

    def __init__(self, rows: int) -> None:
        self.unknown = np.zeros(rows, dtype=bool)

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        function = ARITHMETIC[name]
        kinds = _kind(left) + _kind(right)
        if (name, kinds) == ("Mult", "bb"):
            return left & right
        if not (_is_column(left) or _is_column(right)):
            return function(counted(left), counted(right))
        if name == "Mult" and "O" in kinds:
            raise TypeError("labels cannot be multiplied")
        left = counted(left)
        right = counted(right)
        if name in ("Mult", "Pow") and _kind(left) + _kind(right) in ("ii", "iu", "ui", "uu"):
            result = function(left * 1.0, right)
            exact = np.all((np.abs(result) < EXACT) & (result % 1 == 0))
            return result.astype(np.int64) if exact and not np.any(pd.isna(result)) else result
        return function(left, right)

    count = staticmethod(counted)

    def vector(self, value: Any) -> Any:
        return np.array(value) if type(value) is list else value

    def negative(self, value: Any) -> Any:
        return -counted(value)

    def compare(self, name: str, left: Any, right: Any) -> Any:
        if name in ("In", "NotIn"):
            return self._is_among(left, right) != (name == "NotIn")
        left, right = _comparable(left, right, name), _comparable(right, left, name)
        return self._known(COMPARISONS[name](left, right), left, right)

    def _is_among(self, value: Any, choices: Any) -> Any:
        if not _is_column(value):
            return value in choices
        choices = [choices] if np.isscalar(choices) else choices
        return self._known(
            pd.Series(value).isin([_comparable(c, value, "Eq") for c in choices]), value
        )

    def _known(self, result: Any, *operands: Any) -> Any:
        for operand in operands:
            if np.shape(operand) == self.unknown.shape:
                self.unknown |= np.asarray(pd.isna(operand))
        nullable = isinstance(result, pd.Series) and result.dtype != bool
        return result.fillna(False).astype(bool) if nullable else result

    def logic(self, name: str, *values: Any) -> Any:
        """Join conditions by "And" or "Or", or negate one by "Not"."""
        function = operator.and_ if name == "And" else operator.or_
        if not any(map(_is_column, values)):
            if name == "Not":
                return not values[0]
            return reduce(lambda a, b: (a and b) if name == "And" else (a or b), values)
        is_whole = all(_kind(value) in ("i", "u") for value in values)
        if name != "Not" and is_whole and any(type(v) is int and v > 1 for v in values):
            return reduce(function, values)  # a mask of bits
        conditions = [self.condition(value) for value in values]
        return ~conditions[0] if name == "Not" else reduce(function, conditions)

    def condition(self, value: Any) -> Any:
        """Return a column of True and False, or of 1 and 0, as booleans."""
        present: Array = np.asarray(pd.Series(np.ravel(value)).dropna())
        if _kind(value) not in tuple("biuf") or not ((present == 0) | (present == 1)).all():
            raise TypeError("&, | and ! need conditions. Write a comparison, as in (k > 0) & b")
        return self._known(value == 1, value)


def _comparable(value: Any, other: Any, name: str) -> Any:
    """Return a constant in the type of the column that it is compared with."""
    if _is_column(value) or not _is_column(other):
        return value
    if isinstance(getattr(other, "dtype", None), pd.CategoricalDtype):
        return {spelled(label): label for label in other.cat.categories}.get(spelled(value), value)
    if isinstance(value, str) and _kind(other) in tuple("iuf"):
        number = as_number(value.strip())
        if number is None:
            raise TypeError(f"numbers are compared with the text {value!r}")
        return number
    if isinstance(value, str) and _kind(other) == "b":
        return {"true": True, "false": False}.get(value.lower(), value)
    if _kind(value) in tuple("iuf") and _kind(other) == "O" and name in ("Eq", "NotEq"):
        is_text = pd.api.types.infer_dtype(other, skipna=True) == "string"
        return spelled(value) if is_text else value
    return value


# --------------------------------------------------------------------------------------------------
# The functions and constants that a formula may use without defining them.

_TRUTHS = {"true": True, "t": True, "false": False, "f": False}
_SEQ_ROUNDING = 1e-10  # of a step, as in R
_LONGEST_SEQ = 10**6


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(counted(x))


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(counted(x)) / np.log(base)


def _as_numeric(x: Any) -> Any:
    if getattr(x, "attrs", {}).get(IS_TEXT):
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
    count = math.floor((stop - start) / by + _SEQ_ROUNDING)
    if not 0 <= count < _LONGEST_SEQ:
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
    **dict.fromkeys(["factor", "as_factor"], factor),
    **dict.fromkeys(["ordered", "as_ordered"], ordered),
    "relevel": relevel,
    "as_character": as_character,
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
    "_curve": stateful_transform(transforms.Curve),  # as the parser writes s()
}
PROVIDED = BY_ROW | {
    "_levels": levels_of,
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
