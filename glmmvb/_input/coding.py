"""Turn terms into columns, with patsy's contrasts, order and names.

patsy's own design matrices cannot be saved, and take minutes for thousands of terms.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from patsy.contrasts import Treatment, code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from .._design.design import Term
from .._util import Array
from .syntax import Product, Sum, Variable
from .variables import Recipe, Source, Values, recode

MAX_TERM_COLUMNS = 2_000
MAX_CELLS = 10**9

# One variable's part in a block of columns: its index, and its contrast if it is categorical.
Part = tuple[int, Array | None]


@dataclass(frozen=True, eq=False)
class Coding:
    """How the columns of one matrix are made from a table. It holds no rows."""

    recipes: tuple[Recipe, ...]
    # For a categorical variable, its levels and which of them the training rows held.
    levels: tuple[tuple[pd.Index, Array] | None, ...]
    blocks: tuple[tuple[Part, ...], ...]
    names: tuple[str, ...]

    def matrix(self, values: list[Values], rows: Array | slice, n: int) -> Array:
        """Return the `n` chosen rows of the matrix."""
        out, start = np.empty((n, len(self.names)), order="F"), 0
        for parts in self.blocks:
            block = np.ones((1, 1))
            for place, (index, contrast) in enumerate(parts):
                data = values[index].data[rows]
                columns = data if contrast is None else contrast[data]
                # The first variable varies fastest.
                block = (columns[:, :, None] * block[:, None]).reshape(n, -1) if place else columns
            out[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return out

    def apply(self, source: Source) -> Array:
        """Return the matrix for new data, with NaN in the rows that miss a value."""
        values, missing = [], np.zeros(len(source.frame), dtype=bool)
        for recipe, levels in zip(self.recipes, self.levels):
            value = recipe.evaluate(source, labels=levels is not None)
            missing |= value.missing
            if levels is not None:
                value = recode(value, *levels)
            elif value.levels is not None and not value.missing.all():
                found = value.levels[value.data[~value.missing][0]]
                raise ValueError(f"{recipe.name} was numeric in the fit, but now holds {found!r}.")
            values.append(value)
        out = np.full((len(missing), len(self.names)), np.nan)
        if not missing.all():
            out[~missing] = self.matrix(values, ~missing, int((~missing).sum()))
        return out


def build(
    expression: Sum,
    recipes: Mapping[Variable, Recipe],
    values: Mapping[Variable, Values],
    keep: Array,
) -> tuple[Coding, tuple[Term, ...], Array]:
    """Return the coding, the terms and the matrix of the kept rows."""
    products: list[Product] = [()] * (expression.intercept is not False)
    products += expression.terms.values()
    variables = list(dict.fromkeys(variable for product in products for variable in product))
    places = {variable: place for place, variable in enumerate(variables)}
    numeric = {variable for variable in variables if values[variable].levels is None}
    n, rows = int(keep.sum()), slice(None) if keep.all() else keep
    levels = tuple(_levels(values[variable], keep) for variable in variables)

    # As in patsy, terms with the same numeric variables are coded against each other.
    buckets: dict[frozenset[Variable], list[Product]] = {frozenset(): []}
    for product in products:
        buckets.setdefault(frozenset(product) & numeric, []).append(product)
    blocks, spans = [], {}
    names: list[str] = []
    for bucket in buckets.values():
        used: set[object] = set()
        for product in sorted(bucket, key=len):
            start, name = len(names), _name(product)
            _check_width(name, [values[variable] for variable in product])
            plain = len(bucket) == 1 and numeric.issuperset(product)
            term = SimpleNamespace(factors=product)
            for full in [{}] if plain else pick_contrasts_for_term(term, numeric, used):
                present = [v for v in product if v in numeric or v in full]
                coded = [_code(values[v], full.get(v)) for v in present]
                blocks.append(tuple((places[v], matrix) for v, (matrix, _) in zip(present, coded)))
                combinations = itertools.product(*(labels for _, labels in reversed(coded)))
                names += [":".join(reversed(labels)) or "Intercept" for labels in combinations]
            spans[product] = range(start, len(names))
            if n * len(names) > MAX_CELLS:
                raise _too_large(name, n, len(names), f"the limit of {MAX_CELLS:,} entries")

    coding = Coding(tuple(recipes[v] for v in variables), levels, tuple(blocks), tuple(names))
    try:
        matrix = coding.matrix([values[variable] for variable in variables], rows, n)
    except MemoryError:
        widest = _name(max(spans, key=lambda product: (len(spans[product]), len(product))))
        raise _too_large(widest, n, len(names), "the memory limit of this process") from None
    return coding, _terms(spans, numeric), matrix


def _name(product: Product) -> str:
    return ":".join(variable.name for variable in product) or "Intercept"


def _too_large(term: str, n: int, p: int, limit: str) -> ValueError:
    return ValueError(
        f"With the term {term} the design has {n:,} rows by {p:,} columns, beyond {limit}. "
        "Use fewer terms, or pass a scipy.sparse matrix to the array constructor."
    )


def _levels(values: Values, keep: Array) -> tuple[pd.Index, Array] | None:
    if values.levels is None:
        return None
    seen = np.bincount(values.data[keep], minlength=len(values.levels)) > 0
    if seen.sum() == keep.sum() > 20 and len(values.levels) <= MAX_TERM_COLUMNS:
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
    coded = code_contrast_matrix(full, values.levels.tolist(), values.contrast, default=Treatment)
    return coded.matrix, [values.name + suffix for suffix in coded.column_suffixes]


def _terms(spans: dict[Product, range], numeric: set[Variable]) -> tuple[Term, ...]:
    keys = [frozenset(product) for product in spans]
    return tuple(
        Term(
            _name(product),
            tuple(span),
            tuple(margins),
            tuple(m for m in margins if numeric.isdisjoint(key - keys[m])),
        )
        for (product, span), key, margins in zip(spans.items(), keys, find_margins(keys))
    )


def find_margins(keys: list[frozenset]) -> list[list[int]]:
    """For each set of variables, return the indices of the non-empty sets within it."""
    places = {key: place for place, key in enumerate(keys)}

    def within(key: frozenset) -> list[int]:
        if 2 ** len(key) > len(keys):
            return [place for other, place in places.items() if other and other < key]
        subsets = (itertools.combinations(key, size) for size in range(1, len(key)))
        found = map(places.get, map(frozenset, itertools.chain(*subsets)))
        return sorted(place for place in found if place is not None)

    return [within(key) if len(key) > 1 else [] for key in keys]
