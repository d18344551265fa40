"""A block of clusters at the quadrature nodes: its log-likelihood, its columns, and their sums.

The letters of the axes are k for nodes, s for a cluster's rows, and m for clusters. p is for
columns, and a for several sets of weights on the nodes.
"""

import numpy as np

from .._design.subset import SparseForm, Subset, sparse_gram
from .._numerics import gram
from .._random.layout import Block
from .._util import Array
from ..families._base import EXP_CAP, safe_exp, traits
from ..families._density import Density, Derivatives
from .likelihood import Likelihood

# --------------------------------------------------------------------------------------------------
# A block's log-likelihood at the quadrature nodes, and the sums over its derivatives that q(b)
# needs.

_HUGE = 1e4  # a row's log-likelihood, or its weight, from which rounding in it matters
_NEAR = 0.01  # units of the predictor over which a rule of the fourth order is exact to rounding
_FAR = 100  # a predictor whose exponential, times that of a node, may overflow


class GridRows:
    """The log-density of every row at every node. `log_likelihood` sums it by cluster: shape (k,
    m).
    """

    dense = True  # whether its arrays hold rows times nodes
    base = 0.0  # a part of the log-likelihood that is the same at every node

    def __init__(self, density: Density, block: Block, fixed: Array, effects: Array, unit: float):
        self.density = density
        self.block = block
        self.eta = effects[0, :, None] * block.exog[0]
        for effect, exog in zip(effects[1:], block.exog[1:]):
            self.eta += effect[:, None] * exog
        self.eta += fixed
        self.value, self.first, self.second = density.log_density(block.y, self.eta)
        middle = len(self.eta) // 2
        if np.abs(self.value[middle] * block.weights).max() < _HUGE:
            self.log_likelihood = self._total(self.value)
            return
        # With huge counts, rounding in the values would swamp Louis's identity. Over the short
        # distances between nodes, the corrected trapezoidal rule gives differences precisely.
        step = self.eta - self.eta[middle]
        bend = self.second[middle] - self.second
        near = step * ((self.first + self.first[middle]) / 2 + step * bend / 12)
        self.log_likelihood = self._total(
            np.where(np.abs(step) < _NEAR * unit, near, self.value - self.value[middle])
        )
        self.base = float((self.value[middle] * block.weights).sum())

    def _total(self, values: Array) -> Array:
        return np.einsum("ksm,sm->km", values, self.block.weights, order="C")

    def first_summed(self, design: Array) -> Array:
        """Return X' score for each node and cluster: (p, k, m) from a design of the shape (p, s,
        m).
        """
        return np.einsum("ksm,psm->pkm", self.first, design)

    def first_times(self, mass: Array) -> Array:
        """Average each row's score over the nodes: (s, m), from a mass of the shape (k, m)."""
        return np.einsum("ksm,km->sm", self.first, mass)

    def second_times(self, masses: Array) -> Array:
        """Return each row's second derivative, summed over the nodes: (a, s, m) from weights (a, k,
        m).
        """
        return np.einsum("ksm,akm->asm", self.second, masses)

    def in_parameters(self, mass: Array, masses: Array) -> Derivatives:
        """Differentiate each cluster's log-likelihood, and the rows' scores times `masses`.

        The second derivatives are summed over the clusters, and over the nodes with their `mass`.
        """

        def sums(density: Density) -> tuple[Array, Array]:
            value, first, _ = density.log_density(self.block.y, self.eta)
            # Subtracting before summing keeps the digits that the differences need.
            return self._total(value - self.value), np.einsum("ksm,akm->asm", first, masses)

        derivatives = self.density.derivatives(sums, np.zeros_like(self.log_likelihood))
        return derivatives._replace(second=np.einsum("ijkm,km->ij", derivatives.second, mass))


