"""Deal the rows into folds, and cut a design into its training and held-out rows."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..._design.design import Design, Grouping
from ..._random.structure import parent_codes
from ..._specification.new_rows import NewRows, known_fields
from ..._specification.relatedness import among
from ..._util import Array, listing, suggest

ROWS = "rows"


def held_out_factor(design: Design, by: Any) -> tuple[Grouping, bool]:
    """Return the factor that `by` names, and whether rows are held out within its groups."""
    factors = {grouping.name: grouping for grouping in (*design.clusters, *design.groupings)}
    if isinstance(by, str) and by in factors:
        return factors[by], False
    if by is not None and not (isinstance(by, str) and by == ROWS):
        raise ValueError(
            f"by must be {ROWS!r} or the name of a grouping factor ({listing(factors)}), not "
            f"{by!r}.{suggest(by, [ROWS, *factors])}"
        )

    def lies_within(inner: Grouping, outer: Grouping) -> bool:
        return outer.n_levels < inner.n_levels and parent_codes(inner, outer) is not None

    given = design.clusters or design.groupings
    return next(g for g in given if not any(lies_within(g, o) for o in given)), by is not None


def deal(factor: Grouping, within: bool, folds: Any, rng: np.random.Generator) -> Array:
    """Return each row's fold: that of its group, or with each group's rows spread over them."""
    if not (isinstance(folds, Integral) and int(folds) > 1):
        raise ValueError(f"folds must be a whole number of at least 2, not {folds!r}.")
    count, what = (len(factor.codes), ROWS) if within else (factor.n_levels, "groups")
    if count < int(folds):
        raise ValueError(f"{factor.name!r} has only {count} {what}: pass folds={count} or fewer.")
    if not within:
        return (rng.permutation(count) % int(folds))[factor.codes]
    order = np.lexsort((rng.permutation(count), rng.permutation(factor.n_levels)[factor.codes]))
    return np.argsort(order) % int(folds)


def split(design: Design, is_held: Array) -> tuple[Design, NewRows, dict[int, Array]]:
    """Return the training design, the held-out rows, and those rows' groups for each factor.

    In that last, the groups without training rows are numbered after the others.
    """
    rows, held = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    training = design.take_rows(rows, lambda grouping: grouping.codes[rows])
    groupings, codes, numbers = list(training.groupings), [], {}
    for f, grouping in enumerate(design.groupings):
        seen = np.unique(grouping.codes[rows])
        if len(seen) < 2:
            raise ValueError(f"its training rows have only one group of {grouping.name!r}")
        unseen = np.setdiff1d(np.arange(grouping.n_levels), seen)
        numbers[f] = np.argsort(np.append(seen, unseen))[grouping.codes[held]]
        if grouping.relatedness is None:
            codes.append(np.where(numbers[f] < len(seen), numbers[f], -1))
        else:  # a group without rows is predicted from its relatives
            relatedness = among(grouping.relatedness, seen, unseen)
            groupings[f] = replace(groupings[f], relatedness=relatedness)
            codes.append(numbers[f])
    exog_re = [grouping.exog[held] for grouping in design.groupings]
    missing = np.zeros(len(held), dtype=bool)
    new = NewRows(pd.Index(held), design.exog[held], design.offset[held], exog_re, codes, missing)
    new.fields = {name: values[held] for name, values in known_fields(design.response).items()}
    if design.part_offsets is not None:
        new.part_offsets = design.part_offsets[held]
    if series := design.series:
        new.times = series.times[held]
        if series.latent:  # whose levels are found by their times
            codes[-1] = np.full(len(held), -1)
    return replace(training, groupings=tuple(groupings)), new, numbers
