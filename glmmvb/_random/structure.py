"""The structure of the random effects, and whether the data can identify it.

As in lme4, effects are held as b = L a with *spherical* effects a ~ N(0, I), so a zero variance is
an ordinary point. The posterior precision of a is P = I + Z'WZ, where Z already includes L. A
vector of all effects holds the factors one after another, each as levels by effects.

The factors are of two kinds. The *nested* ones are the factor with the most levels and those that
contain it. Each is block diagonal in P once those inside it are eliminated, so they cost time
linear in the rows. All others are *crossed*, and are eliminated last, as one block. A factor with
related levels has another prior than I, and always counts as crossed.

So a factor's effects have the covariance K ⊗ L L', which its `Covariance` and its `Correlation`
describe. A serial correlation, of the last factor or of the rows, has parameters of its own.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._design.design import MAX_RELATED, Grouping, Series
from .._numerics import product
from .._util import Array, InfeasibleModel
from .correlation import INDEPENDENT, Correlation, powers_of
from .covariance import Covariance
from .layout import Patterns
from .serial import serial_model, units_of

# --------------------------------------------------------------------------------------------------
# The structure of the random effects.

_FEW_CROSSED = 300  # effects; beyond them, sparse products and LAPACK's inverse are faster
_DENSE = 10**6  # entries of a block of P between nested and crossed effects that is stored dense
# The most pairs of an effect and a crossed one, counted over the rows, at which a fit stays
# within 4 GB. It binds only with many levels: more crossed effects than these, or more when
# multiplied by all effects.
MAX_PAIRS = 2 * 10**6
_MANY_CROSSED = 10_000
_MANY_PRODUCTS = 2 * 10**8
_COSTLY = 500  # crossed effects, with related levels among them
# Beside a serial correlation crossed effects are dense columns, of at most so many entries.
MAX_DENSE = 3 * 10**7
_UNSET: Any = None  # a serial correlation before `Structure.at`, so that any use of it fails
_FILL = 4  # times the entries of the innermost factor alone, that outer ones may cause


def parent_codes(inner: Grouping, outer: Grouping) -> Array | None:
    """Return the outer level of each inner level, or None if they are not nested."""
    parent = np.empty(inner.n_levels, dtype=int)
    parent[inner.codes] = outer.codes
    return parent if np.array_equal(parent[inner.codes], outer.codes) else None


def arrange(groupings: tuple[Grouping, ...]) -> tuple[list[int], list[Array], list[int]]:
    """Return the nested factors from the inside out, the parent of each of their levels, and the
    crossed factors.
    """
    sizes = [(-grouping.n_levels, -grouping.exog.shape[1]) for grouping in groupings]
    order = sorted(range(len(groupings)), key=sizes.__getitem__)
    crossed = [f for f in order if groupings[f].relatedness]
    plain = [f for f in order if f not in crossed]
    if crossed and sum(math.prod(sizes[f]) for f in plain) <= _FEW_CROSSED:
        return [], [], sorted(order)
    first, *others = plain
    nested = [first]
    parents = []
    for f in others:
        parent = parent_codes(groupings[nested[-1]], groupings[f])
        if parent is None:
            crossed.append(f)
        else:
            nested.append(f)
            parents.append(parent)
    return nested, parents, crossed


def _arrange_around(
    groupings: tuple[Grouping, ...], series: Series
) -> tuple[list[int], list[Array], list[int]]:
    """Arrange the factors beside a serial correlation. The nested ones hold whole series."""
    others = [f for f, g in enumerate(groupings[: len(groupings) - series.latent]) if g.names]
    nested = list[int]()
    parents = list[Array]()
    inner = groupings[series.factor]
    for f in sorted(others, key=lambda f: (-groupings[f].n_levels, -len(groupings[f].names))):
        parent = parent_codes(inner, groupings[f])
        if parent is not None and not groupings[f].relatedness:
            nested = [*nested, f]
            parents = [*parents, parent]
            inner = groupings[f]
    return nested, parents[1:], [f for f in others if f not in nested]


def group_sums(codes: Array, n_levels: int, values: Any, weights: Array | None = None) -> Any:
    """Sum the rows of a dense or sparse array within each level."""
    n = len(codes)
    flat = values.reshape(n, math.prod(values.shape[1:]))
    if flat.shape[1] == 1 and not sparse.issparse(flat) and weights is None:
        total = np.bincount(codes, flat[:, 0], n_levels)
    else:
        weights = np.ones(n) if weights is None else weights
        total = sparse.csc_array((weights, codes, np.arange(n + 1)), (n_levels, n)) @ flat
    return total.reshape(n_levels, *values.shape[1:])


class Structure:
    """The grouping factors, with standardized columns and an order of elimination.

    Attributes
    ----------
    priors : dict
        The `Correlation` of each factor whose levels are not independent.
    rows : Correlation
        That of the rows' errors.
    serial : SerialModel or None
        The model of the design's series. Its matrix `correlation` is one of those two, and is known
        only to the structure that `at` returns.
    """

    def __init__(
        self,
        groupings: tuple[Grouping, ...],
        frequency: Array,
        standardize: bool,
        series: Series | None = None,
    ) -> None:
        self.groupings = groupings
        self.series = series
        self.last_factorization: Callable[[], Any] = lambda: None  # see `factorize`
        self.codes = [g.codes for g in groupings]
        self.shapes = [(g.n_levels, g.exog.shape[1]) for g in groupings]
        self.starts = [0, *accumulate(m * u for m, u in self.shapes)]
        self.covariances = [Covariance(g, frequency, standardize) for g in groupings]
        self.exog = [g.exog @ c.transform for g, c in zip(groupings, self.covariances)]
        self.priors: dict[int, Correlation] = {
            f: powers_of(g.relatedness) for f, g in enumerate(groupings) if g.relatedness
        }
        self.rows: Correlation = INDEPENDENT
        self.correlation: Correlation = INDEPENDENT
        self.serial = serial_model(series, *units_of(series, groupings)) if series else None
        self._last: tuple[bytes, Structure] | None = None
        if series:
            self.nested, self.parents, self.crossed = _arrange_around(groupings, series)
            self._check_dense(series)
            self._bind(_UNSET)
        else:
            self.nested, self.parents, self.crossed = arrange(groupings)
            self._limit_crossed()

    def _check_dense(self, series: Series) -> None:
        size = self.crossed_size
        if size > MAX_RELATED or size * len(self.codes[0]) > MAX_DENSE:
            raise InfeasibleModel(
                f"The groups of {self.groupings[self.crossed[0]].name!r} are related, or cut "
                f"across the series of {series.name}. There are {size:,} such effects. The limit "
                f"is {MAX_RELATED:,}, and {MAX_DENSE:,} when multiplied by the rows."
            )

    def _bind(self, correlation: Correlation) -> None:
        self.correlation = correlation
        if self.series and self.series.latent:
            self.priors = self.priors | {len(self.shapes) - 1: correlation}
        else:
            self.rows = correlation

    def at(self, parameters: Array) -> "Structure":
        """Return the structure with its serial correlation at these parameters."""
        if self.serial is None:
            return self
        if self._last is None or self._last[0] != parameters.tobytes():
            # Formed here, these are shared by all copies.
            _ = self.patterns, self.nested and self.nested_part, self.crossed and self.crossed_index
            self._last = None
            bound = copy.copy(self)
            bound._bind(self.serial.at(parameters))  # noqa: SLF001
            self._last = parameters.tobytes(), bound
        return self._last[1]

    def _limit_crossed(self) -> None:
        groupings = self.groupings
        # An outer factor spreads its coupling over all levels within it. If that is too much,
        # it is better treated as crossed.
        while not self.is_small and len(self.nested) > 1:
            if self._coupling_size(-1) <= max(_DENSE, _FILL * self._coupling_size(0)):
                break
            self.crossed.append(self.nested.pop())
            self.parents.pop()
        if self.priors and self.crossed_size > MAX_RELATED:
            raise InfeasibleModel(
                f"The related factor {groupings[min(self.priors)].name!r} and those inverted "
                f"with it have {self.crossed_size:,} effects. The limit is {MAX_RELATED:,}."
            )
        many = (
            self.crossed_size > _MANY_CROSSED
            or self.crossed_size * self.starts[-1] > _MANY_PRODUCTS
        )
        if many and self.nested and (size := self._pairs()) > MAX_PAIRS:
            raise InfeasibleModel(
                f"The factor {groupings[self.crossed[0]].name!r} is crossed with "
                f"{groupings[self.nested[0]].name!r}, both are large, and the rows hold {size:,} "
                f"pairs of their effects. The limit is {MAX_PAIRS:,}."
            )

    @property
    def crossed_size(self) -> int:
        """The number of effects of the crossed factors."""
        return sum(m * u for m, u in (self.shapes[f] for f in self.crossed))

    @property
    def is_small(self) -> bool:
        """Whether the crossed effects are so few that their block of P with the nested ones can be
        dense.
        """
        small = self.crossed_size <= _FEW_CROSSED and self.crossed_size * self.starts[-1] <= _DENSE
        return small and not self.is_correlated

    @property
    def is_correlated(self) -> bool:
        """Whether the levels of some factor, or the rows' errors, are correlated."""
        return bool(self.priors or self.series)

    @property
    def is_costly(self) -> bool:
        """Whether a factorization takes far longer than all else that is done at one point."""
        return bool(self.priors) and self.crossed_size > _COSTLY

    @property
    def prior_log_det(self) -> float:
        """The log-determinant of the spherical effects' prior covariance."""
        return sum(self.shapes[f][1] * prior.log_det for f, prior in self.priors.items())

    def precision_times(self, effects: Array) -> Array:
        """Return inverse(K) @ effects, where K is the spherical effects' prior covariance."""
        return self._by_prior(effects, lambda prior, part: prior.precision_times(part))

    def covariance_times(self, effects: Array) -> Array:
        """Return K @ effects."""
        return self._by_prior(effects, lambda prior, part: prior.times(part))

    def whiten(self, effects: Array, transposed: bool = False) -> Array:
        """Return A @ effects or A' @ effects, where A K A' = I."""
        return self._by_prior(effects, lambda prior, part: prior.whiten(part, transposed))

    def color(self, effects: Array, transposed: bool = False) -> Array:
        """Give whitened effects their correlation among levels, which undoes `whiten`."""
        return self._by_prior(effects, lambda prior, part: prior.color(part, transposed))

    def _by_prior(self, effects: Array, apply: Callable[[Correlation, Array], Array]) -> Array:
        if self.priors:
            effects = np.array(effects, order="C")
            parts = self.split(effects)
            for f, prior in self.priors.items():
                parts[f][:] = apply(prior, parts[f])
        return effects

    def _coupling_size(self, depth: int) -> int:
        """Count the non-zeros that eliminating the nested factors up to this depth leaves between
        them and the crossed ones.
        """
        top = self.codes[self.nested[depth]]
        (m, u) = self.shapes[self.nested[0]]
        ancestor = np.empty(m, dtype=int)
        ancestor[self.codes[self.nested[0]]] = top
        cells = np.unique(top[:, None] * np.int64(self.crossed_size) + self.index(self.crossed))
        return u * int(np.bincount(cells // self.crossed_size)[ancestor].sum())

    def _pairs(self) -> int:
        """Count the pairs of any effect and a crossed one, over all rows."""
        widths = [u for _, u in self.shapes]
        return len(self.codes[0]) * sum(widths) * sum(widths[f] for f in self.crossed)

    def load(self, roots: tuple[Array, ...]) -> list[Array]:
        """Return Z L for each factor, in compact form: shape (rows, effects of one level)."""
        return [product(z, root) for z, root in zip(self.exog, roots)]

    def stacked_root(self, roots: tuple[Array, ...]) -> Array:
        """Return the block-diagonal L of all nested factors, from the innermost outward."""
        if len(roots) == 1:
            return roots[0]
        size = sum(len(roots[f]) for f in self.nested)
        stacked = np.zeros((size, size))
        pairs = zip(self.covariances, roots)
        stacked[self.stacked_free] = np.concatenate([c.parameters(root) for c, root in pairs])
        return stacked

    @cached_property
    def stacked_free(self) -> tuple[Array, Array]:
        """The entries of `stacked_root` that are parameters, in the order of the factors."""
        starts = dict(zip(self.nested, accumulate([0, *(self.shapes[f][1] for f in self.nested)])))
        places = [np.array(c.free) + starts[f] for f, c in enumerate(self.covariances)]
        rows, columns = np.hstack(places)
        return rows, columns

    def split(self, vector: Array) -> list[Array]:
        """View a vector (or matrix) of all effects as levels by effects for each factor."""
        return [
            vector[start:stop].reshape(*shape, *vector.shape[1:])
            for shape, (start, stop) in zip(self.shapes, pairwise(self.starts))
        ]

    def dot(self, loaded: list[Array], effects: Array) -> Array:
        """Return Z @ effects."""
        total = np.zeros(len(self.codes[0]))
        for z, codes, part in zip(loaded, self.codes, self.split(effects)):
            for column in range(z.shape[1]):
                total += z[:, column] * part[:, column].take(codes)
        return total

    def predictor(self, effects: tuple[Array, ...]) -> Array:
        """Return Z b, given each factor's b as levels by effects."""
        return self.dot(self.exog, np.concatenate([part.ravel() for part in effects]))

    def predictor_variance(self, covariances: tuple[Array, ...]) -> Array:
        """Return the variance of Z b, if the effects of different levels are independent."""
        parts = zip(self.exog, covariances, self.codes)
        return np.sum([np.einsum("nu,nuv,nv->n", z, cov[g], z) for z, cov, g in parts], axis=0)

    def project(self, loaded: list[Array], vector: Array) -> Array:
        """Return Z' vector."""
        out = np.empty(self.starts[-1])
        for z, codes, part in zip(loaded, self.codes, self.split(out)):
            for column in range(z.shape[1]):
                part[:, column] = np.bincount(codes, z[:, column] * vector, len(part))
        return out

    def project_all(self, matrix: Array) -> Array:
        """Return Z' matrix, for Z without L."""
        out = np.empty((self.starts[-1], matrix.shape[1]))
        for z, codes, part in zip(self.exog, self.codes, self.split(out)):
            for column in range(z.shape[1]):
                part[:, column] = group_sums(codes, len(part), matrix, z[:, column])
        return out

    def index(self, factors: list[int]) -> Array:
        """For each row, the places of its effects when these factors' effects are stacked."""
        parts = []
        start = 0
        for f in factors:
            m, u = self.shapes[f]
            parts.append(start + self.codes[f][:, None] * u + np.arange(u))
            start += m * u
        return np.hstack(parts)

    @cached_property
    def patterns(self) -> tuple[Any, Any]:
        """Sparse matrices with the places of the entries of Z and Z', in the order of the rows."""
        index = self.index(list(range(len(self.shapes))))
        parts = np.ones(index.size), index.ravel(), np.arange(len(index) + 1) * index.shape[1]
        design = sparse.csr_array(parts, (len(index), self.starts[-1]))
        return design, design.T

    @cached_property
    def crossed_index(self) -> Array:
        return self.index(self.crossed)

    def by_factor(self, stacked: Array) -> list[Array]:
        """Split columns that hold the nested factors and then the crossed ones into a list by
        factor.
        """
        order = self.nested + self.crossed
        parts = np.split(stacked, np.cumsum([self.shapes[f][1] for f in order])[:-1], axis=1)
        return [parts[order.index(f)] for f in range(len(order))]

    def any_inner_level(self, factor: int) -> Array:
        """For each level of a nested factor, one of the innermost levels within it."""
        inner = np.empty(self.shapes[factor][0], dtype=int)
        inner[self.codes[factor]] = self.codes[self.nested[0]]
        return inner

    @cached_property
    def layout(self) -> Patterns:
        """The sparsity patterns of P's blocks for the crossed factors."""
        places = self.split(np.arange(self.starts[-1]))
        nested, crossed = ([places[f] for f in part] for part in (self.nested, self.crossed))
        return Patterns(
            nested, crossed, self.index(self.nested), self.crossed_index, self.codes[self.nested[0]]
        )

    @cached_property
    def nested_part(self) -> "Structure":
        """The nested factors as a structure of their own, whose columns are taken as given.

        Each level of a latent process is a further row of it.
        """
        rows = np.arange(len(self.codes[0]))
        if self.series and self.series.latent:
            rows = np.append(rows, np.unique(self.codes[-1], return_index=True)[1])
        groupings = (self.groupings[f] for f in self.nested)
        longer = tuple(replace(g, codes=g.codes[rows], exog=g.exog[rows]) for g in groupings)
        return Structure(longer, np.ones(len(rows)), standardize=False)


# --------------------------------------------------------------------------------------------------
# Find covariance parameters that are not identified.
#
# The rows' covariance is V = Σ θ_k V_k, with a known matrix V_k for each parameter. If the V_k are
# linearly dependent, different values of θ give the same distribution.

_DEPENDENT = 1e-11  # an eigenvalue of the patterns' correlations
_INVOLVED = 1e-3  # a parameter's weight in such a dependence


def unidentified(structure: Structure, frequency: Array, residual: bool) -> list[int]:
    """Return the factors concerned. With `residual`, each row has a free variance of its own."""
    shapes = structure.shapes
    covariances = structure.covariances
    if all(u == 1 for _, u in shapes) and len(set(shapes)) == len(shapes):
        return []
    starts = [0, *accumulate(covariance.count for covariance in covariances)]
    products = np.zeros((starts[-1] + residual,) * 2)
    for f, g in combinations_with_replacement(range(len(shapes)), 2):
        block = _products(structure, frequency, f, g)
        products[starts[f] : starts[f + 1], starts[g] : starts[g + 1]] = block
        products[starts[g] : starts[g + 1], starts[f] : starts[f + 1]] = block.T
    if residual:
        traces = [((z.T * frequency) @ z)[c.free] for z, c in zip(structure.exog, covariances)]
        products[-1] = products[:, -1] = [*np.concatenate(traces), frequency.sum() / 2]
    scale = 1 / np.sqrt(np.maximum(products.diagonal(), _DEPENDENT * products.max()))
    values, vectors = np.linalg.eigh(products * scale * scale[:, None])
    involved = np.abs(vectors[:, values < _DEPENDENT]).max(axis=1, initial=0.0) > _INVOLVED
    return [f for f in range(len(shapes)) if involved[starts[f] : starts[f + 1]].any()]


def _products(structure: Structure, frequency: Array, f: int, g: int) -> Array:
    """Return trace(V_j V_k) / 2 for each parameter j of factor f and k of factor g."""
    inner, outer = sorted((f, g), key=lambda each: -structure.shapes[each][0])
    codes = structure.codes[inner]
    groupings = structure.groupings
    if parent_codes(groupings[inner], groupings[outer]) is None:
        cells = codes * np.int64(structure.shapes[outer][0]) + structure.codes[outer]
        codes = np.unique(cells, return_inverse=True)[1]
    left = structure.exog[f]
    right = structure.exog[g]
    count = codes.max() + 1
    sums = np.hstack([group_sums(codes, count, right, z * frequency) for z in left.T])
    pairs = (sums.T @ sums).reshape(left.shape[1], right.shape[1], left.shape[1], right.shape[1])
    (a, b) = (i[:, None] for i in structure.covariances[f].free)
    (c, d) = structure.covariances[g].free
    return pairs[a, c, b, d] + pairs[a, d, b, c]
