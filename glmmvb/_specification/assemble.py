"""What both constructors share: one row mask, the response, the groups and their slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._conflicts import EXPOSURE, NO_INTERCEPT, SLOPES, SURVIVAL, conflict
from .._data.values import Values, warn_of_similar_labels
from .._design.design import MAX_EFFECTS, Design, Grouping, Slope, Term, find_constant
from .._design.gaps import with_plain_means
from .._numerics import times
from .._util import Array
from ..families import Family
from ..families._base import is_survival, traits
from .fields import family_for
from .new_rows import known_fields
from .response import counts, read_response
from .rows import Rows
from .specification import Labels, Levels, find_columns, plain_name

# --------------------------------------------------------------------------------------------------
# What both constructors share: one row mask, the response, the groups, and the checks.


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
    gaps: dict[str, Array],
) -> tuple[Design, Labels]:
    """Put the kept rows together. `gaps` has those among them that lack each column."""
    exog = with_plain_means(exog, names, gaps)
    family = family_for(family, rows.fields)
    strata = None
    response, fields = read_response(rows, keep, family)
    y = response.y
    trials = response.trials
    if "strata" in rows.fields:
        fields["strata"], strata = _levels(rows.fields["strata"], keep)
    offset = sum((values.data[keep, 0] for values in rows.offsets), np.zeros(()))
    if rows.exposure is not None:
        if is_survival(family):
            raise conflict(SURVIVAL, EXPOSURE)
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
        gaps=gaps,
    )
    labels = Labels(
        response=" + ".join(values.name for values in rows.response),
        success=response.success,
        categories=response.categories,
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
        fields=dict.fromkeys([*known_fields(design.response), *(["strata"] if strata else [])], ()),
        strata=strata,
        counts=counts(family, y, fields, frequency),
        unit=rows.response[0].unit,
    )
    return design, labels


def with_unpenalized(design: Design, labels: Labels, unpenalized: Any) -> tuple[Design, Labels]:
    """Return the model in which the terms that the user has named always stay."""
    named = find_columns(unpenalized, design.names, design.terms, "unpenalized")
    free = tuple(sorted({*design.unpenalized, *(j for columns in named.values() for j in columns)}))
    return replace(design, unpenalized=free), replace(labels, unpenalized=free)


# --------------------------------------------------------------------------------------------------
# Make the random slopes candidates, and pair each with its fixed term.

_SAME = 1e-12  # the relative rounding in a column's product with a probe


class SlopeRules(NamedTuple):
    """What enters together, as for the fixed terms."""

    whole_terms: bool
    heredity: bool


def with_candidates(
    design: Design, labels: Labels, effects: Sequence[FactorEffects], rules: SlopeRules | None
) -> tuple[Design, Labels]:
    """Return the model in which every random effect but the intercepts is a candidate."""
    if rules is None:
        return design, labels
    slopes: list[Slope] = []
    fixed_columns = _Partners(design)
    for f, factor in ((f, factor) for f, factor in enumerate(effects) if factor.names):
        level = (factor.exog.min(axis=0) == factor.exog.max(axis=0)) & (factor.exog[0] != 0)
        if not level.any():
            raise conflict(SLOPES, NO_INTERCEPT, factor=factor.name)
        places: dict[int, list[int]] = {}  # of each term's candidates
        parts: list[tuple[Term, tuple[int, ...]]] = []
        for number, term in enumerate(factor.terms):
            columns = tuple(j for j in term.columns if j != level.argmax())
            pieces = [columns] if rules.whole_terms else [(j,) for j in columns]
            for piece in filter(None, pieces):
                places.setdefault(number, []).append(len(slopes) + len(parts))
                parts.append((term, piece))
        for term, piece in parts:
            name = term.name if rules.whole_terms else factor.names[piece[0]]
            coding = term.coding_margins if rules.whole_terms else ()
            needs = (k for m in (term.margins if rules.heredity else coding) for k in places[m])
            fixed = fixed_columns(name, factor.exog[:, piece])
            slopes.append(Slope(name, f, piece, fixed, tuple(needs)))
    return replace(design, slopes=tuple(slopes)), replace(labels, slopes=tuple(slopes))


def without_selection(design: Design) -> Design:
    """Return the design that keeps all its candidate slopes."""
    for grouping in design.groupings:
        check_effects(grouping.name, len(grouping.names))
    return replace(design, slopes=())


class _Partners:
    """Finds a slope's fixed columns: those of its name, or else those with its values."""

    def __init__(self, design: Design) -> None:
        self.named: dict[frozenset[str], tuple[int, ...]] = {
            plain_name(name): (j,) for j, name in enumerate(design.names)
        }
        self.named |= {plain_name(term.name): term.columns for term in design.terms}
        self.probe = np.random.default_rng(0).standard_normal(len(design.y))
        self.marks = times(design.exog.T, self.probe)

    def __call__(self, name: str, values: Array) -> tuple[int, ...]:
        partners = self.named.get(plain_name(name))
        if partners is not None:
            return partners
        gaps = np.abs(self.marks[:, None] - self.probe @ values)
        same = gaps <= _SAME * (np.abs(self.probe) @ np.abs(values))
        return tuple(np.unique(same.argmax(axis=0)[same.any(axis=0)]).tolist())
