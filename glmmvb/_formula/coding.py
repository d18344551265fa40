"""Turn terms into columns, with patsy's contrasts, order and names.

patsy's own design matrices cannot be saved, and take minutes for thousands of terms.
"""

import ast
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from patsy.contrasts import Diff, Helmert, Poly, Treatment, code_contrast_matrix
from patsy.contrasts import Sum as SumContrast
from patsy.redundancy import pick_contrasts_for_term
from statsmodels.tools.sm_exceptions import CollinearityWarning

from .._data.column_types import looks_measured
from .._data.frame import Source
from .._data.values import Values, match, recode, warn_of_similar_labels
from .._design.design import Term, prefix
from .._util import Array, suggest
from .._warnings import warn
from .functions import Position
from .parser import Product, Sum, Variable, quoted_column
from .recipe import MAX_TERM_COLUMNS, Recipe
from .transforms import knots_of, rounded_outward

# --------------------------------------------------------------------------------------------------
# Read a term as a product of powers, to tell which other terms it contains.
#
# ``I(x**2)`` contains ``x``, as ``x:z`` does: a shift of x turns it into a sum with that term.

_HIGHEST = 20  # power that is read as one
_LINEAR = {"I", "center", "scale", "standardize"}  # functions that only shift and stretch


def factors_of(product: Product) -> frozenset[tuple[str, int]]:
    """Return a term's factors, with the repeats numbered: x² z has (x, 0), (x, 1) and (z, 0)."""
    bases: list[str] = []
    for variable in product:
        if variable.code is None:
            bases.append(repr(variable.column))
        else:
            bases += _bases(ast.parse(variable.code, mode="eval").body)
    return frozenset((base, k) for base, power in Counter(bases).items() for k in range(power))


def _bases(node: ast.expr) -> list[str]:
    """Return the factors of an expression, each as often as it occurs. A number has none."""
    match node:
        case ast.Constant():
            return []
        case ast.Name(name):
            return [repr(name)]
        case ast.Call() if (column := quoted_column(node)) is not None:
            return [repr(column)]
        case ast.Call(ast.Name(function), [x, *_]) if function in _LINEAR:
            return _bases(x)
        case ast.Call(ast.Attribute(attr="square"), [x]):
            return 2 * _bases(x)
        case ast.BinOp(x, ast.Pow(), ast.Constant(int(power))) | ast.Call(
            ast.Attribute(attr="power"), [x, ast.Constant(int(power))]
        ) if power <= _HIGHEST:
            return power * _bases(x)
        case ast.BinOp(left, ast.Mult(), right):
            return _bases(left) + _bases(right)
        case ast.BinOp(x, ast.Add() | ast.Sub() | ast.Div(), ast.Constant()):
            return _bases(x)
    return [ast.dump(node)]


# --------------------------------------------------------------------------------------------------
# Turn terms into columns, with patsy's contrasts, order and names.

MAX_CELLS = 10**9
_FOR_ANY_LEVELS = type(None), Treatment, SumContrast, Helmert, Diff, Poly

# One variable's part in a block of columns: its index, and its contrast if it is categorical.
Part = tuple[int, Array | None]


# For a curve in each level of a factor: the indices of the curve, of its line and of the factor,
# and the least and the greatest value of the line in each level.
LevelRanges = tuple[int, int, int, Array]


