"""The exact q(b) of one grouping factor, by adaptive Gauss-Hermite quadrature."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._design.subset import Stacked, Subset
from .._numerics import bisect, grid
from .._random.layout import Block
from .._random.nested import NestedFactorization
from .._util import Array
from ..families._base import Triple, is_built_in, traits
from ..families._density import Density, Derivatives
from .integral import Integral, Quadratic, transformed
from .integrand import (
    BlockColumns,
    GridRows,
    block_columns,
    in_internal_basis,
    integrand,
    summed_width,
)
from .likelihood import CENTERING, FurtherRows, Likelihood, Mode, Point, find_mode

# --------------------------------------------------------------------------------------------------
# The coefficients of the further predictors in Louis's identity.
#
# To the quadrature they are like the family's own parameters. One of those moves the density of
# every row alike, and a coefficient moves it in proportion to its column.


def in_further_columns(
    rows: GridRows, subsets: Sequence[Subset], mass: Array, masses: Array
) -> tuple[Derivatives, FurtherRows]:
    """Return `GridRows.in_parameters` with each part's columns after the free parameters, and the
    block's `FurtherRows`. The second derivatives are summed over the nodes with their `mass`.
    """
    block = rows.block
    free = len(rows.density.free)

    def of_rows(density: Density) -> tuple[Array, Array]:
        value, first, _ = density.log_density(block.y, rows.eta)
        return value - rows.value, np.einsum("ksm,akm->asm", first, masses)

    first, second, mixed = rows.density.derivatives(of_rows, 0 * rows.value, further=True)
    curvature = -np.einsum("ijksm,km->ijsm", second, mass) * block.weights
    columns = [np.ones((1, block.rows.size))] * free
    columns += [subset.rows(block.flat(block.rows)).T for subset in subsets]
    folded = [block.folded(x) for x in columns]
    flat = block.flat(curvature)
    scores = [np.einsum("ksm,psm->pkm", d, x * block.weights) for d, x in zip(first, folded)]
    information = [
        [x * w @ y.T for y, w in zip(columns, curvatures)] for x, curvatures in zip(columns, flat)
    ]
    derivatives = Derivatives(
        np.concatenate(scores),
        -np.block(information),
        np.concatenate([x[:, None] * d for d, x in zip(mixed, folded)]),
    )
    score = np.einsum("iksm,km->ism", first[free:], mass) * block.weights
    return derivatives, FurtherRows(
        score, curvature[free:, free:], -mixed[free:, 0] * block.weights
    )


# --------------------------------------------------------------------------------------------------
# q(b) on an adaptive Gauss-Hermite grid, for one grouping factor.
#
# The derivatives of the marginal log-likelihood follow from Louis's identity: the gradient
# is the mean of the complete-data score, and the information is the mean of the
# complete-data information less the variance of that score.


class Nodes(NamedTuple):
    """One block on its grid."""

    log_total: Array  # each cluster's log-likelihood, less the base of its rows
    mass: Array
    effects: Array  # the spherical effects at each node
    rows: GridRows
    conditional: Array | None = None  # the mass given the nodes of the outer factors, if any


class _Part(NamedTuple):
    """What one block adds to the likelihood, and its own posterior."""

    log_total: float
    score: Array
    curvature: Array
    levels: Array
    moments: Array
    further: FurtherRows | None


def normalized(log_mass: Array) -> tuple[Array, Array]:
    """Return the log of the total over the nodes (the last axis but one), and the shares."""
    peak = log_mass.max(axis=-2, keepdims=True)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=-2, keepdims=True)
    mass /= total
    return (peak + np.log(total))[..., 0, :], mass


class Quadrature(Integral):
    """The grid of each cluster, centered on its mode and scaled by its curvature."""

    exact = True

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        counts: tuple[int, ...],
        previous: Integral | None,
    ) -> None:
        super().__init__(likelihood, point, counts)
        structure = likelihood.structure
        self.label = f"quadrature, {' x '.join(map(str, counts))} nodes"
        self.dimensions = tuple(structure.shapes[f][1] for f in structure.nested)
        self.root = structure.stacked_root(point.roots)
        self.kind = integrand(likelihood, point.fixed)
        self.mode = find_mode(likelihood, point, previous.sites if previous else None, CENTERING)
        self._lay_out(self.mode, previous)

        # One pass gives q(b), and the derivatives that the next step will ask for.
        gradient, information, parts = self._sweep(likelihood.columns.subset(point.active))
        quadratic = Quadratic(point.active, self.origin(point.active), gradient, information)
        self.cache.set(point.active.tobytes(), quadratic)
        self.score = likelihood.blocks.unpad([part.score for part in parts])
        curvature = likelihood.blocks.unpad([part.curvature for part in parts])
        self.curvature = np.maximum(curvature, 0)
        further = [part.further for part in parts if part.further is not None]
        if further:
            self.further = FurtherRows(*(likelihood.blocks.unpad(list(f)) for f in zip(*further)))
        products = np.empty((self.spread.shape[-1], *parts[0].moments.shape[1:]))
        for part in parts:
            products[part.levels] = part.moments
        mean = products[:, 0, 1:]
        cov = products[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
        self._describe(mean, cov, sum(part.log_total for part in parts))

    def _lay_out(self, mode: Mode, previous: Integral | None) -> None:
        assert isinstance(mode.factorization, NestedFactorization)  # no factor is crossed
        structure = self.likelihood.structure
        self.factorization = mode.factorization
        self.center = structure.split(mode.effects)[structure.nested[0]].T
        self.sites = mode.sites
        self.spread = mode.factorization.roots[0].transpose(1, 2, 0)
        self.constant = self.likelihood.log_constant - mode.factorization.log_det / 2

    def _describe(self, mean: Array, cov: Array, log_total: float) -> None:
        """Set the bound and the moments, given those of each cluster's spherical effects."""
        self.bound = self.constant + log_total
        self.moments = transformed(((mean,), (cov,)), self.point.roots)

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        return self._sweep(subset)[:2]

    def bound_with(self, counts: tuple[int, ...]) -> float:
        grids = (self._on_grid(block, counts[0]) for block in self._blocks(counts))
        return self.constant + sum(at.rows.base + float(at.log_total.sum()) for at in grids)

    def average(self, fixed: Array, density: Density) -> Triple:
        blocks = self.likelihood.blocks
        parts = []
        for block in blocks.chunks(self.points(self.counts)):
            at = self._place(block)
            eta = np.einsum("ie,ekm,ism->ksm", self.root, at.effects, block.exog)
            triple = density.log_density(block.y, eta + fixed[block.rows])
            parts.append([np.einsum("ksm,km->sm", values, at.mass) for values in triple])
        value, first, second = (blocks.unpad(list(pieces)) for pieces in zip(*parts))
        return value, first, second

    def _blocks(self, counts: tuple[int, ...]) -> Iterator[Block]:
        return self.likelihood.blocks.chunks(self.points(counts), self.kind.dense)

    def _rows(self, block: Block, spherical: Array) -> GridRows:
        fixed = block.folded(self.point.fixed.take(block.flat(block.rows)))
        effects = np.einsum("ie,ekm->ikm", self.root, spherical)
        return self.kind(self.point.density, block, fixed, effects, self.likelihood.unit)

    def _on_grid(self, block: Block, nodes: int) -> Nodes:
        standard, log_weights = grid(nodes, len(self.root))
        effects = np.einsum("ijm,jk->ikm", self.spread.take(block.levels, axis=2), standard)
        effects += self.center.take(block.levels, axis=1)[:, None]
        rows = self._rows(block, effects)
        log_mass = rows.log_likelihood
        log_mass += log_weights[:, None] - np.einsum("ekm,ekm->km", effects, effects) / 2
        return Nodes(*normalized(log_mass), effects, rows)

    def _place(self, block: Block) -> Nodes:
        """Return a block on the grid of q(b)."""
        return self._on_grid(block, self.nodes)

    # Louis's identity. Its variance of the score is taken in three steps, which differ when
    # factors are nested.

    def _begin_sweep(self, size: int) -> Array:
        """Return the totals that `_add_scores` adds to."""
        return np.zeros(size)

    def _add_scores(self, columns: BlockColumns, at: Nodes, scores: Array, totals: Array) -> Array:
        """Add the mean of the complete-data scores to `totals`, and return their covariance."""
        mean = np.einsum("pkm,km->pm", scores, at.mass)
        totals += columns.spread(mean).sum(axis=1)
        scores -= mean[:, None]
        return columns.products(scores, at.mass)

    def _end_sweep(self, totals: Array, information: Array) -> tuple[Array, Array]:
        return totals, information

    def _derivatives(
        self, columns: BlockColumns, further: Sequence[Subset], information: Array, totals: Array
    ) -> _Part:
        """Add a block's part to the upper triangle of `information`, and return the rest.

        The parameters are the main columns, the nuisance parameters, then the `further` columns.
        """
        block = columns.block
        k = columns.width
        held = columns.held
        u = len(self.root)
        (row, column) = self.likelihood.structure.stacked_free
        place = _places(u)
        roots = slice(k, k + len(row))
        family_parameters = slice(k + len(row), None)
        at = self._place(block)
        z = block.flat(block.exog)
        weights = block.flat(block.weights)

        # The mean of the complete-data information, from each row's curvature times 1, a and a a'.
        left, right = _pairs(u)
        points = np.concatenate([np.ones((1, *at.mass.shape)), at.effects])
        powers = points[left] * points[right] * at.mass
        curvature = block.flat(at.rows.second_times(powers)) * -weights
        information[:k, :k] += columns.gram(curvature[0])
        information[:k, roots] += columns.project(z[row] * curvature[1 + column])
        pairs = np.einsum("in,jn,an->ija", z, z, curvature)
        information[roots, roots] += pairs[
            row[:, None], row, place[1 + column[:, None], 1 + column]
        ]

        # The complete-data score of each cluster at each node.
        sums = at.rows.first_summed(block.folded(columns.weighted))
        scores = np.empty((len(information) - k + held, *at.mass.shape))
        scores[:held] = sums[:held]
        scores[held : held + len(row)] = sums[held + row] * at.effects[column]
        in_parameters = None
        of_rows = None
        if further:
            in_parameters, of_rows = in_further_columns(at.rows, further, at.mass, powers[: 1 + u])
        elif len(self.point.density.free):
            in_parameters = at.rows.in_parameters(at.mass, powers[: 1 + u])
        if in_parameters is not None:
            scores[held + len(row) :], second, mixed = in_parameters
            information[family_parameters, family_parameters] -= second
            mixed = block.flat(mixed) * weights
            information[:k, family_parameters] -= columns.project(mixed[:, 0])
            information[roots, family_parameters] -= (mixed @ z.T)[:, 1 + column, row].T
        information -= self._add_scores(columns, at, scores, totals)

        return _Part(
            log_total=at.rows.base + float(at.log_total.sum()),
            score=at.rows.first_times(at.mass) * block.weights,
            curvature=block.folded(curvature[0].copy()),
            levels=block.levels,
            moments=powers.sum(axis=1).T[:, place],
            further=of_rows,
        )

    def _sweep(self, subset: Subset) -> tuple[Array, Array, list[_Part]]:
        """Make one pass over the rows. Return `along`, and each block's posterior."""
        main, *further = subset.blocks if isinstance(subset, Stacked) else [subset]
        width = summed_width(main)
        size = width + len(self.point.nuisance) + subset.width - main.width
        information = np.zeros((size, size))
        totals = self._begin_sweep(size)
        parts = [
            self._derivatives(block_columns(block, main), further, information, totals)
            for block in self._blocks(self.counts)
        ]
        for j in range(width, size):
            information[j, :j] = information[:j, j]
        gradient, information = in_internal_basis(*self._end_sweep(totals, information), main)
        if isinstance(subset, Stacked):
            order = subset.order(len(self.point.nuisance))
            gradient = gradient[order]
            information = information[np.ix_(order, order)]
        return gradient, information, parts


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


