"""The covariates that can be imputed, and new rows that miss some of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import is_date
from .._data.frame import Frame, Source
from .._data.values import Values, classify, match, recode
from .._design.design import Grouping
from .._formula.recipe import Recipe
from .._formula.variables import Packed, inputs, packed, unpacked
from .._impute.scales import Draws, NormalModel, Scale
from .._random.structure import group_sums
from .._util import MASKED, Array, mean_of
from .._warnings import quietly, warn
from .mundlak import numbered
from .new_rows import Deviations, Needed, NewRows, Remaining, WrappingReader
from .specification import Labels

# --------------------------------------------------------------------------------------------------
# The columns of the user's table that can be imputed, as codes of their distinct values.

_DISCRETE = 25  # distinct numbers, up to which a new row gets one of them
_BY_CHANCE = 1e-4  # the probability below which a pattern in the data is no accident


@dataclass(frozen=True, eq=False)
class Covariate:
    """One such column."""

    name: str
    scale: Scale
    # The value of each code as the table had it, and for a factor its label. A number without
    # `values` has only two ends in its scale, which lie just within its range.
    values: Packed | None
    levels: pd.Index | None
    factor: int | None  # in whose groups it is constant
    by_group: Array | None  # the working columns of those groups; NaN where they are not known

    def column(self, codes: Array) -> pd.Series:
        assert self.values is not None
        return unpacked(self.values).iloc[codes].reset_index(drop=True)

    def for_new_rows(self) -> "Covariate":
        """Return the covariate without the measurements of single rows."""
        numbers = self.scale.numbers
        if numbers is None or len(numbers) <= _DISCRETE:
            return self
        ends = np.array([numbers[:MASKED].mean(), numbers[-MASKED:].mean()])
        return replace(self, scale=self.scale._replace(numbers=ends), values=None)

    def read(self, column: pd.Series) -> tuple[Values, Array]:
        """Return the values of new rows, and their working columns with NaN in the gaps."""
        values = classify(self.name, column, labels=self.levels is not None)
        if self.levels is None:
            z = (values.data - self.scale.center) / self.scale.spread
            return values, np.where(np.isfinite(z), z, np.nan)
        assert values.levels is not None
        codes = np.append(match(self.levels, values.levels), -1)[values.data]
        return replace(values, data=codes), self.working(codes)

    def working(self, codes: Array) -> Array:
        return np.where(codes[:, None] < 0, np.nan, self.scale.columns(codes))

    def completed(self, given: Values, draws: Draws, draw: int) -> pd.Series:
        """Return a column that was `read`, with one of the draws in its gaps."""
        data = given.data.copy()
        (columns, uniform) = (part[draw] for part in draws)
        numbers = self.scale.numbers
        if numbers is None:
            data[given.missing] = self.scale.pick(columns, uniform)
            return self.column(data)
        if self.values is None:
            data[given.missing] = (columns * self.scale.spread + self.scale.center).clip(*numbers)
        else:
            data[given.missing, 0] = numbers[self.scale.pick(columns, uniform)]
        return pd.Series(data[:, 0])


def read_codes(name: str, column: pd.Series, labels: bool | None = None) -> Values | None:
    """Return the values of a column, or None if it holds dates, a matrix or the like."""
    if column.ndim > 1 or is_date(column):
        return None
    try:
        return classify(name, column, labels)
    except ValueError:  # the formula may use it as text, and else will say what is wrong
        return None if labels else read_codes(name, column, True)


def coded(
    column: pd.Series,
    values: Values,
    groups: Sequence[Array],
    factors: Sequence[str],
    fitted: Array,
) -> tuple[Covariate, Array, Array]:
    """Return a covariate, the codes of the `fitted` rows, and for each code a row that has it.

    `groups` has the level of each of the `factors` for all rows, or -1. Where the covariate is
    constant in groups, a row gets the value that any other of its group has, fitted or not.
    """
    keys = values.data.reshape(len(column))
    source = np.arange(len(column))
    factor = None
    for f in sorted(range(len(groups)), key=lambda f: groups[f].max()):
        known = ~values.missing & (groups[f] >= 0)
        example = np.full(groups[f].max() + 1, -1)
        example[groups[f][known]] = source[known]
        if np.array_equal(keys[known], keys[example[groups[f][known]]]):
            factor = f
            source = example[groups[f]]
            break
    source = np.where(values.missing[source] | (source < 0), -1, source)[fitted]
    if factor is not None:
        copies = int(np.sum(values.missing[fitted] & (source >= 0)))
        _check_copies(values.name, factors[factor], groups[factor][known], keys[known], copies)
    if (source < 0).all():
        raise ValueError(f"{values.name!r} is missing (NaN) in every row that has a response.")
    distinct, first, places = np.unique(keys[source[source >= 0]], True, True)
    codes = np.full(len(source), -1, dtype=np.int32)
    donors = source[source >= 0][first]
    codes[source >= 0] = places
    if values.levels is None and np.isinf(distinct).any():
        raise ValueError(f"{values.name!r} has an infinite value, which cannot be imputed from.")
    scale = Scale.of(codes, distinct if values.levels is None else None)
    levels = None if values.levels is None else values.levels[distinct]
    covariate = Covariate(values.name, scale, packed(column.iloc[donors]), levels, factor, None)
    if factor is not None:
        by_group = np.full((groups[factor].max() + 1, scale.width), np.nan)
        by_group[groups[factor][fitted]] = covariate.working(codes)
        covariate = replace(covariate, by_group=by_group)
    return covariate, codes, donors


def _check_copies(name: str, factor: str, groups: Array, keys: Array, copies: int) -> None:
    """Warn if values are copied within groups, though those that were seen may agree by chance."""
    repeats = len(groups) - len(np.unique(groups))
    agreement = ((np.unique(keys, return_counts=True)[1] / len(keys)) ** 2).sum()
    if copies and agreement < 1 and agreement**repeats > _BY_CHANCE:
        warn(
            f"{name!r} has a single value in each group of {factor!r}, and is taken to be constant "
            f"in them: it is copied to {copies} cells. But only {repeats} of its values repeat one "
            "in the same group. If it can change within a group, its effect will be too small."
        )


def refuse_skip_patterns(
    covariates: Sequence[Covariate], codes: Array, groupings: Sequence[Grouping]
) -> None:
    """Refuse a covariate that no row of some level of another has, unless that may be chance."""
    is_gap = codes < 0
    incomplete = np.flatnonzero(is_gap.any(axis=1))
    factors = [j for j, covariate in enumerate(covariates) if covariate.scale.is_categorical]
    pairs = len(incomplete) * sum(covariates[j].scale.width + 1 for j in factors)
    is_seen = ~is_gap[incomplete].T
    for j in factors:
        seen = group_sums(codes[j] + 1, codes[j].max() + 2, is_seen * 1.0)[1:]
        for level, place in zip(*np.nonzero(seen == 0)):
            rows = codes[j] == level
            asked = covariates[incomplete[place]]
            of_groups = (c.factor for c in (covariates[j], asked) if c.factor is not None)
            counts = [len(np.unique(groupings[f].codes[rows])) for f in of_groups]
            units = min([rows.sum(), *counts])
            if rows.any() and pairs * is_gap[incomplete[place]].mean() ** units < _BY_CHANCE:
                (label,) = covariates[j].column(np.array([level])).tolist()
                raise ValueError(
                    f"{asked.name!r} is missing in every row where {covariates[j].name!r} is "
                    f"{label!r}, so the data cannot say what it would be there. If it does not "
                    "apply to those rows, fill them with one value, such as 0: the other "
                    "variable's coefficient then compares them with rows that have that value. "
                    "Else leave out those rows, or one of the two variables."
                )


def evaluated(recipe: Recipe, levels: tuple | None, table: Mapping[str, pd.Series]) -> Values:
    """Compute a variable from imputed columns."""
    with quietly():  # a spline may have to reach a little further than in the first table
        values = recipe.evaluate(Source(Frame(table)), labels=levels is not None)
    if values.missing.any() or not np.isfinite(values.data).all():
        raise undefined_error(recipe.name)
    return values if levels is None else recode(values, *levels)


def undefined_error(term: str) -> ValueError:
    return ValueError(
        f"{term} is not defined for some imputed values. Compute it as a column of the data, which "
        "is then imputed itself."
    )


class Completed(Source):
    """A source in which each row of a column is taken from the row that `donors` names."""

    def __init__(self, source: Source, donors: Callable[[str], Array | None]) -> None:
        super().__init__(source.frame, source.environment)

        def column(name: str) -> pd.Series:
            given = source[name]
            rows = donors(name)
            return given if rows is None else given.iloc[rows].set_axis(given.index)

        self._column: Callable[[str], pd.Series] = cache(column)

    def __getitem__(self, name: str) -> pd.Series:
        return self._column(name)

    def of_rows(self, rows: Array) -> Source:
        part = Completed(Source(self.frame.of_rows(rows), self.environment), lambda name: None)
        part._column = lambda name: self[name].iloc[rows]
        return part


def provisional_donors(values: Values | None) -> Array | None:
    """Fill the gaps with the middle half of the values, so that a first model can be built."""
    if values is None or values.missing.all() or not values.missing.any():
        return None
    rows = np.arange(len(values.missing))
    known = np.flatnonzero(~values.missing)
    known = known[np.argsort(values.data[known].ravel())]
    middle = np.linspace(0.25, 0.75, np.count_nonzero(values.missing))
    rows[values.missing] = known[(middle * len(known)).astype(int)]
    return rows


# --------------------------------------------------------------------------------------------------
# Read new rows that miss some of their covariates.


@dataclass(frozen=True, eq=False)
class ImputingReader(WrappingReader):
    """Reads new rows by another reader, once for each of `count` completions."""

    reader: Any
    covariates: tuple[Covariate, ...]
    normal: NormalModel
    count: int

    def reduced(self, remaining: Remaining) -> "ImputingReader":
        """Keep the covariates of the kept terms, which then fill each other's gaps."""
        used = self._used(remaining.names, remaining.effects)
        stays = np.array([covariate.name in used for covariate in self.covariates], dtype=bool)
        columns = np.repeat(stays, [covariate.scale.width for covariate in self.covariates])
        mean, covariance = self.normal
        return replace(
            super().reduced(remaining),
            covariates=tuple(replace(c, by_group=None) for c in compress(self.covariates, stays)),
            normal=NormalModel(mean[columns], covariance[np.ix_(columns, columns)]),
        )

    def read(
        self,
        labels: Labels,
        data: Any,
        mode: str,
        groups: Any,
        exog_re: Any,
        needed: Needed,
        **vectors: Any,
    ) -> NewRows:
        """Every covariate that the table has helps to fill the gaps of the needed ones."""
        rows = self.reader.read(labels, data, mode, groups, exog_re, needed, **vectors)
        if not (rows.missing.any() or any(np.isnan(z).any() for z in rows.exog_re)):
            return rows
        sources = dict(self.origins().means)
        names = {labels.columns[sources.get(j, j)] for j in needed.columns.tolist()}
        frame = Frame(data)
        used = self._used(names, list(map(set, labels.effects)))
        present = {
            j: covariate for j, covariate in enumerate(self.covariates) if covariate.name in frame
        }
        values = {}
        given = {}
        group_values = self.reader.groups_of(labels, data, rows.index, groups)
        for j, variable in present.items():
            values[j], given[j] = variable.read(frame[variable.name])
            if variable.factor is not None and (parts := group_values[variable.factor]):
                lacking = np.any([part.missing for part in parts], axis=0)
                codes = numbered(labels.levels[variable.factor], parts)
                given[j] = _from_groups(given[j], codes, lacking, variable.by_group)
        gaps = {j: values[j].missing for j, covariate in present.items() if covariate.name in used}
        wanted = {
            j: np.flatnonzero(is_missing) for j, is_missing in gaps.items() if is_missing.any()
        }
        if not wanted:
            return rows
        scales = [covariate.scale for covariate in self.covariates]
        draws = dict(zip(wanted, self.normal.draws(scales, given, wanted, self.count)))

        def completion(k: int) -> NewRows:
            columns = {present[j].name: present[j].completed(values[j], draws[j], k) for j in draws}
            table = frame.with_columns(columns)
            return self.reader.read(labels, table, mode, groups, exog_re, needed, **vectors)

        with quietly():
            return averaged(map(completion, range(self.count)), needed.columns)

    def _used(self, columns: set[str], effects: Sequence[set[str]]) -> set[str]:
        """Name the covariates that these fixed columns and random effects are made from."""
        origins = self.origins()
        assert origins.fixed is not None
        codings = list(origins.fixed.blocks_with(columns))
        for factor_codings, names in zip(origins.effects, effects):
            codings += (block for coding in factor_codings for block in coding.blocks_with(names))
        return {name for coding in codings for recipe in coding.recipes for name in inputs(recipe)}