@dataclass(frozen=True, eq=False)
class Coding:
    """How the columns of one matrix are made from a table. It holds no rows."""

    recipes: tuple[Recipe, ...]
    # For a categorical variable, its levels and which of them the training rows held.
    levels: tuple[tuple[pd.Index, Array] | None, ...]
    blocks: tuple[tuple[Part, ...], ...]
    names: tuple[str, ...]
    widths: tuple[int, ...] = ()  # of the blocks; not known up to format 4
    parts: tuple[str, ...] = ()  # the predictor of each block, if there are several
    level_ranges: tuple[LevelRanges, ...] = ()

    def with_part(self, name: str, other: "Coding") -> "Coding":
        """Return the coding with the columns of a further predictor after its own."""
        start = len(self.recipes)
        blocks = (tuple((start + index, c) for index, c in block) for block in other.blocks)
        return Coding(
            self.recipes + other.recipes,
            self.levels + other.levels,
            (*self.blocks, *blocks),
            (*self.names, *(prefix(name) + column for column in other.names)),
            self.widths + other.widths,
            (*self.block_parts, *[name] * len(other.blocks)),
            (
                *self.level_ranges,
                *((start + c, start + x, start + f, r) for c, x, f, r in other.level_ranges),
            ),
        )

    @property
    def block_parts(self) -> tuple[str, ...]:
        return self.parts or ("",) * len(self.blocks)

    def matrix(self, values: Mapping[int, Values], rows: Array | slice, n: int) -> Array:
        """Return the `n` chosen rows of the matrix, with zeros in blocks that lack a variable."""
        out = np.zeros((n, len(self.names)), order="F")
        start = 0
        for number, parts in enumerate(self.blocks):
            if not all(index in values for index, _ in parts):
                start += self.widths[number]
                continue
            block = np.ones((1, 1))
            for place, (index, contrast) in enumerate(parts):
                data = values[index].data[rows]
                # Column by column, as the matrix lies in memory.
                columns = data if contrast is None else contrast.T.take(data, axis=1).T
                # The first variable varies fastest.
                block = (columns[:, :, None] * block[:, None]).reshape(n, -1) if place else columns
            out[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return out

    def gaps(self, missing: Mapping[Recipe, Array]) -> dict[str, Array]:
        """Return the rows that lack each column, given those that lack some variables."""
        by_column: dict[str, Array] = {}
        names = iter(self.names)
        for block, width in zip(self.blocks, self.widths):
            recipes = (self.recipes[index] for index, _ in block)
            masks = [missing[recipe] for recipe in recipes if recipe in missing]
            block_names = list(itertools.islice(names, width))
            if masks:
                is_gap = np.max(masks, axis=0)
                by_column |= {name: is_gap for name in block_names}
        return by_column

    def reduced(self, rows: int, needed: Set[str]) -> "Coding":
        """Return the coding as `remove_data` leaves it, for the columns of these names.

        Of a variable that none of them needs, only the name stays. The columns of such a factor are
        numbered in place of its labels.
        """
        wanted = self._variables(np.flatnonzero([name in needed for name in self.names]))
        recipes = tuple(
            recipe.without_tables(rows) if index in wanted else Recipe(recipe.name)
            for index, recipe in enumerate(self.recipes)
        )
        names = list(self.names)
        blocks = list(self.blocks)
        counts = Counter[str]()
        for place, (end, part) in enumerate(zip(np.cumsum(self.widths), self.block_parts)):
            indices = [index for index, _ in blocks[place]]
            if any(self.levels[index] and index not in wanted for index in indices):
                term = prefix(part) + ":".join(recipes[index].name for index in indices)
                for j in range(end - self.widths[place], end):
                    names[j] = f"{term}[#{counts[term]}]"
                    counts[term] += 1
                blocks[place] = tuple((index, None) for index in indices)
        levels = tuple(
            levels if index in wanted else None for index, levels in enumerate(self.levels)
        )
        level_ranges = tuple(
            (curve, line, factor, rounded_outward(ends, knots_of(self.recipes[curve].transforms)))
            for curve, line, factor, ends in self.level_ranges
            if {curve, factor} <= wanted
        )
        return replace(
            self,
            recipes=recipes,
            levels=levels,
            blocks=(*blocks,),
            names=(*names,),
            level_ranges=level_ranges,
        )

    def _variables(self, columns: Array | None) -> set[int]:
        """Return the variables that these columns are made from; for None, all."""
        if columns is None or not self.widths:
            return set(range(len(self.recipes)))
        blocks = np.searchsorted(np.cumsum(self.widths), columns, side="right")
        return {index for block in set(blocks.tolist()) for index, _ in self.blocks[block]}

    def apply(self, source: Source, needed: Array | None = None) -> Array:
        """Return the matrix for new data, with NaN in the rows that miss a value.

        Only the variables of the `needed` columns are read.
        """
        values = {}
        missing = np.zeros(len(source.frame), dtype=bool)
        for index in sorted(self._variables(needed)):
            value = self.recipes[index].evaluate(source, labels=self.levels[index] is not None)
            missing |= value.missing
            levels = self.levels[index]
            values[index] = value if levels is None else recode(value, *levels)
        self._warn_beyond_level_ranges(values, missing)
        out = np.full((len(missing), len(self.names)), np.nan)
        if not missing.all():
            out[~missing] = self.matrix(values, ~missing, int((~missing).sum()))
        return out

    def _warn_beyond_level_ranges(self, values: Mapping[int, Values], missing: Array) -> None:
        """Warn of a value that only other levels had. The curve itself warns of any other."""
        for *indices, ends in self.level_ranges:
            if not values.keys() >= set(indices):
                continue
            curve, line, factor = (values[index] for index in indices)
            x = line.data[:, 0]
            (low, high) = ends[:, factor.data]
            is_inside = ~missing & (x >= np.nanmin(ends)) & (x <= np.nanmax(ends))
            for row in np.flatnonzero(is_inside & ((x < low) | (x > high)))[:1]:
                assert factor.levels is not None
                warn(
                    f"{curve.name} is asked for the value {x[row]:g}, beyond its range from "
                    f"{low[row]:g} to {high[row]:g} where {factor.name} is "
                    f"{factor.levels.tolist()[factor.data[row]]!r}. That is an extrapolation."
                )

    def blocks_with(self, names: Set[str]) -> Iterator["Coding"]:
        """Yield a coding of its own for each block that holds one of these columns."""
        start = 0
        for parts, width in zip(self.blocks, self.widths or [1] * len(self.blocks)):
            block_names = tuple(self.names[start : start + width])
            start += len(block_names)
            if parts and not names.isdisjoint(block_names):
                yield Coding(
                    tuple(self.recipes[index] for index, _ in parts),
                    tuple(self.levels[index] for index, _ in parts),
                    (tuple((place, contrast) for place, (_, contrast) in enumerate(parts)),),
                    block_names,
                )

    def factor(self, name: str) -> tuple[list[str], Array] | None:
        """Return the levels and the contrast of a factor that is a term by itself."""
        for block, part in zip(self.blocks, self.block_parts):
            if len(block) != 1:
                continue
            ((index, contrast),) = block
            levels = self.levels[index]
            if prefix(part) + self.recipes[index].name == name and levels and contrast is not None:
                return list(map(str, levels[0][levels[1]])), contrast[levels[1]]
        return None


def build(
    expression: Sum,
    recipes: Mapping[Variable, Recipe],
    values: Mapping[Variable, Values],
    keep: Array,
    check: Callable[[int], None] = lambda width: None,
    tables: int = 1,
) -> tuple[Coding, tuple[Term, ...], Array]:
    """Return the coding, the terms and the matrix of the kept rows.

    `check` may refuse the number of columns, before they are made. The limit on the entries is for
    so many `tables` together.
    """
    products: list[Product] = [()] if expression.intercept is not False else []
    products += expression.terms.values()
    variables = list(dict.fromkeys(variable for product in products for variable in product))
    places = {variable: place for place, variable in enumerate(variables)}
    numeric = {variable for variable in variables if values[variable].levels is None}
    n = int(keep.sum())
    rows = slice(None) if keep.all() else keep
    levels = tuple(_levels(values[variable], keep) for variable in variables)

    # As in patsy, terms with the same numeric variables are coded against each other.
    buckets: dict[frozenset[Variable], list[Product]] = {frozenset(): []}
    for product in products:
        buckets.setdefault(frozenset(product) & numeric, []).append(product)
    blocks = []
    widths = []
    spans = {}
    names: list[str] = []
    for bucket in buckets.values():
        used: set[object] = set()
        for product in sorted(bucket, key=len):
            start = len(names)
            name = _name(product)
            _check_width(name, [values[variable] for variable in product])
            plain = len(bucket) == 1 and numeric.issuperset(product)
            term = SimpleNamespace(factors=product)
            for full in [{}] if plain else pick_contrasts_for_term(term, numeric, used):
                present = [v for v in product if v in numeric or v in full]
                coded = [_code(values[v], full.get(v)) for v in present]
                blocks.append(tuple((places[v], matrix) for v, (matrix, _) in zip(present, coded)))
                combinations = itertools.product(*(labels for _, labels in reversed(coded)))
                widths.append(math.prod(len(labels) for _, labels in coded))
                names += [":".join(reversed(labels)) or "Intercept" for labels in combinations]
            spans[product] = range(start, len(names))
            check(len(names))
            if tables * n * len(names) > MAX_CELLS:
                in_all = f" in its {tables} imputations together" * (tables > 1)
                raise _too_large(name, n, len(names), f"the limit of {MAX_CELLS:,} entries{in_all}")

    coding = Coding(
        tuple(recipes[v] for v in variables),
        levels,
        tuple(blocks),
        tuple(names),
        tuple(widths),
        level_ranges=tuple(_level_ranges(products, places, values, keep)),
    )
    try:
        matrix = coding.matrix(dict(enumerate(values[v] for v in variables)), rows, n)
    except MemoryError:
        widest = _name(max(spans, key=lambda product: (len(spans[product]), len(product))))
        raise _too_large(widest, n, len(names), "the memory limit of this process") from None
    return coding, _terms(spans, numeric, names), matrix


def _level_ranges(
    products: list[Product],
    places: Mapping[Variable, int],
    values: Mapping[Variable, Values],
    keep: Array,
) -> Iterator[LevelRanges]:
    for curve, factor in (
        pair for product in products for pair in itertools.permutations(product, 2)
    ):
        if curve.line and curve.line in places and (levels := values[factor].levels) is not None:
            x = pd.Series(values[curve.line].data[keep, 0]).groupby(values[factor].data[keep])
            ends = x.agg(["min", "max"]).reindex(range(len(levels))).to_numpy().T
            yield places[curve], places[curve.line], places[factor], ends


def _name(product: Product) -> str:
    return ":".join(variable.name for variable in product) or "Intercept"


def _too_large(term: str, n: int, p: int, limit: str) -> ValueError:
    return ValueError(
        f"With the term {term} the design has {n:,} rows by {p:,} columns, beyond {limit}. "
        "Use fewer terms, or pass a scipy.sparse matrix to the array constructor."
    )


def fitted_levels(values: Values, keep: Array) -> Values:
    """Drop the levels that have no row left, as lme4 does, and warn of suspect labels."""
    if values.levels is None:
        return values
    levels = values.levels
    contrast = values.contrast
    seen = _seen(values, keep)
    warn_of_similar_labels(values.name, levels[seen])
    if not values.declared and (label := looks_measured(levels[seen])) is not None:
        warn(
            f"{values.name!r} has labels such as {label!r} that look like measurements, and gets a "
            f"column for each of its {seen.sum()} levels. Convert it to numbers, or if the values "
            "are categories, wrap the column in C()."
        )
    if isinstance(contrast, Treatment) and contrast.reference is not None:
        contrast = Treatment(_reference(values, contrast.reference, seen))
    # A contrast with a number for each level needs them all.
    kind = contrast if isinstance(contrast, type) else type(contrast)
    is_plain = kind in _FOR_ANY_LEVELS and getattr(contrast, "scores", None) is None
    if seen.all() or not is_plain:
        return replace(values, contrast=contrast)
    for level in levels[np.setdiff1d(values.data[~values.missing], np.flatnonzero(seen))][:1]:
        message = f"{values.name}[T.{level}] has no row left, so the level {level!r} is dropped."
        warn(message, CollinearityWarning)
    codes = np.where(np.append(seen, False), np.append(np.cumsum(seen) - 1, -1), -1)[values.data]
    return replace(values, data=codes, levels=levels[seen], contrast=contrast)


def _seen(values: Values, keep: Array) -> Array:
    """Return a mask of the levels that have a row. A factor without any gets its first."""
    assert values.levels is not None
    seen = np.bincount(values.data[keep & ~values.missing], minlength=len(values.levels)) > 0
    seen[0] |= not seen.any()
    return seen


def _reference(values: Values, reference: Any, seen: Array) -> Any:
    """Return the level that a reference names, or as in patsy, counts."""
    assert values.levels is not None
    levels = values.levels.tolist()
    if isinstance(reference, Position):
        # R refuses a number beyond the levels, such as a year, which can only be a label.
        number = reference.number
        reference = levels[number - 1] if 1 <= number <= len(levels) else str(number)
    (place,) = match(values.levels, pd.Index([reference]))
    if place < 0 and isinstance(reference, int) and -len(levels) <= reference < len(levels):
        place = reference % len(levels)
    if place < 0 or not seen[place]:
        raise ValueError(
            f"{values.name} has no row with the reference level {reference!r}."
            + suggest(reference, values.levels[seen])
        )
    return levels[place]


def _levels(values: Values, keep: Array) -> tuple[pd.Index, Array] | None:
    if values.levels is None:
        return None
    seen = _seen(values, keep)
    if seen.sum() == (keep & ~values.missing).sum() > 20 and len(values.levels) <= MAX_TERM_COLUMNS:
        raise ValueError(
            f"{values.name} has a different level in each of the {seen.sum()} rows, the limit for "
            "a factor: it looks like an identifier. Remove it from the formula."
        )
    return values.levels, seen


def _check_width(name: str, values: list[Values]) -> None:
    width = math.prod(v.data.shape[1] if v.levels is None else len(v.levels) for v in values)
    if width > MAX_TERM_COLUMNS:
        raise ValueError(
            f"The term {name} has {width:,} levels or columns, and the limit for one term is "
            f"{MAX_TERM_COLUMNS:,}. If it is an identifier, remove it or use it as (1 | group)."
        )


def _code(values: Values, full_rank: bool | None) -> tuple[Array | None, list[str]]:
    """Return a variable's contrast matrix, if it has one, and the names of its columns."""
    if values.levels is None:
        width = values.data.shape[1]
        return None, [values.name] if width == 1 else [f"{values.name}[{j}]" for j in range(width)]
    # A single level gets a constant column, which is then reported as redundant.
    full = bool(full_rank) or len(values.levels) == 1
    try:
        coded = code_contrast_matrix(full, values.levels.tolist(), values.contrast, Treatment)
    except PatsyError as error:
        raise ValueError(f"Cannot code {values.name}: {error}") from None
    return coded.matrix, [values.name + suffix for suffix in coded.column_suffixes]


def _terms(
    spans: dict[Product, range], numeric: set[Variable], names: list[str]
) -> tuple[Term, ...]:
    keys = [frozenset(product) for product in spans]
    contained = find_margins([factors_of(product) for product in spans])
    terms = [
        Term(
            _name(product),
            tuple(span),
            tuple(margins),
            tuple(m for m in margins if numeric.isdisjoint(key - keys[m])),
        )
        for (product, span), key, margins in zip(spans.items(), keys, contained)
    ]
    for place, key in enumerate(keys):
        for curve in (variable for variable in key if variable.line):
            terms[place] = _as_smooth(terms[place], curve, key - {curve}, keys, names)
    return tuple(terms)


def _as_smooth(
    term: Term, curve: Variable, by: frozenset[Variable], keys: list[frozenset], names: list[str]
) -> Term:
    """Name each column's curve. A smooth keeps its line, and all that the line contains."""
    column = re.compile(rf"{re.escape(curve.name)}(\[\d+\])?")
    line = by | {curve.line}
    within = {place for place, key in enumerate(keys) if key and key <= line}
    return replace(
        term,
        margins=tuple(sorted(within.union(term.margins))),
        coding_margins=tuple(sorted(within.union(term.coding_margins))),
        curves=tuple(column.sub(lambda _: curve.name, names[j]) for j in term.columns),
        line=keys.index(line) if line in keys else None,
    )


def find_margins(keys: list[frozenset]) -> list[list[int]]:
    """For each set of variables, return the indices of the non-empty sets within it."""
    places = {key: place for place, key in enumerate(keys)}

    def within(key: frozenset) -> list[int]:
        if 2 ** len(key) > len(keys):
            return [place for other, place in places.items() if other and other < key]
        subsets = (itertools.combinations(key, size) for size in range(1, len(key)))
        matches = map(places.get, map(frozenset, itertools.chain(*subsets)))
        return sorted(place for place in matches if place is not None)

    return [within(key) if len(key) > 1 else [] for key in keys]
