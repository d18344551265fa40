"""The factorization along a chain of nested factors, and then over a small, dense tail."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._numerics.linear_algebra import inverse_cholesky, inverse_root, product
from .._util import Array
from .factorization import Factorization, Root
from .structure import Structure, group_sums


def _turn(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _cross_products(codes: Array, n_levels: int, z: Array, weights: Array) -> Array:
    """Return Z'WZ for each level: shape (levels, effects, effects)."""
    n, width = z.shape
    if width == 1:
        return np.bincount(codes, weights * z[:, 0] * z[:, 0], n_levels)[:, None, None]
    places = (codes[:, None] * width + np.arange(width)).ravel(), np.arange(n + 1) * width
    weighted = sparse.csc_array(((z * weights[:, None]).ravel(), *places), (n_levels * width, n))
    return (weighted @ z).reshape(n_levels, width, width)


class ChainFactorization(Factorization):
    """P = I + Z'WZ, eliminated along the chain and then over the tail."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        chain = structure.chain
        self._z = loaded[chain[0]] if len(chain) == 1 else np.hstack([loaded[f] for f in chain])
        codes, n_levels = structure.codes[chain[0]], structure.shapes[chain[0]][0]
        # A front is one level's block together with those of the levels that hold it.
        front = _cross_products(codes, n_levels, self._z, weights)
        # For each depth: a root of a level's covariance given its ancestors, and how its mean
        # falls as theirs rise.
        self.roots, self.gains = [], []
        for depth, f in enumerate(chain):
            u = structure.shapes[f][1]
            root = inverse_root(front[:, :u, :u] + np.eye(u))
            self.roots.append(root)
            if depth + 1 < len(chain):
                half = product(_turn(root), front[:, :u, u:])
                self.gains.append(product(root, half))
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
            if depth < len(self.gains):
                passed = -product(_turn(self.gains[depth]), rest)
                carried = self._raise(depth, passed + carried[:, u:] if depth else passed)
        front = own[-1]
        for depth in reversed(range(len(self.gains))):
            above = front[self.structure.parents[depth]]
            own[depth] = own[depth] - product(self.gains[depth], above)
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
        self._tail_root = inverse_cholesky(schur)
        self._tail_cov = self._tail_root @ self._tail_root.T

    @property
    def log_det(self) -> float:
        total = sum(np.log(root.diagonal(0, 1, 2)).sum() for root in self.roots)
        if self.structure.tail:
            total += np.log(np.diag(self._tail_root)).sum()
        return -2 * float(total)

    def solve(self, rhs: Array) -> Array:
        structure = self.structure
        if len(self.loaded) == 1 and self._z.shape[1] == 1:  # P is diagonal
            return (rhs.T * self.roots[0][:, 0, 0] ** 2).T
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
        for depth in reversed(range(len(self.gains))):
            above, own = fronts[0][self.structure.parents[depth]], self.roots[depth]
            u = own.shape[1]
            front = np.zeros((len(own), u + above.shape[1], u + above.shape[1]))
            front[:, :u, :u], front[:, u:, u:] = own, above
            front[:, :u, u:] = -product(self.gains[depth], above)
            fronts.insert(0, front)
        return fronts

    def _stack(self, parts: list[Array], depth: int = 0) -> Array:
        """Join, for each level at this depth, its part and those of the levels above it."""
        if depth + 1 == len(parts):
            return parts[depth]
        above = self._stack(parts, depth + 1)[self.structure.parents[depth]]
        return np.concatenate([parts[depth], above], axis=1)

    @cached_property
    def row_covariances(self) -> list[Array]:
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
        return structure.by_factor(out)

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
        blocks = [np.einsum("mut,mvt->muv", part, part) for part in self._tail_parts]
        for f, front in zip(self.structure.chain, self._front_roots):
            own = front[:, : blocks[f].shape[1]]
            blocks[f] += product(own, _turn(own))
        return blocks

    def root(self) -> Root:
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
        dense = [
            part.reshape(m * u, -1) for part, (m, u) in zip(self._tail_parts, structure.shapes)
        ]
        return Root(
            sparse.csr_array((np.concatenate(values), where), (size, size)), np.vstack(dense)
        )
