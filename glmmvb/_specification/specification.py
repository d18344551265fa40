"""What the results need to know of their model: its tables, and the names of what is in them."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.values import Values, match
from .._design.design import Design, Grouping, Part, Series, Slope, Term, intercepts, kept_effects
from .._fit.estimates import Estimates
from .._fit.options import Options
from .._formula.recipe import Recipe
from .._io.files import pack_with_pandas
from .._io.old_releases import Upgraded
from .._util import Array, suggest

# --------------------------------------------------------------------------------------------------
# The names of the columns, terms and groups, and how a user may refer to them.


@dataclass(frozen=True, eq=False)
class Levels:
    """The labels of a grouping factor, which may be an interaction of several."""

    parts: tuple[pd.Index, ...]
    codes: Array  # levels by parts
    without_rows: int = 0  # the last levels, which are known only by their relatedness
    removed: int = 0  # further levels of one row each, which ``remove_data`` has forgotten

    @property
    def n_fitted(self) -> int:
        """The number of levels that had rows."""
        return len(self.codes) - self.without_rows + self.removed

    def keeping(self, stays: Array) -> "Levels":
        """Return a mask of the levels, without any label of the others."""
        columns = [np.unique(codes, return_inverse=True) for codes in self.codes[stays].T]
        parts = tuple(part[used] for part, (used, _) in zip(self.parts, columns))
        codes = np.column_stack([codes for _, codes in columns])
        return Levels(parts, codes, self.without_rows, self.removed + int((~stays).sum()))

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
class Labels(Upgraded):
    """The names that the results put back on the numbers."""

    response: str
    success: str | None  # or the value that means an event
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
    left_out: tuple[int, ...] = ()  # the positions of the given rows that were not fitted
    # For each field that new rows may have, the variables that give it; none for an array.
    fields: dict[str, tuple[Recipe, ...]] = field(default_factory=dict)
    strata: Levels | None = None
    counts: dict[str, float] = field(default_factory=dict)  # of events, or of censored rows
    parts: tuple[Part, ...] = ()
    unit: str = ""  # of survival times that came as durations

    @cached_property
    def intercepts(self) -> list[int]:
        """The constant columns: that of the main predictor, and those of the parts."""
        main = [] if self.intercept is None else [self.intercept]
        return main + intercepts(self.parts, np.zeros(0))

    @property
    def fitted_rows(self) -> Array:
        """The positions of the fitted rows among those that the model was given."""
        return np.delete(np.arange(self.n_rows + len(self.left_out)), list(self.left_out))

    def is_intercept(self, columns: Sequence[int]) -> bool:
        """Say whether these columns are one of those alone."""
        return len(columns) == 1 and columns[0] in self.intercepts


def plain_name(name: str) -> frozenset[str]:
    """A term's name, whatever its spaces, its quoting and the order of its variables.

    ``s(x, by=f)`` is ``s(x):f``.
    """
    unquoted = re.sub(r"""Q\(\s*(["'])(.*?)\1\s*\)""", r"\2", name)
    text = re.sub(r"\s", "", unquoted).replace("'", '"')
    part = re.findall(r"^\w+~", text)
    text = text.removeprefix("".join(part))
    variables = re.sub(r"^(s\(.*),by=(.*?)(,k=\d+)?\)$", r"\1\3):\2", text).split(":")
    return frozenset(part + variables)


def _is_function_of(term: str, variable: str) -> bool:
    """Say whether a term is a function of this variable alone, as ``C(f, Sum)`` is of f."""
    spellings = "|".join(map(re.escape, (variable, repr(variable), f'"{variable}"')))
    return bool(re.fullmatch(rf"([\w.]+\()+({spellings})([^\w:(]+[^A-Za-z:(]*)?[,)][^:]*", term))


def find_columns(
    wanted: Any, names: Sequence[str], terms: Sequence[Term], role: str
) -> dict[str, tuple[int, ...]]:
    """Return the columns of each wanted term, column name or column number.

    A variable that is no term stands for the terms that are functions of it.
    """
    if wanted is None:
        return {}
    table: dict[str, tuple[int, ...]] = {name: (j,) for j, name in enumerate(names)}
    table |= {term.name: term.columns for term in terms}
    columns_by_name: dict[str, tuple[int, ...]] = {}
    for item in [wanted] if isinstance(wanted, str | int | np.integer) else wanted:
        if (
            isinstance(item, int | np.integer)
            and not isinstance(item, bool)
            and 0 <= item < len(names)
        ):
            name = names[int(item)]
        elif (name := str(item)) not in table:
            same = [other for other in table if plain_name(other) == plain_name(name)]
            same = same[:1] or [term.name for term in terms if _is_function_of(term.name, name)]
            if not same:
                raise ValueError(
                    f"{role} names {item!r}, which is not a term.{suggest(name, table)}"
                )
            columns_by_name |= {other: table[other] for other in same}
            continue
        columns_by_name[name] = table[name]
    return columns_by_name


# --------------------------------------------------------------------------------------------------
# What the results need to know of their model.


@dataclass(frozen=True, eq=False)
class Imputations:
    """The further completed tables of a model."""

    number: int  # of all
    rows: int  # in which they differ
    others: tuple[tuple[Design, Any], ...] = ()  # with their readers; none after `remove_data`
    gaps: Any = None  # the `Gaps` that they fill, unless they are the user's


class Layout(NamedTuple):
    """What all tables of a model share. It holds no covariate and no response."""

    frequency: Array
    groupings: tuple[Grouping, ...]  # without the columns of their effects
    clusters: tuple[Grouping, ...]
    series: Series | None


class Specification(NamedTuple):
    """The tables of a model, if still there, their names, a reader of new rows, and the options.

    There is mostly one table. Read them as `designs` or `tables`, and what they share as `layout`.
    """

    stored: Design | None  # the first table, as it is saved; the others are in `imputations`
    labels: Labels
    reader: Any
    options: Options
    imputations: Imputations | None = None
    given: Any = None  # if candidates have gaps: the `Given` table. Results are saved without it.

    @property
    def has_rows(self) -> bool:
        """Whether the training data are still there."""
        return self.stored is not None

    @property
    def tables(self) -> list["Specification"]:
        """The model of each table."""
        if self.imputations is None:
            return [self]
        pairs = (self.stored, self.reader), *self.imputations.others
        return [
            Specification(design, self.labels, reader, self.options) for design, reader in pairs
        ]

    @property
    def designs(self) -> list[Design]:
        """The design of each table."""
        return [model.design for model in self.tables]

    @property
    def design(self) -> Design:
        """The design of a model that has only one table."""
        if self.stored is None:
            raise ValueError("This needs the training data, which remove_data has removed.")
        assert self.imputations is None, "This model has several tables: go over all of them."
        return self.stored

    @property
    def layout(self) -> Layout:
        design = self.designs[0]
        groupings = tuple(replace(g, exog=g.exog[:0]) for g in design.groupings)
        return Layout(design.frequency, groupings, design.clusters, design.series)

    def with_designs(self, designs: Sequence[Design]) -> "Specification":
        """Return the model with another design for each table."""
        imputations = self.imputations
        if imputations is not None:
            readers = (reader for _, reader in imputations.others)
            imputations = replace(imputations, others=tuple(zip(designs[1:], readers)))
        return self._replace(stored=designs[0], imputations=imputations)

    def with_seed(self, seed: int) -> "Specification":
        """Return the model with our imputations from this seed. Its own are those of 0."""
        if not seed or self.imputations is None or self.imputations.gaps is None:
            return self
        return self.imputations.gaps.again(seed).model()

    def effects(self, estimates: Estimates) -> list[Array]:
        """Return the effects of each factor that a fit has kept."""
        counts = list(map(len, self.labels.effects))
        return kept_effects(counts, self.labels.slopes, self._kept(estimates))

    def fitted(self, estimates: Estimates) -> "Specification":
        """Return the design and the names of a fit, which lack the slopes that it has dropped."""
        if not self.labels.slopes:
            return self
        pairs = zip(self.labels.effects, self.effects(estimates))
        names = tuple(tuple(names[j] for j in kept) for names, kept in pairs)
        return self._replace(
            stored=self.stored and self.stored.keeping(self._kept(estimates)),
            labels=replace(self.labels, effects=names, slopes=()),
        )

    def spelling(self, term: str, factor: str) -> tuple[str, str] | None:
        """Return how the formula would write a term, and the grouping factor of a slope on it.

        That is None without a formula, and for a slope that the model has, if only as a candidate.
        With "" as the factor, it is the term alone.
        """
        origins = self.reader.origins()
        labels = self.labels
        if origins.fixed is None:
            return None
        written = {recipe.name: recipe.written for recipe in origins.fixed.recipes}
        parts = [term] if term in written else term.split(":")
        spelt = ":".join(written.get(part, part) for part in parts)
        if factor not in labels.factors:
            return None if factor else (spelt, "")
        f = labels.factors.index(factor)
        groups = origins.groups[f]
        if groups is None or any(name.split("[T.")[0] == term for name in labels.effects[f]):
            return None
        return spelt, ":".join(g.written for g in groups)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Specification":
        return Specification(**copy.deepcopy(self._asdict(), memo))  # with what a file leaves out

    def __reduce__(self) -> Any:
        fields = {name: value for name, value in self._asdict().items() if name != "given"}
        return pack_with_pandas(("specification", fields))

    def _kept(self, estimates: Estimates) -> Array:
        every = np.ones(len(self.labels.slopes), dtype=bool)
        return every if estimates.slopes is None else estimates.slopes["selected"]
