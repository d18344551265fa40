"""The array route: from matrices to a design, and later to new rows."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.column_types import numeric
from .._data.frame import align, to_pandas
from .._data.values import Values, classify
from .._design.design import Design, Grouping, Term, find_constant
from .._formula.coding import find_margins
from .._formula.recipe import MAX_TERM_COLUMNS
from .._formula.variables import Origins
from .._numerics import times
from .._util import Array, suggest
from ..families import Family
from ..families._base import is_survival
from .assemble import (
    FactorEffects,
    SlopeRules,
    assemble,
    check_effects,
    with_candidates,
    with_unpenalized,
)
from .fields import from_columns, given_field
from .new_rows import (
    Needed,
    NewRows,
    Remaining,
    given_groups,
    given_vector,
    group_codes,
    total_offset,
)
from .rows import WEIGHTS, Rows
from .specification import Labels, find_columns

_COPIED = 2**23  # entries up to which exog is copied, so that later edits cannot reach the model


@dataclass(frozen=True)
class RandomDesign:
    """An `exog_re` with the effects of all factors, for a structure that only a formula can say."""

    groupings: tuple[Grouping, ...]


def _matrix(values: Any, what: str) -> tuple[Any, list[str] | None]:
    """Return a matrix of numbers, without a copy where possible, and the names of its columns."""
    if sparse.issparse(values):
        matrix = sparse.csc_array(values, dtype=float, copy=True)
        matrix.sum_duplicates()
        return matrix, None
    values = to_pandas(values)
    names = None
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if isinstance(values, pd.DataFrame):
        names = (
            None if isinstance(values.columns, pd.RangeIndex) else list(map(str, values.columns))
        )
        if values.shape[1] and all(isinstance(dtype, pd.SparseDtype) for dtype in values.dtypes):
            return _matrix(values.sparse.to_coo(), what)[0], names
        plain = all(isinstance(d, np.dtype) and d.kind in "fiub" for d in set(values.dtypes))
    else:
        values = (
            np.ma.filled(values.astype(float), np.nan)
            if np.ma.isMaskedArray(values)
            else np.asarray(values)
        )
        if values.ndim not in (1, 2):
            raise ValueError(f"{what} must have one or two dimensions, not {values.ndim}.")
        values = values[:, None] if values.ndim == 1 else values
        plain = values.dtype.kind in "fiub"
    if plain:
        return _floats_or_narrower(values), names
    table = pd.DataFrame(values)
    labels = names or [f"{what}[:, {j}]" for j in range(table.shape[1])]
    return np.column_stack(
        [numeric(table.iloc[:, j], name) for j, name in enumerate(labels)]
    ), names


def _floats_or_narrower(values: Any) -> Array:
    """Return floats, unless the matrix is large and has a narrower type, as markers do."""
    if values.size <= _COPIED:
        return np.asarray(values, dtype=float)
    if isinstance(values, pd.DataFrame) and len(set(values.dtypes)) > 1:
        # A constant or a dummy that came as floats must not widen all the other columns.
        wide = values.loc[:, [dtype not in (np.int8, np.bool_) for dtype in values.dtypes]]
        small = 2 * wide.shape[1] < values.shape[1] and wide.isin(range(-128, 128)).all(axis=None)
        return values.to_numpy(dtype=np.int8 if small else float)
    matrix = np.asarray(values)
    if matrix.dtype == bool:
        return matrix.view(np.int8)
    return matrix if matrix.itemsize < 8 else matrix.astype(float, copy=False)


def _flaws(matrix: Any, names: Sequence[str]) -> list[Values]:
    """Return the columns that hold a NaN or an infinity, without a mask as large as the matrix."""
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(times(matrix.T, np.ones(matrix.shape[0]))))
    columns = (
        matrix[:, [j]].toarray() if sparse.issparse(matrix) else matrix[:, j : j + 1]
        for j in suspects
    )
    return [Values(names[int(j)], data, np.isnan(data[:, 0])) for j, data in zip(suspects, columns)]


def _default_names(matrix: Any, constant: str, prefix: str) -> list[str]:
    """Name the columns as statsmodels does: the constant, and x1, x2, ... for the rest."""
    level = np.flatnonzero(find_constant(matrix, ())) if matrix.shape[0] else ()
    names = [f"{prefix}{j + 1}" for j in range(matrix.shape[1] - len(level))]
    for j in level:
        names.insert(j, constant)
    return names


def _terms(names: Sequence[str], groups: Mapping[str, Any] | None) -> tuple[Term, ...]:
    """Return the named groups of columns, and each other column as a term of its own."""
    if groups is not None and not isinstance(groups, Mapping):
        raise TypeError("terms must be a dict from a name to a list of columns.")
    members = {}
    owners: dict[int, str] = {}
    for name, wanted in (groups or {}).items():
        columns = sorted(j for (j,) in find_columns(wanted, names, (), f"terms[{name!r}]").values())
        if not 0 < len(columns) <= MAX_TERM_COLUMNS:
            raise ValueError(f"The term {name!r} must have 1 to {MAX_TERM_COLUMNS:,} columns.")
        shared = [j for j in columns if j in owners]
        if shared:
            raise ValueError(f"The column {names[shared[0]]!r} is in more than one term.")
        owners |= dict.fromkeys(columns, str(name))
        members[columns[0]] = str(name), tuple(columns)
    members |= {j: (name, (j,)) for j, name in enumerate(names) if j not in owners}
    ordered = [members[j] for j in sorted(members)]
    margins = find_margins([frozenset(name.split(":")) for name, _ in ordered])
    return tuple(Term(name, columns, tuple(m)) for (name, columns), m in zip(ordered, margins))


def _effect_terms(
    effects: Sequence[str], names: Sequence[str], terms: Sequence[Term]
) -> tuple[Term, ...]:
    """Group the random effects as the fixed columns of the same names are."""
    wide = {t.name: [names[j] for j in t.columns] for t in terms if len(t.columns) > 1}
    return _terms(
        effects, {name: columns for name, columns in wide.items() if set(columns) <= set(effects)}
    )


def _index(n: int, *arguments: Any) -> pd.Index:
    """The first index among the arguments. Arrays are taken to be in its order."""
    labelled = (
        a.index for a in arguments if isinstance(a, pd.Series | pd.DataFrame) and len(a) == n
    )
    return next(labelled, pd.RangeIndex(n))


def read_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any,
    family: Family,
    *,
    vectors: dict[str, Any],
    fields: dict[str, Any],
    terms: Mapping[str, Any] | None,
    unpenalized: Any,
    rules: SlopeRules | None,
) -> "ArrayTable":
    """Read the arguments. `vectors` holds the offset, the exposure and the weights."""
    matrix, names = _matrix(exog, "exog")
    index = _index(matrix.shape[0], exog, endog, groups, exog_re, *(vectors | fields).values())
    for role, values in (vectors | fields | {"groups": groups}).items():
        if isinstance(values, str) or (role == "groups" and values is None):
            raise ValueError(f"{role} must hold one value for each row; names need from_formula.")
    response = align(endog, index, "endog")
    parts = [response] if response.ndim == 1 else [response[name] for name in response]
    unnamed = ["y"] if len(parts) == 1 else ["successes", *["failures"] * len(parts)]
    if is_survival(family):
        unnamed = ["start", "stop", "event"] if len(parts) > 2 else ["time", "event"]
        unnamed += ["y"] * len(parts)
    outcome = [
        classify(p.name if isinstance(p.name, str) else n, p, durations=is_survival(family))
        for p, n in zip(parts, unnamed)
    ]
    given = {role: given_vector(v, index, role) for role, v in vectors.items() if v is not None}
    offsets = [given["offset"]] if "offset" in given else []
    rows = Rows(index, outcome, offsets, given.get("exposure"), *map(given.get, WEIGHTS))
    rows.response, rows.fields = from_columns(outcome, family)
    rows.fields |= {name: given_field(name, values, index) for name, values in fields.items()}

    factors = given_groups(groups, index)
    given_design = tuple[Grouping, ...]()
    if isinstance(exog_re, RandomDesign):
        given_design = exog_re.groupings
        exog_re = pd.DataFrame(given_design[0].exog, index, list(given_design[0].names))
    slopes, slope_names = (
        (np.ones((len(index), 1)), ["Intercept"])
        if exog_re is None
        else _matrix(align(exog_re, index, "exog_re"), "exog_re")
    )
    effect_names = slope_names or _default_names(slopes, "Intercept", "z")
    check_effects(factors[0].name, len(effect_names), are_candidates=rules is not None)
    rows.candidates = _flaws(matrix, names or _default_names(matrix, "const", "x"))
    rows.needed = _flaws(slopes, effect_names) + factors
    ones = np.ones((len(index), 1))
    every = [FactorEffects(f.name, [f], ones, ("Intercept",), (0,)) for f in factors]
    every[0] = replace(
        every[0], exog=slopes, names=tuple(effect_names), blocks=(0,) * len(effect_names)
    )
    for f, g in enumerate(given_design):
        every[f] = FactorEffects(g.name, [factors[f]], g.exog, g.names, g.blocks)
    vector_names = tuple(role for role in given if role not in WEIGHTS)
    reader = ArrayReader(names is not None, slope_names is not None, True, vector_names)
    return ArrayTable(rows, matrix, names, every, terms, unpenalized, family, rules, reader)


@dataclass(frozen=True, eq=False)
class ArrayTable:
    """The arguments of the constructor, in all the rows that were given."""

    rows: Rows
    matrix: Any
    names: list[str] | None
    effects: list[FactorEffects]
    terms: Mapping[str, Any] | None
    unpenalized: Any
    family: Family
    rules: SlopeRules | None
    reader: "ArrayReader"

    def detached(self) -> "ArrayTable":
        """Return a copy that no later edit of the user's arrays can reach."""
        return copy.deepcopy(self)

    def build(self, keep: Array, n_missing: int) -> tuple[Design, Labels, "ArrayReader"]:
        """Return the design of a mask of the rows."""
        matrix = self.matrix
        if not keep.all():
            matrix = matrix[np.flatnonzero(keep)]
        elif not sparse.issparse(matrix) and matrix.size <= _COPIED:
            matrix = matrix.copy()
        names = self.names or _default_names(matrix, "const", "x")
        flaws = _flaws(matrix, names) if self.rows.candidates else []
        terms = _terms(names, self.terms)
        effects = [
            replace(
                factor,
                exog=factor.exog[keep].astype(float, copy=False),
                terms=_effect_terms(factor.names, names, terms) if self.rules else (),
            )
            for factor in self.effects
        ]
        gaps = {values.name: values.missing for values in flaws}
        design, labels = assemble(
            self.rows, keep, n_missing, matrix, tuple(names), terms, effects, self.family, gaps
        )
        design, labels = with_unpenalized(design, labels, self.unpenalized)
        reader = replace(self.reader, intercept_only=bool((effects[0].exog == 1).all()))
        return *with_candidates(design, labels, effects, self.rules), reader


