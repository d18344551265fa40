"""The factors beside a serial correlation, once that has been whitened or eliminated.

Either is a linear map `reduce` of columns that mixes rows only within a series. A factor whose
groups hold whole series therefore keeps its sparsity, and is eliminated as a nested one. The
effects of any other are dense columns, and are eliminated last.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._numerics.linear_algebra import gram
from .._util import Array
from .dense import crossed_cholesky
from .nested import NestedFactorization
from .root import Root
from .structure import Structure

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
        self.structure, self.log_det = structure, 0.0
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
        structure, size = self.structure, len(self._crossed)
        columns, coupling = np.zeros((len(loaded[0]), size)), np.zeros((0, size))
        entries = np.hstack([loaded[f] for f in structure.crossed])
        np.put_along_axis(columns, structure.crossed_index, entries, axis=1)
        columns = reduce(columns)
        if self.inner:
            coupling = self.inner.solve(self.inner.transposed @ columns)
            columns -= self.inner.design @ coupling
        upper = crossed_cholesky(structure, gram(columns.T, weights) + coupling.T @ coupling)
        self.log_det += 2 * float(np.log(upper.diagonal()).sum())
        root = lapack.dtrtri(upper)[0]
        self._root[self._crossed], self._root[self._nested] = root, -coupling @ root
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
        structure, through = self.structure, restore(self.crossed_root)
        parts = zip(structure.split(self._root), structure.codes)
        found = [np.einsum("nuc,nc->nu", root[codes], through) for root, codes in parts]
        for f, own in zip(structure.nested, self.inner.row_covariances if self.inner else ()):
            found[f] += restore(own)
        return found

    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P), as `Factorization` does."""
        found = [part @ part.swapaxes(1, 2) for part in self.structure.split(self._root)]
        for f, own in zip(self.structure.nested, self.inner.covariances() if self.inner else ()):
            found[f] += own
        return found

    def root(self) -> Root:
        """Return a root of inverse(P). The rows of any other effects are 0."""
        size, count = len(self._root), len(self._nested)
        placing = sparse.csr_array((np.ones(count), (self._nested, range(count))), (size, count))
        return Root(placing @ self.inner.root().thin if self.inner else placing, self._root.copy())
