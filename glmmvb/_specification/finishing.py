"""What both routes do once the data are read."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.column_types import numeric
from .._data.values import classify, match
from .._design.design import MAX_RELATED, Design, Relatedness, Term, names_of
from .._fit.options import Options
from .._numerics import is_definite
from .._util import Array, listing, suggest
from .._warnings import only_once
from ..families._base import has_intercept
from ..families._binomial import for_levels
from ..families._check import check_family
from ..families._density import observations
from .fields import fitted_family
from .from_arrays import ArrayTable
from .from_formula import FormulaTable
from .mundlak import split_at_means
from .new_rows import Needed, NewRows, WrappingReader
from .options import check_parts
from .specification import Labels, Levels, Specification

# --------------------------------------------------------------------------------------------------
# Take the intercept out of a model whose thresholds or baseline hazard stand for it.


@dataclass(frozen=True, eq=False)
class InterceptDropper(WrappingReader):
    """Reads new rows by another reader, and drops one column."""

    reader: Any
    place: int
    name: str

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
        before = labels.columns[: self.place]
        after = labels.columns[self.place :]
        whole = replace(labels, columns=(*before, self.name, *after))
        others = np.delete(np.arange(len(whole.columns)), self.place)
        needed = replace(needed, columns=others[needed.columns])
        rows = self.reader.read(whole, data, mode, groups, exog_re, needed, **vectors)
        return replace(rows, exog=rows.exog[:, others])


def without_intercept(design: Design, labels: Labels, reader: Any) -> tuple[Design, Labels, Any]:
    """Return the model's parts without the constant column, if it has one."""
    if not design.constant.any():
        return design, labels, reader
    place = labels.intercept
    if place is None:
        first = design.names[np.flatnonzero(design.constant)[0]]
        stand_in = "The baseline hazard takes" if labels.counts else "The thresholds take"
        raise ValueError(
            f"{stand_in} the place of the intercept, so the term of {first!r} needs a reference "
            "level: remove the 0 or the -1 from the formula, or one column from exog."
        )
    intercept_term = next(
        number for number, term in enumerate(design.terms) if place in term.columns
    )
    terms = tuple(
        Term(
            term.name,
            _without(term.columns, place),
            _without(term.margins, intercept_term),
            _without(term.coding_margins, intercept_term),
            term.curves,
            None if term.line is None else _without([term.line], intercept_term)[0],
        )
        for term in design.terms
        if term is not design.terms[intercept_term]
    )
    others = np.delete(np.arange(len(design.names)), place)
    names = tuple(design.names[j] for j in others)
    exog = design.exog[:, others]
    if isinstance(exog, np.ndarray):
        exog.flags.writeable = False
    shared: dict[str, Any] = {
        "terms": terms,
        "unpenalized": _without(design.unpenalized, place),
        "slopes": tuple(replace(s, fixed=_without(s.fixed, place)) for s in design.slopes),
    }
    return (
        replace(design, exog=exog, names=names, constant=design.constant[others], **shared),
        replace(labels, columns=names, intercept=None, **shared),
        InterceptDropper(reader, place, design.names[place]),
    )


def _without(places: Iterable[int], gone: int) -> tuple[int, ...]:
    """Renumber places in a list that has lost an entry."""
    return tuple(j - (j > gone) for j in places if j != gone)


# --------------------------------------------------------------------------------------------------
# Check the matrices by which the levels of factors covary, and match them by label.

_ASYMMETRY = 1e-5  # of the largest entry; single precision leaves less
# Of the mean of the diagonal. To round a singular matrix to a few digits can give so much.
_NEGATIVE = 0.02
_ROUNDING = 1e-8  # of the same; an eigenvalue below this is zero


