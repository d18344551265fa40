"""The quadrature grids of the outer factors, which contain the innermost one.

Each level of a factor has its own grid at every combination of its ancestors' nodes. So an array at
one depth has the axes: combinations of the ancestors' nodes, own nodes, levels. The sums over the
nodes run up and then down the tree of levels, as in belief propagation.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.gauss_hermite import grid
from ..._numerics.linear_algebra import gram
from ..._random import Structure
from ..._random.nested import NestedFactorization
from ..._random.structure import group_sums
from ..._util import Array

_NARROWEST = 0.3  # of its width, to which one adjustment may shrink a grid that missed the mass


class Adjustment(NamedTuple):
    """Moves each level's standard grid x to shift + scale @ x.

    The joint mode can be far from an outer effect's posterior if the inner groups are small.
    """

    shift: Array  # levels by effects
    scale: Array  # levels by effects by effects, lower triangular


class OuterGrid(NamedTuple):
    """One factor's nodes."""

    # The spherical effects of a level and of its ancestors, by nodes, by levels; and the same
    # less their joint mode.
    points: Array
    deviations: Array
    standard: Array  # the standard grid: effects by own nodes
    log_weights: Array  # with the prior


class OuterGrids:
    """The nodes at each depth from 1 up, and their masses once `integrate` has run."""

    def __init__(
        self,
        factorization: NestedFactorization,
        modes: list[Array],
        adjustments: list[Adjustment],
        counts: tuple[int, ...],
    ) -> None:
        self.structure: Structure = factorization.structure
        self.adjustments = adjustments
        self.grids: list[OuterGrid] = []
        for depth in reversed(range(1, len(modes))):
            standard, log_weights = grid(counts[depth], modes[depth].shape[1])
            shift, scale = adjustments[depth - 1]
            moved = shift[:, :, None] + scale @ standard
            own = (factorization.roots[depth] @ moved).transpose(1, 2, 0)
            log_scale = np.log(scale.diagonal(0, 1, 2)).sum(axis=1)
            levels, above = np.arange(len(shift)), self.grids[0] if self.grids else None
            points, deviations, log_prior = place_nodes(
                factorization, depth, levels, modes[depth], own, above
            )
            log_prior += log_weights[:, None] + log_scale
            self.grids.insert(0, OuterGrid(points, deviations, standard, log_prior))
        self.conditional: list[Array] = []  # of a level's nodes, given those of its ancestors
        self.marginal: list[Array] = []

    def _sum_to_parents(self, depth: int, values: Array) -> Array:
        """Sum the last axis, the levels at this depth, within their parents."""
        count = self.grids[depth].points.shape[-1]
        return group_sums(self.structure.parents[depth], count, values.T).T

    def integrate(self, messages: Array) -> float:
        """Return the log-likelihood, given that of each inner level at its ancestors' nodes."""
        self.conditional = []
        for depth, outer_grid in enumerate(self.grids):
            joint = (
                self._sum_to_parents(depth, messages).reshape(outer_grid.log_weights.shape)
                + outer_grid.log_weights
            )
            messages = special.logsumexp(joint, axis=1)
            self.conditional.append(np.exp(joint - messages[:, None]))
        self.marginal = [self.conditional[-1]]
        for depth in reversed(range(1, len(self.grids))):
            above = self.marginal[0].reshape(-1, self.marginal[0].shape[-1])
            mass = above[:, None, self.structure.parents[depth]] * self.conditional[depth - 1]
            self.marginal.insert(0, mass)
        return float(messages.sum())

    def adjusted(self) -> tuple[list[Adjustment], float]:
        """Return grids that match the posterior's moments, and how far off the worst one was."""
        adjustments, worst = [], 0.0
        for outer_grid, (shift, scale), given, mass in zip(
            self.grids, self.adjustments, self.conditional, self.marginal
        ):
            u = len(outer_grid.standard)
            means = np.einsum("ik,akm->aim", outer_grid.standard, given)
            centered = outer_grid.standard[None, :, :, None] - means[:, :, None]
            cov = np.einsum("akm,aikm,ajkm->mij", mass, centered, centered)
            mean = np.einsum("ik,akm->mi", outer_grid.standard, mass)
            if not np.isfinite(cov).all():  # a trial step has overflowed, and will be refused
                return self.adjustments, 0.0
            root = np.linalg.cholesky(_NARROWEST**2 * np.eye(u) + (1 - _NARROWEST**2) * cov)
            worst = max(worst, np.abs(mean).max(), np.abs(root - np.eye(u)).max())
            adjustments.append(Adjustment(shift + (scale @ mean[..., None])[..., 0], scale @ root))
        return adjustments, worst

    def score_moments(self, scores: Array) -> tuple[Array, Array]:
        """Return the posterior mean and covariance of the total score, by the law of total
        variance.

        `scores` has the shape (parameters, nodes, levels).
        """
        covariance = np.zeros((len(scores), len(scores)))
        for depth, (given, mass) in enumerate(zip(self.conditional, self.marginal)):
            scores = self._sum_to_parents(depth, scores) if depth else scores
            scores = scores.reshape(len(scores), *given.shape)
            mean = np.einsum("pakm,akm->pam", scores, given)
            covariance += gram((scores - mean[:, :, None]).reshape(len(scores), -1), mass.ravel())
            scores = mean
        return scores.sum(axis=(1, 2)), covariance


def place_nodes(
    factorization: NestedFactorization,
    depth: int,
    levels: Array,
    mode: Array,
    own: Array,
    above: OuterGrid | None,
) -> tuple[Array, Array, Array]:
    """Return `OuterGrid.points`, `OuterGrid.deviations` and the log prior of some levels.

    `own` is their grid about the mode, (effects, nodes, levels). At each node of the ancestors it
    is shifted as the conditional mode would be.
    """
    u, _, m = own.shape
    if above is None:
        points = own + mode[levels].T[:, None]
        return points, own, -(points**2).sum(axis=0)[None] / 2
    parents = factorization.structure.parents[depth][levels]
    outer_points, outer = above.points[:, :, parents], above.deviations[:, :, parents]
    follow = np.einsum("mij,jam->iam", factorization.regressions[depth][levels], outer)
    deviations = np.empty((u + len(outer), outer.shape[1], own.shape[1], m))
    deviations[:u], deviations[u:] = own[:, None] - follow[:, :, None], outer[:, :, None]
    points = np.empty_like(deviations)
    points[:u], points[u:] = (
        deviations[:u] + mode[levels].T[:, None, None],
        outer_points[:, :, None],
    )
    log_prior = -np.einsum("iakm,iakm->akm", points[:u], points[:u]) / 2
    return points.reshape(len(points), -1, m), deviations.reshape(len(points), -1, m), log_prior
