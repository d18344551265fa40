"""The model's data as immutable arrays, in the user's units and row order."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._io.old_releases import Upgraded
from .._util import ROW, Array

# --------------------------------------------------------------------------------------------------
# Further linear predictors, such as that of a dispersion. They have no random effects.
#
# Their columns stand in the design beside those of the mean's predictor, which is the *main* one.
# Where a number is needed for each row and predictor, those are *stacked* in one vector: all rows
# of the main predictor, and then those of each part.


@dataclass(frozen=True, eq=False)
class Part:
    """One further predictor. It holds no rows."""

    name: str  # such as "zero"
    columns: range
    constant: Array  # as `Design.constant`, for these columns


def names_of(parts: Sequence[Part]) -> tuple[str, ...]:
    return tuple(part.name for part in parts)


def prefix(part: str) -> str:
    """Return what the names of a part's terms begin with. The main predictor is the part ""."""
    return f"{part}~" if part else ""


def part_of(parts: Sequence[Part], columns: Any) -> Array:
    """Return the predictor of each of these columns: 0 is the main one, and 1 the first part."""
    numbers = np.zeros(len(columns), dtype=int)
    columns = np.asarray(columns)
    for number, part in enumerate(parts, 1):
        numbers[(columns >= part.columns.start) & (columns < part.columns.stop)] = number
    return numbers


def constants(parts: Sequence[Part], main: Array) -> Array:
    """Return `Design.constant` with those of the parts in their places."""
    every = np.array(main)
    for part in parts:
        every[part.columns] = part.constant
    return every


def intercepts(parts: Sequence[Part], main: Array) -> list[int]:
    """Return the constant column of each predictor that has one, given `Design.constant`."""
    pairs = (0, main), *((part.columns.start, part.constant) for part in parts)
    return [start + int(c.nonzero()[0][0]) for start, c in pairs if np.count_nonzero(c) == 1]


def main_only(parts: Sequence[Part], params: Array) -> Array:
    """Return the coefficients with zeros for those of the parts."""
    return params * (part_of(parts, np.arange(len(params))) == 0) if parts else params


def part_predictors(
    parts: Sequence[Part], exog: Any, params: Array, support: Array, offsets: Array | None
) -> Array | None:
    """Return the further predictors, as parts by rows. Only the columns in `support` are read."""
    if not parts:
        return None
    assert offsets is not None
    used = (support[part_of([part], support) == 1] for part in parts)
    return np.array([exog[:, columns] @ params[columns] for columns in used]) + offsets.T


# --------------------------------------------------------------------------------------------------
# The model's data as immutable arrays, in the user's units and row order.

MAX_EFFECTS = 20  # of one grouping factor in a fit
MAX_CLUSTERINGS = 4  # crossed factors that are clustered on; each doubles the intersections
MAX_RELATED = 5_000  # effects that are inverted with a related factor's; about 2 GB are then held
MAX_VISITS = 20  # of an unstructured covariance, which then has 210 parameters


@dataclass(frozen=True, eq=False)
class Term:
    """Columns that enter or leave together."""

    name: str
    columns: tuple[int, ...]
    # Indices of the terms that this one contains: for x:a, those of x and of a.
    margins: tuple[int, ...] = ()
    # The margins that its columns mix with when a factor's reference level changes.
    coding_margins: tuple[int, ...] = ()
    # For a smooth: the name of each column's curve, and the term of its line.
    curves: tuple[str, ...] = ()
    line: int | None = None

    def needed_margins(self, whole_terms: bool, heredity: bool) -> tuple[int, ...]:
        """Return the margins that the selection must keep while it keeps this term."""
        if heredity:
            return self.margins
        return self.coding_margins if whole_terms else ()

    def shifted(self, columns: int, terms: int) -> "Term":
        """Return the term as it is numbered after so many other columns and terms."""
        return replace(
            self,
            columns=tuple(columns + j for j in self.columns),
            margins=tuple(terms + m for m in self.margins),
            coding_margins=tuple(terms + m for m in self.coding_margins),
            line=None if self.line is None else terms + self.line,
        )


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


def without_group_means(names: Iterable[str]) -> list[str]:
    """Return the names but for those of group means, which are no columns of the user's table."""
    return [name for name in names if not re.fullmatch(r"mean\(.* \| .*\)", name)]


def term_names(
    owner: Array, wanted: Array, names: Sequence[str], terms: Sequence[Term]
) -> list[str]:
    """Name some sets of columns, given each column's set or -1.

    A set has its term's name, unless that term is split into several sets.
    """
    by_owner: dict[int, str] = {}
    owners = owner.tolist()
    asked = set(wanted.tolist())
    for term in terms:
        sets = {owners[j] for j in term.columns} - {-1}
        for number in sets & asked:
            columns = (names[j] for j in term.columns if owners[j] == number)
            by_owner[number] = term.name if len(sets) == 1 else " + ".join(columns)
    return [by_owner[number] for number in wanted.tolist()]


