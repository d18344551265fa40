"""R's functions that make factors."""

from numbers import Real
from typing import Any, NamedTuple

import pandas as pd
from patsy.builtins import C, Poly, Treatment

from .._data.column_types import spelled
from .._data.values import classify, recode
from .transforms import unboxed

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
