"""Read the response as its family needs it: numbers, successes, levels or censored times."""

import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from patsy import Poly

from .._data.column_types import as_number
from .._data.values import Values, as_numbers, warn_of_similar_labels
from .._design.design import Design
from .._design.risk_sets import RiskSets, tolerance_of
from .._util import Array
from .._warnings import warn
from ..families import Family
from ..families._base import censoring, fields_of, is_survival, require, traits, with_fields
from .rows import Rows

# --------------------------------------------------------------------------------------------------
# Check the times, events and limits of a censored response, and count its rows.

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
    present = ~values.missing
    kind = None if values.levels is None else values.levels.inferred_type
    if values.levels is None or kind == "boolean":
        codes = as_numbers(values).data[:, 0]
    else:
        numbers = [as_number(str(level)) for level in values.levels]
        labels = values.levels.tolist() if None in numbers else numbers
        codes = np.array([*labels, np.nan], dtype=object)[values.data]
    event = 2 if (codes == 2).any() and not (codes == 0).any() else 1
    wrong = present & (codes != event) & (codes != event - 1)
    if wrong.any():
        advice = _which_event(values.name, pd.unique(codes[present]), time)
        Checked(values.name, codes, index).refuse(wrong, "be boolean, 0/1 or 1/2", advice)
    label = "True" if kind == "boolean" else str(event)
    happened = codes[keep] == event
    if not happened.any():
        raise ValueError(
            f"There is no event: {values.name!r} is not {label} in any fitted row, such as row "
            f"{index[keep][0]}."
        )
    return 1.0 * happened, label


def _which_event(name: str, distinct: Array, time: str) -> str:
    """Offer each value as the event, since only the user knows which one it is."""
    shown = sorted(map(_shown, distinct))
    calls = [f"Surv({time}, {written(name)} == {value})" for value in shown[:_NAMED]]
    more = f", or one of {len(shown) - _NAMED} further values" if len(shown) > _NAMED else ""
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
    values = [times.values for times in given]
    if traits(family).baseline:
        distinct, places = np.unique(values, return_inverse=True)
        is_new = np.append(True, np.diff(distinct) > tolerance_of(distinct))
        values = list(distinct[is_new][np.cumsum(is_new) - 1][places].reshape(len(given), -1))
    if start is not None:
        stop.refuse(values[0] <= values[1], f"be later than {start.name!r}")
    if not traits(family).baseline:
        advice = (
            f"The {family.name} family takes the logarithm. Use half of the least time that can be "
            "recorded, or family='cox', which takes a time of 0."
        )
        stop.refuse(stop.values <= 0, "be positive", advice)
        values = [times.clip(0) for times in values]
    return values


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
    limit = lower or upper
    if limit:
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
    return {label: float(weights @ (side == which)) for label, which in given}


# --------------------------------------------------------------------------------------------------
# Read the response as its family needs it: numbers, successes, or ordered levels.

_MOST_LEVELS = 30  # of an ordinal response; the time grows with their square


@dataclass(frozen=True, eq=False)
class Response:
    """The response on the kept rows."""

    y: Array
    trials: Array
    success: str | None = None  # its label, or that of an event
    categories: pd.Index | None = None  # the levels of an ordinal response, from the lowest


def read_response(rows: Rows, keep: Array, family: Family) -> tuple[Response, dict[str, Array]]:
    """Return the response with its further fields but the strata, or say what is wrong."""
    response = _read(rows.response, keep, family)
    index = rows.index[keep]
    fields = {}
    y = Checked(rows.response[0].name, response.y, index)
    if "event" in rows.fields:
        time = ", ".join(written(values.name) for values in (*rows.fields.get("start", ()), y))
        fields["event"], label = read_events(rows.fields["event"][0], keep, rows.index, time)
        response = replace(response, success=label)
    given = {
        name: Checked(parts[0].name, as_numbers(parts[0]).data[keep, 0], index)
        for name, parts in rows.fields.items()
        if name not in ("event", "strata")
    }
    fields |= {name: column.values for name, column in given.items()}
    if is_survival(family):
        if any(start.unit != rows.response[0].unit for start in rows.fields.get("start", ())):
            raise ValueError("The start and the stop must both be durations, or both be numbers.")
        stop, *start = read_times(y, given.get("start"), family)
        response = replace(response, y=stop)
        fields = fields | dict(zip(["start"], start))
    if given.keys() & {"lower", "upper"}:
        response = replace(response, y=clipped(y, given.get("lower"), given.get("upper")))
    values = response.y
    with_fields(family, fields | {"trials": response.trials}).check(values)
    if values.min() == values.max() and (response.trials.max() == 1 or values[0] in family.bounds):
        raise ValueError(f"The response {y.name!r} is constant, so there is nothing to fit.")
    return response, fields