def with_relatedness(design: Design, labels: Labels, matrices: Any) -> tuple[Design, Labels]:
    """Return the model in which the named factors' levels covary as their matrices."""
    if not isinstance(matrices, Mapping):
        raise TypeError("relatedness must be a dict from the name of a factor to a DataFrame.")
    groupings = list(design.groupings)
    levels = list(labels.levels)
    for name, table in matrices.items():
        if name not in labels.factors:
            raise ValueError(
                f"relatedness names {name!r}, but the grouping factors are "
                f"{listing(labels.factors)}.{suggest(name, labels.factors)}"
            )
        f = labels.factors.index(name)
        what = f"The relatedness of {name!r}"
        if len(levels[f].parts) > 1:
            raise ValueError(f"{what} needs one column of labels, not an interaction.")
        if groupings[f].n_levels > MAX_RELATED:
            raise ValueError(
                f"{what} is for {groupings[f].n_levels:,} levels; the limit is {MAX_RELATED:,}."
            )
        (fitted,) = levels[f].parts
        (spellings, matrix) = _read(table, what)
        known = max(spellings, key=lambda places: np.count_nonzero(match(places, fitted) >= 0))
        places = match(known, fitted)
        lacking = fitted[places < 0]
        if len(lacking):
            shown = listing(map(str, lacking))
            raise ValueError(f"{what} lacks {len(lacking)} of the factor's levels: {shown}.")
        others = np.setdiff1d(np.arange(len(known)), places)
        relatedness = _decomposed(matrix, places, others, what)
        groupings[f] = replace(groupings[f], relatedness=relatedness)
        everyone = fitted.append(known[others]) if len(others) else fitted
        levels[f] = Levels((everyone,), np.arange(len(known))[:, None], len(others))
    return replace(design, groupings=tuple(groupings)), replace(labels, levels=tuple(levels))


def among(relatedness: Relatedness, fitted: Array, others: Array) -> Relatedness:
    """Return the relatedness of a fit in which only some of these levels have rows."""
    matrix = (relatedness.vectors * relatedness.values) @ relatedness.vectors.T
    return _decomposed(matrix, fitted, others, "The relatedness")


def _read(table: Any, what: str) -> tuple[tuple[pd.Index, pd.Index], Array]:
    """Return the sorted labels as the index and the columns spell them, and the matrix."""
    if isinstance(table, pd.DataFrame) and 3 <= table.shape[1] < len(table) - 1:
        first, second, *_, value = table.columns
        if table[first].duplicated().any():
            raise ValueError(
                f"{what} must be square, but seems to have a row for each pair. Include each "
                f"level's pair with itself, and write wide = table.pivot(index={first!r}, columns="
                f"{second!r}, values={value!r}), then wide.combine_first(wide.T).fillna(0)."
            )
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{what} must be a DataFrame with the levels as its index and its columns, as from "
            "pd.DataFrame(matrix, labels, labels), or from unstack() of a Series of pairs."
        )
    (labels, rows), (others, columns) = (_labels(axis, what) for axis in table.axes)
    places = match(others, labels)
    if (places < 0).any() and labels.dtype.kind in "iuf":
        # read_csv makes numbers of the index, and leaves the header as text such as "007".
        numbers = pd.to_numeric(others, errors="coerce")
        places = numbers.get_indexer(labels) if numbers.is_unique else places
    if len(labels) != len(others) or (places < 0).any():
        lone = [*labels[places < 0], *others[match(labels, others) < 0]]
        is_unread = len(others) == len(labels) + 1  # its first column may hold the labels
        raise ValueError(
            f"{what} must have the same labels in its index and its columns, but only one has "
            f"{listing(lone, 3)}."
            + (" If it is read from a file, pass index_col=0." if is_unread else "")
        )
    if not all(dtype.kind in "fiu" for dtype in set(table.dtypes)):
        table = pd.DataFrame({j: numeric(table.iloc[:, j], what) for j in range(len(others))})
    matrix = table.to_numpy(dtype=float, na_value=np.nan)[np.ix_(rows, columns[places])]
    if not np.isfinite(matrix).all():
        first = labels[np.isfinite(matrix).all(axis=1).argmin()]
        raise ValueError(f"{what} has a missing or infinite entry, in the row of {first}.")
    gaps = np.abs(matrix - matrix.T)
    if gaps.max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(
            f"{what} must be symmetric, but for {labels[i]} and {labels[j]} it has "
            f"{matrix[i, j]:g} and {matrix[j, i]:g}."
        )
    return (labels, others[places]), (matrix + matrix.T) / 2


def _labels(axis: pd.Index, what: str) -> tuple[pd.Index, Array]:
    """Read labels as a grouping factor's are read; return them sorted, and where each stood."""
    values = classify(what, pd.Series(axis.to_flat_index()), labels=True)
    assert values.levels is not None
    used, places = np.unique(values.data, return_index=True)
    if values.missing.any() or len(used) < len(axis):
        wrong = axis[(values.missing | pd.Index(values.data).duplicated()).argmax()]
        raise ValueError(f"{what} has a label that is missing or occurs twice: {wrong}.")
    return values.levels[used], places


