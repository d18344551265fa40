"""q(b) on an adaptive Gauss-Hermite grid, for one grouping factor.

The derivatives of the marginal log-likelihood follow from Louis's identity: the gradient
is the mean of the complete-data score, and the information is the mean of the
complete-data information less the variance of that score.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._design.columns import Subset
from .._hermite import grid
from .._linear import gram, product
from .._random.clusters import Block
from .._util import Array
from ..updaters._state import Effects, Local, Quadratic, State
from .integrand import Rows, integrand
from .mode import find_mode


class _Nodes(NamedTuple):
    """One block on its grid: 1 and the effects at each node, the mass there, and the rows."""

    bound: float
    points: Array
    mass: Array
    rows: Rows


class _Part(NamedTuple):
    """What one block adds to the likelihood and its derivatives, and its own posterior."""

    bound: float
    gradient: Array
    score: Array
    weights: Array
    levels: Array
    moments: Array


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
        mode = find_mode(problem, self.fixed, loaded, self.dispersion, sites, tol=1e-2)
        self.center, self.sites = problem.structure.split(mode.effects)[0].T, mode.sites
        self.spread = mode.factorization.roots[0].transpose(1, 2, 0)
        self.kind = integrand(
            problem.family, problem.structure.exog[0], self.fixed, problem.weights
        )
        self.constant = problem.log_constant - mode.factorization.log_det / 2

    def _blocks(self, nodes: int) -> Iterator[Block]:
        return self.problem.clusters.chunks(nodes ** len(self.root) if self.kind.dense else 6)

    def _place(self, block: Block, nodes: int) -> _Nodes:
        u = len(self.root)
        standard, log_weights = grid(nodes, u)
        spread = self.spread.take(block.levels, axis=2)
        points = np.ones((1 + u, len(log_weights), len(block.levels)))
        points[1:] = np.einsum("ijm,jk->ikm", spread, standard)
        points[1:] += self.center.take(block.levels, axis=1)[:, None]
        fixed = block.folded(self.fixed.take(block.flat(block.rows)))
        effects = np.einsum("ie,ekm->ikm", self.root, points[1:])
        rows = self.kind(self.problem.family, block, fixed, effects, self.dispersion)
        log_mass = rows.log_likelihood
        log_mass += log_weights[:, None] - np.einsum("ekm,ekm->km", points[1:], points[1:]) / 2
        peak = log_mass.max(axis=0)
        mass = np.exp(log_mass - peak)
        total = mass.sum(axis=0)
        mass /= total
        return _Nodes(rows.base + float((peak + np.log(total)).sum()), points, mass, rows)

    def bound(self, nodes: int) -> float:
        """Return the marginal log-likelihood on a grid with this many nodes."""
        blocks = self._blocks(nodes)
        return self.constant + sum(self._place(block, nodes).bound for block in blocks)

    def _derivatives(self, block: Block, subset: Subset, information: Array) -> _Part:
        """Add a block's part to `information`, but for the variances' rows; return the rest."""
        at, k, u = self._place(block, self.nodes), subset.width, len(self.root)
        (row, column), place = self.problem.structure.free[0], _places(u)
        roots = slice(k, k + len(row))
        design = np.empty((k + u, block.rows.size))
        design[:k], design[k:] = subset.rows(block.flat(block.rows)).T, block.flat(block.exog)
        x, z, weights = design[:k], design[k:], block.flat(block.weights)

        # The mean of the complete-data information, from each row's curvature times 1, a and a a'.
        left, right = _pairs(u)
        powers = at.points[left] * at.points[right] * at.mass
        curvature = block.flat(at.rows.second_times(powers)) * -weights
        information[:k, :k] += gram(x, curvature[0])
        information[:k, roots] += x @ (z[row] * curvature[1 + column]).T
        pairs = np.einsum("in,jn,an->ija", z, z, curvature)
        information[roots, roots] += pairs[
            row[:, None], row, place[1 + column[:, None], 1 + column]
        ]

        # The complete-data score of each cluster at each node.
        design *= weights
        sums = at.rows.first_summed(block.folded(design))
        scores = np.empty((len(information), *at.mass.shape))
        scores[:k], scores[roots] = sums[:k], sums[k + row] * at.points[1 + column]
        if self.problem.family.has_dispersion:
            scores[-1], bend, mixed = at.rows.in_dispersion(powers[: 1 + u])
            information[-1, -1] -= (bend * at.mass).sum()
            mixed = design @ block.flat(mixed).T
            information[:k, -1] -= mixed[:k, 0]
            information[roots, -1] -= mixed[k + row, 1 + column]
        mean = np.einsum("pkm,km->pm", scores, at.mass)
        scores -= mean[:, None]
        information -= gram(scores.reshape(len(scores), -1), at.mass.ravel())

        score = at.rows.first_times(at.mass) * block.weights
        moments = powers.sum(axis=1).T[:, place]
        return _Part(
            at.bound,
            mean.sum(axis=1),
            score,
            block.folded(curvature[0].copy()),
            block.levels,
            moments,
        )

    def _sweep(self, columns: Array) -> tuple[Quadratic, list[_Part]]:
        subset = self.problem.columns.subset(columns)
        origin = np.concatenate([self.coefficients[columns], self.variances])
        information = np.zeros((len(origin), len(origin)))
        blocks = self._blocks(self.nodes)
        parts = [self._derivatives(block, subset, information) for block in blocks]
        for j in range(len(columns), len(origin)):
            information[j, :j] = information[:j, j]
        gradient = sum((part.gradient for part in parts[1:]), parts[0].gradient)
        return Quadratic(columns, origin, gradient, information), parts

    def effects(self, columns: Array) -> Effects:
        """Return q(b), with the derivatives for `columns` at hand."""
        quadratic, parts = self._sweep(columns)
        bound = self.constant + sum(part.bound for part in parts)
        score = self.problem.clusters.unpad([part.score for part in parts])
        weights = np.maximum(self.problem.clusters.unpad([part.weights for part in parts]), 0)
        local = Local(score, weights, self.sites, lambda some: self._sweep(some)[0], self.bound)
        local.cache[columns.tobytes()] = quadratic
        moments = np.empty((self.center.shape[1], *parts[0].moments.shape[1:]))
        for part in parts:
            moments[part.levels] = part.moments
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
