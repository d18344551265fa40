"""The structure of the random effects.

Effects are held as b = L a with a ~ N(0, I), so a zero variance is an ordinary point.
The posterior precision of a is P = I + Z'WZ, where Z already includes L.

The largest factor and the factors that it is nested in form a *chain*. Each is block
diagonal once the one below it is eliminated, so the chain costs time linear in n. The
factors crossed with it form a dense *tail*. One factor is a chain of one, without a tail.
"""

from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._design.design import Grouping
from .._linear import product
from .._util import Array
from .covariance import Covariance

MAX_TAIL = 10_000
MAX_COUPLING = 2 * 10**8


def parent_codes(inner: Grouping, outer: Grouping) -> Array | None:
    """Return the outer level of each inner level, or None if they are not nested."""
    parent = np.empty(inner.n_levels, dtype=int)
    parent[inner.codes] = outer.codes
    return parent if np.array_equal(parent[inner.codes], outer.codes) else None


def group_sums(codes: Array, n_levels: int, values: Any) -> Any:
    """Sum the rows of a dense or sparse array within each level."""
    n = len(codes)
    flat = values.reshape(n, -1)
    if flat.shape[1] == 1 and not sparse.issparse(flat):
        total = np.bincount(codes, flat[:, 0], n_levels)
    else:
        total = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), (n_levels, n)) @ flat
    return total.reshape(n_levels, *values.shape[1:])


class Structure:
    """The grouping factors, with standardized columns and an order of elimination."""

    def __init__(self, groupings: tuple[Grouping, ...], frequency: Array, standardize: bool):
        self.groupings = groupings
        self.codes = [g.codes for g in groupings]
        self.shapes = [(g.n_levels, g.exog.shape[1]) for g in groupings]
        self.starts = [0, *accumulate(m * u for m, u in self.shapes)]
        self.covariances = [Covariance(g, frequency, standardize) for g in groupings]
        self.exog = [g.exog @ c.transform for g, c in zip(groupings, self.covariances)]

        order = sorted(
            range(len(groupings)), key=lambda f: (-self.shapes[f][0], -self.shapes[f][1])
        )
        self.chain, self.tail = order[:1], []
        self.parents = []
        for f in order[1:]:
            parent = parent_codes(groupings[self.chain[-1]], groupings[f])
            if parent is None:
                self.tail.append(f)
            else:
                self.chain.append(f)
                self.parents.append(parent)
        self.tail_size = sum(m * u for m, u in (self.shapes[f] for f in self.tail))
        if self.tail_size > MAX_TAIL or self.tail_size * self.starts[-1] > MAX_COUPLING:
            raise ValueError(
                f"The factor {groupings[self.tail[0]].name!r} is crossed with "
                f"{groupings[self.chain[0]].name!r}, and both are large: {self.tail_size} crossed "
                f"effects among {self.starts[-1]}. The limits are {MAX_TAIL} crossed effects, and "
                f"{MAX_COUPLING:,} for the product of the two numbers."
            )

    def load(self, roots: tuple[Array, ...]) -> list[Array]:
        """Return Z L for each factor."""
        return [product(z, root) for z, root in zip(self.exog, roots)]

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

    def index(self, factors: list[int]) -> Array:
        """For each row, the places of its effects when these factors' effects are stacked."""
        parts, start = [], 0
        for f in factors:
            m, u = self.shapes[f]
            parts.append(start + self.codes[f][:, None] * u + np.arange(u))
            start += m * u
        return np.hstack(parts)

    @cached_property
    def tail_index(self) -> Array:
        return self.index(self.tail)
