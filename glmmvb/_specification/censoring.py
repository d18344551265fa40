"""Check the times, events and limits of a censored response, and count its rows."""

import re
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._data.column_types import as_number
from .._data.values import Values, as_numbers
from .._design.design import Design
from .._design.risk_sets import RiskSets, tolerance_of
from .._util import Array
from ..families import Family
from ..families._base import traits
from ..families._field import censoring, fields_of, is_survival, with_fields

_NAMED = 5  # values of an event, for each of which a message shows the formula


class Checked(NamedTuple):
    """The rows of one variable that are fitted, and their labels for a message."""

    name: str
    values: Array
    index: pd.Index

    def refuse(self, wrong: Array, wanted: str, advice: str = "") -> None:
        """Raise a ValueError that shows the first row that is wrong, if any is."""
        if wrong.any():
            self.fail(int(wrong.argmax()), wanted, advice)

    def fail(self, row: int, wanted: str, advice: str = "") -> NoReturn:
        shown = _shown(self.values[row])
        message = f"{self.name!r} must {wanted}, but holds {shown} in row {self.index[row]}."
        raise ValueError(f"{message} {advice}".rstrip())


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, Real) else repr(str(value))


def written(name: str) -> str:
    """Return a variable as a formula writes it. A name with spaces alone is that of a column."""
    return f"`{name}`" if re.fullmatch(r"\w+( \w+)+", name) else name


def read_events(values: Values, keep: Array, index: pd.Index, time: str) -> tuple[Array, str]:
    """Return 1 for each kept row with an event and else 0, and the value that means an event.

    As in R's survival, that is the 2 of a column that holds any. All rows decide this, since the
    kept ones might all be 1. `time` is what Surv() has before the event.
    """
    present, kind = ~values.missing, None if values.levels is None else values.levels.inferred_type
    if values.levels is None or kind == "boolean":
        codes = as_numbers(values).data[:, 0]
    else:
        numbers = [as_number(str(level)) for level in values.levels]
        labels = values.levels.tolist() if None in numbers else numbers
        codes = np.array([*labels, np.nan], dtype=object)[values.data]
    event = 2 if (codes == 2).any() and not (codes == 0).any() else 1
    if (wrong := present & (codes != event) & (codes != event - 1)).any():
        advice = _which_event(values.name, pd.unique(codes[present]), time)
        Checked(values.name, codes, index).refuse(wrong, "be boolean, 0/1 or 1/2", advice)
    label = "True" if kind == "boolean" else str(event)
    if not (happened := codes[keep] == event).any():
        raise ValueError(
            f"There is no event: {values.name!r} is not {label} in any fitted row, such as row "
            f"{index[keep][0]}."
        )
    return 1.0 * happened, label


def _which_event(name: str, found: Array, time: str) -> str:
    """Offer each value as the event, since only the user knows which one it is."""
    shown = sorted(map(_shown, found))
    calls = [f"Surv({time}, {written(name)} == {value})" for value in shown[:_NAMED]]
    more = f", or one of {len(shown) - _NAMED} further values" * (len(shown) > _NAMED)
    return f"Say which value is the event: {' or '.join(calls)}{more}."


def read_times(stop: Checked, start: Checked | None, family: Family) -> list[Array]:
    """Return the stops, and any starts.

    A Cox model reads only their order, so times that differ by rounding become equal. For the other
    families nothing happens before 0, so an earlier start is 0.
    """
    given = [stop] if start is None else [stop, start]
    for times in given:
        times.refuse(~np.isfinite(times.values), "be a finite time")
    if start is None:
        stop.refuse(stop.values < 0, "be a time of 0 or more")
    found = [times.values for times in given]
    if traits(family).baseline:
        distinct, places = np.unique(found, return_inverse=True)
        is_new = np.append(True, np.diff(distinct) > tolerance_of(distinct))
        found = list(distinct[is_new][np.cumsum(is_new) - 1][places].reshape(len(given), -1))
    if start is not None:
        stop.refuse(found[0] <= found[1], f"be later than {start.name!r}")
    if not traits(family).baseline:
        advice = (
            f"The {family.name} family takes the logarithm. Use half of the least time that can be "
            "recorded, or family='cox', which takes a time of 0."
        )
        stop.refuse(stop.values <= 0, "be positive", advice)
        found = [times.clip(0) for times in found]
    return found


def is_split_at_events(design: Design, family: Family) -> bool:
    """Say whether each row of a Cox model is at risk only at its stop, which all at risk share."""
    if not traits(family).baseline:
        return False
    sets = RiskSets(design.response, design.frequency, efron=False)
    return bool((sets.times[sets.first[sets.is_exposed]] == design.y[sets.is_exposed]).all())


def clipped(y: Checked, lower: Checked | None, upper: Checked | None) -> Array:
    """Return the response with each value beyond a limit at that limit."""
    low = np.full(len(y.values), -np.inf) if lower is None else lower.values
    high = np.inf if upper is None else upper.values
    if limit := lower or upper:
        limit.refuse(low >= high, "leave room between the lower and the upper limit")
    if ((y.values <= low) | (y.values >= high)).all():
        raise ValueError(
            f"{y.name!r} is censored in every row, such as row {y.index[0]}, where it is "
            f"{y.values[0]:g}. Check the limits."
        )
    return np.clip(y.values, low, high)


def counts(family: Family, y: Array, fields: dict[str, Array], weights: Array) -> dict[str, float]:
    """Return the numbers of events or of censored rows, under their names in the summary."""
    side = censoring(with_fields(family, fields), y)
    if is_survival(family):
        return {"No. events": float(weights @ (side == 0))}
    sides = {"lower": ("Left-censored", -1), "upper": ("Right-censored", 1)}
    given = (sides[name] for name in fields_of(family) if name in sides and name in fields)
    return {label: float(weights @ (side == own)) for label, own in given}
