"""Choose the internal basis: centered, scaled, orthonormal within terms, free of duplicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics import inverse_cholesky, is_definite, times
from .._util import Array, InfeasibleModel
from .columns import Columns, Terms
from .design import Design, constants, intercepts, part_of
from .subset import Subset, row_chunks

MAX_UNPENALIZED = 5_000
_AT_ONCE = 500  # columns that are compared in one Gram matrix
_RANK_TOL = 1e-12  # unexplained share of variance below which a column is redundant
_COPY = 1e-9  # by which the correlation of a column and its multiple may fall short of 1
_ROUNDING = 1e-6  # of a column's length


@dataclass(frozen=True)
class Basis:
    """The internal columns, their terms, and the raw columns that added nothing."""

    columns: Columns
    terms: Terms
    redundant: Array
    # The term that each column is tested with: the penalized ones, then the others. An
    # intercept has -1.
    reported: Array


def build_basis(
    design: Design,
    support: Array | None,
    grouped: bool,
    heredity: bool,
    standardize: bool,
    without: Sequence[int] = (),
) -> Basis:
    """Build the basis. If `support` is given, it holds the only columns, all unpenalized.

    The raw columns `without` count as redundant.
    """
    exog = design.exog
    weights = design.frequency / design.frequency.sum()
    p = exog.shape[1]
    owner, margins = _owners(design, grouped, heredity)
    wanted = np.arange(p)
    if support is not None:
        wanted = support
        owner = np.full(p, -1)
        margins = {}
    free = wanted[owner[wanted] < 0]
    if len(free) > min(MAX_UNPENALIZED, design.frequency.sum()):
        raise InfeasibleModel(
            f"{len(free)} unpenalized columns are too many: the limit is the number of "
            f"observations ({design.frequency.sum():.0f}), and at most {MAX_UNPENALIZED}. "
            "Use the penalized fit, or name fewer unpenalized terms."
        )

    center = np.zeros(p)
    spread = np.zeros(p)
    some = exog if np.array_equal(wanted, np.arange(p)) else exog[:, wanted]
    constant = constants(design.parts, design.constant)
    part = part_of(design.parts, np.arange(p))
    has_constant = np.bincount(part, constant != 0) > 0
    centered = (constant[wanted] == 0) & has_constant[part[wanted]]
    center[wanted], spread[wanted] = _moments(some, weights, centered)

    def gram(raw: Array) -> Array:
        return Subset(exog, raw, center[raw], 1 / spread[raw]).gram(weights)

    # Of two columns that say the same, the intercept or the unpenalized one stays.
    order = wanted[np.lexsort((owner[wanted] >= 0, constant[wanted] == 0))]
    order = order[spread[order] > 1e-13 * np.abs(center[order])]
    order = order[~np.isin(order, without)]

    def distinct(order: Array) -> Array:
        # A candidate that is a sum of other columns stays, since it may be the true one.
        free = order[owner[order] < 0]
        if len(free):
            free = free[_independent(gram(free))]
        candidates = order[owner[order] >= 0]
        is_single = np.bincount(owner[candidates])[owner[candidates]] == 1
        order = np.concatenate([free, candidates[is_single]])
        if is_single.any():
            order = _without_duplicates(exog, order, center, spread, gram)
        return np.concatenate([order, candidates[~is_single]])

    keep = np.zeros(p, dtype=bool)
    for number in range(1 + len(design.parts)):
        keep[distinct(order[part[order] == number])] = True
    recipes: dict[int, tuple[Array, Array]] = {}
    # Apart from its margins, a term is the same wherever their zeros or references lie.
    for term, term_columns in _members(owner, keep, margins).items():
        above = np.array([j for j in margins.get(term, []) if keep[j]], dtype=int)
        if len(term_columns) == 1 and not len(above):
            continue
        raw = np.concatenate([above, term_columns])
        matrix = Subset(exog, raw, center[raw], 1 / spread[raw], term=True).gram(weights)
        independent = _independent(matrix)
        keep[term_columns] = independent[-len(term_columns) :]
        raw = raw[independent]
        mixing = inverse_cholesky(matrix[np.ix_(independent, independent)]) / spread[raw, None]
        recipes |= {j: (raw, mixing[:, place]) for place, j in enumerate(raw) if j in term_columns}

    source = np.flatnonzero(keep)
    mixed = {int(np.searchsorted(source, j)): recipe for j, recipe in recipes.items()}
    scale = 1 / spread[source] if standardize else np.ones(len(source))
    largest = float((scale * spread[source]).max(initial=1.0))
    columns = Columns(exog, center, design.constant, source, scale, mixed, largest, design.parts)
    parents = {t: set(owner[above][keep[above]].tolist()) - {-1} for t, above in margins.items()}
    ancestors = {t: sorted(above) for t, above in parents.items() if above}
    terms = Terms(owner, ancestors).within(source)[1]
    return Basis(columns, terms, wanted[~keep[wanted]], _reported(design, source, terms, grouped))


def stands_in(design: Design, others: Array, lost: Array) -> Array:
    """Mark which of the raw columns `others` make up each `lost` one, as others by lost."""
    given = design.stacked(others)
    wanted = design.stacked(lost)
    given, wanted = (x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in (given, wanted))
    weights = np.linalg.lstsq(given, wanted, rcond=None)[0]
    is_explained = np.linalg.norm(wanted - given @ weights, axis=0) < _ROUNDING
    return (np.abs(weights) > _ROUNDING) & is_explained


def multiples_of(design: Design, others: Array, lost: Array, center: Array) -> tuple[Array, Array]:
    """Return for each `lost` raw column the one among `others` of which it is a multiple, or -1,
    and that multiple. Both are taken about their `center`.
    """
    weights = design.frequency / design.frequency.sum()
    first = []
    factor = []
    spread = _moments(design.exog[:, others], weights, center[others] != 0)[1]
    for start in range(0, len(lost), _AT_ONCE):
        some = lost[start : start + _AT_ONCE]
        block = design.dense(some) - center[some]
        lengths = np.sqrt(weights @ block**2)
        block *= weights[:, None]
        products = times(design.exog.T, block)[others] - np.outer(center[others], block.sum(axis=0))
        nearest = np.abs(products / spread[:, None]).argmax(axis=0)
        along = products[nearest, np.arange(len(some))] / spread[nearest]
        is_copy = (np.abs(along) > (1 - _COPY) * lengths) & (
            lengths > _ROUNDING * np.abs(center[some])
        )
        first.append(np.where(is_copy, others[nearest], -1))
        factor.append(along / spread[nearest])
    return np.concatenate(first), np.concatenate(factor)


def _reported(design: Design, source: Array, terms: Terms, grouped: bool) -> Array:
    """Return `Basis.reported`. An unpenalized term is numbered after all penalized ones."""
    reported = terms.owner.copy()
    free = terms.owner < 0
    free &= ~np.isin(source, intercepts(design.parts, design.constant))
    if free.any():
        free_terms = _term_owners(design, grouped)[source[free]]
        reported[free] = terms.count + np.unique(free_terms, return_inverse=True)[1]
    return reported


def _term_owners(design: Design, grouped: bool) -> Array:
    """Return each column's term, numbered by that term's first column. Unless `grouped`, each is
    its own.
    """
    owner = np.arange(design.exog.shape[1])
    for term in design.terms:
        if grouped and len(term.columns) > 1:
            owner[list(term.columns)] = term.columns[0]
    return owner


def _owners(design: Design, grouped: bool, heredity: bool) -> tuple[Array, dict[int, list[int]]]:
    """Return each column's penalized term or -1, and for each term the columns that must stay
    while it does.
    """
    owner = _term_owners(design, grouped)
    needs = [
        (list(term.columns), [j for m in margins for j in design.terms[m].columns])
        for term in design.terms
        if (margins := term.needed_margins(grouped, heredity))
    ]
    owner[list(design.unpenalized)] = -1
    for child_columns, above in needs:
        if (owner[child_columns] < 0).any():
            owner[above] = -1
    return owner, {
        int(child): above
        for child_columns, above in needs
        for child in owner[child_columns]
        if child >= 0
    }


def _members(owner: Array, keep: Array, margins: dict[int, list[int]]) -> dict[int, Array]:
    """The kept columns of each term that has several, or has margins."""
    mixed = {*margins, *np.flatnonzero(np.bincount(owner[owner >= 0]) > 1).tolist()}
    members = {term: np.flatnonzero((owner == term) & keep) for term in sorted(mixed)}
    return {term: columns for term, columns in members.items() if len(columns)}


def _moments(exog: Any, weights: Array, centered: Array) -> tuple[Array, Array]:
    """Return the center of each column and its root mean square about that."""
    center = np.where(centered, times(exog.T, weights), 0.0)
    if sparse.issparse(exog):
        column = np.repeat(np.arange(len(center)), np.diff(exog.indptr))
        mass = weights[exog.indices]
        stored = np.bincount(column, mass * (exog.data - center[column]) ** 2, len(center))
        rest = 1 - np.bincount(column, mass, len(center))
        rest[np.diff(exog.indptr) == len(weights)] = 0
        return center, np.sqrt(stored + np.maximum(rest, 0) * center**2)
    shift, squares = np.zeros((2, len(center)))
    for start in range(0, len(center), 512):
        some = slice(start, start + 512)
        for rows in row_chunks(len(weights), len(center[some])):
            block = exog[rows, some] - center[some]
            shift[some] += weights[rows] @ block
            squares[some] += weights[rows] @ np.square(block, out=block)
    # The second pass removes the rounding of the first, which would hide a constant column.
    shift *= centered
    return center + shift, np.sqrt(np.maximum(squares - shift**2, 0))


def _independent(gram: Array) -> Array:
    """Mark the columns that those before them do not span, by a Cholesky factorization of their
    correlations.
    """
    keep = np.ones(len(gram), dtype=bool)
    if is_definite(gram, _RANK_TOL):
        return keep
    root = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j, j:] - root[:j, j] @ root[:j, j:]
        keep[j] = rest[0] > _RANK_TOL
        if keep[j]:
            root[j, j:] = rest / np.sqrt(rest[0])
    return keep


def _without_duplicates(exog: Any, order: Array, center: Array, spread: Array, gram: Any) -> Array:
    """Drop multiples of earlier columns, found as ties in a projection and then verified."""
    probe = np.random.default_rng(0).standard_normal(exog.shape[0]) / np.sqrt(exog.shape[0])
    mark = np.abs((times(exog.T, probe) - center * probe.sum())[order] / spread[order])
    rank = np.argsort(mark)
    edges = np.flatnonzero(np.diff(mark[rank], prepend=-1, append=np.inf) > 1e-9)
    keep = np.ones(len(order), dtype=bool)
    for run in np.flatnonzero(np.diff(edges) > 1):
        tied = np.sort(rank[edges[run] : edges[run + 1]])
        for start in range(1, len(tied), _AT_ONCE):
            some = np.append(tied[0], tied[start : start + _AT_ONCE])
            keep[some] = _independent(gram(order[some]))
    return order[keep]
