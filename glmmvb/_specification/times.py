"""Read the time of a series: as steps from an origin, or as the number of a visit."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._data.column_types import as_time
from .._data.frame import Source
from .._data.levels import match
from .._data.values import Values, recode
from .._formula.recipe import Recipe
from .._util import Array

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
        plural = "s" * (self.step != 1)
        return f"{self.step:.6g}" + f" {self.unit}{plural}" * (self.unit != "number")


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
