"""The factorizations beside a serial correlation, which is whitened out first.

Either is a linear map `reduce` of columns that mixes rows only within a series. A factor whose
groups hold whole series therefore keeps its sparsity, and is eliminated as a nested one. The
effects of any other are dense columns, and are eliminated last.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._design.subset import Subset
from .._numerics import gram, recursion
from .._util import Array
from .factorization import Chain, Factorization, Root, crossed_cholesky
from .nested import NestedFactorization
from .serial import AutoregressiveMatrix
from .structure import Structure, group_sums

# --------------------------------------------------------------------------------------------------
# The factors beside a serial correlation, once that has been whitened or eliminated.

Map = Callable[[Array], Array]


class OuterEffects:
    """P = inverse(K) + Z'WZ of those factors, with Z and the `weights` in the reduced rows.

    Attributes
    ----------
    nested_design : ndarray
        The nested factors' Z, in compact form.
    crossed_root : ndarray
        What the nested factors leave of the crossed ones' Z, times a root of their covariance.
    """

    def __init__(
        self, structure: Structure, loaded: list[Array], reduce: Map, weights: Array
    ) -> None:
        self.structure = structure
        self.log_det = 0.0
        places = structure.split(np.arange(structure.starts[-1]))
        self._nested, self._crossed = (
            np.concatenate([np.zeros(0, int), *(places[f].ravel() for f in factors)])
            for factors in (structure.nested, structure.crossed)
        )
        nested = [reduce(loaded[f]) for f in structure.nested]
        self.nested_design = np.hstack([np.zeros((len(weights), 0)), *nested])
        self.inner = None
        if nested:
            self.inner = NestedFactorization(structure.nested_part, nested, weights)
            self.log_det += self.inner.log_det
        # The columns of a root of the covariance that belong to the crossed effects.
        self._root = np.zeros((structure.starts[-1], len(self._crossed)))
        self.crossed_root = np.zeros((len(weights), 0))
        if structure.crossed:
            self._eliminate_crossed(loaded, reduce, weights)

    def _eliminate_crossed(self, loaded: list[Array], reduce: Map, weights: Array) -> None:
        structure = self.structure
        size = len(self._crossed)
        columns = np.zeros((len(loaded[0]), size))
        coupling = np.zeros((0, size))
        entries = np.hstack([loaded[f] for f in structure.crossed])
        np.put_along_axis(columns, structure.crossed_index, entries, axis=1)
        columns = reduce(columns)
        if self.inner:
            coupling = self.inner.solve(self.inner.transposed @ columns)
            columns -= self.inner.design @ coupling
        upper = crossed_cholesky(structure, gram(columns.T, weights) + coupling.T @ coupling)
        self.log_det += 2 * float(np.log(upper.diagonal()).sum())
        root = lapack.dtrtri(upper)[0]
        self._root[self._crossed] = root
        self._root[self._nested] = -coupling @ root
        self.crossed_root = columns @ root

    def solve(self, rhs: Array) -> Array:
        """Return inverse(P) @ rhs in a vector of all effects, of which any others are 0."""
        solved = self._root @ (self._root.T @ rhs)
        if self.inner:
            solved[self._nested] += self.inner.solve(rhs[self._nested])
        return solved

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """l and r such that two reduced rows i and j of a series have Cov(Z a) = l_i @ r_j."""
        left = self.inner.row_covariances if self.inner else []
        return (
            np.hstack([*left, self.crossed_root]),
            np.hstack([self.nested_design, self.crossed_root]),
        )

    def row_covariances(self, restore: Map) -> list[Array]:
        """Return Cov(a row's effects, `restore`(Z a)) for each factor. It maps back to the rows."""
        structure = self.structure
        through = restore(self.crossed_root)
        parts = zip(structure.split(self._root), structure.codes)
        covariances = [np.einsum("nuc,nc->nu", root[codes], through) for root, codes in parts]
        for f, inner_cov in zip(structure.nested, self.inner.row_covariances if self.inner else ()):
            covariances[f] += restore(inner_cov)
        return covariances

    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P), as `Factorization` does."""
        covariances = [part @ part.swapaxes(1, 2) for part in self.structure.split(self._root)]
        for f, inner_cov in zip(
            self.structure.nested, self.inner.covariances() if self.inner else ()
        ):
            covariances[f] += inner_cov
        return covariances

    def root(self) -> Root:
        """Return a root of inverse(P). The rows of any other effects are 0."""
        size = len(self._root)
        count = len(self._nested)
        placing = sparse.csr_array((np.ones(count), (self._nested, range(count))), (size, count))
        return Root(placing @ self.inner.root().thin if self.inner else placing, self._root.copy())


# --------------------------------------------------------------------------------------------------
# The factorization with a latent AR(1) process, which is the last factor.
#
# Given the other effects a, the process has the tridiagonal precision T = inverse(K) + Z₀'WZ₀, and
# is e - C a with C = inverse(T) Z₀'WZ. The part e is a Markov chain with the precision T, and does
# not depend on a. So a has the rows Z - Z₀ C, and below them the pseudo-rows A C of weight 1.


class ProcessFactorization(Factorization):
    """The process is eliminated first. Its levels are sorted by group and time."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._prior = cast(AutoregressiveMatrix, structure.correlation)
        self._codes = structure.codes[-1]
        self._z = loaded[-1][:, 0]
        self._n = len(weights)
        self._own = slice(structure.starts[-2], None)
        diagonal, below = self._prior.precision_band()
        diagonal += np.bincount(self._codes, weights * self._z**2)
        self._pivots, self._multipliers, failed = lapack.dpttrf(diagonal, below)
        if failed:
            raise np.linalg.LinAlgError("The precision of the latent process is not finite.")
        reduced_weights = np.append(weights, np.ones(len(diagonal)))
        self._outer = OuterEffects(structure, loaded, self._reduce, reduced_weights)

    def _solve_own(self, rhs: Array) -> Array:
        flat = rhs.reshape(len(rhs), -1)
        return lapack.dpttrs(self._pivots, self._multipliers, flat)[0].reshape(rhs.shape)

    def _absorbed(self, columns: Array) -> Array:
        """Return inverse(T) Z₀'W columns."""
        sums = group_sums(self._codes, len(self._pivots), columns, self.weights * self._z)
        return self._solve_own(sums)

    def _in_rows(self, by_level: Array) -> Array:
        """Return Z₀ @ own."""
        return (by_level[self._codes].T * self._z).T

    def _reduce(self, columns: Array) -> Array:
        absorbed = self._absorbed(columns)
        return np.vstack([columns - self._in_rows(absorbed), self._prior.whiten(absorbed)])

    @property
    def log_det(self) -> float:
        of_process = float(np.log(self._pivots).sum())
        return of_process + self._outer.log_det + self.structure.prior_log_det

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return rhs.copy()
        of_process = self._solve_own(rhs[self._own])
        if not self._own.start:
            return of_process
        solved = self._outer.solve(rhs - self.transposed @ self._in_rows(of_process))
        solved[self._own] = of_process - self._absorbed(self.design @ solved)
        return solved

    @cached_property
    def _chain(self) -> Chain:
        """The distribution of e."""
        slopes = -self._multipliers
        return Chain(recursion(slopes**2, 1 / self._pivots, backward=True), slopes)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """`OuterEffects.pairs` for C a."""
        left, right = (self._prior.color(side[self._n :]) for side in self._outer.pairs)
        return left, right

    def covariances(self) -> list[Array]:
        of_process = self._chain.variance + np.einsum("lu,lu->l", *self._pairs)
        return [*self._outer.covariances()[:-1], of_process[:, None, None]]

    @cached_property
    def row_covariances(self) -> list[Array]:
        shared = np.einsum("nu,nu->n", self._outer.pairs[0][: self._n], self._pairs[1][self._codes])
        of_process = self._in_rows(self._chain.variance) - shared
        return [
            *self._outer.row_covariances(lambda rows: rows[: self._n])[:-1],
            of_process[:, None],
        ]

    def root(self) -> Root:
        (thin, dense, *_) = self._outer.root()
        inner = self._outer.inner
        coupling = self._pairs[1]
        width = self._outer.nested_design.shape[1]
        dense[self._own] = -coupling[:, width:]
        if inner:
            nested = inner.design[self._n :]
            nested.data = -coupling[:, :width].ravel()
            thin = sparse.vstack([thin[: self._own.start], nested @ inner.root().thin])
        return Root(sparse.csr_array(thin), dense, chain=self._chain)

    def serial_units(self, rows: Array, effects: Array) -> Array:
        return self._prior.whiten(effects[self._own])

    def serial_rows(self, units: Array) -> Array:
        return self._in_rows(self._prior.color(units))

    def expected_forms(self) -> Array:
        variance, slopes = self._chain
        shared = self._prior.forms(*(side[self._n :] for side in self._outer.pairs))
        return self._prior.expected_forms(variance, slopes * variance[1:]) + shared.sum(axis=1)


