"""q(b) on an adaptive Gauss-Hermite grid, for one grouping factor.

The derivatives of the marginal log-likelihood follow from Louis's identity: the gradient
is the mean of the complete-data score, and the information is the mean of the
complete-data information less the variance of that score.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._design.columns import Subset
from .._hermite import grid
from .._linear import gram
from .._random.chain import ChainFactorization
from .._random.clusters import Block
from .._util import Array
from ..families._base import Triple
from ..families._density import Density
from .integral import Integral, Quadratic, transformed
from .integrand import Rows, integrand
from .likelihood import Likelihood, Point
from .mode import CENTERING, find_mode

_ARRAYS = 6  # numbers held for each row, where no array has both rows and nodes


class _Nodes(NamedTuple):
    """One block on its grid: 1 and the spherical effects at each node, the mass, and the rows."""

    bound: float
    points: Array
    mass: Array
    rows: Rows


class _Part(NamedTuple):
    """What one block adds to the likelihood and its derivatives, and its own posterior."""

    bound: float
    gradient: Array
    score: Array
    curvature: Array
    levels: Array
    moments: Array


class Quadrature(Integral):
    """The grid of each cluster, centered on its mode and scaled by its curvature."""

    exact = True

    def __init__(
        self, likelihood: Likelihood, point: Point, nodes: int, previous: Integral | None
    ) -> None:
        super().__init__(likelihood, point, nodes)
        self.label, self.root = f"quadrature, {nodes} nodes", point.roots[0]
        self.dimension = len(self.root)
        mode = find_mode(likelihood, point, previous.sites if previous else None, CENTERING)
        assert isinstance(mode.factorization, ChainFactorization)  # one factor is a chain
        self.center, self.sites = likelihood.structure.split(mode.effects)[0].T, mode.sites
        self.spread = mode.factorization.roots[0].transpose(1, 2, 0)
        self.kind = integrand(likelihood, point.fixed)
        self.constant = likelihood.log_constant - mode.factorization.log_det / 2

        # One pass gives q(b), and the derivatives that the next step will ask for.
        self.memo[point.active.tobytes()], parts = self._sweep(point.active)
        self.bound = self.constant + sum(part.bound for part in parts)
        self.score = likelihood.clusters.unpad([part.score for part in parts])
        curvature = likelihood.clusters.unpad([part.curvature for part in parts])
        self.curvature = np.maximum(curvature, 0)
        products = np.empty((self.center.shape[1], *parts[0].moments.shape[1:]))
        for part in parts:
            products[part.levels] = part.moments
        mean = products[:, 0, 1:]
        cov = products[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
        self.moments = transformed(((mean,), (cov,)), point.roots)

    def expand(self, columns: Array) -> Quadratic:
        return self._sweep(columns)[0]

    def bound_with(self, nodes: int) -> float:
        blocks = self._blocks(nodes)
        return self.constant + sum(self._place(block, nodes).bound for block in blocks)

    def average(self, fixed: Array, density: Density) -> Triple:
        clusters, parts = self.likelihood.clusters, []
        for block in clusters.chunks(self.nodes**self.dimension):
            at = self._place(block, self.nodes)
            eta = np.einsum("ie,ekm,ism->ksm", self.root, at.points[1:], block.exog)
            triple = density.log_density(block.y, eta + fixed[block.rows])
            parts.append([np.einsum("ksm,km->sm", values, at.mass) for values in triple])
        value, first, second = (clusters.unpad(list(pieces)) for pieces in zip(*parts))
        return value, first, second

    def _blocks(self, nodes: int) -> Iterator[Block]:
        depth = nodes**self.dimension if self.kind.dense else _ARRAYS
        return self.likelihood.clusters.chunks(depth)

    def _place(self, block: Block, nodes: int) -> _Nodes:
        standard, log_weights = grid(nodes, self.dimension)
        spread = self.spread.take(block.levels, axis=2)
        points = np.ones((1 + self.dimension, len(log_weights), len(block.levels)))
        points[1:] = np.einsum("ijm,jk->ikm", spread, standard)
        points[1:] += self.center.take(block.levels, axis=1)[:, None]
        fixed = block.folded(self.point.fixed.take(block.flat(block.rows)))
        effects = np.einsum("ie,ekm->ikm", self.root, points[1:])
        rows = self.kind(self.point.density, block, fixed, effects, self.likelihood.unit)
        log_mass = rows.log_likelihood
        log_mass += log_weights[:, None] - np.einsum("ekm,ekm->km", points[1:], points[1:]) / 2
        peak = log_mass.max(axis=0)
        mass = np.exp(log_mass - peak)
        total = mass.sum(axis=0)
        mass /= total
        return _Nodes(rows.base + float((peak + np.log(total)).sum()), points, mass, rows)

    def _derivatives(self, block: Block, subset: Subset, information: Array) -> _Part:
        """Add a block's part to the upper triangle of `information`, and return the rest."""
        at, k, u = self._place(block, self.nodes), subset.width, self.dimension
        (row, column), place = self.likelihood.structure.covariances[0].free, _places(u)
        roots, own = slice(k, k + len(row)), slice(k + len(row), None)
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
        if len(self.point.density.free):
            scores[own], second, mixed = at.rows.in_parameters(powers[: 1 + u])
            information[own, own] -= np.einsum("ijkm,km->ij", second, at.mass)
            mixed = block.flat(mixed) @ design.T
            information[:k, own] -= mixed[:, 0, :k].T
            information[roots, own] -= mixed[:, 1 + column, k + row].T
        mean = np.einsum("pkm,km->pm", scores, at.mass)
        scores -= mean[:, None]
        information -= gram(scores.reshape(len(scores), -1), at.mass.ravel())

        return _Part(
            bound=at.bound,
            gradient=mean.sum(axis=1),
            score=at.rows.first_times(at.mass) * block.weights,
            curvature=block.folded(curvature[0].copy()),
            levels=block.levels,
            moments=powers.sum(axis=1).T[:, place],
        )

    def _sweep(self, columns: Array) -> tuple[Quadratic, list[_Part]]:
        subset, origin = self.likelihood.columns.subset(columns), self.origin(columns)
        information = np.zeros((len(origin), len(origin)))
        blocks = self._blocks(self.nodes)
        parts = [self._derivatives(block, subset, information) for block in blocks]
        for j in range(len(columns), len(origin)):
            information[j, :j] = information[:j, j]
        gradient = sum((part.gradient for part in parts[1:]), parts[0].gradient)
        return Quadratic(columns, origin, gradient, information), parts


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
