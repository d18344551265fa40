"""The group means of the covariates, as further candidates.

What is left keeps the column's name, so its coefficient is the effect within groups. The means
become further candidates, whose coefficients are the effects between groups. The first part
does not depend on the groups' effects, so it stays right when the means are dropped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._conflicts import MUNDLAK, SPARSE, conflict
from .._data.values import Values
from .._design.design import Design, Grouping, Term, part_of
from .._formula.variables import Origins
from .._random.structure import group_sums
from .._util import Array, listing, mean_of
from .new_rows import Needed, NewRows, Remaining, WrappingReader
from .specification import Labels, Levels, Specification

# --------------------------------------------------------------------------------------------------
# Split each covariate into its group means and what is left within the groups (Mundlak, 1978).

_NOTHING = 1e-10  # share of a column's variance that is rounding
_SETTLED = 1e-20  # the same, of the last sweep's change
_SWEEPS = 500  # over crossed factors; one is enough for nested ones


class Means(NamedTuple):
    """One factor's means of some columns, less their overall means."""

    factor: int
    columns: Array
    values: Array  # levels by columns

    def reduced(self, remaining: Remaining) -> "Means":
        """Return the means of the levels that stay, with 0 for the columns that are not needed."""
        values = self.values[remaining.levels[self.factor][: len(self.values)]]
        return self._replace(values=np.where(np.isin(self.columns, remaining.columns), values, 0.0))


@dataclass(frozen=True, eq=False)
class WithinReader(WrappingReader):
    """Reads new rows by another reader, and splits their columns as the training rows' were."""

    reader: Any
    width: int  # the columns before the split
    center: Array
    means: tuple[Means, ...]

    def origins(self) -> Origins:
        split = (j for part in self.means for j in part.columns.tolist())
        return replace(self.reader.origins(), means=tuple(enumerate(split, self.width)))

    def reduced(self, remaining: Remaining) -> "WithinReader":
        center = remaining.only_needed(self.center)
        means = tuple(means.reduced(remaining) for means in self.means)
        return replace(super().reduced(remaining), center=center, means=means)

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
        """A group that the fit has seen has its training means, and another those of its rows."""
        plain, needed = before_means(labels, needed, self.width, self.means)
        rows = self.reader.read(plain, data, mode, groups, exog_re, needed, **vectors)
        # The means need the groups even where the random effects do not.
        group_values = self.reader.groups_of(plain, data, rows.index, groups)
        exog = (
            rows.exog.toarray() if sparse.issparse(rows.exog) else np.array(rows.exog, dtype=float)
        )
        for factor, _, _ in self.means:
            if group_values[factor] is None:
                raise ValueError(
                    f"With mundlak=True a prediction needs each row's {labels.factors[factor]!r}, "
                    "for the means of its group. Give a new label to a new group."
                )
            rows.missing |= np.any([part.missing for part in group_values[factor]], axis=0)
        codes = {f: numbered(labels.levels[f], group_values[f]) for f, _, _ in self.means}
        parts = take_out_means(exog, self.center, self.means, codes)
        return replace(rows, exog=np.hstack([exog, *parts]))


def before_means(
    labels: Labels, needed: Needed, width: int, means: tuple[Means, ...]
) -> tuple[Labels, Needed]:
    """Return the labels of the first `width` columns, and which of those new rows need."""
    source = np.concatenate([np.arange(width), *(part.columns for part in means)])
    plain = replace(labels, columns=labels.columns[:width])
    return plain, replace(needed, columns=np.unique(source[needed.columns]))


def numbered(levels: Levels, parts: list[Values]) -> Array:
    """Return each new row's group: its level, or a number after those for a new group."""
    table = np.column_stack([part.data for part in parts])
    codes = levels.find(parts)
    groups = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    return np.where(codes < 0, len(levels.codes) + groups, codes)


def take_out_means(
    exog: Array, center: Array, means: tuple[Means, ...], codes: Mapping[int, Array]
) -> list[Array]:
    """Subtract each factor's means from new rows, in place, and return them.

    A group that had training rows has their means. Any other has those of its new rows.
    """
    parts = []
    for factor, columns, values in means:
        row_groups = codes[factor]
        table = _known_means(row_groups, exog[:, columns] - center[columns])
        table[: len(values)] = values[: len(table)]
        parts.append(table[row_groups])
        exog[:, columns] -= parts[-1]
    return parts