def _from_groups(z: Array, codes: Array, lacking: Array, by_group: Array | None) -> Array:
    """Give a row's gaps the value of its group: in the other new rows, or else in the fit."""
    count = codes.max() + 1
    is_known = ~np.isnan(z[:, 0]) & ~lacking
    sizes = np.bincount(codes, is_known, count)[:, None]
    sums = group_sums(codes, count, np.where(is_known[:, None], z, 0))
    table = np.where(sizes > 0, sums / np.maximum(sizes, 1), np.nan)
    if by_group is not None:
        known_groups = table[: len(by_group)]
        known_groups[:] = np.where(np.isnan(known_groups), by_group[:count], known_groups)
    return np.where(np.isnan(z) & ~lacking[:, None], table[codes], z)


def averaged(completions: Any, columns: Array) -> NewRows:
    """Return the mean of some completions of the same rows, with how their `columns` differ."""
    exog = []
    others = list[Sequence[Any]]()
    for rows in completions:
        exog.append(rows.exog[:, columns])
        others.append((rows.offset, tuple(rows.exog_re), rows.part_offsets))
    whole = np.array(rows.exog)
    (offset, exog_re, part_offsets) = mean_of(others)
    whole[:, columns] = mean = mean_of(exog)
    changed = np.flatnonzero(np.any([(table != mean).any(axis=1) for table in exog], axis=0))
    deviations = Deviations(changed, columns, np.array([(table - mean)[changed] for table in exog]))
    return replace(
        rows, exog=whole, offset=offset, exog_re=list(exog_re), part_offsets=part_offsets,
        deviations=deviations,
    )  # fmt: skip
