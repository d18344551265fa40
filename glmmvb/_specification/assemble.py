"""What both constructors share: one row mask, the response, the groups, and the checks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.levels import warn_of_similar_labels
from .._data.values import Values
from .._design.design import MAX_EFFECTS, Design, Grouping, Term, find_constant
from .._util import Array
from ..families import Family
from ..families._base import traits
from ..families._field import is_survival
from .censoring import counts
from .fields import family_for
from .labels import Labels, Levels, find_columns
from .new_rows import known_fields
from .response import read_response
from .rows import Rows


@dataclass
class FactorEffects:
    """The random effects of one grouping factor, on the kept rows."""

    name: str
    groups: list[Values]
    exog: Array
    names: tuple[str, ...]
    blocks: tuple[int, ...]
    terms: tuple[Term, ...] = ()  # if they are to be selected


def check_effects(factor: str, count: int, are_candidates: bool = False) -> None:
    """Refuse too many random effects of one factor."""
    if count > MAX_EFFECTS and not are_candidates:
        raise ValueError(
            f"{factor!r} has {count} random effects; the limit is {MAX_EFFECTS}. With "
            "select_random=True it applies only to those that a penalized fit keeps."
        )


def _levels(variables: list[Values], keep: Array) -> tuple[Array, Levels]:
    """Number the combinations of these variables' labels. Only fitted ones are remembered."""
    parts = [values.data[keep] for values in variables]
    codes = (np.cumsum(np.bincount(parts[0]) > 0) - 1)[parts[0]]
    for part in parts[1:]:
        codes, _ = pd.factorize(codes * (int(part.max()) + 1) + part, sort=True)
    table = np.empty((codes.max() + 1, len(parts)), dtype=int)
    table[codes] = np.column_stack(parts)
    used = [np.unique(column, return_inverse=True) for column in table.T]
    labels = tuple(v.levels[u[0]] for v, u in zip(variables, used) if v.levels is not None)
    for values, levels in zip(variables, labels):
        warn_of_similar_labels(values.name, levels)
    return codes, Levels(labels, np.column_stack([u[1] for u in used]))


def _grouping(effects: FactorEffects, keep: Array) -> tuple[Grouping, Levels]:
    codes, levels = _levels(effects.groups, keep)
    if len(levels.codes) < 2:
        raise ValueError(
            f"The grouping factor {effects.name!r} has a single group, and a random effect "
            "needs at least two."
        )
    if len(set(effects.names)) < len(effects.names):
        repeated = [name for name in effects.names if effects.names.count(name) > 1]
        raise ValueError(f"The random effect {repeated[0]!r} of {effects.name!r} is given twice.")
    grouping = Grouping(
        effects.name,
        _frozen(codes),
        len(levels.codes),
        _frozen(effects.exog),
        effects.names,
        effects.blocks,
    )
    return grouping, levels


def _frozen(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def assemble(
    rows: Rows,
    keep: Array,
    n_missing: int,
    exog: Any,
    names: tuple[str, ...],
    terms: tuple[Term, ...],
    effects: list[FactorEffects],
    family: Family,
) -> tuple[Design, Labels]:
    """Put the kept rows together."""
    family, strata = family_for(family, rows.fields), None
    (y, trials, success, categories), fields = read_response(rows, keep, family)
    if "strata" in rows.fields:
        fields["strata"], strata = _levels(rows.fields["strata"], keep)
    offset = sum((values.data[keep, 0] for values in rows.offsets), np.zeros(()))
    if rows.exposure is not None:
        if is_survival(family):
            raise ValueError("A survival model has its time in the response: drop exposure.")
        if family.link != "log":
            raise ValueError(f"exposure needs the log link, not {family.link}: use offset.")
        offset = offset + np.log(rows.exposure.data[keep, 0])
    frequency = np.ones(len(y)) if rows.frequency is None else rows.frequency.data[keep, 0]
    if rows.precision is not None and not traits(family).precision:
        raise ValueError(
            "var_weights need the gaussian, gamma, quasipoisson, student or tweedie family, not "
            f"{family.name}. If a row stands for several like it, use freq_weights."
        )
    groupings, levels = zip(*(_grouping(factor, keep) for factor in effects))

    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise ValueError(f"There is more than one column named {twice!r}.")
    constant = find_constant(exog, terms)
    level = np.flatnonzero(constant).tolist()
    free = tuple(level)
    design = Design(
        y=_frozen(y),
        trials=_frozen(trials),
        frequency=_frozen(frequency),
        offset=np.broadcast_to(offset, len(y)),
        exog=_frozen(exog),
        names=names,
        terms=terms,
        unpenalized=free,
        constant=_frozen(constant),
        groupings=groupings,
        var_weights=None if rows.precision is None else _frozen(rows.precision.data[keep, 0]),
        fields={name: _frozen(values) for name, values in fields.items()},
    )
    labels = Labels(
        response=" + ".join(values.name for values in rows.response),
        success=success,
        categories=categories,
        columns=names,
        terms=terms,
        intercept=level[0] if len(level) == 1 else None,
        unpenalized=free,
        factors=tuple(factor.name for factor in effects),
        effects=tuple(factor.names for factor in effects),
        levels=levels,
        n_rows=len(y),
        n_missing=n_missing,
        index=rows.index if keep.all() else rows.index[keep],
        left_out=tuple(np.flatnonzero(~keep).tolist()),
        fields=dict.fromkeys([*known_fields(design.response), *["strata"] * bool(strata)], ()),
        strata=strata,
        counts=counts(family, y, fields, frequency),
        unit=rows.response[0].unit,
    )
    return design, labels


def with_unpenalized(design: Design, labels: Labels, unpenalized: Any) -> tuple[Design, Labels]:
    """Return the model in which the terms that the user has named always stay."""
    named = find_columns(unpenalized, design.names, design.terms, "unpenalized")
    free = tuple(sorted({*design.unpenalized, *(j for own in named.values() for j in own)}))
    return replace(design, unpenalized=free), replace(labels, unpenalized=free)
