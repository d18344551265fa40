"""q(b) for one effect whose posterior may have several peaks.

Under Student's t, a group of two rows that lie far apart has a peak at each. Under zero inflation,
a group of zeros is either ordinary or has a tiny mean. A Gauss-Hermite grid about one peak misses
the other, and so does the next finer one.

This grid spans the whole prior, and is densest at each peak. Its nodes are evenly spaced in
t(a) = a + Σ asinh((a - peak) / width). That map is smooth, so the trapezoidal rule in t converges
exponentially.
"""

import numpy as np

from ..._numerics.roots import bisect
from ..._random.blocks import Block
from ..._util import Array
from ...families._base import is_built_in, traits
from ..integral import Integral
from ..mode import Mode
from .adaptive import Nodes, Quadrature, normalized

MULTIMODAL_NODES = 101  # which resolve three peaks of a hundredth of the prior's width
_PEAKS, _SCAN = 3, 49  # those that are followed, and the nodes on which they are looked for
_REACH = 7.0  # prior deviations beyond the outermost peak, or beyond zero
_POLISHES, _NEWTON_STEPS = 9, 3
_PROBES = np.array([-4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0])  # units of the predictor
_CONVEX = 1e-6  # a second derivative, in those units, that is no rounding error


def may_be_multimodal(integral: Integral) -> bool:
    """Say whether this is a Gauss-Hermite grid for one effect, under a density that may foil it."""
    likelihood, point = integral.likelihood, integral.point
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
    low, high = np.minimum(peaks.min(axis=0), 0) - _REACH, np.maximum(peaks.max(axis=0), 0) + _REACH
    # A table with points at every scale about each peak gives Newton's method a close start.
    spans = np.linspace(-1, 1, _SCAN)[:, None] * np.arcsinh((high - low) / widths[:, None])
    table = np.sort(np.vstack(peaks[:, None] + widths[:, None] * np.sinh(spans)).clip(low, high), 0)
    known = _transformed(table, peaks, widths)[0]
    share, length = np.linspace(0, 1, count)[:, None], known[-1] - known[0]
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
        """Return its value and two derivatives, at some points for each cluster."""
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
        self.peaks[:, levels], self.widths[:, levels] = peaks, np.maximum(curvature, 1) ** -0.5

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
