"""What both constructors share: one row mask, the response, the groups, and the checks."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.design import MAX_EFFECTS, Design, Grouping, Slope, Term
from .._util import Array, suggest
from ..families import Family
from ..families._base import traits
from .doubts import warn
from .labels import match, warn_of_twins
from .response import read_response
from .variables import Values

WEIGHTS = "freq_weights", "var_weights"  # which new rows do not need
_MANY_LOST = 0.2  # of the rows; those that are left may then be unlike the others


@dataclass(frozen=True, eq=False)
class Levels:
    """The labels of a grouping factor, which may be an interaction of several."""

    parts: tuple[pd.Index, ...]
    codes: Array  # levels by parts
    without_rows: int = 0  # the last levels, which are known only by their relatedness

    def labels(self) -> pd.Index:
        columns = [part[codes] for part, codes in zip(self.parts, self.codes.T)]
        if len(columns) == 1:
            return columns[0]
        return pd.Index([":".join(map(str, labels)) for labels in zip(*columns)])

    def find(self, values: Sequence[Values]) -> Array:
        """Return the level of each row, or -1 for one that the fit has not seen."""
        codes = [np.append(match(p, v.levels), -1)[v.data] for p, v in zip(self.parts, values)]
        known = pd.MultiIndex.from_arrays(list(self.codes.T))
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))


@dataclass(frozen=True, eq=False)
class Labels:
    """The names that the results put back on the numbers."""

    response: str
    success: str | None
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: int | None
    unpenalized: tuple[int, ...]
    factors: tuple[str, ...]
    effects: tuple[tuple[str, ...], ...]
    levels: tuple[Levels, ...]
    n_rows: int
    n_missing: int
    index: pd.Index | None  # of the rows that were fitted
    slopes: tuple[Slope, ...] = ()
    categories: pd.Index | None = None  # of an ordinal response


@dataclass
class FactorEffects:
    """The random effects of one grouping factor, on the kept rows."""

    name: str
    groups: list[Values]
    exog: Array
    names: tuple[str, ...]
    blocks: tuple[int, ...]
    terms: tuple[Term, ...] = ()  # if they are to be selected


@dataclass
class Rows:
    """The response, and the vectors that go with it."""

    index: pd.Index
    response: list[Values]
    offsets: list[Values]
    exposure: Values | None
    frequency: Values | None
    precision: Values | None

    def keep(self, others: Iterable[Values], missing: str) -> tuple[Array, int]:
        """Return the mask of the rows to fit, and how many were lost to missing values."""
        extras = [v for v in (self.exposure, self.frequency, self.precision) if v is not None]
        everything = [*self.response, *others, *self.offsets, *extras]
        if not len(self.index):
            raise ValueError("There are no rows to fit.")
        lost = np.zeros(len(self.index), dtype=bool)
        for values in everything:
            if not (count := np.count_nonzero(values.missing)):
                continue
            if count == len(lost):
                raise ValueError(f"{values.name!r} is missing (NaN) in every row.")
            if missing == "raise":
                raise ValueError(
                    f"{values.name!r} is missing (NaN) in {count} rows, first at "
                    f"{self.index[values.missing.argmax()]}. With missing='drop' they are left out."
                )
            lost |= values.missing
        keep = ~lost
        for role, weights in zip(WEIGHTS, (self.frequency, self.precision)):
            if weights is not None:
                _require(weights, keep, weights.data[:, 0] >= 0, role, "0 or more")
                keep &= weights.data[:, 0] > 0
        if self.exposure is not None:
            _require(self.exposure, keep, self.exposure.data[:, 0] > 0, "exposure", "positive")
        counts = [values.data for values in self.response if values.levels is None]
        if sum(data.shape[1] for data in counts) == 2:
            keep &= np.hstack(counts).any(axis=1)
        if not keep.any():
            worst = max(everything, key=lambda values: values.missing.sum())
            raise ValueError(
                "No rows are left after dropping those with missing values or no weight; "
                f"{worst.name!r} is missing most often."
            )
        for values in everything:
            if values.levels is None and values.data.size and np.isinf(values.data).any():
                rows = keep & np.isinf(values.data).any(axis=1)
                if rows.any():
                    where = self.index[rows.argmax()]
                    raise ValueError(
                        f"{values.name!r} has an infinite value, first in row {where}."
                    )
        _warn_of_losses(everything, lost)
        return keep, int(lost.sum())


def _warn_of_losses(everything: list[Values], lost: Array) -> None:
    for values in everything:
        if values.undefined is not None and values.undefined.any():
            warn(
                f"{values.name} is not defined in {values.undefined.sum()} of the rows, though "
                "none of its columns is missing there. They are left out."
            )
    if lost.mean() > _MANY_LOST:
        worst = sorted((v for v in everything if v.missing.any()), key=lambda v: -v.missing.sum())
        counts = ", ".join(f"{v.name!r} in {v.missing.sum()}" for v in worst[:5])
        warn(
            f"{lost.sum()} of the {len(lost)} rows are left out, since they miss a value: "
            f"{counts}. Note that pandas reads the labels 'None' and 'NA' as missing."
        )


def _require(values: Values, keep: Array, valid: Array, role: str, what: str) -> None:
    if len(wrong := values.data[keep & ~valid]):
        raise ValueError(f"{role} must be {what}, but {values.name!r} holds {wrong[0, 0]:g}.")


def check_effects(factor: str, count: int, are_candidates: bool = False) -> None:
    """Refuse too many random effects of one factor."""
    if count > MAX_EFFECTS and not are_candidates:
        raise ValueError(
            f"{factor!r} has {count} random effects; the limit is {MAX_EFFECTS}. With "
            "select_random=True it applies only to those that a penalized fit keeps."
        )


def _grouping(effects: FactorEffects, keep: Array) -> tuple[Grouping, Levels]:
    parts = [values.data[keep] for values in effects.groups]
    codes = (np.cumsum(np.bincount(parts[0]) > 0) - 1)[parts[0]]
    for part in parts[1:]:
        codes, _ = pd.factorize(codes * (int(part.max()) + 1) + part, sort=True)
    table = np.empty((codes.max() + 1, len(parts)), dtype=int)
    table[codes] = np.column_stack(parts)
    if len(table) < 2:
        raise ValueError(
            f"The grouping factor {effects.name!r} has a single group, and a random effect "
            "needs at least two."
        )
    if len(set(effects.names)) < len(effects.names):
        repeated = [name for name in effects.names if effects.names.count(name) > 1]
        raise ValueError(f"The random effect {repeated[0]!r} of {effects.name!r} is given twice.")
    # Only the labels that were fitted are remembered.
    used = [np.unique(column, return_inverse=True) for column in table.T]
    labels = tuple(v.levels[u[0]] for v, u in zip(effects.groups, used) if v.levels is not None)
    for values, levels in zip(effects.groups, labels):
        warn_of_twins(values.name, levels)
    grouping = Grouping(
        effects.name,
        _frozen(codes),
        len(table),
        _frozen(effects.exog),
        effects.names,
        effects.blocks,
    )
    return grouping, Levels(labels, np.column_stack([u[1] for u in used]))


def find_constant(exog: Any, terms: Sequence[Term]) -> Array:
    """Return c with exog @ c = 1: a constant column, or a term whose columns add up to 1."""
    n, p = exog.shape
    constant = np.zeros(p)
    sample = exog[np.linspace(0, n - 1, min(n, 16)).astype(int)]
    sample = sample.toarray() if sparse.issparse(sample) else sample.astype(float)
    level = np.flatnonzero((sample == sample[0]).all(axis=0) & (sample[0] != 0))
    wide = (list(term.columns) for term in terms if len(term.columns) > 1)
    single = [[j] for j in sorted(level.tolist(), key=lambda j: sample[0, j] != 1)]
    for columns in [*single, *wide]:
        value = sample[0, columns[0]] if len(columns) == 1 else 1.0
        if np.abs(sample[:, columns].sum(axis=1) - value).max() < 1e-12:
            total = exog[:, columns].sum(axis=1)
            if np.abs(total - value).max() <= 1e-13 * abs(value):
                constant[columns] = 1 / value
                break
    return constant


def plain_name(name: str) -> frozenset[str]:
    """A term's name, whatever its spaces, its quoting and the order of its variables."""
    unquoted = re.sub(r"""Q\(\s*(["'])(.*?)\1\s*\)""", r"\2", name)
    return frozenset(re.sub(r"\s", "", unquoted).replace("'", '"').split(":"))


