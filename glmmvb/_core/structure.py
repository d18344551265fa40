"""The linear algebra of the random effects.

Effects are held as b = L a with a ~ N(0, I), so a zero variance is an ordinary point.
The posterior precision of a is P = I + Z'WZ, where Z already includes L.

The largest factor and the factors that it is nested in form a *chain*. Each is block
diagonal once the one below it is eliminated, so the chain costs time linear in n. The
factors crossed with it form a dense *tail*. One factor is a chain of one, without a tail.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._util import Array
from .design import Grouping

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


def product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; a single inner column needs no BLAS call per matrix."""
    return left * right if left.shape[-1] == 1 else left @ right


def inverse_root(blocks: Array) -> Array:
    """Return upper triangular R with R R' = inverse(blocks), for a stack of small matrices."""
    size = blocks.shape[-1]
    if size == 1:
        return 1 / np.sqrt(blocks)
    # Vectorized over the stack, which beats one LAPACK call for each block.
    root = np.zeros_like(blocks)
    for j in range(size):
        known = root[:, :j, :j]
        row = np.einsum("mik,mi->mk", known, blocks[:, :j, j])
        root[:, j, j] = 1 / np.sqrt(blocks[:, j, j] - np.einsum("mk,mk->m", row, row))
        root[:, :j, j] = -np.einsum("mik,mk->mi", known, row) * root[:, j, j, None]
    return root


