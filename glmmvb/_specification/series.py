"""Read the times of a series, and add its correlation to a design."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._conflicts import HELD_EFFECT, RESIDUAL, conflict
from .._data.column_types import as_time
from .._data.frame import Source
from .._data.values import Values, match, recode
from .._design.design import MAX_VISITS, Design, Grouping, Series
from .._formula.parser import SerialTerm
from .._formula.recipe import Recipe
from .._random.serial import serial_model, units_of
from .._random.structure import parent_codes
from .._util import Array
from .specification import Labels, Levels

# --------------------------------------------------------------------------------------------------
# Read the time of a series: as steps from an origin, or as the number of a visit.

_ROUNDING = 1e-6  # of a step; a time that is nearer to a whole one is taken for it
# Of a step. Months differ in length by so much, and so do ages that are rounded.
SLACK = 0.1
_FINEST = 5  # steps in the median gap; with more, hardly any rows show the sign of ρ
_UNITS = {"date": "day", "duration": "day"}


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns a column into `Series.times`, for the training rows and for new ones."""

    recipe: Recipe
    # "number", "day" or "period". Or else times are places among the `levels`: the unit is then
    # "level", or "label" if a new row may have another one.
    unit: str
    origin: float = 0.0
    step: float = 1.0
    levels: pd.Index | None = None
    by_wall_clock: bool = False  # which keeps whole days whole when daylight saving begins

    @classmethod
    def of_visits(cls, recipe: Recipe, values: Values, keep: Array, unit: str) -> "Clock":
        """Return the clock that numbers the visits of the kept rows."""
        assert values.levels is not None
        return cls(recipe, unit, levels=values.levels[np.unique(values.data[keep])])

    @classmethod
    def of_steps(
        cls, recipe: Recipe, values: Values, keep: Array, groups: Array
    ) -> tuple["Clock", bool]:
        """Return the clock of an AR(1), and whether all gaps within groups are whole steps.

        If no step divides them all, it is the median gap.
        """
        levels = values.levels
        assert levels is not None
        if values.ordered:
            clock = cls(recipe, "level", levels=levels)
        else:
            try:
                kind = as_time(levels.to_series(), values.name)[1]
            except ValueError as error:
                wanted = "A time must be a number, a date or an ordered categorical."
                raise ValueError(f"{wanted} {error}") from None
            is_daily = isinstance(levels, pd.DatetimeIndex) and levels.is_normalized
            clock = cls(recipe, _UNITS.get(kind, kind), by_wall_clock=is_daily)
        times = clock._numbers(values)[keep]
        if not np.isfinite(times).all():
            raise ValueError(f"The time {values.name!r} has an infinite value.")
        order = np.lexsort((times, groups))
        gaps = np.diff(times[order])[np.diff(groups[order]) == 0]
        gaps = np.sort(gaps[gaps > _ROUNDING**2 * np.ptp(times)])
        median = float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
        step = _common_step(gaps, median) if len(gaps) else None
        return replace(clock, origin=float(times.min()), step=step or median), step is not None

    def _numbers(self, values: Values) -> Array:
        levels = values.levels
        assert levels is not None
        if self.levels is not None:
            numbers = match(self.levels, levels) * 1.0
        else:
            if self.by_wall_clock and isinstance(levels, pd.DatetimeIndex):
                levels = levels.tz_localize(None)
            numbers, kind = as_time(levels.to_series(), values.name)
            if _UNITS.get(kind, kind) != self.unit and not values.missing.all():
                kind = "dates" if self.unit == "day" else f"{self.unit}s"
                raise ValueError(f"{values.name!r} held {kind} in the fit, and must do so now.")
        return np.where(values.missing, np.nan, np.append(numbers, np.nan)[values.data])

    def times(self, values: Values) -> Array:
        """Return each row's time, or NaN."""
        steps = (self._numbers(values) - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) < _ROUNDING, steps.round(), steps)

    def read(self, source: Source) -> Array | None:
        """Return the times of new rows, or None if they lack the column."""
        values = None
        with suppress(ValueError):  # those of new groups may do without
            values = self.recipe.evaluate(source, labels=True)
        if values is not None and self.levels is not None and self.unit == "level":
            values = recode(values, self.levels)
        return None if values is None else self.times(values)

    def reduced(self, rows: int, has_process: bool) -> "Clock":
        """Return the clock as `remove_data` leaves it: without times that predict nothing."""
        levels = pd.Index([]) if self.unit == "label" else self.levels
        origin = self.origin if has_process else 0.0
        return replace(self, recipe=self.recipe.without_tables(rows), origin=origin, levels=levels)

    def step_in_words(self) -> str:
        plural = "s" if self.step != 1 else ""
        return f"{self.step:.6g}" + (f" {self.unit}{plural}" if self.unit != "number" else "")