# --------------------------------------------------------------------------------------------------
# The factorization where the rows' errors have the covariance φ R, and so W = inverse(R) / φ.


class ResidualFactorization(Factorization):
    """The rows are whitened, and are then those of an ordinary linear mixed model.

    `weights` is 1 / φ in every row. In `row_covariances`, inverse(R) Z a stands for Z a.
    """

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._rows = structure.rows
        self._deviation = weights[0] ** -0.5
        self._outer = OuterEffects(structure, loaded, self._rows.whiten, weights)

    @property
    def log_det(self) -> float:
        return self._outer.log_det + self.structure.prior_log_det

    def solve(self, rhs: Array) -> Array:
        return self._outer.solve(rhs)

    def covariances(self) -> list[Array]:
        return self._outer.covariances()

    @cached_property
    def row_covariances(self) -> list[Array]:
        return self._outer.row_covariances(partial(self._rows.whiten, transposed=True))

    def row_variances(self) -> Array:
        return np.einsum("nu,nu->n", *self._outer.pairs)

    def root(self) -> Root:
        return self._outer.root()

    def gram(self, subset: Subset) -> Array:
        return gram(self._rows.whiten(subset.rows(slice(None))).T, self.weights)

    def against(self, subset: Subset) -> Array:
        return self.transposed @ self._rows.precision_times(subset.rows(slice(None)))

    def serial_units(self, rows: Array, effects: Array) -> Array:
        return self._rows.whiten(rows) / self._deviation

    def serial_rows(self, units: Array) -> Array:
        return self._rows.color(units) * self._deviation

    def expected_forms(self) -> Array:
        return self._rows.forms(*self._outer.pairs).sum(axis=1) * self.weights[0]