def _read(columns: list[Values], keep: Array, family: Family) -> Response:
    first = columns[0]
    kind = traits(family)
    ones = np.broadcast_to(1.0, int(keep.sum()))
    if len(columns) > 1 or (first.levels is None and first.data.shape[1] != 1):
        response = _counts(columns, keep, family)
    elif "trials" in fields_of(family):
        raise ValueError(
            f"The {family.name} family needs two columns, as in cbind(successes, failures). For "
            "a binary response there is 'binomial', and for a proportion without a total, 'beta'."
        )
    elif kind.ordered:
        response = _ordered(first, keep, family)
    elif kind.trials and first.levels is not None:
        response = _two_levels(first, keep, family)
    else:
        y = as_numbers(first).data[keep, 0]
        if kind.trials:
            what = "0 and 1, or successes and failures as in cbind(s, n - s)"
            require(family, y, (y == 0) | (y == 1), what)
        response = Response(y, ones, "1" if kind.trials else None)
    return response


def _present(values: Values, keep: Array) -> tuple[Array, pd.Index]:
    """Return the levels that have rows, and each row's place among them."""
    assert values.levels is not None
    present, places = np.unique(values.data[keep], return_inverse=True)
    warn_of_similar_labels(values.name, values.levels[present])
    if values.contrast not in (None, Poly):  # which is that of ordered()
        raise ValueError(f"The response {values.name} cannot have a reference: write I(y == ...).")
    return places.astype(float), values.levels[present]


def _two_levels(values: Values, keep: Array, family: Family) -> Response:
    y, levels = _present(values, keep)
    if len(levels) > 2:
        raise ValueError(
            f"The {family.name} family needs a response with two levels, but {values.name!r} "
            f"has {len(levels)}, such as {levels[2]!r}. For ordered levels there is 'ordinal'."
        )
    return Response(y, np.broadcast_to(1.0, len(y)), str(levels[-1]))


def _ordered(values: Values, keep: Array, family: Family) -> Response:
    if values.levels is None:
        y = values.data[keep, 0]
        family.check(y)
        levels = pd.Index(np.unique(y).astype(int))
    else:
        y, levels = _present(values, keep)
        if levels.inferred_type == "integer" and levels.is_monotonic_increasing:
            y = levels.to_numpy(dtype=float)[y.astype(int)]
        elif values.contrast is Poly:
            if not values.ordered and levels.inferred_type == "string":
                warn(
                    f"The levels of {values.name} are taken in the order {levels.tolist()}. "
                    "For another, list them from the lowest in its argument levels=."
                )
        elif not (values.ordered or levels.inferred_type == "boolean"):
            shown = repr(levels.tolist()) if len(levels) <= _MOST_LEVELS else "[...]"
            column = f"data[{values.name!r}]"
            line = f"line: {column} = pd.Categorical({column}, {shown}, ordered=True)"
            if values.declared:  # by a call in the formula, so that it is no column
                line = f"response: ordered({values.name}, levels={shown})"
            raise ValueError(
                f"The levels of {values.name!r} have no order. List them from the lowest to the "
                f"highest in this {line}"
            )
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The response {values.name!r} has {len(levels)} levels, and the ordinal family takes "
            f"up to {_MOST_LEVELS}. Join neighboring ones, or use a family for counts or amounts."
        )
    return Response(y, np.broadcast_to(1.0, len(y)), categories=levels)


def _counts(columns: list[Values], keep: Array, family: Family) -> Response:
    counts = np.hstack([(v if v.levels is None else as_numbers(v)).data[keep] for v in columns])
    if counts.shape[1] != 2 or not traits(family).trials:
        raise ValueError(
            f"The response has {counts.shape[1]} columns. Only the binomial and the beta-binomial "
            f"take two, as successes and failures; the family here is {family.name}."
        )
    whole = (counts >= 0) & (np.abs(counts - counts.round()) < 1e-8)
    require(family, counts, whole, "whole counts of successes and failures")
    trials = counts.round().sum(axis=1)
    return Response(counts[:, 0].round() / trials, trials, columns[0].name)
