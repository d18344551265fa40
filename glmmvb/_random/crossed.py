"""Factorizations for many crossed effects, whose coupling to the nested factors is sparse.

Write P = [[A, B], [B', D]], with the nested factors first. Given the crossed effects, the nested
ones have the precision A, and their mean falls by C = inverse(A) B times those. The crossed
effects' marginal precision is the Schur complement S = D - B' C. A subclass says how S is inverted.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._numerics import inverse_root, product
from .._util import Array
from .factorization import Factorization, Root, crossed_cholesky
from .nested import NestedFactorization
from .structure import Structure

_PIECE = 2**21  # entries of C times inverse(S) that are held at once
# Relative residuals of the conjugate gradients. Those of several columns enter an information
# matrix, whose error is their square.
_ONE_COLUMN, _SEVERAL_COLUMNS = 1e-9, 1e-6
_MOST_STEPS = 5_000


class SparseFactorization(Factorization):
    """All but the inversion of S."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        nested = [loaded[f] for f in structure.nested]
        self.nested_factorization = NestedFactorization(structure.nested_part, nested, weights)
        self._z_nested = np.hstack(nested)
        self._z_crossed = np.hstack([loaded[f] for f in structure.crossed])
        self._thin = self.nested_factorization.root().thin
        weighted = self._z_crossed * weights[:, None]
        self._own = structure.layout.among_crossed.matrix(self._z_crossed, weighted)
        # S = I + own - half' half.
        self._half = self._thin.T.tocsr() @ structure.layout.coupling.matrix(
            self._z_nested, weighted
        )
        self._coupling = self._thin @ self._half

    @abstractmethod
    def _solve_crossed(self, rhs: Array) -> Array:
        """Return inverse(S) @ rhs for a matrix."""

    @property
    @abstractmethod
    def _crossed_cov(self) -> Any:
        """The covariance that q(b) gives the crossed effects, dense or sparse."""

    @cached_property
    def _lift(self) -> Any:
        """The regression of all effects on the crossed ones: -C above the identity, in the effects'
        order.
        """
        stacked = sparse.vstack([-self._coupling, sparse.identity(self.structure.crossed_size)])
        return sparse.csr_array(stacked)[np.argsort(self.structure.layout.order)]

    @cached_property
    def _nested_root(self) -> Any:
        """The root of inverse(A), with a row for each of all effects."""
        empty = sparse.csr_array((self.structure.crossed_size, self._thin.shape[1]))
        return sparse.csr_array(sparse.vstack([self._thin, empty]))[
            np.argsort(self.structure.layout.order)
        ]

    def solve(self, rhs: Array) -> Array:
        order = self.structure.layout.order
        size = self._thin.shape[0]
        matrix = rhs.reshape(len(rhs), -1)[order]
        out = np.empty(matrix.shape)
        if matrix.size:
            crossed = self._solve_crossed(matrix[size:] - self._coupling.T @ matrix[:size])
            nested = self._thin @ (self._thin.T @ matrix[:size]) - self._coupling @ crossed
            out[order] = np.vstack([nested, crossed])
        return out.reshape(rhs.shape)

    @cached_property
    def _through_crossed(self) -> tuple[Array, Array]:
        """What the crossed effects add to the covariances of the nested ones, stacked from the
        inside.

        The first array is the diagonal blocks of C inverse(S) C', one for each innermost level. The
        second is -C inverse(S) at each row's own effects: shape (rows, nested effects, crossed
        effects).
        """
        structure = self.structure
        cov = self._crossed_cov
        codes = structure.codes[structure.nested[0]]
        index = structure.crossed_index
        layout = structure.layout
        (m, width) = structure.layout.stacked.shape
        fronts = np.empty((m, width, width))
        mixed = np.empty((len(codes), width, index.shape[1]))
        size = m if sparse.issparse(cov) else max(1, _PIECE // (width * structure.crossed_size))
        for start in range(0, m, size):
            stop = min(start + size, m)
            rows = layout.by_level[layout.firsts[start] : layout.firsts[stop]]
            parts = [self._coupling[places] for places in layout.stacked[start:stop].T]
            for i, part in enumerate(parts):
                across = part @ cov
                mixed[rows, i] = -_entries(across, codes[rows, None] - start, index[rows])
                for j, other in enumerate(parts[: i + 1]):
                    level = np.repeat(np.arange(stop - start), np.diff(other.indptr))
                    terms = other.data * _entries(across, level, other.indices)
                    total = np.bincount(level, terms, stop - start)
                    fronts[start:stop, i, j] = fronts[start:stop, j, i] = total
        return fronts, mixed

    @cached_property
    def row_covariances(self) -> list[Array]:
        structure = self.structure
        (fronts, mixed) = self._through_crossed
        codes = structure.codes[structure.nested[0]]
        index = structure.crossed_index
        crossed_cov = _entries(self._crossed_cov, index[:, :, None], index[:, None, :])
        nested = np.hstack(self.nested_factorization.row_covariances)
        nested += np.einsum("nuv,nv->nu", fronts.take(codes, axis=0), self._z_nested)
        nested += np.einsum("nuv,nv->nu", mixed, self._z_crossed)
        crossed = np.einsum("nuv,nu->nv", mixed, self._z_nested)
        crossed += np.einsum("nuv,nv->nu", crossed_cov, self._z_crossed)
        return structure.by_factor(np.hstack([nested, crossed]))

    def covariances(self) -> list[Array]:
        structure = self.structure
        blocks = {}
        start = 0
        for f, block in zip(structure.nested, self.nested_factorization.covariances()):
            factor_effects = slice(start, start := start + block.shape[1])
            blocks[f] = (
                block
                + self._through_crossed[0][
                    structure.any_inner_level(f), factor_effects, factor_effects
                ]
            )
        for f, places in zip(structure.crossed, structure.layout.crossed_places):
            blocks[f] = _entries(self._crossed_cov, places[:, :, None], places[:, None, :])
        return [blocks[f] for f in sorted(blocks)]


def _entries(matrix: Any, rows: Array, columns: Array) -> Array:
    """Return matrix[rows, columns] of a dense or a sparse matrix."""
    if not sparse.issparse(matrix):
        return matrix[rows, columns]
    rows, columns = np.broadcast_arrays(rows, columns)
    if not rows.size:
        return np.zeros(rows.shape)
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


class DirectFactorization(SparseFactorization):
    """S is dense, and is inverted exactly."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        schur = (self._own - self._half.T.tocsr() @ self._half).toarray()
        self._upper = crossed_cholesky(structure, schur)

    @property
    def log_det(self) -> float:
        crossed = self.structure.prior_log_det + 2 * float(np.log(self._upper.diagonal()).sum())
        return self.nested_factorization.log_det + crossed

    def _solve_crossed(self, rhs: Array) -> Array:
        return lapack.dpotrs(self._upper, rhs)[0]

    @cached_property
    def _crossed_cov(self) -> Array:
        half = lapack.dpotri(self._upper)[0].T
        half[np.diag_indices_from(half)] /= 2
        return np.add(half, half.T, order="C")

    def root(self) -> Root:
        return Root(self._nested_root, lapack.dtrtri(self._upper)[0], self._lift)


class PartialFactorization(SparseFactorization):
    """Partially factorized VB (Goplerud, Papaspiliopoulos and Zanella, 2023), where S is too large
    to invert.

    q(b) takes the crossed levels to be independent, but the nested effects still depend on them
    fully. The best such q(b) has the diagonal blocks of S as its precision. Its mean is the exact
    one, found by conjugate gradients, and its ELBO is still a lower bound.
    """

    exact = False

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._turned = self._half.T.tocsr()
        self._roots = []
        for places in structure.layout.crossed_places:
            blocks = _entries(self._own, places[:, :, None], places[:, None, :])
            columns = [self._turned[column] for column in places.T]
            for i, j in zip(*np.triu_indices(len(columns))):
                blocks[:, i, j] -= np.ravel(columns[i].multiply(columns[j]).sum(axis=1))
                blocks[:, j, i] = blocks[:, i, j]
            self._roots.append(inverse_root(blocks + np.eye(len(columns))))

    @property
    def log_det(self) -> float:
        total = sum(np.log(root.diagonal(0, 1, 2)).sum() for root in self._roots)
        return self.nested_factorization.log_det - 2 * float(total)

    @cached_property
    def _crossed_cov(self) -> Any:
        return _block_diagonal([product(root, root.swapaxes(1, 2)) for root in self._roots])

    def _solve_crossed(self, rhs: Array) -> Array:
        """Conjugate gradients for all columns at once, with the diagonal blocks to precondition."""
        solution = np.zeros_like(rhs)
        residual = rhs.copy()
        direction = self._crossed_cov @ residual
        size = np.einsum("ij,ij->j", residual, direction)
        enough = size * (_ONE_COLUMN if rhs.shape[1] == 1 else _SEVERAL_COLUMNS) ** 2
        for _ in range(_MOST_STEPS):
            unfinished = size > enough
            if not unfinished.any():
                return solution
            image = direction + self._own @ direction - self._turned @ (self._half @ direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            length = np.divide(size, curvature, out=np.zeros_like(size), where=unfinished)
            solution += length * direction
            residual -= length * image
            eased = self._crossed_cov @ residual
            before = size
            size = np.einsum("ij,ij->j", residual, eased)
            direction *= np.divide(size, before, out=np.zeros_like(size), where=unfinished)
            direction += eased
        raise np.linalg.LinAlgError(
            "The conjugate gradients for the crossed effects did not settle."
        )

    def root(self) -> Root:
        thin = sparse.hstack([self._nested_root, self._lift @ _block_diagonal(self._roots)])
        return Root(sparse.csr_array(thin), np.empty((thin.shape[0], 0)))


def _block_diagonal(stacks: list[Array]) -> Any:
    parts = (sparse.bsr_array((s, np.arange(len(s)), np.arange(len(s) + 1))) for s in stacks)
    return sparse.csr_array(sparse.block_diag(list(parts)))
