"""Add each covariate's group means as further candidates, to predict for new groups.

A mixed model estimates mostly the effects within groups, but a new group needs those between
them. The covariates stay as they are, so a mean's coefficient is the difference of the two effects,
and can be dropped where they agree.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._design.design import Design
from .._util import Array, mean_of
from .labels import Labels
from .mundlak import (
    Means,
    before_means,
    check_same_means,
    find_means,
    numbered,
    take_out_means,
    with_means,
)
from .new_rows import Needed, NewRows, Remaining
from .specification import Specification
from .wrapping_reader import WrappingReader


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The training groups' means, with an entry in each tuple for each factor that has any."""

    center: Array
    means: tuple[Means, ...]
    sizes: tuple[float, ...]  # the harmonic mean of the groups' numbers of rows
    noise: tuple[Array, ...]  # each column's variance within groups, over that of its means

    @classmethod
    def of(cls, design: Design) -> "GroupMeans":
        center, means = find_means(design)
        left, sizes, noise = design.exog - center, [], []
        for factor, columns, values in means:
            codes = design.groupings[factor].codes
            counts = np.bincount(codes, design.frequency)
            left[:, columns] -= values[codes]
            within = design.frequency @ left[:, columns] ** 2 / max(counts.sum() - len(counts), 1)
            sizes.append(1 / np.mean(1 / counts))
            noise.append(within / (values**2).mean(axis=0))
        return cls(center, means, tuple(sizes), tuple(noise))

    def appended(self, exog: Array, codes: Mapping[int, Array]) -> Array:
        """Return new rows with their means. New groups are numbered after the training groups.

        The coefficients are for means of m rows. A new group with n < m rows gets the best linear
        prediction of such a mean: its own, times Var(mean of m) / Var(mean of n).
        """
        parts = take_out_means(exog.copy(), self.center, self.means, codes)
        for part, (factor, _, values), size, noise in zip(
            parts, self.means, self.sizes, self.noise
        ):
            own = codes[factor]
            fewer = np.maximum(1 / np.bincount(own)[own] - 1 / size, 0) * (own >= len(values))
            part /= 1 + np.outer(fewer, noise)
        return np.hstack([exog, *parts])


@dataclass(frozen=True, eq=False)
class MeansReader(WrappingReader):
    """Reads new rows by another reader, and appends their groups' means."""

    reader: Any
    means: GroupMeans

    def reduced(self, remaining: Remaining) -> "MeansReader":
        means = tuple(own.reduced(remaining) for own in self.means.means)
        return replace(super().reduced(remaining), means=replace(self.means, means=means))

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
        """A row without a group is a new group by itself."""
        width, means = len(self.means.center), self.means.means
        plain, needed = before_means(labels, needed, width, means)
        rows = self.reader.read(plain, data, mode, groups, exog_re, needed, **vectors)
        found, codes = self.reader.groups_of(plain, data, rows.index, groups), {}
        for f, _, _ in means:
            codes[f] = alone = len(labels.levels[f].codes) + np.arange(len(rows.index))
            if found[f] is not None:
                missing = np.any([part.missing for part in found[f]], axis=0)
                codes[f] = np.where(
                    missing, alone + len(alone), numbered(labels.levels[f], found[f])
                )
        exog = rows.exog.toarray() if sparse.issparse(rows.exog) else np.asarray(rows.exog, float)
        return replace(rows, exog=self.means.appended(exog, codes))


def with_group_means(model: Specification) -> Specification:
    """Return the model with its group means as further candidates, unless it has them."""
    if model.options.mundlak:
        return model
    (design, *others), means = with_their_means(model.designs)
    labels = replace(model.labels, columns=design.names, terms=design.terms)
    tables = tuple((own, None) for own in others)  # which serve only the average's fitted rows
    imputations = model.imputations and model.imputations._replace(others=tables, gaps=None)
    reader = MeansReader(model.reader, means)
    return Specification(design, labels, reader, model.options, imputations)


def with_their_means(designs: Sequence[Design]) -> tuple[list[Design], GroupMeans]:
    """Return each imputation's design with its group means, and the mean of those."""
    each = [GroupMeans.of(design) for design in designs]
    wider = [with_means(design, means.means) for design, means in zip(designs, each)]
    check_same_means(wider)
    return wider, mean_of(each)
