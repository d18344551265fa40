"""The fixed-effect columns in the basis that the loop works in, and their terms."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics import times
from .._util import CACHE_SIZE, Array
from .design import Part, constants, part_of
from .subset import CACHED, FAR_FROM_ZERO, WIDE, Stacked, Subset

# --------------------------------------------------------------------------------------------------
# All fixed-effect columns in the basis that the loop works in, and the maps to the user's.


class Columns:
    """Internal column j is ``(exog[:, source[j]] - center) * scale[j]``, unless it is mixed.

    `mixed` maps an internal column to the raw columns and the weights that make it. Each column
    belongs to the main predictor or to one of the `parts`, whose constant takes up its center.
    """

    def __init__(
        self,
        exog: Any,
        center: Array,
        constant: Array,
        source: Array,
        scale: Array,
        mixed: dict[int, tuple[Array, Array]],
        spread: float,
        parts: tuple[Part, ...] = (),
    ) -> None:
        self.spread = spread  # the largest root mean square of an internal column
        self.exog = exog
        self.center = center
        self.constant = constant
        self.source = source
        self.scale = scale
        self.mixed = mixed
        self.width = len(source)
        self.parts = parts
        self.part = part_of(parts, source)  # of each internal column
        self._constants = constants(parts, constant)
        self._kept: dict[bool, tuple[bytes, Subset]] = {}

    def in_unit(self, unit: float) -> "Columns":
        """Return the columns in which a coefficient of `unit` moves a further predictor by 1.

        The main predictor may have the units of the response, and the others have none. This gives
        all coefficients one scale, as the ridge of the start and the priors assume.
        """
        if not self.parts:
            return self
        factor = np.where(self.part > 0, 1 / unit, 1.0)
        mixed = {j: (raw, weights * factor[j]) for j, (raw, weights) in self.mixed.items()}
        basis = self.source, self.scale * factor, mixed, self.spread * max(1, 1 / unit)
        return Columns(self.exog, self.center, self.constant, *basis, self.parts)

    @property
    def intercept(self) -> Array:
        """The internal coefficients that add 1 to every row; zeros if there is no constant."""
        return self.constant[self.source] / self.scale

    @cached_property
    def can_stay_raw(self) -> bool:
        """Whether the user's array, as it is, spans these columns with all their digits."""
        exog = self.exog
        whole = self.width == self.exog.shape[1] and not self.mixed
        dense = isinstance(exog, np.ndarray) and exog.dtype == float and exog.flags.c_contiguous
        if not (whole and dense and self.constant.any()):
            return False
        return bool(np.abs(self.center * self.scale).max() < FAR_FROM_ZERO)

    def _mixing(self, columns: Array) -> tuple[Array, Array]:
        parts = [self.mixed.get(j) for j in columns.tolist()] if self.mixed else []
        if not any(parts):
            return self.source[columns], self.scale[columns]
        raw = np.unique(np.concatenate([self.source[columns], *(p[0] for p in parts if p)]))
        mixing = np.zeros((len(raw), len(columns)))
        for place, (j, part) in enumerate(zip(columns, parts)):
            where, weights = part or (self.source[j], self.scale[j])
            mixing[np.searchsorted(raw, where), place] = weights
        return raw, mixing

    def subset(self, columns: Array) -> Subset:
        """Return these columns; with parts, as stacked rows.

        The last subset is remembered, and so is that of all columns.
        """
        key = columns.tobytes()
        slot = len(columns) == self.width
        if slot not in self._kept or self._kept[slot][0] != key:
            self._kept.pop(slot, None)  # free the old one first
            self._kept[slot] = key, (self._stacked if self.parts else self._subset)(columns)
        return self._kept[slot][1]

    def unstacked(self, columns: Array) -> Subset:
        """Return columns of one predictor, with its rows alone."""
        return self._subset(columns) if self.parts else self.subset(columns)

    def _subset(self, columns: Array) -> Subset:
        raw, mixing = self._mixing(columns)
        return Subset(self.exog, raw, self.center[raw], mixing)

    def _stacked(self, columns: Array) -> Subset:
        places = [np.flatnonzero(self.part[columns] == k) for k in range(1 + len(self.parts))]
        return Stacked([self._subset(columns[in_part]) for in_part in places], places)

    def to_user(self, columns: Array) -> tuple[Array, Array]:
        """Return raw columns, and the matrix that maps coefficients of `columns` to theirs."""
        raw, mixing = self._mixing(columns)
        mixing = np.diag(mixing) if mixing.ndim == 1 else mixing
        used = np.union1d(raw, np.flatnonzero(self._constants))
        matrix = np.zeros((len(used), len(columns)))
        matrix[np.searchsorted(used, raw)] = mixing
        shifts = np.outer(self._constants[used], self.center[raw] @ mixing)
        if self.parts:
            shifts *= part_of(self.parts, used)[:, None] == self.part[columns]
        return used, matrix - shifts

    def from_user(self, params: Array) -> Array:
        """Return the internal coefficients that the user's coefficients stand for."""
        part = part_of(self.parts, np.arange(len(params)))
        shifted = params + self._constants * np.bincount(part, self.center * params)[part]
        out = shifted[self.source] / self.scale
        if self.mixed:
            raw = np.unique(np.concatenate([where for where, _ in self.mixed.values()]))
            columns = np.searchsorted(self.source, raw)
            out[columns] = np.linalg.solve(self._mixing(columns)[1], shifted[raw])
        return out

    def project(self, vector: Array) -> Array:
        """Return X' vector over all columns, whatever their parts. It may be a matrix too."""
        raw = times(self.exog.T, vector) - np.multiply.outer(self.center, vector.sum(axis=0))
        out = (raw[self.source].T * self.scale).T
        for j, (where, weights) in self.mixed.items():
            out[j] = weights @ raw[where]
        return out

    def project_stacked(self, stacked: Array) -> Array:
        """Return the product of each column with the rows of its own predictor."""
        if not self.parts:
            return self.project(stacked)
        every = self.project(stacked.reshape(1 + len(self.parts), -1).T)
        return every[np.arange(self.width), self.part]

    def dot(self, coefficients: Array) -> Array:
        """Return the stacked X @ coefficients, over all columns."""
        by_part = (coefficients * (self.part == k) for k in range(1 + len(self.parts)))
        return np.concatenate([self._dot(values) for values in by_part])

    def _dot(self, coefficients: Array) -> Array:
        plain = coefficients * self.scale
        plain[list(self.mixed)] = 0
        raw = np.zeros(self.exog.shape[1])
        raw[self.source] = plain
        for j, (where, weights) in self.mixed.items():
            raw[where] += weights * coefficients[j]
        return times(self.exog, raw) - self.center @ raw

    def blocks(self) -> Iterator[tuple[Array, Any]]:
        """Yield all columns in groups; those of a sparse design stay sparse and uncentered."""
        columns = np.arange(self.width)
        if sparse.issparse(self.exog):
            plain = np.setdiff1d(columns, list(self.mixed))
            yield plain, self.exog[:, self.source[plain]] @ sparse.diags_array(self.scale[plain])
            columns = np.setdiff1d(columns, plain)
        size = max(16, 2 * CACHE_SIZE // self.exog.shape[0])
        if any(len(where) > WIDE for where, _ in self.mixed.values()):
            size = max(size, CACHED // self.exog.shape[0])  # each block reads the whole term
        for start in range(0, len(columns), size):
            some = columns[start : start + size]
            raw, mixing = self._mixing(some)
            if (
                mixing.ndim == 1
                and raw[-1] - raw[0] == len(raw) - 1
                and not sparse.issparse(self.exog)
            ):
                block = self.exog[:, raw[0] : raw[-1] + 1] - self.center[raw]
                yield some, np.multiply(block, mixing, out=block)
            else:
                yield some, Subset(self.exog, raw, self.center[raw], mixing).rows(slice(None))


# --------------------------------------------------------------------------------------------------
# Which internal columns belong to which penalized term.


class Terms:
    """The penalized terms.

    A term's size is the norm of its coefficients together with those of the terms
    that depend on it, so a parent is in the model whenever its child is.
    """

    def __init__(self, owner: Array, ancestors: dict[int, list[int]]) -> None:
        self.owner = owner  # the term of each column, or -1 if it is not penalized
        self.count = int(owner.max(initial=-1)) + 1
        self.df = self.total(np.ones(len(owner)))
        self.ancestors = ancestors
        pairs = [(child, parent) for child, parents in ancestors.items() for parent in parents]
        self.child, self.parent = np.array(pairs, dtype=int).reshape(-1, 2).T

    def total(self, values: Array) -> Array:
        """Sum a value per column over each term's own columns."""
        return np.bincount(self.owner + 1, values, self.count + 1)[1:]

    def sizes(self, coefficients: Array) -> Array:
        """Return the size of each term."""
        squares = self.total(coefficients**2)
        if len(self.child):
            squares = squares + np.bincount(self.parent, squares[self.child], self.count)
        return np.sqrt(squares)

    def closure(self, chosen: Array) -> Array:
        """Add to a mask of terms those that they depend on."""
        chosen = chosen.copy()
        if len(self.child):
            chosen[self.parent[chosen[self.child]]] = True
        return chosen

    def columns(self, chosen: Array) -> Array:
        """Return the unpenalized columns and those of a mask of terms."""
        return np.concatenate((chosen, [True]))[self.owner].nonzero()[0]

    def within(self, columns: Array) -> tuple[Array, "Terms"]:
        """Return the numbers of the terms that own `columns`, and a `Terms` for these columns
        alone.
        """
        owner = self.owner[columns]
        present = np.unique(owner[owner >= 0])
        ancestors = {
            place: np.searchsorted(present, self.ancestors[term]).tolist()
            for place, term in enumerate(present.tolist())
            if term in self.ancestors
        }
        return present, Terms(np.where(owner < 0, -1, np.searchsorted(present, owner)), ancestors)

    @cached_property
    def cover(self) -> Array:
        """The 0-1 matrix C, terms by columns, for which the terms' sizes are sqrt(C @ β²)."""
        membership = self.owner == np.arange(self.count)[:, None]
        cover = membership.copy()
        np.logical_or.at(cover, self.parent, membership[self.child])
        return cover.astype(float)


def ranking(statistic: Array, df: Array) -> Array:
    """Order terms from the largest standardized chi-squared, (statistic - df) / sqrt(df), down."""
    return np.argsort(-(statistic - df) / np.sqrt(np.maximum(df, 1)), kind="stable")


def with_best(chosen: Array, statistic: Array, df: Array, room: int, sizes: Any = 1) -> Array:
    """Add to a mask of terms the best others, until their `sizes` have filled the `room`."""
    order = ranking(statistic, df)
    larger = chosen.copy()
    order = order[~chosen[order]]
    ordered_sizes = np.broadcast_to(sizes, len(chosen))[order]
    larger[order[np.cumsum(ordered_sizes) - ordered_sizes < room]] = True
    return larger
