"""The operators of an expression, with the meaning that a statistician expects, which is R's.

True counts as 1, whole numbers do not overflow, a number equals the text that spells it, and a
comparison with a missing value is missing. What has no such meaning is refused.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import EXACT, as_number, spelled
from .._util import Array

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
        function, kinds = ARITHMETIC[name], _kind(left) + _kind(right)
        if (name, kinds) == ("Mult", "bb"):
            return left & right
        if not (_is_column(left) or _is_column(right)):
            return function(counted(left), counted(right))
        if name == "Mult" and "O" in kinds:
            raise TypeError("labels cannot be multiplied")
        left, right = counted(left), counted(right)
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
        if (number := as_number(value.strip())) is None:
            raise TypeError(f"numbers are compared with the text {value!r}")
        return number
    if isinstance(value, str) and _kind(other) == "b":
        return {"true": True, "false": False}.get(value.lower(), value)
    if _kind(value) in tuple("iuf") and _kind(other) == "O" and name in ("Eq", "NotEq"):
        is_text = pd.api.types.infer_dtype(other, skipna=True) == "string"
        return spelled(value) if is_text else value
    return value