def find_columns(
    wanted: Any, names: Sequence[str], terms: Sequence[Term], role: str
) -> dict[str, tuple[int, ...]]:
    """Return the columns of each wanted term, column name or column number."""
    if wanted is None:
        return {}
    table: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
    table |= {term.name: term.columns for term in terms}
    found = {}
    for item in [wanted] if isinstance(wanted, str | int | np.integer) else wanted:
        if (
            isinstance(item, int | np.integer)
            and not isinstance(item, bool)
            and 0 <= item < len(names)
        ):
            name = names[int(item)]
        elif (name := str(item)) not in table:
            same = [other for other in table if plain_name(other) == plain_name(name)]
            if not same:
                raise ValueError(
                    f"{role} names {item!r}, which is not a term.{suggest(name, table)}"
                )
            name = same[0]
        found[name] = table[name]
    return found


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
    unpenalized: Any,
) -> tuple[Design, Labels]:
    """Put the kept rows together."""
    y, trials, success, categories = read_response(rows.response, keep, family)
    offset = sum((values.data[keep, 0] for values in rows.offsets), np.zeros(()))
    if rows.exposure is not None:
        if family.link != "log":
            raise ValueError(f"exposure needs the log link, not {family.link}: use offset.")
        offset = offset + np.log(rows.exposure.data[keep, 0])
    frequency = np.ones(len(y)) if rows.frequency is None else rows.frequency.data[keep, 0]
    if rows.precision is not None and not traits(family).precision:
        raise ValueError(
            "var_weights need the gaussian, gamma, student or tweedie family, not "
            f"{family.name}. If a row stands for several like it, use freq_weights."
        )
    groupings, levels = zip(*(_grouping(factor, keep) for factor in effects))

    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise ValueError(f"There is more than one column named {twice!r}.")
    constant = find_constant(exog, terms)
    level = np.flatnonzero(constant).tolist()
    named = find_columns(unpenalized, names, terms, "unpenalized")
    free = tuple(sorted({*level, *(j for columns in named.values() for j in columns)}))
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
    )
    return design, labels