# --------------------------------------------------------------------------------------------------
# q(b) for one effect whose posterior may have several peaks.
#
# Under Student's t, a group of two rows that lie far apart has a peak at each. Under zero
# inflation, a group of zeros is either ordinary or has a tiny mean. A Gauss-Hermite grid about one
# peak misses the other, and so does the next finer one.
#
# This grid spans the whole prior, and is densest at each peak. Its nodes are evenly spaced in
# t(a) = a + Σ asinh((a - peak) / width). That map is smooth, so the trapezoidal rule in t converges
# exponentially.

MULTIMODAL_NODES = 101  # which resolve three peaks of a hundredth of the prior's width
_PEAKS, _SCAN = 3, 49  # those that are followed, and the nodes on which they are looked for
_REACH = 7.0  # prior deviations beyond the outermost peak, or beyond zero
_POLISHES, _NEWTON_STEPS = 9, 3
_PROBES = np.array([-4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0])  # units of the predictor
_CONVEX = 1e-6  # a second derivative, in those units, that is no rounding error


def may_be_multimodal(integral: Integral) -> bool:
    """Say whether this is a Gauss-Hermite grid for one effect, under a density that may foil it."""
    likelihood = integral.likelihood
    point = integral.point
    if type(integral) is not Quadrature or integral.dimensions != (1,):
        return False
    if is_built_in(likelihood.family):
        return traits(likelihood.family).multimodal
    eta = point.fixed + likelihood.structure.predictor(integral.moments[0])
    tried = (eta + shift for shift in _PROBES * likelihood.unit)
    bends = (point.density.log_density(likelihood.observed, place)[2] for place in tried)
    return any((bend * likelihood.unit**2 > _CONVEX).any() for bend in bends)