def _known_means(codes: Array, values: Array) -> Array:
    """Return each group's means over its rows that have a value."""
    count = codes.max(initial=-1) + 1
    known = ~np.isnan(values)
    sizes = group_sums(codes, count, known * 1.0)
    return group_sums(codes, count, np.where(known, values, 0)) / np.maximum(sizes, 1)


def split_at_means(design: Design, labels: Labels, reader: Any) -> tuple[Design, Labels, Any]:
    """Return the model's parts with the group means as further terms."""
    if sparse.issparse(design.exog):
        raise conflict(MUNDLAK, SPARSE)
    center, means = find_means(design)
    wider = with_means(design, means)
    exog = np.array(design.exog, dtype=float)
    free = list(design.unpenalized)
    place = len(center)
    for factor, columns, values in means:
        exog[:, columns] -= values[design.groupings[factor].codes]
        places = dict(zip(columns.tolist(), range(place, place := place + len(columns))))
        free += [places[j] for j in design.unpenalized if j in places]
    exog = np.hstack([exog, wider.exog[:, len(center) :]])
    exog.flags.writeable = False
    return (
        replace(wider, exog=exog, unpenalized=tuple(free)),
        replace(labels, columns=wider.names, terms=wider.terms, unpenalized=tuple(free)),
        WithinReader(reader, len(center), center, means),
    )


def with_means(design: Design, means: tuple[Means, ...]) -> Design:
    """Return the design with these means as further candidates."""
    names = list(design.names)
    terms = list(design.terms)
    parts = [design.exog]
    gaps = dict(design.gaps)
    for factor, columns, values in means:
        parts.append(values[design.groupings[factor].codes])
        places = {j: len(names) + place for place, j in enumerate(columns.tolist())}
        group = design.groupings[factor].name
        names += [f"mean({design.names[j]} | {group})" for j in places]
        sources = {names[place]: names[j] for j, place in places.items()}
        gaps |= {mean: gaps[name] for mean, name in sources.items() if name in gaps}
        split = [t for t, term in enumerate(design.terms) if places.keys() & term.columns]
        mean_of_term = {t: place for place, t in enumerate(split, len(terms))}
        for t in split:
            term = design.terms[t]
            mean_columns = tuple(places[j] for j in term.columns if j in places)
            # A margin that is constant in the groups is its own mean.
            margins = tuple(mean_of_term.get(m, m) for m in term.margins)
            terms.append(Term(f"mean({term.name} | {group})", mean_columns, margins))
    constant = np.pad(design.constant, (0, len(names) - len(design.names)))
    return replace(
        design, exog=np.hstack(parts), names=tuple(names), terms=tuple(terms), constant=constant,
        gaps=gaps,
    )  # fmt: skip


def check_same_means(designs: Sequence[Design]) -> None:
    """Refuse imputations of which only some have the group means of a column."""
    for design in designs[1:]:
        lacking = set(designs[0].names).symmetric_difference(design.names)
        if lacking:
            raise ValueError(
                f"Only some imputations have the group means {listing(sorted(lacking))}: in the "
                "others that variable is constant within groups, or has the same mean in all."
            )


def find_means(design: Design) -> tuple[Array, tuple[Means, ...]]:
    """Return the overall means, and those of each factor that are new to the model."""
    weights = design.frequency * (1 if design.var_weights is None else design.var_weights)
    weights = weights / weights.sum()
    center = weights @ design.exog
    # A further predictor has no random effects, from which its terms would have to be told.
    is_main = part_of(design.parts, np.arange(len(center))) == 0
    return center, _find_means(design, (design.exog - center) * is_main, weights)


