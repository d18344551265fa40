"""The factorization with a latent AR(1) process, which is the last factor.

Given the other effects a, the process has the tridiagonal precision T = inverse(K) + Z₀'WZ₀, and is
e - C a with C = inverse(T) Z₀'WZ. The part e is a Markov chain with the precision T, and does not
depend on a. So a has the rows Z - Z₀ C, and below them the pseudo-rows A C of weight 1.
"""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._numerics.bidiagonal import recursion
from .._util import Array
from .correlation.autoregressive import AutoregressiveMatrix
from .factorization import Factorization
from .outer import OuterEffects
from .root import Chain, Root
from .structure import Structure, group_sums


class ProcessFactorization(Factorization):
    """The process is eliminated first. Its levels are sorted by group and time."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._prior = cast(AutoregressiveMatrix, structure.correlation)
        self._codes, self._z, self._n = structure.codes[-1], loaded[-1][:, 0], len(weights)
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

    def _in_rows(self, own: Array) -> Array:
        """Return Z₀ @ own."""
        return (own[self._codes].T * self._z).T

    def _reduce(self, columns: Array) -> Array:
        absorbed = self._absorbed(columns)
        return np.vstack([columns - self._in_rows(absorbed), self._prior.whiten(absorbed)])

    @property
    def log_det(self) -> float:
        own = float(np.log(self._pivots).sum())
        return own + self._outer.log_det + self.structure.prior_log_det

    def solve(self, rhs: Array) -> Array:
        if not rhs.size:
            return rhs.copy()
        own = self._solve_own(rhs[self._own])
        if not self._own.start:
            return own
        solved = self._outer.solve(rhs - self.transposed @ self._in_rows(own))
        solved[self._own] = own - self._absorbed(self.design @ solved)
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
        own = self._chain.variance + np.einsum("lu,lu->l", *self._pairs)
        return [*self._outer.covariances()[:-1], own[:, None, None]]

    @cached_property
    def row_covariances(self) -> list[Array]:
        shared = np.einsum("nu,nu->n", self._outer.pairs[0][: self._n], self._pairs[1][self._codes])
        own = self._in_rows(self._chain.variance) - shared
        return [*self._outer.row_covariances(lambda rows: rows[: self._n])[:-1], own[:, None]]

    def root(self) -> Root:
        (thin, dense, *_), inner = self._outer.root(), self._outer.inner
        coupling, width = self._pairs[1], self._outer.nested_design.shape[1]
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
