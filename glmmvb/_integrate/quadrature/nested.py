"""q(b) for nested factors, integrated level by level (Rabe-Hesketh, Skrondal and Pickles, 2005).

Given its ancestors' effects, each innermost group is a one-factor integral. A first pass over
the rows finds these integrals, and from them the mass of every node. A second pass takes the
derivatives as for one factor, with the variance of the score split by depth.
"""

import numpy as np

from ..._numerics.gauss_hermite import grid
from ..._random.blocks import Block
from ..._random.structure import group_sums
from ..._util import Array
from ..integral import Integral, transformed
from ..mode import Mode
from .adaptive import Nodes, Quadrature, normalized
from .block_columns import BlockColumns
from .outer_grids import Adjustment, OuterGrids, place_nodes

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
        messages, bound = (
            np.empty((grids.grids[0].points.shape[1], len(self.modes[0]))),
            self.constant,
        )
        for block in self._blocks(counts):
            at = self._given_ancestors(block, counts, grids)
            messages[:, block.levels], bound = at.log_total, bound + at.rows.base
        return grids, bound + grids.integrate(messages)

    def _given_ancestors(self, block: Block, counts: tuple[int, ...], grids: OuterGrids) -> Nodes:
        standard, log_weights = grid(counts[0], self.dimensions[0])
        own = np.einsum("ijm,jk->ikm", self.spread.take(block.levels, axis=2), standard)
        effects, _, log_mass = place_nodes(
            self.factorization, 0, block.levels, self.modes[0], own, grids.grids[0]
        )
        rows = self._rows(block, effects)
        log_mass += rows.log_likelihood.reshape(log_mass.shape) + log_weights[:, None]
        return Nodes(*normalized(log_mass), effects, rows)

    def bound_with(self, counts: tuple[int, ...]) -> float:
        return self._first_pass(self.grids.adjustments, counts)[1]

    def _place(self, block: Block) -> Nodes:
        at, parents = self._given_ancestors(block, self.counts, self.grids), self._parents(block)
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
        structure, loaded = self.likelihood.structure, self.factorization.loaded
        z = np.hstack([loaded[f] for f in structure.nested])
        self.variance = np.einsum("nu,nuv,nv->n", z, cov[structure.codes[structure.nested[0]]], z)
        means, covs, start = {}, {}, 0
        for f, u in zip(structure.nested, self.dimensions):
            # Every inner group holds the moments of its ancestors; any one of them will do.
            inner = structure.any_inner_level(f)
            own = slice(start, start := start + u)
            means[f], covs[f] = mean[inner, own], cov[inner, own, own]
        order = sorted(means)
        spherical = tuple(means[f] for f in order), tuple(covs[f] for f in order)
        self.moments = transformed(spherical, self.point.roots)