@dataclass(frozen=True)
class ArrayReader:
    """Reads new matrices as the training ones were read."""

    named: bool
    named_effects: bool
    intercept_only: bool
    vectors: tuple[str, ...]
    formula = None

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
        """Return the new rows, with as much of the random effects as `mode` needs."""
        if np.ndim(data) == 1 and len(labels.columns) > 1:
            data = data.to_frame().T if isinstance(data, pd.Series) else np.asarray(data)[None]
        exog = _like_training(data, labels.columns, self.named, "exog", needed.columns)
        n = exog.shape[0]
        index = _index(n, data, groups, exog_re, *vectors.values())
        given = {r: None if v is None else given_vector(v, index, r) for r, v in vectors.items()}
        missing = np.isnan(exog[:, needed.columns] @ np.ones(len(needed.columns)))
        rows = NewRows(index, exog, total_offset(index, self.vectors, given, []), [], [], missing)
        if mode == "zero":
            return rows
        labelled_groups = (
            given_groups(groups, index) if groups is not None and mode == "conditional" else []
        )
        if labelled_groups and len(labelled_groups) != len(labels.levels):
            raise ValueError(f"groups must have a column for each of {labels.factors}.")
        if any(names != ("Intercept",) for names in labels.effects[1:]):
            raise ValueError("Slopes of several factors need a formula. Pass effects='zero'.")
        rows.exog_re = [np.ones((n, 1)) for _ in labels.levels]
        if exog_re is not None:
            slopes = align(exog_re, index, "exog_re")
            names = labels.effects[0]
            first_effects = needed.effects[0]
            slopes = _like_training(slopes, names, self.named_effects, "exog_re", first_effects)
            rows.exog_re[0] = slopes[:, first_effects]
        elif not self.intercept_only:
            raise ValueError("The model has random slopes: pass exog_re=, or effects='zero'.")
        for f in range(len(labels.levels)):
            codes, missing = group_codes(labels, f, labelled_groups[f : f + 1] or None, n)
            rows.codes.append(codes)
            rows.missing |= missing
        return rows

    def factor(self, name: str) -> None:
        """Arrays do not tell a factor's levels."""

    def origins(self) -> Origins:
        return Origins()

    def reduced(self, remaining: Remaining) -> "ArrayReader":
        return self

    def groups_of(
        self, labels: Labels, data: Any, index: pd.Index, groups: Any
    ) -> list[list[Values] | None]:
        """Return each factor's labels, or None for one that the new rows do not have."""
        given = [] if groups is None else given_groups(groups, index)
        return [given[f : f + 1] or None for f in range(len(labels.levels))]


def _like_training(
    data: Any, expected: Sequence[str], named: bool, what: str, needed: Array | None = None
) -> Array:
    """Return the matrix, with named columns in the training order, or zeros if not `needed`."""
    data = to_pandas(data)
    if named and isinstance(data, pd.DataFrame) and not isinstance(data.columns, pd.RangeIndex):
        labels = {str(name): name for name in data.columns}
        wanted = list(expected) if needed is None else [expected[j] for j in needed]
        for name in (name for name in wanted if name not in labels):
            raise ValueError(f"{what} has no column {name!r}.{suggest(name, labels)}")
        reordered = _matrix(data[[labels[name] for name in wanted]], what)[0]
        if needed is None:
            return reordered
        places = np.ones(len(needed)), (np.arange(len(needed)), needed)
        spread = sparse.csr_array(places, (len(needed), len(expected)))
        return (
            sparse.csc_array(reordered @ spread)
            if sparse.issparse(reordered)
            else reordered @ spread
        )
    matrix = _matrix(data, what)[0]
    if matrix.shape[1] != len(expected):
        raise ValueError(f"{what} has {matrix.shape[1]} columns, but the fit had {len(expected)}.")
    return matrix
