"""What a marginal effect compares: two values of one variable in every fitted row."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._util import Array
from .covariates import Covariates

_STEP = 1e-4  # of a variable's deviation; it balances the error of a difference against rounding


class Change(NamedTuple):
    """One row of the table of effects."""

    name: str
    low: pd.Series
    high: pd.Series
    # For a derivative, each row's value and the width of its step. A jump has neither.
    value: Array | None = None
    width: Array | None = None


def changes_of(
    covariates: Covariates, name: str, given: pd.Series | None, dummy: bool, count: bool
) -> Iterator[Change]:
    """Yield a factor's jumps from its reference level, or a number's small step.

    `given` are the values to start from, if not the fitted ones.
    """
    n = len(covariates.design.y)
    if (levels := covariates.levels(name)) is not None:
        reference = repeated(levels.values, levels.reference, n)
        for place, label in enumerate(levels.labels):
            if place != levels.reference:
                yield Change(
                    f"{levels.term}[T.{label}]", reference, repeated(levels.values, place, n)
                )
        return
    if (fitted := covariates.numbers(name)) is None:
        return  # a date has no unit that an effect could be given in
    known = fitted[~np.isnan(fitted)]
    values = fitted if given is None else given.to_numpy(float)
    is_binary = np.isin(known, (0, 1)).all()
    if dummy and is_binary:
        yield Change(name, pd.Series(np.zeros(n)), pd.Series(np.ones(n)))
        return
    if count and not is_binary and not (known % 1).any():
        low, high = values - 1, values + 1
    else:
        # Within the range, where a logarithm or a spline is sure to be defined.
        step = _STEP * (known.std() or 1.0)
        least, most = np.fmin(known.min(), values), np.fmax(known.max(), values)
        low, high = values - step, values + step
        if known.min() < known.max():
            low, high = np.maximum(low, least), np.minimum(high, most)
    width = np.nan_to_num(high - low, nan=np.inf)
    yield Change(name, pd.Series(low), pd.Series(high), np.nan_to_num(values), width)


def repeated(values: pd.Series, place: int, n: int) -> pd.Series:
    """Return one of the values for each of n rows, with its type."""
    return values.iloc[np.full(n, place)].reset_index(drop=True)