def _decomposed(matrix: Array, fitted: Array, others: Array, what: str) -> Relatedness:
    """Return the eigenvectors among the levels with rows, and the regression of the others."""
    among_fitted = matrix[np.ix_(fitted, fitted)]
    slack = _NEGATIVE * matrix.diagonal().mean()
    values, vectors = np.linalg.eigh(among_fitted)
    lifted = not len(others) or is_definite(matrix + slack * np.eye(len(matrix)))
    if not (lifted and values[0] > -slack and values.mean() > 0):
        raise ValueError(
            f"{what} must be positive semidefinite and not all zero, but it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Pass a matrix of similarities, not of distances."
        )
    # A negative eigenvalue shows how large the rounding errors in the others are.
    real = values > max(_ROUNDING * values.mean(), -2 * values[0])
    shared = matrix[np.ix_(others, fitted)] @ vectors[:, real]
    weights = shared / values[real]
    rest = np.maximum(matrix.diagonal()[others] - (weights * shared).sum(axis=1), 0)
    return Relatedness(np.maximum(values, 0), vectors, weights @ vectors[:, real].T, rest)


# --------------------------------------------------------------------------------------------------
# What both routes do once the data are read.


def checked(
    design: Design, labels: Labels, reader: Any, options: Options, relatedness: Any
) -> Specification:
    """Check the family against the data, and add the relatedness."""
    family = fitted_family(options.family, design.fields)
    observed = observations(family, design.response)
    weights = design.frequency * design.trials
    parts = names_of(design.parts)
    check_parts(family, parts)
    check_family(family, observed, weights, parts)
    if relatedness is not None:
        design, labels = with_relatedness(design, labels, relatedness)
    if labels.categories is not None:
        family = for_levels(family, design.y, list(map(str, labels.categories)))
    return Specification(design, labels, reader, replace(options, family=family))


def with_final_columns(model: Specification) -> Specification:
    """Drop an intercept that the family stands in for, and split the columns at group means."""
    design = model.design
    labels = model.labels
    reader = model.reader
    options = model.options
    if not has_intercept(options.family):
        design, labels, reader = without_intercept(design, labels, reader)
    if options.mundlak:
        design, labels, reader = split_at_means(design, labels, reader)
    return Specification(design, labels, reader, options)


# --------------------------------------------------------------------------------------------------
# From the variables in all rows to the model of some.


@dataclass(frozen=True, eq=False)
class Given:
    """All that the user has passed. A model keeps it if a fit may need it with fewer rows."""

    table: ArrayTable | FormulaTable
    options: Options
    missing: str | None
    relatedness: Any
    said: set[str] = field(default_factory=set)  # the warnings so far
    first: Any = None  # the `final_model`

    def model(self, stays: Array | None = None) -> Specification:
        """Return the model before its final columns, on a mask of the given rows.

        That is the mask of the rows that have some candidates. By default none is asked for.
        """
        rows = self.table.rows
        spared = rows.candidates if self.missing is None else []
        if stays is not None:
            spared = [values for values in spared if values.missing[stays].any()]
        # What the first reading has said is no news in a fit, but two fits each say their own.
        with only_once(self.said if stays is None else set(self.said)):
            design, labels, reader = self.table.build(*rows.keep(self.missing, spared))
            return checked(design, labels, reader, self.options, self.relatedness)

    def final_model(self) -> Specification:
        """Return the model with its final columns."""
        model = with_final_columns(self.model())
        if not model.design.gaps:
            return model
        relatedness = copy.deepcopy(self.relatedness)
        given = replace(self, table=self.table.detached(), relatedness=relatedness, first=model)
        return model._replace(given=given)


def with_all_rows(model: Specification) -> Specification:
    """Return the model as it was built, also if it is that of a fit which has left out rows."""
    if model.given is None:
        return model
    return model.given.first._replace(given=model.given)


def on_rows(model: Specification, stays: Array) -> Specification:
    """Return the model on a mask of its rows, just as if it had been given no others with gaps."""
    if stays.all():
        return model
    if model.given is None:
        raise ValueError(
            "This fit would leave out further rows, but the model is that of saved results, which "
            "lack the table. Build the model again."
        )
    among_given = np.zeros(len(model.given.table.rows.index), dtype=bool)
    among_given[model.labels.fitted_rows] = stays
    return with_final_columns(model.given.model(among_given))._replace(given=model.given)
