"""What a marginal effect compares: two values of one variable in every fitted row."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._util import Array
from .counterfactual import Counterfactual
from .derivatives import Expressions


class EffectOptions(NamedTuple):
    """The arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: Mapping[object, object]
    dummy: bool
    count: bool  # type: ignore[assignment]
    effects: str
    which: str


class Change(NamedTuple):
    """One row of the table of effects."""

    name: str
    low: pd.Series
    high: pd.Series
    # For a derivative, each row's value and the width of its step. A jump has neither.
    value: Array | None = None
    width: Array | None = None
    is_defined: bool = True


def changes_of(
    counterfactual: Counterfactual, name: str, held: Mapping[str, pd.Series], options: EffectOptions
) -> Iterator[Change]:
    """Yield a factor's jumps from its reference level, or a number's small step.

    `held` has the variables that do not take their fitted values.
    """
    covariates, n = counterfactual.covariates, len(counterfactual.exog)
    in_logs = options.method.endswith("ex")
    if (levels := covariates.levels(name)) is not None:
        reference = repeated(levels.values, levels.reference, n)
        for place, label in enumerate(levels.labels):
            if place != levels.reference:
                level = repeated(levels.values, place, n)
                yield Change(f"{levels.term}[T.{label}]", reference, level, is_defined=not in_logs)
        return
    fitted = covariates.numbers(name)
    assert fitted is not None
    known, expressions = fitted[~np.isnan(fitted)], Expressions(counterfactual, name, held)
    values = held[name].to_numpy(float) if name in held else fitted
    is_binary, is_cut = np.isin(known, (0, 1)).all(), counterfactual.is_cut(name)
    if is_binary and (options.dummy or is_cut or expressions.have_jumps()):
        yield Change(name, pd.Series(np.zeros(n)), pd.Series(np.ones(n)), is_defined=not in_logs)
        return
    if options.count and not is_binary and not (known % 1).any():
        low, high, is_defined = values - 1, values + 1, not is_cut
    elif is_cut or expressions.have_jumps():
        low, high, is_defined = values, values, False
    else:
        low, high, failed = expressions.small_steps(values)
        # In its logarithm, a variable has no effect where it is 0.
        is_defined = not (failed & ~(in_logs & (values == 0))).any()
    width = np.nan_to_num(high - low, nan=np.inf)
    yield Change(name, pd.Series(low), pd.Series(high), np.nan_to_num(values), width, is_defined)


def repeated(values: pd.Series, place: int, n: int) -> pd.Series:
    """Return one of the values for each of n rows, with its type."""
    return values.iloc[np.full(n, place)].reset_index(drop=True)
