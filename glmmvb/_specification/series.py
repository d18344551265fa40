"""Add a serial correlation to a design: that of the errors, or a latent process."""

from dataclasses import replace

import numpy as np

from .._data.values import Values
from .._design.design import MAX_VISITS, Design, Grouping, Series
from .._formula.parser import SerialTerm
from .._formula.recipe import Recipe
from .._random.correlation.serial import serial_model, units_of
from .._random.structure import parent_codes
from .._util import Array
from .labels import Labels, Levels
from .times import SLACK, Clock


def with_series(
    design: Design, labels: Labels, term: SerialTerm, factor: int, recipe: Recipe, time: Values
) -> tuple[Design, Labels, Clock]:
    """Return the model with the series of one of its factors. `time` has all the given rows."""
    keep, group = np.ones(len(time.data), dtype=bool), design.groupings[factor]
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
    times, step = clock.times(time)[keep], clock.step_in_words() * (term.kind == "ar1")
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
    names, of_groups = ("Intercept",), labels.levels[series.factor]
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
            raise ValueError(
                f"The random effect {other.names[held.argmax()]!r} of {other.name!r} is not "
                f"identified beside {series.name}, which holds that covariance already. Remove it."
            )