def _find_means(design: Design, centered: Array, weights: Array) -> tuple[Means, ...]:
    """Return the means that are new to the model, from the outermost factor inward."""
    least = _NOTHING * (weights @ centered**2) + (_NOTHING * (weights @ design.exog)) ** 2
    order = sorted(range(len(design.groupings)), key=lambda f: design.groupings[f].n_levels)
    # A column that is constant in a factor's groups has no effect within them.
    varies = {}
    for f in order:
        grouping = design.groupings[f]
        varies[f] = (
            weights @ (centered - _means(grouping, centered, weights)[grouping.codes]) ** 2 > least
        )
    tables = {f: np.zeros((design.groupings[f].n_levels, len(least))) for f in order}
    left = centered.copy()
    for _ in range(_SWEEPS if len(order) > 1 else 1):
        moved = np.zeros(len(least))
        for f in order:
            change = _means(design.groupings[f], left, weights) * varies[f]
            left -= change[design.groupings[f].codes]
            tables[f] += change
            moved += (change**2).mean(axis=0)
        if (moved <= _SETTLED / _NOTHING * least).all():
            break

    by_factor = []
    for f in order:
        grouping = design.groupings[f]
        given = _means(grouping, centered[:, ~varies[f]], weights)
        new = (_unexplained(tables[f], given) > least) & (weights @ left**2 > least)
        if new.any():
            by_factor.append(Means(f, np.flatnonzero(new), tables[f][:, new]))
    return tuple(by_factor)


def _means(grouping: Grouping, values: Array, weights: Array) -> Array:
    sizes = np.bincount(grouping.codes, weights)[:, None]
    return group_sums(grouping.codes, grouping.n_levels, values, weights) / sizes


def _unexplained(means: Array, given: Array) -> Array:
    """Return the mean square that the columns between groups leave, unless they explain anything.

    In a balanced design the means of time:arm are a multiple of arm, and so are held already.
    """
    if 0 < given.shape[1] < len(given) - 1:
        given = given / np.maximum(np.abs(given).max(axis=0), 1e-300)
        means = means - given @ np.linalg.lstsq(given, means, rcond=None)[0]
    return (means**2).mean(axis=0)


# --------------------------------------------------------------------------------------------------
# Add each covariate's group means as further candidates, to predict for new groups.
#
# A mixed model estimates mostly the effects within groups, but a new group needs those between
# them. The covariates stay as they are, so a mean's coefficient is the difference of the two
# effects, and can be dropped where they agree.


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
        left = design.exog - center
        sizes = []
        noise = []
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
            row_groups = codes[factor]
            fewer = np.maximum(1 / np.bincount(row_groups)[row_groups] - 1 / size, 0) * (
                row_groups >= len(values)
            )
            part /= 1 + np.outer(fewer, noise)
        return np.hstack([exog, *parts])


@dataclass(frozen=True, eq=False)
class MeansReader(WrappingReader):
    """Reads new rows by another reader, and appends their groups' means."""

    reader: Any
    means: GroupMeans

    def reduced(self, remaining: Remaining) -> "MeansReader":
        means = tuple(means.reduced(remaining) for means in self.means.means)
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
        width = len(self.means.center)
        means = self.means.means
        plain, needed = before_means(labels, needed, width, means)
        rows = self.reader.read(plain, data, mode, groups, exog_re, needed, **vectors)
        group_values = self.reader.groups_of(plain, data, rows.index, groups)
        codes = {}
        for f, _, _ in means:
            codes[f] = alone = len(labels.levels[f].codes) + np.arange(len(rows.index))
            if group_values[f] is not None:
                missing = np.any([part.missing for part in group_values[f]], axis=0)
                codes[f] = np.where(
                    missing, alone + len(alone), numbered(labels.levels[f], group_values[f])
                )
        exog = rows.exog.toarray() if sparse.issparse(rows.exog) else np.asarray(rows.exog, float)
        return replace(rows, exog=self.means.appended(exog, codes))


def with_group_means(model: Specification) -> Specification:
    """Return the model with its group means as further candidates, unless it has them."""
    if model.options.mundlak:
        return model
    (design, *others), means = with_their_means(model.designs)
    labels = replace(model.labels, columns=design.names, terms=design.terms)
    tables = tuple(
        (design, None) for design in others
    )  # which serve only the average's fitted rows
    imputations = model.imputations and replace(model.imputations, others=tables, gaps=None)
    reader = MeansReader(model.reader, means)
    return Specification(design, labels, reader, model.options, imputations)


def with_their_means(designs: Sequence[Design]) -> tuple[list[Design], GroupMeans]:
    """Return each imputation's design with its group means, and the mean of those."""
    each = [GroupMeans.of(design) for design in designs]
    wider = [with_means(design, means.means) for design, means in zip(designs, each)]
    check_same_means(wider)
    return wider, mean_of(each)
