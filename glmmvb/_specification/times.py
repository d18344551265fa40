"""Read the time of a series: as steps from an origin, or as the number of a visit."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._data.frame import Source
from .._data.levels import match
from .._data.values import Values, recode
from .._formula.recipe import Recipe
from .._util import Array

_DAY = pd.Timedelta(days=1)
_ROUNDING = 1e-6  # of a step; a time that is nearer to a whole one is taken for it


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

    @classmethod
    def of_visits(cls, recipe: Recipe, values: Values, keep: Array, unit: str) -> "Clock":
        """Return the clock that numbers the visits of the kept rows."""
        assert values.levels is not None
        return cls(recipe, unit, levels=values.levels[np.unique(values.data[keep])])

    @classmethod
    def of_steps(cls, recipe: Recipe, values: Values, keep: Array, groups: Array) -> "Clock":
        """Return the clock whose step is the median gap between the times of a group."""
        assert values.levels is not None
        unit = _as_numbers(values.levels)[1]
        if unit == "level" and not values.ordered:
            raise ValueError(
                f"The time {values.name!r} must be a number, a date or an ordered categorical, but "
                f"holds {values.levels[0]!r}."
            )
        clock = cls(recipe, unit, levels=values.levels if unit == "level" else None)
        times = clock._numbers(values)[keep]
        if not np.isfinite(times).all():
            raise ValueError(f"The time {values.name!r} has an infinite value.")
        order = np.lexsort((times, groups))
        gaps = np.diff(times[order])[np.diff(groups[order]) == 0]
        gaps = np.sort(gaps[gaps > 0])
        step = float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
        return replace(clock, origin=float(times.min()), step=step)

    def _numbers(self, values: Values) -> Array:
        assert values.levels is not None
        if self.levels is not None:
            numbers = match(self.levels, values.levels) * 1.0
        else:
            numbers, unit = _as_numbers(values.levels)
            if unit != self.unit and not values.missing.all():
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


def _as_numbers(levels: pd.Index) -> tuple[Array, str]:
    """Return each level as a number, and its unit."""
    if isinstance(levels, pd.PeriodIndex):
        return levels.asi8 * 1.0, "period"
    if levels.inferred_type.startswith("timedelta"):
        return np.asarray(pd.to_timedelta(levels) / _DAY), "day"
    if levels.dtype.kind != "M":
        with suppress(ValueError, TypeError):
            return np.asarray(pd.to_numeric(levels), dtype=float), "number"
    with suppress(ValueError, TypeError):
        dates = pd.to_datetime(levels, format="ISO8601")
        # By the wall clock, so that a day stays one step when daylight saving begins.
        if dates.tz is not None and not (dates == dates.normalize()).all():
            dates = dates.tz_convert("UTC")
        return np.asarray((dates.tz_localize(None) - pd.Timestamp(0)) / _DAY), "day"
    return np.arange(len(levels)) * 1.0, "level"