def _transformed(points: Array, peaks: Array, widths: Array) -> tuple[Array, Array]:
    """Return t(a) and its derivative at `points`. The axes are nodes or peaks, then clusters."""
    z = (points - peaks[:, None]) / widths[:, None]
    derivatives = 1 / (widths[:, None] * np.sqrt(1 + z * z))
    return points + np.arcsinh(z).sum(axis=0), 1 + derivatives.sum(axis=0)


def _nodes(count: int, peaks: Array, widths: Array) -> tuple[Array, Array]:
    """Return each cluster's nodes in rising order, and the length that each stands for."""
    low = np.minimum(peaks.min(axis=0), 0) - _REACH
    high = np.maximum(peaks.max(axis=0), 0) + _REACH
    # A table with points at every scale about each peak gives Newton's method a close start.
    spans = np.linspace(-1, 1, _SCAN)[:, None] * np.arcsinh((high - low) / widths[:, None])
    table = np.sort(np.vstack(peaks[:, None] + widths[:, None] * np.sinh(spans)).clip(low, high), 0)
    known = _transformed(table, peaks, widths)[0]
    share = np.linspace(0, 1, count)[:, None]
    length = known[-1] - known[0]
    apart = 2 * np.arange(len(length))  # so that one interpolation serves all clusters
    places = ((known - known[0]) / length + apart).T.ravel()
    points = np.interp((share + apart).T, places, table.T.ravel()).T
    for _ in range(_NEWTON_STEPS):
        value, slope = _transformed(points, peaks, widths)
        points = points - (value - known[0] - share * length) / slope
    return points, length / (count - 1) / _transformed(points, peaks, widths)[1]


