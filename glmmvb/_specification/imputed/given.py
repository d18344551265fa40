"""Read the user's own imputations: a list of tables that differ only in their imputed values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.frame import Frame
from ..._formula.recipe import Recipe
from ..._util import Array, listing
from ..._warnings import quietly
from ..specification import Specification
from .recoding import recoded
from .together import together


def read_tables(data: Any, subset: Any) -> list[Frame]:
    """Return the one table of `data`, or each of a list."""
    is_list = isinstance(data, list | tuple) and not any(map(_is_a_row, data))
    if is_list and len(data) < 2:
        raise ValueError("A list as data holds imputations, and needs at least two tables.")
    first, *others = frames = [Frame(table) for table in (data if is_list else [data])]
    for number, frame in enumerate(others, 1):
        for one, other, verb in ((first, frame, "lacks"), (frame, first, "has")):
            if names := [name for name in one.names if name not in other]:
                raise _unlike(number, f"it {verb} the column {listing(names)}")
        if len(frame) != len(first):
            raise _unlike(number, f"it has {len(frame):,} rows and not {len(first):,}")
        # The pieces of one long table have no label in common, and are paired by position.
        if not frame.index.equals(first.index) and frame.index.isin(first.index).any():
            place = int(np.argmax(frame.index.to_flat_index() != first.index.to_flat_index()))
            labels = frame.index.tolist()[place], first.index.tolist()[place]
            raise _unlike(number, "its index has {!r} where that has {!r}".format(*labels))
        table = frame.as_pandas()
        if frame.names != first.names:  # a dot takes the columns in their order
            table = pd.concat([frame[name] for name in first.names], axis=1)
        frames[number] = first.with_table(table)
    for frame in frames if subset is not None else ():
        frame.restrict(subset)
    return frames


def _is_a_row(entry: Any) -> bool:
    if isinstance(entry, dict):
        return not any(map(np.ndim, entry.values()))
    return not (isinstance(entry, pd.DataFrame | np.ndarray) or hasattr(entry, "to_pandas"))


def _unlike(number: int, how: str) -> ValueError:
    return ValueError(
        f"data[{number}] differs from data[0]: {how}. Imputations must have the same rows in the "
        "same order, and the same columns."
    )


def of_given_tables(
    first: Specification, others: Sequence[Frame], read: Callable[[Frame], Specification]
) -> Specification:
    """Return the model of all tables, given that of the `first` before its final columns."""
    models = [first]
    for number, frame in enumerate(others, 1):
        try:
            with quietly():  # the first has said it
                model = read(frame)
        except ValueError as error:
            raise ValueError(f"In data[{number}]: {error}") from error
        _check(first, model, number, frame.index)
        pairs = zip(first.design.groupings, model.design.groupings)
        design = replace(
            model.design, groupings=tuple(replace(g, exog=own.exog) for g, own in pairs)
        )
        models.append(recoded(first._replace(stored=design), _has_learnt, {}, model.reader.kept))
    return together(models)


def _has_learnt(recipe: Recipe) -> bool:
    return recipe.only_for is None and bool(recipe.transforms or recipe.constants)


def _check(first: Specification, model: Specification, number: int, index: pd.Index) -> None:
    """Refuse a model whose coefficients would not mean what those of the first do."""
    ours, theirs = first.labels, model.labels
    for row in sorted(set(ours.left_out).symmetric_difference(theirs.left_out))[:1]:
        raise _unlike(number, f"row {index.tolist()[row]!r} misses a value in only one of them")
    names = [(*own.columns, *sum(own.effects, ())) for own in (ours, theirs)]
    if names[0] != names[1]:
        odd = set(names[0]).symmetric_difference(names[1]) or {a for a, b in zip(*names) if a != b}
        raise _unlike(number, f"the two give other levels or types to {listing(sorted(odd), 4)}")
    levels = [
        (own.success, None if own.categories is None else list(own.categories))
        for own in (ours, theirs)
    ]
    if levels[0] != levels[1]:
        raise _unlike(number, f"{ours.response!r} has other levels")
    for (name, one), other in zip(_fixed(first).items(), _fixed(model).values()):
        for row in np.flatnonzero(one != other)[:1]:
            assert ours.index is not None
            raise _unlike(number, f"row {ours.index.tolist()[row]!r} has another {name}")


def _fixed(model: Specification) -> dict[str, Array]:
    """Return what no imputation may change."""
    design, labels = model.design, model.labels
    found = {
        f"group of {g.name!r}": levels.labels().to_numpy()[g.codes]
        for g, levels in zip(design.groupings, labels.levels)
    }
    found["frequency weight"] = design.frequency
    if "event" in design.fields:
        found |= {"survival time": design.y, **design.fields}
    return found | ({"time": design.series.times} if design.series else {})
