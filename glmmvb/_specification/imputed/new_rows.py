"""Read new rows that miss some of their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..._data.frame import Frame
from ..._formula.kept_columns import inputs
from ..._impute.normal import NormalModel
from ..._random.structure import group_sums
from ..._util import Array, mean_of
from ..._warnings import quietly
from ..labels import Labels
from ..mundlak import numbered
from ..new_rows import Deviations, Needed, NewRows, Remaining
from ..wrapping_reader import WrappingReader
from .covariates import Covariate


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
        stays = np.array([own.name in used for own in self.covariates], dtype=bool)
        columns = np.repeat(stays, [own.scale.width for own in self.covariates])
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
        frame, used = Frame(data), self._used(names, list(map(set, labels.effects)))
        present = {j: own for j, own in enumerate(self.covariates) if own.name in frame}
        values, given = {}, {}
        found = self.reader.groups_of(labels, data, rows.index, groups)
        for j, own in present.items():
            values[j], given[j] = own.read(frame[own.name])
            if own.factor is not None and (parts := found[own.factor]):
                lacking = np.any([part.missing for part in parts], axis=0)
                codes = numbered(labels.levels[own.factor], parts)
                given[j] = _from_groups(given[j], codes, lacking, own.by_group)
        gaps = {j: values[j].missing for j, own in present.items() if own.name in used}
        if not (wanted := {j: np.flatnonzero(own) for j, own in gaps.items() if own.any()}):
            return rows
        scales = [own.scale for own in self.covariates]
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
        for own, names in zip(origins.effects, effects):
            codings += (block for coding in own for block in coding.blocks_with(names))
        return {name for coding in codings for recipe in coding.recipes for name in inputs(recipe)}


def _from_groups(z: Array, codes: Array, lacking: Array, by_group: Array | None) -> Array:
    """Give a row's gaps the value of its group: in the other new rows, or else in the fit."""
    count, is_known = codes.max() + 1, ~np.isnan(z[:, 0]) & ~lacking
    sizes = np.bincount(codes, is_known, count)[:, None]
    sums = group_sums(codes, count, np.where(is_known[:, None], z, 0))
    table = np.where(sizes > 0, sums / np.maximum(sizes, 1), np.nan)
    if by_group is not None:
        own = table[: len(by_group)]
        own[:] = np.where(np.isnan(own), by_group[:count], own)
    return np.where(np.isnan(z) & ~lacking[:, None], table[codes], z)


def averaged(completions: Any, columns: Array) -> NewRows:
    """Return the mean of some completions of the same rows, with how their `columns` differ."""
    exog, others = [], list[Sequence[Any]]()
    for rows in completions:
        exog.append(rows.exog[:, columns])
        others.append((rows.offset, tuple(rows.exog_re), rows.part_offsets))
    whole, (offset, exog_re, part_offsets) = np.array(rows.exog), mean_of(others)
    whole[:, columns] = mean = mean_of(exog)
    changed = np.flatnonzero(np.any([(own != mean).any(axis=1) for own in exog], axis=0))
    deviations = Deviations(changed, columns, np.array([(own - mean)[changed] for own in exog]))
    return replace(
        rows, exog=whole, offset=offset, exog_re=list(exog_re), part_offsets=part_offsets,
        deviations=deviations,
    )  # fmt: skip
