"""q(b) on an adaptive Gauss-Hermite grid, for one grouping factor.

The derivatives of the marginal log-likelihood follow from Louis's identity: the gradient
is the mean of the complete-data score, and the information is the mean of the
complete-data information less the variance of that score.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._util import Array
from .clusters import Block
from .columns import Subset
from .hermite import grid
from .mode import find_mode
from .state import Effects, Local, Quadratic, State
from .structure import product

DISPERSION_STEP = 2e-3  # of the central differences in the log dispersion


class _Nodes(NamedTuple):
    """One block on its grid. The axes are clusters, then rows or effects, then nodes."""

    bound: float
    points: Array
    mass: Array
    eta: Array
    density: tuple[Array, Array, Array]


class Quadrature:
    """The grid of each cluster, centered on its mode and scaled by its curvature."""

    def __init__(self, state: State, nodes: int) -> None:
        problem = self.problem = state._problem
        previous = state.effects._local
        # Only arrays are kept, so that a fit holds on to no chain of earlier states.
        self.nodes, self.root = nodes, state.precision.roots[0]
        self.dispersion, self.fixed = state.dispersion.value, state._fixed()
        self.coefficients, self.variances = state.coefficients, state._variances()
        loaded = problem.structure.load(state.precision.roots)
        sites = None if previous is None else previous.sites
        mode = find_mode(problem, self.fixed, loaded, self.dispersion, sites, tol=1e-3)
        self.center, self.sites = problem.structure.split(mode.effects)[0], mode.sites
        self.spread = mode.factorization.roots[0]
        self.constant = problem.log_constant - mode.factorization.log_det / 2

    def _place(self, block: Block, nodes: int) -> _Nodes:
        u = len(self.root)
        standard, log_weights = grid(nodes, u)
        spread = self.spread[block.levels]
        points = np.ones((len(spread), 1 + u, len(log_weights)))
        points[:, 1:] = (spread.reshape(-1, u) @ standard).reshape(len(spread), u, -1)
        points[:, 1:] += self.center[block.levels, :, None]
        rows = np.empty((*block.rows.shape, 1 + u))
        rows[:, :, 0] = self.fixed.take(block.rows)
        rows[:, :, 1:] = product(block.exog.reshape(-1, u), self.root).reshape(block.exog.shape)
        eta = rows @ points
        density = self.problem.family.log_density(block.y[:, :, None], eta, self.dispersion)
        log_mass = (block.weights[:, None] @ density[0])[:, 0] + log_weights
        log_mass -= np.einsum("muk,muk->mk", points[:, 1:], points[:, 1:]) / 2
        # The grid is centered on the mode, so its middle node is near the largest.
        peak = log_mass[:, len(log_weights) // 2]
        mass = np.exp(log_mass - peak[:, None])
        total = mass @ np.ones(len(log_weights))
        mass /= total[:, None]
        return _Nodes(float((peak + np.log(total)).sum()), points, mass, eta, density)

    def bound(self, nodes: int) -> float:
        """Return the marginal log-likelihood on a grid with this many nodes."""
        blocks = self.problem.clusters.chunks(nodes ** len(self.root))
        return self.constant + sum(self._place(block, nodes).bound for block in blocks)

    def _derivatives(
        self, block: Block, at: _Nodes, subset: Subset, gradient: Array, information: Array
    ) -> tuple[Array, Array, Array]:
        """Add a block's derivatives; return its rows' scores and weights, and its moments."""
        (m, size), k, u = block.rows.shape, subset.width, len(self.root)
        row, column = self.problem.structure.free[0]
        roots = slice(k, k + len(row))
        weights, effects = block.weights, at.points[:, 1:]
        value, first, second = at.density
        x = subset.rows(block.rows.ravel())
        z = block.exog.reshape(-1, u)

        # Posterior means of 1, a and a a', alone and times each row's curvature.
        upper = _pairs(u)
        powers = at.points[:, upper[0]] * at.points[:, upper[1]] * at.mass[:, None]
        curvature = (second @ powers.transpose(0, 2, 1)).reshape(m * size, -1)
        curvature *= -weights.reshape(-1, 1)
        place = _places(u)
        information[:k, :k] += (x.T * curvature[:, 0]) @ x
        information[:k, roots] += x.T @ (z[:, row] * curvature[:, 1 + column])
        pairs = (z[:, :, None] * z[:, None]).reshape(-1, u * u).T @ curvature
        information[roots, roots] += pairs[
            row[:, None] * u + row, place[1 + column[:, None], 1 + column]
        ]

        # The complete-data score of each cluster at each node.
        scores = np.empty((m, at.mass.shape[1], len(gradient)))
        first = first * weights[:, :, None]
        by_node = first.transpose(0, 2, 1)
        np.matmul(by_node, x.reshape(m, size, k), out=scores[:, :, :k])
        scores[:, :, roots] = (by_node @ block.exog)[:, :, row] * effects[:, column].transpose(0, 2, 1)
        if self.problem.family.has_dispersion:
            step, y = DISPERSION_STEP, block.y[:, :, None]
            up, down = (
                self.problem.family.log_density(y, at.eta, self.dispersion * np.exp(change))
                for change in (step, -step)
            )
            scores[:, :, -1] = (weights[:, None] @ (up[0] - down[0]))[:, 0] / (2 * step)
            bend = (weights[:, None] @ (up[0] - 2 * value + down[0]))[:, 0] / step**2
            information[-1, -1] -= np.vdot(bend, at.mass)
            mixed = (up[1] - down[1]) @ powers[:, : 1 + u].transpose(0, 2, 1)
            mixed = mixed.reshape(-1, 1 + u) * weights.reshape(-1, 1) / (2 * step)
            information[:k, -1] -= x.T @ mixed[:, 0]
            information[roots, -1] -= (z.T @ mixed[:, 1:])[row, column]
        mean = at.mass[:, None] @ scores
        gradient += np.ones(m) @ mean[:, 0]
        scores -= mean
        scores *= np.sqrt(at.mass)[:, :, None]
        flat = scores.reshape(-1, len(gradient))
        information -= flat.T @ flat
        moments = powers.reshape(-1, powers.shape[2]) @ np.ones(powers.shape[2])
        return first @ at.mass[:, :, None], curvature[:, 0].copy(), moments.reshape(m, -1)[:, place]

    def _sweep(self, columns: Array) -> tuple[float, Quadratic, list[Array], list[Array], Array]:
        subset = self.problem.columns.subset(columns)
        origin = np.concatenate([self.coefficients[columns], self.variances])
        gradient, information = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
        u = len(self.root)
        bound, scores, weights = self.constant, [], []
        moments = np.empty((len(self.center), 1 + u, 1 + u))
        for block in self.problem.clusters.chunks(self.nodes**u):
            at = self._place(block, self.nodes)
            bound += at.bound
            score, weight, moments[block.levels] = self._derivatives(
                block, at, subset, gradient, information
            )
            scores.append(score)
            weights.append(weight)
        information = np.triu(information) + np.triu(information, 1).T
        return bound, Quadratic(columns, origin, gradient, information), scores, weights, moments

    def effects(self, columns: Array) -> Effects:
        """Return q(b), with the derivatives for `columns` at hand."""
        bound, quadratic, scores, weights, moments = self._sweep(columns)
        unpad = self.problem.clusters.unpad
        local = Local(
            unpad(scores), np.maximum(unpad(weights), 0), self.sites, lambda c: self._sweep(c)[1], self.bound
        )
        local.cache[columns.tobytes()] = quadratic
        mean = moments[:, 0, 1:]
        cov = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
        label = f"quadrature, {self.nodes} nodes"
        spherical = Effects((mean,), (cov,), bound, label, self.nodes, _local=local)
        return scale_effects(spherical, (self.root,))


def scale_effects(effects: Effects, matrices: tuple[Array, ...] | list[Array]) -> Effects:
    """Return the posterior of matrix @ effects, with one matrix for each factor."""
    mean = tuple(product(part, matrix.T) for part, matrix in zip(effects.mean, matrices))
    cov = tuple(product(product(t, part), t.T) for part, t in zip(effects.cov, matrices))
    return replace(effects, mean=mean, cov=cov)


@cache
def _pairs(u: int) -> tuple[Array, ...]:
    """The distinct products of (1, a); the first 1 + u of them are (1, a) itself."""
    return np.triu_indices(1 + u)


@cache
def _places(u: int) -> Array:
    """Where each product of (1, a) stands among `_pairs`."""
    place = np.zeros((1 + u, 1 + u), dtype=int)
    place[_pairs(u)] = np.arange(len(_pairs(u)[0]))
    return np.maximum(place, place.T)
