"""A q(b) that is free-form in one grouping factor, and normal in all others.

Write the normal q(b) as that of the others, c, and that of this factor given c, whose mean is
linear in c. The hybrid keeps that dependence, and frees the shape of what is left: u, one
vector for each level. To a row, c then only adds normal noise, so each u is a one-factor
integral of a smoothed density. The best covariance of c, and the best dependence on it, are
still those of the factorization at the rows' expected curvature.

The normal q(b) is one of these, so the bound is never lower.
"""

from functools import cached_property

import numpy as np

from .._design.subset import Subset
from .._numerics import gram, grid, inverse_root, product
from .._random import Factorization
from .._random.structure import group_sums
from .._util import Array
from ..families._base import Triple
from ..families._density import Density
from .gaussian import GaussianIntegral
from .integral import Integral
from .likelihood import Likelihood, Mode, Point
from .normal import Normal, best_normal
from .quadrature import normalized

# --------------------------------------------------------------------------------------------------
# A q(b) that is free-form in one factor, and normal in all others.

_PIECE = 2**14  # rows times nodes of u that are smoothed at once


class Hybrid(Normal):
    """`rule` is a standard grid for u with its log weights, and `nodes` that for the noise.

    The grid sits where the normal q(b) with this mean and factorization has its mass.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        nodes: int,
        factorization: Factorization,
        mean: Array,
        factor: int,
        rule: tuple[Array, Array],
    ) -> None:
        self.likelihood = likelihood
        self.point = point
        self.nodes = nodes
        self.factorization = factorization
        self.factor = factor
        self.rule = rule
        structure = likelihood.structure
        loaded = factorization.loaded
        weights = factorization.weights
        z = loaded[factor]
        self.codes = structure.codes[factor]
        self.levels, u = structure.shapes[factor]
        precision = self._sums(weights[:, None, None] * z[:, :, None] * z[:, None]) + np.eye(u)
        spread = inverse_root(precision)
        self.given_cov = product(spread, spread.swapaxes(1, 2))
        self.covariances = list(factorization.row_covariances)
        self.covariances[factor] = self.covariances[factor] - self._times_rows(self.given_cov)
        noise = sum(np.einsum("nu,nu->n", a, c) for a, c in zip(loaded, self.covariances))
        self.noise = np.maximum(noise, 0)

        self.mean = mean.copy()
        factor_mean = structure.split(self.mean)[factor]
        center = factor_mean.copy()
        factor_mean[:] = 0
        self.others = structure.dot(loaded, self.mean)
        self.points = center + (spread @ rule[0]).transpose(2, 0, 1)
        value, self.first, second = self._at_nodes(point.fixed, point.density)
        log_mass = self._sums(value.T * likelihood.weights[:, None]).T + rule[1][:, None]
        log_total, self.mass = normalized(log_mass - (self.points**2).sum(axis=2) / 2)
        prior_gradient = structure.precision_times(self.mean)
        entropy = weights @ self.noise - self.mean @ prior_gradient - factorization.log_det
        self.bound = float(likelihood.log_constant + entropy / 2 + log_total.sum())
        self.score = likelihood.weights * self._averaged(self.first)
        self.curvature = -likelihood.weights * self._averaged(second)

        factor_mean[:] = np.einsum("km,kmu->mu", self.mass, self.points)
        self.eta = point.fixed + structure.dot(loaded, self.mean)
        gradient = self.mean_gradient = structure.project(loaded, self.score) - prior_gradient
        structure.split(gradient)[factor][:] = 0  # q(u) is optimal, up to the grid
        self.step = factorization.solve(gradient)
        # The weights also set the grid's width, so those of all rows must settle.
        total = self.noise + np.einsum("nu,nu->n", z, self._times_rows(self.given_cov))
        self.mismatch = (self.curvature - weights) * total
        off_center = np.einsum("mi,mij,mj->", factor_mean - center, precision, factor_mean - center)
        self.decrement = self.step @ gradient + self.mismatch @ self.mismatch / 2 + off_center

    def _sums(self, values: Array) -> Array:
        return group_sums(self.codes, self.levels, values)

    def _times_rows(self, blocks: Array) -> Array:
        return np.einsum("nuv,nv->nu", blocks[self.codes], self.factorization.loaded[self.factor])

    def _at_nodes(self, fixed: Array, density: Density) -> Triple:
        """Return the smoothed log-density and its derivatives, as nodes by rows."""
        z = self.factorization.loaded[self.factor]
        y = self.likelihood.observed
        out = np.empty((3, len(self.points), len(y)))
        others = fixed + self.others
        size = max(1, _PIECE // len(y))
        for start in range(0, len(self.points), size):
            points = self.points[start : start + size].take(self.codes, axis=1)
            eta = (others + np.einsum("knu,nu->kn", points, z)).ravel()
            tiled = np.tile(y, len(points)), eta, np.tile(self.noise, len(points))
            for total, part in zip(out, density.expect(*tiled, self.nodes)):
                total[start : start + size] = part.reshape(len(points), -1)
        return out[0], out[1], out[2]

    @cached_property
    def _row_mass(self) -> Array:
        return self.mass.take(self.codes, axis=1)

    def _averaged(self, values: Array) -> Array:
        return np.einsum("kn,kn->n", self._row_mass, values)

    def like(self, point: Point, factorization: Factorization, mean: Array) -> "Hybrid":
        return Hybrid(
            self.likelihood, point, self.nodes, factorization, mean, self.factor, self.rule
        )

    def improves_on(self, other: Normal) -> bool:
        # The grid moves with each step, and its error can hide a gain in the bound.
        return bool(self.decrement < other.decrement) or super().improves_on(other)

    def average(self, fixed: Array, density: Density) -> Triple:
        value, first, second = map(self._averaged, self._at_nodes(fixed, density))
        return value, first, second

    def root_gradients(self) -> tuple[Array, list[Array]]:
        score, parts = super().root_gradients()
        # The free factor's effects also covary with the score through their own shape.
        centered = self.points - self.likelihood.structure.split(self.mean)[self.factor]
        z = self.likelihood.structure.exog[self.factor] * self.likelihood.weights[:, None]
        first = np.ascontiguousarray(self.first.T)
        for i, column in enumerate(z.T):
            sums = group_sums(self.codes, self.levels, first, column).T * self.mass
            parts[self.factor][i] += np.einsum("km,kmu->u", sums, centered)
        return score, parts

    @cached_property
    def _change_in_cov(self) -> Array:
        """The covariance of u, less that under the normal q(b)."""
        centered = self.points - self.likelihood.structure.split(self.mean)[self.factor]
        return np.einsum("km,kmi,kmj->mij", self.mass, centered, centered) - self.given_cov

    def spread(self) -> tuple[list[Array], Array]:
        z = self.factorization.loaded[self.factor]
        blocks = self.factorization.covariances()
        blocks[self.factor] = blocks[self.factor] + self._change_in_cov
        factor_part = self._times_rows(self._change_in_cov + self.given_cov)
        return blocks, self.noise + np.einsum("nu,nu->n", z, factor_part)

    def information(self, subset: Subset) -> Array:
        """Louis's identity in u, on the columns less what the other effects absorb of them.

        That part is taken from the normal q(b). An error in it is of the second order.
        """
        structure = self.likelihood.structure
        factorization = self.factorization
        absorbed = factorization.solve(subset.sparse_product(factorization.transposed))
        structure.split(absorbed)[self.factor][:] = 0
        rest = subset.rows(slice(None)) - factorization.design @ absorbed
        information = gram(rest.T, self.curvature) + absorbed.T @ structure.precision_times(
            absorbed
        )
        for first, mass in zip(self.first, self.mass):
            deviation = self.likelihood.weights * first - self.score
            information -= gram(self._sums(rest * deviation[:, None]).T, mass)
        return information


def best_hybrid(
    likelihood: Likelihood,
    point: Point,
    counts: tuple[int, ...],
    factor: int,
    sites: tuple[Array, Array] | None,
) -> Normal:
    """Return the hybrid that maximizes the bound; `counts` has the nodes of u and of the noise."""
    rule = grid(counts[0], likelihood.structure.shapes[factor][1])

    def at(mode: Mode) -> Normal:
        return Hybrid(likelihood, point, counts[1], mode.factorization, mode.effects, factor, rule)

    return best_normal(likelihood, point, sites, at)


# --------------------------------------------------------------------------------------------------
# The marginal likelihood and its derivatives under a hybrid q(b).


class HybridIntegral(GaussianIntegral):
    """The bound and its derivatives under a q(b) in which one factor is free-form."""

    normal = False
    budget = 6e7  # it holds three numbers for each row and node

    def __init__(self, fit: Normal, counts: tuple[int, ...], previous: Integral | None) -> None:
        assert isinstance(fit, Hybrid)
        super().__init__(fit, previous if isinstance(previous, HybridIntegral) else None)
        self.free = fit.factor
        self.counts = counts
        self.nodes = counts[0]
        self.dimensions = len(fit.rule[0]), 1
        self.label = f"quadrature, {self.nodes} nodes, and Gaussian"

    def bound_with(self, counts: tuple[int, ...]) -> float:
        fit = self.fit
        rule = grid(counts[0], self.dimensions[0])
        assert isinstance(fit, Hybrid)
        arguments = fit.factorization, fit.mean, fit.factor, rule
        return Hybrid(self.likelihood, self.point, counts[1], *arguments).bound
