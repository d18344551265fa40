"""Check the times, events and limits of a censored response, and count its rows."""

from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._data.values import Values, as_numbers
from .._util import Array
from ..families import Family
from ..families._base import traits
from ..families._field import censoring, fields_of, is_survival, with_fields

_TIED = 1e-12  # the relative distance of two times that only rounding has made different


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
        value = self.values[row]
        shown = repr(value) if isinstance(value, str) else f"{value:.10g}"
        message = f"{self.name!r} must {wanted}, but holds {shown} in row {self.index[row]}."
        raise ValueError(f"{message} {advice}".rstrip())


def read_events(values: Values, keep: Array, index: pd.Index) -> tuple[Array, str]:
    """Return 1 for each kept row with an event and else 0, and the value that means an event.

    As in R's survival, that is the 2 of a column that holds any. All rows decide this, since the
    kept ones might all be 1.
    """
    wanted, present = "be boolean, 0/1 or 1/2", ~values.missing
    advice = "Say which value is the event, as in Surv(time, {} == {})."
    kind = None if values.levels is None else values.levels.inferred_type
    if values.levels is None or kind == "boolean":
        codes = as_numbers(values).data[:, 0]
    else:
        labels = np.append(values.levels.to_numpy(object), np.nan)[values.data]
        if kind not in ("integer", "floating"):
            found = Checked(values.name, labels[present].astype(str).astype(object), index[present])
            found.fail(0, wanted, advice.format(values.name, repr(found.values[0])))
        codes = labels.astype(float)
    event = 2 if (codes == 2).any() and not (codes == 0).any() else 1
    Checked(values.name, codes, index).refuse(
        present & (codes != event) & (codes != event - 1), wanted, advice.format(values.name, 1)
    )
    label = "True" if kind == "boolean" else str(event)
    if not (happened := codes[keep] == event).any():
        raise ValueError(
            f"There is no event: {values.name!r} is not {label} in any fitted row, such as row "
            f"{index[keep][0]}."
        )
    return 1.0 * happened, label


def read_times(stop: Checked, start: Checked | None, family: Family) -> list[Array]:
    """Return the stops, and any starts. Times that differ only by rounding become equal."""
    given = [stop] if start is None else [stop, start]
    for times in given:
        times.refuse(~np.isfinite(times.values) | (times.values < 0), "be a time of 0 or more")
    distinct, places = np.unique([times.values for times in given], return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > _TIED * distinct[1:])
    found = list(distinct[is_new][np.cumsum(is_new) - 1][places].reshape(len(given), -1))
    if start is not None:
        stop.refuse(found[0] <= found[1], f"be later than {start.name!r}")
    if not traits(family).baseline:
        advice = (
            f"The {family.name} family takes the logarithm. Use half of the least time that can be "
            "recorded, or family='cox', which takes a time of 0."
        )
        stop.refuse(stop.values == 0, "be positive", advice)
    return found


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