class MultimodalQuadrature(Quadrature):
    """Each cluster's peaks are looked for again at each point."""

    def _lay_out(self, mode: Mode, previous: Integral | None) -> None:
        super()._lay_out(mode, previous)
        self.constant = self.likelihood.log_constant
        self.label = f"quadrature about each peak, {self.nodes} nodes"
        self.peaks: Array = np.tile(self.center, (_PEAKS, 1))
        self.widths: Array = np.tile(self.spread[0], (_PEAKS, 1))
        for block in self._blocks((_SCAN,)):
            self._find_peaks(block)

    def _log_posterior(self, block: Block, points: Array) -> tuple[Array, Array, Array]:
        """Return the log posterior and two derivatives, at some points for each cluster."""
        z = self.root[0, 0] * block.exog[0]
        eta = self.point.fixed[block.rows] + points[:, None] * z
        parts = enumerate(self.point.density.log_density(block.y, eta))
        value, first, second = ((part * (block.weights * z**k)).sum(axis=1) for k, part in parts)
        return value - points**2 / 2, first - points, second - 1

    def _find_peaks(self, block: Block) -> None:
        levels = block.levels
        points = _nodes(_SCAN, self.peaks[:1, levels], self.widths[:1, levels])[0]
        value = self._log_posterior(block, points)[0]
        on_top = (value[1:-1] >= value[:-2]) & (value[1:-1] > value[2:])
        heights = np.where(on_top, value[1:-1], -np.inf)
        best = np.argsort(-heights, axis=0)[:_PEAKS]
        best = np.where(np.take_along_axis(on_top, best, axis=0), best, best[0])
        low, high = (np.take_along_axis(points, best + side, axis=0) for side in (0, 2))
        peaks = bisect(lambda a: ~(self._log_posterior(block, a)[1] > 0), low, high, _POLISHES)
        curvature = -self._log_posterior(block, peaks)[2]
        self.peaks[:, levels] = peaks
        self.widths[:, levels] = np.maximum(curvature, 1) ** -0.5

    def _on_grid(self, block: Block, nodes: int) -> Nodes:
        peaks = self.peaks[:, block.levels]
        points, lengths = _nodes(nodes, peaks, self.widths[:, block.levels])
        # The rows take their values relative to the middle node, which must be an ordinary one.
        order = (
            np.arange(nodes)[:, None] + np.abs(points - peaks[0]).argmin(0) - nodes // 2
        ) % nodes
        points, lengths = (np.take_along_axis(part, order, axis=0) for part in (points, lengths))
        rows = self._rows(block, points[None])
        log_mass = rows.log_likelihood + np.log(lengths) - (points**2 + np.log(2 * np.pi)) / 2
        return Nodes(*normalized(log_mass), points[None], rows)

    @classmethod
    def bound_at(cls, integral: Integral) -> float:
        """Return the likelihood at the point of a Gauss-Hermite grid, without its derivatives."""
        multimodal = object.__new__(cls)
        vars(multimodal).update(vars(integral))
        multimodal._lay_out(multimodal.mode, None)
        return multimodal.bound_with((MULTIMODAL_NODES,))