class PoissonGridRows(GridRows):
    """The Poisson random intercept: the mean is exp(row) exp(node), so no array needs both."""

    dense = False

    def __init__(self, density: Density, block: Block, fixed: Array, effects: Array, unit: float):
        shift = np.einsum("ikm,im->km", effects, block.exog[:, 0])
        self.block = block
        self.rate = np.exp(fixed)
        # Relative to the middle node, which keeps its precision with huge counts.
        middle = shift[len(shift) // 2]
        counts = block.weights * block.y
        step = shift - middle
        level = safe_exp(middle)
        total = counts.sum(axis=0)
        expected = np.einsum("sm,sm->m", block.weights, self.rate) * level
        growth = np.expm1(np.minimum(step, EXP_CAP))
        self.log_likelihood = total * step - expected * growth
        self.factor = np.minimum((growth + 1) * level, np.exp(EXP_CAP))
        self.base = float(np.einsum("sm,sm->", counts, fixed) + total @ middle - expected.sum())

    def first_summed(self, design: Array) -> Array:
        observed, expected = (np.einsum("psm,sm->pm", design, v) for v in (self.block.y, self.rate))
        sums = expected[:, None] * -self.factor
        sums += observed[:, None]
        return sums

    def first_times(self, mass: Array) -> Array:
        return self.block.y - self.rate * (mass * self.factor).sum(axis=0)

    def second_times(self, masses: Array) -> Array:
        return np.einsum("akm,km->am", masses, -self.factor)[:, None] * self.rate


class LogitGridRows(GridRows):
    """The logistic random intercept: the odds are exp(row) exp(node), which halves the work."""

    def __init__(self, density: Density, block: Block, fixed: Array, effects: Array, unit: float):
        shift = np.einsum("ikm,im->km", effects, block.exog[:, 0])
        factor = safe_exp(shift)
        odds = np.exp(fixed)
        total = factor[:, None] * odds
        total += 1
        self.block = block
        self.failure = 1 / total
        counts = block.weights * block.y
        self.log_likelihood = counts.sum(axis=0) * shift
        self.log_likelihood -= self._total(np.log(total, out=total))
        if shift.max() > EXP_CAP:  # beyond the cap in safe_exp, the softplus is linear
            self.log_likelihood -= block.weights.sum(axis=0) * np.maximum(shift - EXP_CAP, 0)
        self.base = float(np.einsum("sm,sm->", counts, fixed))

    def first_summed(self, design: Array) -> Array:
        observed = np.einsum("psm,sm->pm", design, self.block.y - 1)
        sums = np.einsum("ksm,psm->pkm", self.failure, design)
        sums += observed[:, None]
        return sums

    def first_times(self, mass: Array) -> Array:
        return np.einsum("ksm,km->sm", self.failure, mass) + (self.block.y - 1)

    def second_times(self, masses: Array) -> Array:
        second = self.failure - 1
        second *= self.failure
        return np.einsum("ksm,akm->asm", second, masses)


def integrand(likelihood: Likelihood, fixed: Array) -> type[GridRows]:
    """Return the closed form for random intercepts, where there is one and it is precise."""
    cumulant = traits(likelihood.family).cumulant
    if not likelihood.intercepts_only or np.abs(fixed).max() > _FAR:
        return GridRows
    if cumulant == "softplus" and likelihood.weights.max() < _HUGE:
        return LogitGridRows
    return PoissonGridRows if cumulant == "exp" else GridRows


# --------------------------------------------------------------------------------------------------
# The columns of one block of clusters, and the sums of products that quadrature needs of them.
#
# A factor with hundreds of levels is dense in the internal basis, though a cluster meets only a
# few of its dummies. There the sums are taken over the raw dummies, and turned into those of
# the internal columns once, at the end.

# Scattering a product costs many times as much as forming it in a dense one. So it is done only
# while a cluster meets less than this share of the columns, and a sixteenth of their products.
_WORTH_SCATTERING = 0.25
_SCATTERED_AT_ONCE = 2**20  # products, which bounds the memory


class BlockColumns:
    """Every cluster holds every fixed column.

    Scores are stacked along their first axis: the fixed columns that a cluster holds, then
    the nuisance parameters. Their last axis is the clusters.
    """

    def __init__(self, block: Block, subset: Subset) -> None:
        self.block = block
        self.width = subset.width
        self.held = self.width  # how many fixed columns each cluster holds
        both = np.empty((self.width + len(block.exog), block.rows.size))
        both[: self.width] = subset.rows(block.flat(block.rows)).T
        both[self.width :] = block.flat(block.exog)
        self._fixed = both[: self.width]
        weights = block.flat(block.weights)
        # The columns that each cluster holds and the random ones, times the rows' weights.
        self.weighted = both if weights.min() == 1 == weights.max() else both * weights

    def gram(self, weights: Array) -> Array:
        """Return X' diag(weights) X."""
        return gram(self._fixed, weights)

    def project(self, vectors: Array) -> Array:
        """Return X' vectors', for vectors with a number for each row."""
        return self._fixed @ vectors.T

    def spread(self, scores: Array) -> Array:
        """Return the scores with a place for every fixed column."""
        return scores

    def products(self, scores: Array, mass: Array) -> Array:
        """Return the sum over nodes and clusters of mass times the scores' outer product."""
        return gram(self.spread(scores).reshape(-1, mass.size), mass.ravel())


class SparseBlockColumns(BlockColumns):
    """Each cluster holds only the raw columns that are not zero in it, padded to one number."""

    def __init__(self, block: Block, form: SparseForm) -> None:
        self.block = block
        self.width = form.raw.shape[1]
        self._raw = form.raw[block.flat(block.rows)]
        entries = self._raw.tocoo()
        count = len(block.levels)
        clusters = block.flat(np.broadcast_to(np.arange(count), block.rows.shape))
        pairs = clusters[entries.row] * self.width + entries.col
        distinct, which = np.unique(pairs, return_inverse=True)
        cluster, column = np.divmod(distinct, self.width)
        slot = np.arange(len(distinct)) - np.searchsorted(cluster, cluster)
        self.held = int(slot.max()) + 1
        self._real = slot, cluster
        # Padding names the first column, to which it adds zeros.
        self._places = np.zeros((self.held, count), dtype=int)
        self._places[self._real] = column
        self.weighted = np.zeros((self.held + len(block.exog), block.rows.size))
        self.weighted[slot[which], entries.row] = entries.data
        self.weighted[self.held :] = block.flat(block.exog)
        self.weighted *= block.flat(block.weights)

    def gram(self, weights: Array) -> Array:
        return sparse_gram(self._raw, weights)

    def project(self, vectors: Array) -> Array:
        return self._raw.T @ vectors.T

    def spread(self, scores: Array) -> Array:
        slot, cluster = self._real
        every = np.zeros((self.width + len(scores) - self.held, *scores.shape[1:]))
        every[self._places[self._real], ..., cluster] = scores[slot, ..., cluster]
        every[self.width :] = scores[self.held :]
        return every

    def products(self, scores: Array, mass: Array) -> Array:
        if self.held > _WORTH_SCATTERING * self.width:
            return super().products(scores, mass)
        count = mass.shape[-1]
        size = self.width + len(scores) - self.held
        nuisance = np.broadcast_to(np.arange(self.width, size), (count, size - self.width))
        places = np.hstack([self._places.T, nuisance])
        scaled = scores.reshape(len(scores), -1, count) * np.sqrt(mass)
        scaled = np.ascontiguousarray(scaled.transpose(2, 0, 1))
        total = np.zeros(size * size)
        step = _SCATTERED_AT_ONCE // len(scores) ** 2 + 1
        for start in range(0, count, step):
            some = scaled[start : start + step]
            at = places[start : start + step]
            cells = at[:, :, None] * size + at[:, None]
            total += np.bincount(cells.ravel(), (some @ some.swapaxes(1, 2)).ravel(), len(total))
        return total.reshape(size, size)


def block_columns(block: Block, subset: Subset) -> BlockColumns:
    """Return the block's columns, in sparse form if the subset has one."""
    form = subset.sparse_form
    return BlockColumns(block, subset) if form is None else SparseBlockColumns(block, form)


def summed_width(subset: Subset) -> int:
    """Return how many fixed columns the sums are taken over."""
    return subset.width if subset.sparse_form is None else subset.sparse_form.raw.shape[1]


def in_internal_basis(gradient: Array, information: Array, subset: Subset) -> tuple[Array, Array]:
    """Turn the derivatives in the columns that were summed into those in the subset's."""
    form = subset.sparse_form
    width = summed_width(subset)
    if form is None:
        return gradient, information

    def mixed(values: Array) -> Array:
        return np.concatenate([form.mix(values[:width]), values[width:]])

    information = mixed(mixed(information).T)
    return mixed(gradient), (information + information.T) / 2