def _common_step(gaps: Array, median: float) -> float | None:
    """Return the longest step of which these sorted gaps are whole multiples, if there is one.

    The least gap may be about one step. A part of it must divide the others exactly, since a short
    enough step nearly divides anything.
    """
    least = gaps[gaps <= gaps[0] * (1 + SLACK) / (1 - SLACK)].mean()
    for parts in range(1, _FINEST + 1):
        counts = np.round(gaps * parts / (least if parts == 1 else gaps[0]))
        step = float(gaps.sum() / counts.sum())
        is_whole = np.abs(gaps / step - counts).max() < (SLACK if parts == 1 else SLACK**3)
        if is_whole and round(median / step) <= _FINEST:
            return step
    return None


# --------------------------------------------------------------------------------------------------
# Add a serial correlation to a design: that of the errors, or a latent process.


def with_series(
    design: Design, labels: Labels, term: SerialTerm, factor: int, recipe: Recipe, time: Values
) -> tuple[Design, Labels, Clock]:
    """Return the model with the series of one of its factors. `time` has all the given rows."""
    keep = np.ones(len(time.data), dtype=bool)
    group = design.groupings[factor]
    keep[list(labels.left_out)] = False
    is_even = False
    if term.kind == "ar1":
        clock, is_even = Clock.of_steps(recipe, time, keep, group.codes)
    else:
        clock = Clock.of_visits(recipe, time, keep, "level" if term.kind == "us" else "label")
    visits = tuple(map(str, clock.levels)) if term.kind == "us" and clock.levels is not None else ()
    if len(visits) > MAX_VISITS:
        raise ValueError(
            f"{term.name} has {len(visits):,} visits, and the limit is {MAX_VISITS}. For more "
            "times, or times that differ between the groups, use ar1."
        )
    times = clock.times(time)[keep]
    step = clock.step_in_words() * (term.kind == "ar1")
    series = Series(term.name, term.kind, term.latent, factor, times, step, visits, SLACK * is_even)
    _, first, cells = np.unique(group.codes + 1j * times, return_index=True, return_inverse=True)
    if term.latent:
        design, labels = _with_process(design, labels, series, cells, first, time, keep)
    else:
        _check_one_row_each(labels, series, group, cells, first, time, keep)
        _check_identified(design, series)
    serial_model(series, *units_of(series, design.groupings))  # which may refuse the data
    return replace(design, series=series), labels, clock


def _with_process(
    design: Design,
    labels: Labels,
    series: Series,
    cells: Array,
    first: Array,
    time: Values,
    keep: Array,
) -> tuple[Design, Labels]:
    """Append a factor with a level for each group and time. `first` is a row of each."""
    assert time.levels is not None
    names = ("Intercept",)
    of_groups = labels.levels[series.factor]
    process = Grouping(series.name, cells, len(first), np.ones((len(cells), 1)), names, (0,))
    used, codes = np.unique(time.data[keep][first], return_inverse=True)
    table = np.c_[of_groups.codes[design.groupings[series.factor].codes[first]], codes]
    return replace(design, groupings=(*design.groupings, process)), replace(
        labels,
        factors=(*labels.factors, series.name),
        effects=(*labels.effects, names),
        levels=(*labels.levels, Levels((*of_groups.parts, time.levels[used]), table)),
    )


def _check_one_row_each(
    labels: Labels,
    series: Series,
    group: Grouping,
    cells: Array,
    first: Array,
    time: Values,
    keep: Array,
) -> None:
    assert time.levels is not None and labels.index is not None
    for row in np.flatnonzero(first[cells] != np.arange(len(cells)))[:1]:
        label = labels.levels[series.factor].labels()[group.codes[row]]
        raise ValueError(
            f"{series.name} needs one row for each group and time, but the rows "
            f"{labels.index[first[cells[row]]]} and {labels.index[row]} both have {group.name} = "
            f"{label} and {time.name} = {time.levels[time.data[keep][row]]}. Remove or average "
            "such duplicates, or use the latent process ar1(0 + time | group) in the formula."
        )


def _check_identified(design: Design, series: Series) -> None:
    """Refuse random effects whose covariance the errors' structure holds already."""
    group = design.groupings[series.factor]
    visits = series.times.astype(int) * (series.kind == "us")
    for other in design.groupings if series.kind != "ar1" else ():
        is_same = other.n_levels == group.n_levels and parent_codes(group, other) is not None
        by_visit = np.empty((visits.max() + 1, len(other.names)))
        by_visit[visits] = other.exog
        held = (by_visit[visits] == other.exog).all(axis=0)
        if is_same and not other.relatedness and held.any():
            raise conflict(
                RESIDUAL,
                HELD_EFFECT,
                effect=other.names[held.argmax()],
                factor=other.name,
                series=series.name,
            )
