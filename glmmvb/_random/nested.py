"""Block Cholesky factorization for nested factors, and for a few effects that are crossed with
them.

The factors are eliminated from the inside out. As in the multifrontal method, a *front* is the
dense block of one level together with its ancestors, the levels that contain it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._numerics import inverse_cholesky, inverse_root, product
from .._util import Array
from .factorization import Factorization, Root
from .structure import Structure, group_sums


def _transposed(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _cross_products(codes: Array, n_levels: int, z: Array, weights: Array) -> Array:
    """Return Z'WZ for each level: shape (levels, effects, effects)."""
    n, width = z.shape
    if width == 1:
        return np.bincount(codes, weights * z[:, 0] * z[:, 0], n_levels)[:, None, None]
    places = (codes[:, None] * width + np.arange(width)).ravel(), np.arange(n + 1) * width
    weighted = sparse.csc_array(((z * weights[:, None]).ravel(), *places), (n_levels * width, n))
    return (weighted @ z).reshape(n_levels, width, width)


class NestedFactorization(Factorization):
    """P = I + Z'WZ, eliminated over the nested factors and then, as one dense block, over the
    crossed.
    """

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        nested = structure.nested
        self._z = loaded[nested[0]] if len(nested) == 1 else np.hstack([loaded[f] for f in nested])
        codes = structure.codes[nested[0]]
        n_levels = structure.shapes[nested[0]][0]
        # A front is one level's block together with those of the levels that hold it.
        front = _cross_products(codes, n_levels, self._z, weights)
        # For each depth: a root of a level's covariance given its ancestors, and how its mean
        # falls as theirs rise.
        self.roots = []
        self.regressions = []
        for depth, f in enumerate(nested):
            u = structure.shapes[f][1]
            root = inverse_root(front[:, :u, :u] + np.eye(u))
            self.roots.append(root)
            if depth + 1 < len(nested):
                half = product(_transposed(root), front[:, :u, u:])
                self.regressions.append(product(root, half))
                front = self._sum_to_parents(
                    depth, front[:, u:, u:] - product(_transposed(half), half)
                )
        if structure.crossed:
            self._eliminate_crossed()

    def _sum_to_parents(self, depth: int, values: Array) -> Array:
        structure = self.structure
        n_levels = structure.shapes[structure.nested[depth + 1]][0]
        return group_sums(structure.parents[depth], n_levels, values)

    def _solve_nested(self, parts: list[Array]) -> list[Array]:
        """Solve with the nested factors' block of P. Each part has the shape (levels, effects,
        columns).
        """
        solved = []
        carried = 0.0 * parts[0][:1, :1, :1]
        for depth, (root, part) in enumerate(zip(self.roots, parts)):
            u = root.shape[1]
            rest = part + carried[:, :u] if depth else part
            solved.append(product(product(root, _transposed(root)), rest))
            if depth < len(self.regressions):
                passed = -product(_transposed(self.regressions[depth]), rest)
                carried = self._sum_to_parents(depth, passed + carried[:, u:] if depth else passed)
        front = solved[-1]
        for depth in reversed(range(len(self.regressions))):
            above = front[self.structure.parents[depth]]
            solved[depth] = solved[depth] - product(self.regressions[depth], above)
            if depth:
                front = np.concatenate([solved[depth], above], axis=1)
        return solved

    def _eliminate_crossed(self) -> None:
        structure = self.structure
        size = self.structure.crossed_size
        self._z_crossed = np.hstack([self.loaded[f] for f in structure.crossed])
        weighted = self._z_crossed * self.weights[:, None]

        def against_crossed(index: Array, z: Array, count: int) -> Array:
            cells = index[:, :, None] * size + structure.crossed_index[:, None, :]
            values = z[:, :, None] * weighted[:, None, :]
            return np.bincount(cells.ravel(), values.ravel(), count * size).reshape(count, size)

        coupling = [
            against_crossed(structure.index([f]), self.loaded[f], m * u).reshape(m, u, size)
            for f, (m, u) in ((f, structure.shapes[f]) for f in structure.nested)
        ]
        self._coupling = self._solve_nested(coupling)
        schur = against_crossed(structure.crossed_index, self._z_crossed, size) + np.eye(size)
        for raw, solved in zip(coupling, self._coupling):
            schur -= raw.reshape(-1, size).T @ solved.reshape(-1, size)
        self._crossed_root = inverse_cholesky(schur)
        self._crossed_cov = self._crossed_root @ self._crossed_root.T

    @property
    def log_det(self) -> float:
        total = sum(np.log(root.diagonal(0, 1, 2)).sum() for root in self.roots)
        if self.structure.crossed:
            total += np.log(np.diag(self._crossed_root)).sum()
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
        parts = structure.split(matrix)
        into = structure.split(out)
        solved = self._solve_nested([parts[f] for f in structure.nested])
        if structure.crossed:
            rest = np.concatenate([parts[f].reshape(-1, width) for f in structure.crossed])
            couplings = [c.reshape(-1, structure.crossed_size) for c in self._coupling]
            for f, coupling in zip(structure.nested, couplings):
                rest = rest - coupling.T @ parts[f].reshape(-1, width)
            crossed = self._crossed_cov @ rest
            solved = [s - (c @ crossed).reshape(s.shape) for s, c in zip(solved, couplings)]
            solved += self._split_crossed(crossed)
        for f, part in zip(structure.nested + structure.crossed, solved):
            into[f][:] = part
        return out.reshape(rhs.shape)

    def _split_crossed(self, matrix: Array) -> list[Array]:
        shapes = [self.structure.shapes[f] for f in self.structure.crossed]
        parts = np.split(matrix, np.cumsum([m * u for m, u in shapes])[:-1])
        return [part.reshape(*shape, -1) for part, shape in zip(parts, shapes)]

    @cached_property
    def _front_roots(self) -> list[Array]:
        """For each depth, a root of each front's covariance given the crossed effects."""
        fronts = [self.roots[-1]]
        for depth in reversed(range(len(self.regressions))):
            above = fronts[0][self.structure.parents[depth]]
            root = self.roots[depth]
            u = root.shape[1]
            front = np.zeros((len(root), u + above.shape[1], u + above.shape[1]))
            front[:, :u, :u] = root
            front[:, u:, u:] = above
            front[:, :u, u:] = -product(self.regressions[depth], above)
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
        codes = structure.codes[structure.nested[0]]
        front = product(self._front_roots[0], _transposed(self._front_roots[0]))
        if structure.crossed:
            coupling = self._stack(self._coupling)
            across = -(coupling.reshape(-1, structure.crossed_size) @ self._crossed_cov)
            across = across.reshape(coupling.shape)
            front = front - np.einsum("mut,mvt->muv", across, coupling)
        out = np.einsum("nuv,nv->nu", front.take(codes, axis=0), self._z)
        if structure.crossed:
            index = structure.crossed_index
            size = structure.crossed_size
            rows = codes[:, None] * out.shape[1] + np.arange(out.shape[1])
            mixed = across.take(rows[:, :, None] * size + index[:, None, :])
            crossed_cov = self._crossed_cov.take(index[:, :, None] * size + index[:, None, :])
            out += np.einsum("nuv,nv->nu", mixed, self._z_crossed)
            crossed = np.einsum("nuv,nu->nv", mixed, self._z)
            out = np.hstack([out, crossed + np.einsum("nuv,nv->nu", crossed_cov, self._z_crossed)])
        return structure.by_factor(out)

    @cached_property
    def _crossed_parts(self) -> list[Array]:
        """The crossed effects' columns of a root of inverse(P), split by factor."""
        structure = self.structure
        if not structure.crossed:
            return [np.empty((*shape, 0)) for shape in structure.shapes]
        parts = [
            -(c.reshape(-1, structure.crossed_size) @ self._crossed_root).reshape(c.shape)
            for c in self._coupling
        ] + self._split_crossed(self._crossed_root)
        order = structure.nested + structure.crossed
        return [parts[order.index(f)] for f in range(len(order))]

    def covariances(self) -> list[Array]:
        blocks = [np.einsum("mut,mvt->muv", part, part) for part in self._crossed_parts]
        for f, front in zip(self.structure.nested, self._front_roots):
            level_root = front[:, : blocks[f].shape[1]]
            blocks[f] += product(level_root, _transposed(level_root))
        return blocks

    def root(self) -> Root:
        structure = self.structure
        size = self.structure.starts[-1]
        places = structure.split(np.arange(size))
        places = [places[f] for f in structure.nested]
        rows = []
        columns = []
        values = []
        for depth, front in enumerate(self._front_roots):
            level_root = front[:, : places[depth].shape[1]]
            rows.append(np.broadcast_to(places[depth][:, :, None], level_root.shape).ravel())
            columns.append(
                np.broadcast_to(self._stack(places, depth)[:, None], level_root.shape).ravel()
            )
            values.append(level_root.ravel())
        where = np.concatenate(rows), np.concatenate(columns)
        dense = [
            part.reshape(m * u, -1) for part, (m, u) in zip(self._crossed_parts, structure.shapes)
        ]
        return Root(
            sparse.csr_array((np.concatenate(values), where), (size, size)), np.vstack(dense)
        )
