"""The exact q(b) of nested factors."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._numerics import gram, grid
from .._random import Structure
from .._random.layout import Block
from .._random.nested import NestedFactorization
from .._random.structure import group_sums
from .._util import Array
from .integral import Integral, transformed
from .integrand import BlockColumns
from .likelihood import Mode
from .quadrature import Nodes, Quadrature, normalized

# --------------------------------------------------------------------------------------------------
# The quadrature grids of the outer factors, which contain the innermost one.
#
# Each level of a factor has its own grid at every combination of its ancestors' nodes. So an array
# at one depth has the axes: combinations of the ancestors' nodes, own nodes, levels. The sums over
# the nodes run up and then down the tree of levels, as in belief propagation.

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
            level_move = (factorization.roots[depth] @ moved).transpose(1, 2, 0)
            log_scale = np.log(scale.diagonal(0, 1, 2)).sum(axis=1)
            levels = np.arange(len(shift))
            above = self.grids[0] if self.grids else None
            points, deviations, log_prior = place_nodes(
                factorization, depth, levels, modes[depth], level_move, above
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
        adjustments = []
        worst = 0.0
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
    level_root: Array,
    above: OuterGrid | None,
) -> tuple[Array, Array, Array]:
    """Return `OuterGrid.points`, `OuterGrid.deviations` and the log prior of some levels.

    `level_root` is their grid about the mode, (effects, nodes, levels). At each node of the
    ancestors it is shifted as the conditional mode would be.
    """
    u, _, m = level_root.shape
    if above is None:
        points = level_root + mode[levels].T[:, None]
        return points, level_root, -(points**2).sum(axis=0)[None] / 2
    parents = factorization.structure.parents[depth][levels]
    outer_points = above.points[:, :, parents]
    outer = above.deviations[:, :, parents]
    follow = np.einsum("mij,jam->iam", factorization.regressions[depth][levels], outer)
    deviations = np.empty((u + len(outer), outer.shape[1], level_root.shape[1], m))
    deviations[:u] = level_root[:, None] - follow[:, :, None]
    deviations[u:] = outer[:, :, None]
    points = np.empty_like(deviations)
    points[:u] = deviations[:u] + mode[levels].T[:, None, None]
    points[u:] = outer_points[:, :, None]
    log_prior = -np.einsum("iakm,iakm->akm", points[:u], points[:u]) / 2
    return points.reshape(len(points), -1, m), deviations.reshape(len(points), -1, m), log_prior


# --------------------------------------------------------------------------------------------------
# q(b) for nested factors, integrated level by level (Rabe-Hesketh, Skrondal and Pickles, 2005).
#
# Given its ancestors' effects, each innermost group is a one-factor integral. A first pass over
# the rows finds these integrals, and from them the mass of every node. A second pass takes the
# derivatives as for one factor, with the variance of the score split by depth.

# An outer grid is moved until it is within this many of its standard deviations of the posterior.
_OFF_CENTER = 0.25
_ADJUSTMENTS = 12  # each moves a grid by up to 2.8 standard deviations


class NestedQuadrature(Quadrature):
    """The effects of a row's innermost group and of its ancestors are stacked, innermost first."""

    def _lay_out(self, mode: Mode, previous: Integral | None) -> None:
        super()._lay_out(mode, previous)
        structure = self.likelihood.structure
        self.modes = [structure.split(mode.effects)[f] for f in structure.nested]
        adjustments = [
            Adjustment(np.zeros((m, u)), np.broadcast_to(np.eye(u), (m, u, u)))
            for m, u in (outer.shape for outer in self.modes[1:])
        ]
        if isinstance(previous, NestedQuadrature):
            adjustments = previous.adjustments
        for _ in range(_ADJUSTMENTS):
            self.grids, self.bound = self._first_pass(adjustments, self.counts)
            adjustments, off = self.grids.adjusted()
            if not off > _OFF_CENTER:
                break
        self.adjustments: list[Adjustment] = adjustments

    def _first_pass(
        self, adjustments: list[Adjustment], counts: tuple[int, ...]
    ) -> tuple[OuterGrids, float]:
        grids = OuterGrids(self.factorization, self.modes, adjustments, counts)
        messages = np.empty((grids.grids[0].points.shape[1], len(self.modes[0])))
        bound = self.constant
        for block in self._blocks(counts):
            at = self._given_ancestors(block, counts, grids)
            messages[:, block.levels] = at.log_total
            bound = bound + at.rows.base
        return grids, bound + grids.integrate(messages)

    def _given_ancestors(self, block: Block, counts: tuple[int, ...], grids: OuterGrids) -> Nodes:
        standard, log_weights = grid(counts[0], self.dimensions[0])
        level_nodes = np.einsum("ijm,jk->ikm", self.spread.take(block.levels, axis=2), standard)
        effects, _, log_mass = place_nodes(
            self.factorization, 0, block.levels, self.modes[0], level_nodes, grids.grids[0]
        )
        rows = self._rows(block, effects)
        log_mass += rows.log_likelihood.reshape(log_mass.shape) + log_weights[:, None]
        return Nodes(*normalized(log_mass), effects, rows)

    def bound_with(self, counts: tuple[int, ...]) -> float:
        return self._first_pass(self.grids.adjustments, counts)[1]

    def _place(self, block: Block) -> Nodes:
        at = self._given_ancestors(block, self.counts, self.grids)
        parents = self._parents(block)
        above = self.grids.marginal[0]
        mass = at.mass * above.reshape(-1, above.shape[-1])[:, None, parents]
        return at._replace(mass=mass.reshape(-1, len(parents)), conditional=at.mass)

    def _parents(self, block: Block) -> Array:
        return self.likelihood.structure.parents[0][block.levels]

    def _begin_sweep(self, size: int) -> Array:
        """The sum of the scores within each parent, as parents by parameters by nodes."""
        _, nodes, parents = self.grids.grids[0].points.shape
        return np.zeros((parents, size, nodes))

    def _add_scores(self, columns: BlockColumns, at: Nodes, scores: Array, totals: Array) -> Array:
        assert at.conditional is not None
        scores = scores.reshape(len(scores), *at.conditional.shape)
        mean = np.einsum("pakm,akm->pam", scores, at.conditional)
        parents, codes = np.unique(self._parents(columns.block), return_inverse=True)
        totals[parents] += group_sums(codes, len(parents), columns.spread(mean).transpose(2, 0, 1))
        scores -= mean[:, :, None]
        return columns.products(scores, at.mass)

    def _end_sweep(self, totals: Array, information: Array) -> tuple[Array, Array]:
        gradient, covariance = self.grids.score_moments(totals.transpose(1, 2, 0))
        return gradient, information - covariance

    def _describe(self, mean: Array, cov: Array, log_total: float) -> None:
        structure = self.likelihood.structure
        loaded = self.factorization.loaded
        z = np.hstack([loaded[f] for f in structure.nested])
        self.variance = np.einsum("nu,nuv,nv->n", z, cov[structure.codes[structure.nested[0]]], z)
        means = {}
        covs = {}
        start = 0
        for f, u in zip(structure.nested, self.dimensions):
            # Every inner group holds the moments of its ancestors; any one of them will do.
            inner = structure.any_inner_level(f)
            level_effects = slice(start, start := start + u)
            means[f] = mean[inner, level_effects]
            covs[f] = cov[inner, level_effects, level_effects]
        order = sorted(means)
        spherical = tuple(means[f] for f in order), tuple(covs[f] for f in order)
        self.moments = transformed(spherical, self.point.roots)
