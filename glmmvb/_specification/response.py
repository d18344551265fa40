"""Read the response as its family needs it: numbers, successes, or ordered levels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from patsy import Poly

from .._data.levels import warn_of_similar_labels
from .._data.values import Values, as_numbers
from .._util import Array
from .._warnings import warn
from ..families import Family
from ..families._base import require, traits
from ..families._field import fields_of, is_survival, with_fields
from .censoring import Checked, clipped, read_events, read_times, written
from .rows import Rows

_MOST_LEVELS = 30  # of an ordinal response; the time grows with their square


class Response(NamedTuple):
    """The response on the kept rows."""

    y: Array
    trials: Array
    success: str | None = None  # its label, or that of an event
    categories: pd.Index | None = None  # the levels of an ordinal response, from the lowest


def read_response(rows: Rows, keep: Array, family: Family) -> tuple[Response, dict[str, Array]]:
    """Return the response with its further fields but the strata, or say what is wrong."""
    found, index, fields = _read(rows.response, keep, family), rows.index[keep], {}
    y = Checked(rows.response[0].name, found.y, index)
    if "event" in rows.fields:
        time = ", ".join(written(own.name) for own in (*rows.fields.get("start", ()), y))
        fields["event"], label = read_events(rows.fields["event"][0], keep, rows.index, time)
        found = found._replace(success=label)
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
        found, fields = found._replace(y=stop), fields | dict(zip(["start"], start))
    if given.keys() & {"lower", "upper"}:
        found = found._replace(y=clipped(y, given.get("lower"), given.get("upper")))
    with_fields(family, fields | {"trials": found.trials}).check(values := found.y)
    if values.min() == values.max() and (found.trials.max() == 1 or values[0] in family.bounds):
        raise ValueError(f"The response {y.name!r} is constant, so there is nothing to fit.")
    return found, fields


def _read(columns: list[Values], keep: Array, family: Family) -> Response:
    first, kind = columns[0], traits(family)
    ones = np.broadcast_to(1.0, int(keep.sum()))
    if len(columns) > 1 or (first.levels is None and first.data.shape[1] != 1):
        found = _counts(columns, keep, family)
    elif "trials" in fields_of(family):
        raise ValueError(
            f"The {family.name} family needs two columns, as in cbind(successes, failures). For "
            "a binary response there is 'binomial', and for a proportion without a total, 'beta'."
        )
    elif kind.ordered:
        found = _ordered(first, keep, family)
    elif kind.trials and first.levels is not None:
        found = _two_levels(first, keep, family)
    else:
        y = as_numbers(first).data[keep, 0]
        if kind.trials:
            what = "0 and 1, or successes and failures as in cbind(s, n - s)"
            require(family, y, (y == 0) | (y == 1), what)
        found = Response(y, ones, "1" if kind.trials else None)
    return found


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
        family.check(y := values.data[keep, 0])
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