def _turn(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


class Structure:
    """The grouping factors, with standardized columns and an order of elimination."""

    def __init__(self, groupings: tuple[Grouping, ...], frequency: Array, standardize: bool):
        self.groupings = groupings
        self.codes = [g.codes for g in groupings]
        self.shapes = [(g.n_levels, g.exog.shape[1]) for g in groupings]
        self.starts = np.cumsum([0] + [m * u for m, u in self.shapes])
        self.masks = [np.equal.outer(g.blocks, g.blocks) for g in groupings]
        # The entries of each L that are parameters.
        self.free = [np.nonzero(np.tril(mask)) for mask in self.masks]
        # The user's effects are transform @ the internal ones.
        self.transforms = [
            _whitening(g, frequency) if standardize else np.eye(len(g.names)) for g in groupings
        ]
        self.exog = [g.exog @ t for g, t in zip(groupings, self.transforms)]

        order = sorted(range(len(groupings)), key=lambda f: (-self.shapes[f][0], -self.shapes[f][1]))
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

    def transposed(self, loaded: list[Array], weights: Array) -> Any:
        """Return Z' diag(weights) as a sparse matrix."""
        index = self.index(list(range(len(loaded))))
        data = np.hstack(loaded) * weights[:, None]
        pointers = np.arange(0, index.size + 1, index.shape[1])
        return sparse.csc_array((data.ravel(), index.ravel(), pointers), (self.starts[-1], len(index)))


def _whitening(grouping: Grouping, frequency: Array) -> Array:
    """Make the columns of each correlated block orthonormal."""
    transform = np.zeros((len(grouping.names),) * 2)
    weights = np.sqrt(frequency / frequency.sum())[:, None]
    for block in set(grouping.blocks):
        own = np.flatnonzero(np.equal(grouping.blocks, block))
        columns = grouping.exog[:, own] * weights
        length = np.sqrt(np.einsum("nu,nu->u", columns, columns))
        root = np.linalg.qr(columns, mode="r") if len(own) > 1 else length[:, None]
        if len(flat := np.flatnonzero(np.abs(np.diag(root)) <= 1e-10 * length[: len(root)])):
            raise ValueError(
                f"The random effect {grouping.names[own[flat[0]]]!r} of {grouping.name!r} is zero "
                "or repeats the other effects of that factor. Remove it."
            )
        transform[np.ix_(own, own)] = np.linalg.inv(root * np.sign(np.diag(root))[:, None])
    return transform


class Factorization:
    """P = I + Z'WZ, eliminated along the chain and then over the tail."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        self.structure, self.loaded, self.weights = structure, loaded, weights
        chain = structure.chain
        self._z = loaded[chain[0]] if len(chain) == 1 else np.hstack([loaded[f] for f in chain])
        codes, n_levels = structure.codes[chain[0]], structure.shapes[chain[0]][0]
        width = self._z.shape[1]
        # A front is one level's block together with those of the levels that hold it.
        front = np.empty((n_levels, width, width))
        for i in range(width):
            weighted = weights * self._z[:, i]
            for j in range(i + 1):
                front[:, i, j] = front[:, j, i] = np.bincount(
                    codes, weighted * self._z[:, j], n_levels
                )
        self.roots, self._gains = [], []
        for depth, f in enumerate(chain):
            u = structure.shapes[f][1]
            root = inverse_root(front[:, :u, :u] + np.eye(u))
            self.roots.append(root)
            if depth + 1 < len(chain):
                half = product(_turn(root), front[:, :u, u:])
                self._gains.append(product(root, half))
                front = self._raise(depth, front[:, u:, u:] - product(_turn(half), half))
        if structure.tail:
            self._eliminate_tail()

    def _raise(self, depth: int, values: Array) -> Array:
        structure = self.structure
        n_levels = structure.shapes[structure.chain[depth + 1]][0]
        return group_sums(structure.parents[depth], n_levels, values)

    def _solve_chain(self, parts: list[Array]) -> list[Array]:
        """Solve with the chain's block of P; the parts are levels by effects by columns."""
        own, carried = [], 0.0 * parts[0][:1, :1, :1]
        for depth, (root, part) in enumerate(zip(self.roots, parts)):
            u = root.shape[1]
            rest = part + carried[:, :u] if depth else part
            own.append(product(product(root, _turn(root)), rest))
            if depth < len(self._gains):
                passed = -product(_turn(self._gains[depth]), rest)
                carried = self._raise(depth, passed + carried[:, u:] if depth else passed)
        front = own[-1]
        for depth in reversed(range(len(self._gains))):
            above = front[self.structure.parents[depth]]
            own[depth] = own[depth] - product(self._gains[depth], above)
            if depth:
                front = np.concatenate([own[depth], above], axis=1)
        return own

    def _eliminate_tail(self) -> None:
        structure, size = self.structure, self.structure.tail_size
        self._z_tail = np.hstack([self.loaded[f] for f in structure.tail])
        weighted = self._z_tail * self.weights[:, None]

        def against_tail(index: Array, z: Array, count: int) -> Array:
            cells = index[:, :, None] * size + structure.tail_index[:, None, :]
            values = z[:, :, None] * weighted[:, None, :]
            return np.bincount(cells.ravel(), values.ravel(), count * size).reshape(count, size)

        coupling = [
            against_tail(structure.index([f]), self.loaded[f], m * u).reshape(m, u, size)
            for f, (m, u) in ((f, structure.shapes[f]) for f in structure.chain)
        ]
        self._coupling = self._solve_chain(coupling)
        schur = against_tail(structure.tail_index, self._z_tail, size) + np.eye(size)
        for raw, solved in zip(coupling, self._coupling):
            schur -= raw.reshape(-1, size).T @ solved.reshape(-1, size)
        self._tail_root = linalg.lapack.dtrtri(np.linalg.cholesky(schur).T)[0]
        self._tail_cov = self._tail_root @ self._tail_root.T

    @property
    def log_det(self) -> float:
        """The log-determinant of P."""
        total = sum(np.log(np.diagonal(root, axis1=1, axis2=2)).sum() for root in self.roots)
        if self.structure.tail:
            total += np.log(np.diag(self._tail_root)).sum()
        return -2 * float(total)

    def solve(self, rhs: Array) -> Array:
        """Return inverse(P) @ rhs, for a vector or a matrix."""
        structure = self.structure
        matrix = rhs.reshape(len(rhs), -1)
        width = matrix.shape[1]
        out = np.empty(matrix.shape)
        if not width:
            return out
        parts, into = structure.split(matrix), structure.split(out)
        solved = self._solve_chain([parts[f] for f in structure.chain])
        if structure.tail:
            rest = np.concatenate([parts[f].reshape(-1, width) for f in structure.tail])
            couplings = [c.reshape(-1, structure.tail_size) for c in self._coupling]
            for f, coupling in zip(structure.chain, couplings):
                rest = rest - coupling.T @ parts[f].reshape(-1, width)
            tail = self._tail_cov @ rest
            solved = [s - (c @ tail).reshape(s.shape) for s, c in zip(solved, couplings)]
            solved += self._split_tail(tail)
        for f, part in zip(structure.chain + structure.tail, solved):
            into[f][:] = part
        return out.reshape(rhs.shape)

    def _split_tail(self, matrix: Array) -> list[Array]:
        shapes = [self.structure.shapes[f] for f in self.structure.tail]
        parts = np.split(matrix, np.cumsum([m * u for m, u in shapes])[:-1])
        return [part.reshape(*shape, -1) for part, shape in zip(parts, shapes)]

    @cached_property
    def _front_roots(self) -> list[Array]:
        """For each depth, a root of the covariance of the fronts given the tail."""
        fronts = [self.roots[-1]]
        for depth in reversed(range(len(self._gains))):
            above, own = fronts[0][self.structure.parents[depth]], self.roots[depth]
            u = own.shape[1]
            front = np.zeros((len(own), u + above.shape[1], u + above.shape[1]))
            front[:, :u, :u], front[:, u:, u:] = own, above
            front[:, :u, u:] = -product(self._gains[depth], above)
            fronts.insert(0, front)
        return fronts

    def _stack(self, parts: list[Array], depth: int = 0) -> Array:
        """Join, for each level at this depth, its part and those of the levels above it."""
        if depth + 1 == len(parts):
            return parts[depth]
        above = self._stack(parts, depth + 1)[self.structure.parents[depth]]
        return np.concatenate([parts[depth], above], axis=1)

    def row_covariances(self) -> list[Array]:
        """Return, for each factor, the covariance of each row's effects with its predictor."""
        structure = self.structure
        codes = structure.codes[structure.chain[0]]
        front = product(self._front_roots[0], _turn(self._front_roots[0]))
        if structure.tail:
            coupling = self._stack(self._coupling)
            across = -(coupling.reshape(-1, structure.tail_size) @ self._tail_cov)
            across = across.reshape(coupling.shape)
            front = front - np.einsum("mut,mvt->muv", across, coupling)
        out = np.einsum("nuv,nv->nu", front.take(codes, axis=0), self._z)
        if structure.tail:
            index, size = structure.tail_index, structure.tail_size
            rows = codes[:, None] * out.shape[1] + np.arange(out.shape[1])
            mixed = across.take(rows[:, :, None] * size + index[:, None, :])
            own = self._tail_cov.take(index[:, :, None] * size + index[:, None, :])
            out += np.einsum("nuv,nv->nu", mixed, self._z_tail)
            tail = np.einsum("nuv,nu->nv", mixed, self._z)
            out = np.hstack([out, tail + np.einsum("nuv,nv->nu", own, self._z_tail)])
        order = structure.chain + structure.tail
        parts = np.split(out, np.cumsum([structure.shapes[f][1] for f in order])[:-1], axis=1)
        return [parts[order.index(f)] for f in range(len(order))]

    @cached_property
    def _tail_parts(self) -> list[Array]:
        """The dense columns of a root of inverse(P), by factor."""
        structure = self.structure
        if not structure.tail:
            return [np.empty((*shape, 0)) for shape in structure.shapes]
        parts = [
            -(c.reshape(-1, structure.tail_size) @ self._tail_root).reshape(c.shape)
            for c in self._coupling
        ] + self._split_tail(self._tail_root)
        order = structure.chain + structure.tail
        return [parts[order.index(f)] for f in range(len(order))]

    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P) for each factor."""
        blocks = [np.einsum("mut,mvt->muv", part, part) for part in self._tail_parts]
        for f, front in zip(self.structure.chain, self._front_roots):
            own = front[:, : blocks[f].shape[1]]
            blocks[f] += product(own, _turn(own))
        return blocks

    def root(self) -> tuple[Any, Array]:
        """Return sparse S and dense D with S S' + D D' = inverse(P)."""
        structure, size = self.structure, self.structure.starts[-1]
        places = structure.split(np.arange(size))
        places = [places[f] for f in structure.chain]
        rows, columns, values = [], [], []
        for depth, front in enumerate(self._front_roots):
            own = front[:, : places[depth].shape[1]]
            rows.append(np.broadcast_to(places[depth][:, :, None], own.shape).ravel())
            columns.append(np.broadcast_to(self._stack(places, depth)[:, None], own.shape).ravel())
            values.append(own.ravel())
        where = np.concatenate(rows), np.concatenate(columns)
        dense = [part.reshape(m * u, -1) for part, (m, u) in zip(self._tail_parts, structure.shapes)]
        return sparse.csr_array((np.concatenate(values), where), (size, size)), np.vstack(dense)

    def residual(self, vector: Array) -> Array:
        """Apply the marginal information on the linear predictor, W - W Z inverse(P) Z' W."""
        structure = self.structure
        effects = self.solve(structure.project(self.loaded, self.weights * vector))
        return self.weights * (vector - structure.dot(self.loaded, effects))