@dataclass(frozen=True, eq=False)
class Relatedness:
    """The matrix K by which a factor's levels covary."""

    # Its eigenvalues and eigenvectors among the levels that have rows.
    values: Array
    vectors: Array
    # For each further level of K, its regression on those, and the variance that is left.
    weights: Array
    rest: Array

    def among(self, levels: Array, are_related: Array | bool = True) -> "Relatedness":
        """Return the relatedness of these levels alone, and 0 but for a mask of their pairs."""
        root = self.vectors[levels] * np.sqrt(self.values)
        values, vectors = np.linalg.eigh(root @ root.T * are_related)
        return Relatedness(values.clip(0), vectors, np.zeros((0, len(levels))), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Grouping:
    """A grouping factor with all of its random effects."""

    name: str
    codes: Array
    n_levels: int
    exog: Array
    names: tuple[str, ...]
    # Effects may be correlated only if they have the same entry here.
    blocks: tuple[int, ...]
    relatedness: Relatedness | None = None

    @property
    def typical(self) -> float:
        """The variance of an average level, as a multiple of the factor's."""
        return 1.0 if self.relatedness is None else float(self.relatedness.values.mean())

    def keeping(self, effects: Array) -> "Grouping":
        """Return the factor with only these effects."""
        names, blocks = (tuple(values[j] for j in effects) for values in (self.names, self.blocks))
        return replace(self, exog=self.exog[:, effects], names=names, blocks=blocks)


@dataclass(frozen=True, eq=False)
class Series:
    """Rows that are observed over time within groups, and how they are correlated.

    The groups are those of a factor, which need have no effects. The correlation is that of the
    rows' errors, unless it is `latent`. The last factor is then a process with an effect for each
    group and time, in that order.
    """

    name: str  # such as "ar1(t | g)"
    kind: str  # "ar1", "us" or "cs"
    latent: bool
    factor: int
    times: Array  # of the rows: in steps for "ar1", and else the number of the visit
    step: str = ""  # its length, in the user's words
    visits: tuple[str, ...] = ()
    slack: float = 0.0  # a gap that is so near to a whole number of steps counts as that number


@dataclass(frozen=True, eq=False)
class Slope:
    """Random effects of one factor that are a candidate together."""

    name: str
    factor: int
    columns: tuple[int, ...]  # among the factor's effects
    fixed: tuple[int, ...]  # the fixed columns that stay while it does
    needs: tuple[int, ...] = ()  # the other slopes that stay while it does


def kept_effects(counts: Sequence[int], slopes: Sequence[Slope], kept: Array) -> list[Array]:
    """Return the effects of each factor that are left, given how many it has in all."""
    left = [np.ones(count, dtype=bool) for count in counts]
    for slope, stays in zip(slopes, kept):
        left[slope.factor][list(slope.columns)] = stays
    return [np.flatnonzero(mask) for mask in left]


@dataclass(frozen=True, eq=False)
class Design(Upgraded):
    """Everything that a fit needs to know of the data."""

    y: Array
    trials: Array
    frequency: Array
    offset: Array
    exog: Any  # a dense array or a SciPy CSC matrix
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    # The columns that are never penalized.
    unpenalized: tuple[int, ...]
    # exog @ constant is 1 in every row; all zeros if the main predictor has no intercept.
    constant: Array
    groupings: tuple[Grouping, ...]
    # The random effects that are candidates. A design with any is not fitted as it stands.
    slopes: tuple[Slope, ...] = ()
    var_weights: Array | None = None
    # The factors to cluster on, if the user has chosen them. They have no effects.
    clusters: tuple[Grouping, ...] = ()
    series: Series | None = None
    # What else is known of each row's response, such as its event or its limits; see `Field`.
    fields: dict[str, Array] = field(default_factory=dict)
    # The further predictors, and their offsets as rows by parts.
    parts: tuple[Part, ...] = ()
    part_offsets: Array | None = None
    # By the name of a column, a mask of the rows that lack it. There `exog` holds a mean.
    gaps: dict[str, Array] = field(default_factory=dict)

    @property
    def response(self) -> dict[str, Array]:
        """The record of all that a density may need of each row."""
        weights = {} if self.var_weights is None else {"var_weights": self.var_weights}
        numbers = {ROW: np.arange(len(self.y))} if self.parts else {}
        return {"y": self.y, "trials": self.trials, **weights, **self.fields, **numbers}

    def further_predictors(self, params: Array) -> Array | None:
        """Return the further predictors at these coefficients, as parts by rows."""
        used = np.flatnonzero(params)
        return part_predictors(self.parts, self.exog, params, used, self.part_offsets)

    @property
    def precise_weights(self) -> Array:
        """Each row's weight in a mean of the response."""
        return self.frequency * self.trials * (1 if self.var_weights is None else self.var_weights)

    def dense(self, columns: Any) -> Array:
        """Return a copy of some columns of `exog`, as floats."""
        part = self.exog[:, columns]
        return np.array(part.toarray() if sparse.issparse(part) else part, dtype=float)

    def stacked(self, columns: Array) -> Array:
        """Return some columns as stacked rows: each is 0 outside its own predictor."""
        column_parts = part_of(self.parts, columns)
        dense = self.dense(columns)
        return np.vstack(
            [dense * (column_parts == number) for number in range(1 + len(self.parts))]
        )

    def effects(self, kept: Array) -> list[Array]:
        """Return each factor's effects, if these `slopes` are kept."""
        return kept_effects([len(g.names) for g in self.groupings], self.slopes, kept)

    def keeping(self, kept: Array) -> "Design":
        """Return the design with these `slopes` settled, and their fixed terms unpenalized."""
        if not self.slopes:
            return self
        fixed = (j for slope, stays in zip(self.slopes, kept) if stays for j in slope.fixed)
        return replace(
            self,
            groupings=tuple(map(Grouping.keeping, self.groupings, self.effects(kept))),
            unpenalized=tuple(sorted({*self.unpenalized, *fixed})),
            slopes=(),
        )

    def with_part(
        self, name: str, names: Sequence[str], terms: Sequence[Term], exog: Array, offset: Array
    ) -> "Design":
        """Return the design with a further predictor, given that one's own columns and terms."""
        start = len(self.names)
        lead = prefix(name)
        constant = find_constant(exog, terms)
        named = (
            replace(
                term, name=lead + term.name, curves=tuple(lead + curve for curve in term.curves)
            )
            for term in terms
        )
        whole = np.asfortranarray(np.hstack([self.exog, exog]))
        whole.flags.writeable = False
        offsets = [] if self.part_offsets is None else [self.part_offsets]
        return replace(
            self,
            exog=whole,
            names=(*self.names, *(lead + name for name in names)),
            terms=(*self.terms, *(term.shifted(start, len(self.terms)) for term in named)),
            unpenalized=(*self.unpenalized, *(start + np.flatnonzero(constant)).tolist()),
            constant=np.pad(self.constant, (0, len(names))),
            parts=(*self.parts, Part(name, range(start, start + len(names)), constant)),
            part_offsets=np.column_stack([*offsets, offset]),
        )

    def unsmoothed(self, but: Collection[int] = ()) -> "Design":
        """Return the design in which each curve is a spline with all its degrees of freedom.

        The curves of the columns `but` stay smooth.
        """
        terms = (
            replace(term, curves=()) if term.curves and term.columns[0] not in but else term
            for term in self.terms
        )
        return replace(self, terms=tuple(terms))

    def take_rows(self, rows: Array, labels: Callable[[Grouping], Array]) -> "Design":
        """Return the design of these rows, with new `labels` for each factor's groups."""

        def taken(grouping: Grouping) -> Grouping:
            levels, codes = np.unique(labels(grouping), return_inverse=True)
            return replace(grouping, codes=codes, n_levels=len(levels), exog=grouping.exog[rows])

        groupings, clusters = (
            tuple(map(taken, factors)) for factors in (self.groupings, self.clusters)
        )
        names = ["y", "trials", "frequency", "offset"]
        names += [
            name for name in ("var_weights", "part_offsets") if getattr(self, name) is not None
        ]
        vectors = {name: getattr(self, name)[rows] for name in names}
        series = self.series and replace(self.series, times=self.series.times[rows])
        vectors |= {"exog": self.exog[rows], "fields": {k: v[rows] for k, v in self.fields.items()}}
        vectors["gaps"] = {name: is_gap[rows] for name, is_gap in self.gaps.items()}
        return replace(self, groupings=groupings, clusters=clusters, series=series, **vectors)

    def on_rows(self, stays: Array) -> "Design":
        """Return the design of a mask of the rows. It forgets the groups that are left without."""
        rows = np.flatnonzero(stays)
        design = self.take_rows(rows, lambda grouping: grouping.codes[rows])
        groupings = (
            replace(new, relatedness=old.relatedness.among(np.unique(old.codes[rows])))
            if old.relatedness
            else new
            for old, new in zip(self.groupings, design.groupings)
        )
        return replace(design, groupings=tuple(groupings))
