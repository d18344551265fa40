"""The models of a serial correlation: AR(1), compound symmetry and unstructured."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .._design.design import Grouping, Series
from .._numerics import recursion
from .._util import Array, InfeasibleModel
from .correlation import Correlation, Kriging, SerialModel

# --------------------------------------------------------------------------------------------------
# The AR(1) process: two units of a group that are d steps apart have the correlation ρ^d.
#
# Given the unit before it, a unit x is N(r x_before, s²), with r = ρ^d and s² = 1 - r². So A is
# bidiagonal, and everything takes time linear in the length of a series.

_FARTHEST = 10.0  # of atanh(ρ); beyond it 1 - ρ² has under eight digits
_START = 0.1, 0.9  # the range of ρ's first guess; with uneven steps, 0 has no gradient


class Autoregressive(SerialModel):
    """θ is atanh(ρ) if all steps are whole.

    Else a negative ρ has no powers, and θ is the logarithm of the time in which the correlation
    falls by the factor e. Unlike ρ, that treats short gaps and long ones alike.
    """

    def __init__(self, groups: Array, times: Array, slack: float = 0.0) -> None:
        super().__init__(groups, times)
        self.slack = slack
        self.order = np.lexsort((times, groups))
        self.is_sorted = bool((np.diff(self.order) == 1).all())
        # In that order, which units follow another of their group, and by how many steps.
        self.follows = np.append(False, np.diff(groups[self.order]) == 0)
        gaps = np.where(self.follows, np.diff(times[self.order], prepend=0.0), 1.0)
        self.gaps = self._rounded(gaps)
        self.is_even = bool((self.gaps % 1 == 0).all())
        self.rank = np.argsort(self.order)
        pairs = np.column_stack([np.roll(self.order, 1), self.order])[self.rank].ravel()
        n = len(groups)
        self.pattern = sparse.csr_array((np.ones(2 * n), pairs, np.arange(0, 2 * n + 1, 2)), (n, n))

    def _rounded(self, gaps: Array) -> Array:
        whole = np.maximum(gaps.round(), 1)
        return np.where(np.abs(gaps - whole) < self.slack, whole, gaps)

    def lags(self, parameters: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the correlation over each gap, and its derivative in θ."""
        if not self.is_even:
            decay = gaps * np.exp(-np.clip(parameters[0], -2 * _FARTHEST, 2 * _FARTHEST))
            lags = np.exp(-np.maximum(decay, np.exp(-2 * _FARTHEST)))
            return lags, decay * lags
        rho = np.tanh(np.clip(parameters[0], -_FARTHEST, _FARTHEST))
        if (gaps % 1).any():  # of new times: the cosine continues a negative ρ between whole steps
            return np.abs(rho) ** gaps * np.cos(np.pi * gaps * (rho < 0)), 0 * gaps
        return rho**gaps, gaps * rho ** np.maximum(gaps - 1, 0) * (1 - rho**2)

    def at(self, parameters: Array) -> "AutoregressiveMatrix":
        return AutoregressiveMatrix(self, *self.lags(parameters, self.gaps))

    def start(self, residuals: Array) -> Array:
        ordered = residuals[self.order]
        products = (ordered * np.roll(ordered, 1))[self.follows]
        rho = np.clip(products.mean() / max(np.mean(ordered**2), 1e-300), *_START)
        return np.array([np.arctanh(rho) if self.is_even else -np.log(-np.log(rho))])

    def other_starts(self, parameters: Array) -> list[Array]:
        """An even gap cannot tell ρ from -ρ, so without many single steps both are maxima."""
        return [-parameters] if self.is_even and np.mean(self.gaps[self.follows] == 1) < 0.5 else []

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        return {"rho": float(self.lags(parameters, np.ones(1))[0][0])}

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        """By the Markov property, only the nearest unit on either side counts."""
        known = (self.groups + 1j * self.times)[self.order]
        after = np.searchsorted(known, groups + 1j * times)
        places = np.array([after - 1, after])
        nearest = known[places % len(known)]
        is_there = (nearest.real == groups) & (places >= 0) & (places < len(known))
        lags = is_there * self.lags(parameters, self._rounded(np.abs(nearest.imag - times)))[0]
        both = 1 - lags.prod(axis=0) ** 2
        weights = lags * (1 - lags[::-1] ** 2) / both
        parts = weights.T.ravel(), self.order[places.T.ravel() % len(known)]
        matrix = sparse.csr_array(
            (*parts, np.arange(0, weights.size + 1, 2)), (len(groups), len(known))
        )
        return Kriging(matrix, (1 - lags**2).prod(axis=0) / both)


class AutoregressiveMatrix(Correlation):
    """K at one ρ. `lag` is r and `spread` is s, in the order of the groups and their times."""

    def __init__(self, model: Autoregressive, lags: Array, slopes: Array) -> None:
        self._model = model
        self.lag = model.follows * lags
        self.spread = np.sqrt(1 - self.lag**2)
        self.log_det = 2 * float(np.log(self.spread).sum())
        # The derivatives of r, over s, and of log s.
        self._of_lag = model.follows * slopes / self.spread
        self._of_spread = -self.lag * self._of_lag / self.spread
        self.traces = np.array([2 * self._of_spread.sum()])
        self._whitening = copy.copy(model.pattern)
        entries = np.column_stack([-self.lag, np.ones(len(lags))]) / self.spread[:, None]
        self._whitening.data = entries[model.rank].ravel()

    def _sorted(self, values: Array) -> Array:
        return values if self._model.is_sorted else values[self._model.order]

    def _unsorted(self, values: Array) -> Array:
        return values if self._model.is_sorted else values[self._model.rank]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        matrix = self._whitening.T if transposed else self._whitening
        return (matrix @ values.reshape(len(values), -1)).reshape(values.shape)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._unsorted(self._color(self._sorted(values), transposed))

    def _color(self, values: Array, transposed: bool) -> Array:
        if transposed:
            return (recursion(self.lag[1:], values, backward=True).T * self.spread).T
        return recursion(self.lag[1:], (values.T * self.spread).T)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        values = self._sorted(whitened)
        of_lag = self._of_lag[:, None]
        before = np.roll(self._color(values, False), 1, axis=0)
        after = self._color(np.roll(of_lag * values, -1, axis=0), True)
        yield self._unsorted(of_lag * before + 2 * self._of_spread[:, None] * values + after)

    def precision_band(self) -> tuple[Array, Array]:
        """Return the diagonal and the subdiagonal of inverse(K), for sorted units."""
        below = -(self.lag / self.spread**2)[1:]
        return self.spread**-2 - np.append(below * self.lag[1:], 0.0), below

    def expected_forms(self, variance: Array, below: Array) -> Array:
        """Return E[u' D u] for u = A x, given that band of the covariance of sorted units x."""
        covariance = np.append(0.0, below)
        before = np.roll(variance, 1)
        shared = covariance - self.lag * before
        innovation = variance - self.lag * (covariance + shared)
        by_unit = self._of_lag * shared + self._of_spread * innovation / self.spread
        return np.array([2 * by_unit @ (1 / self.spread)])


# --------------------------------------------------------------------------------------------------
# Compound symmetry: any two units of a group have one correlation ρ, which may be negative.
#
# In a group of n units, K has the eigenvalue 1 + (n - 1) ρ along their mean, and else 1 - ρ.

_EXCHANGEABLE_START = 0.0, 0.9  # the range of ρ's first guess


class Exchangeable(SerialModel):
    """θ is the logarithm of the ratio of those eigenvalues in the largest group."""

    def __init__(self, groups: Array, times: Array) -> None:
        super().__init__(groups, times)
        self.sizes = np.bincount(groups)
        n = len(groups)
        self.sums = sparse.csc_array((np.ones(n), groups, np.arange(n + 1)))

    def rho(self, parameters: Array) -> tuple[float, float]:
        """Return ρ, and its derivative in θ."""
        ratio = np.exp(parameters[0])
        most = self.sizes.max()
        return (ratio - 1) / (ratio + most - 1), most * ratio / (ratio + most - 1) ** 2

    def at(self, parameters: Array) -> Correlation:
        return _ExchangeableMatrix(self, *self.rho(parameters))

    def start(self, residuals: Array) -> Array:
        squares = residuals @ residuals
        pairs = self.sizes @ (self.sizes - 1)
        covariance = (((self.sums @ residuals) ** 2).sum() - squares) / pairs
        rho = np.clip(covariance * len(residuals) / max(squares, 1e-300), *_EXCHANGEABLE_START)
        return np.log1p([self.sizes.max() * rho / (1 - rho)])

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        return {"rho": float(self.rho(parameters)[0])}

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        rho = self.rho(parameters)[0]
        sizes = self.sizes[groups] * (groups >= 0)
        each = (groups >= 0) * rho / (1 + (sizes - 1) * rho)
        weights = sparse.diags_array(each) @ self.sums.tocsr()[np.maximum(groups, 0)]
        return Kriging(weights, 1 - rho * sizes * each)


class _ExchangeableMatrix(Correlation):
    def __init__(self, model: Exchangeable, rho: float, slope: float) -> None:
        self._model = model
        others = model.sizes - 1
        self._between = 1 + others * rho
        self._within = 1 - rho
        self.log_det = float(np.log(self._between).sum() + others.sum() * np.log(self._within))
        self._changes = slope * others / self._between, -slope / self._within
        self.traces = np.array([self._changes[0].sum() + others.sum() * self._changes[1]])

    def _scaled(self, values: Array, between: Array, within: float) -> Array:
        """Multiply the groups' means and the deviations from them by these numbers."""
        model = self._model
        added = ((model.sums @ values).T * (between - within) / model.sizes).T
        return within * values + added[model.groups]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return self._scaled(values, self._between**-0.5, self._within**-0.5)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._scaled(values, self._between**0.5, self._within**0.5)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        yield self._scaled(whitened, *self._changes)


# --------------------------------------------------------------------------------------------------
# The unstructured covariance of a group's visits, as in the MMRM.
#
# Its parameters are those of the modified Cholesky decomposition (Pourahmadi, 1999): each visit is
# a regression on the earlier ones, with an innovation of its own. The groups that have the same
# visits share a *pattern*, whose block of K is decomposed once.

_REACH = 2.0  # times the ratio of two visits' deviations: a large change in a regression
# The least eigenvalue of the first guess's correlations, whose pairs come from different groups.
_LEAST = 0.02
_FEW = 0.01  # of the mean variance, which the first guess adds to each visit's


class Unstructured(SerialModel):
    """θ holds the logarithms of the innovations' deviations over the first, then the regressions.

    K is scaled so that its diagonal averages 1. A unit's time is the number of its visit.
    """

    def __init__(self, groups: Array, times: Array, visits: tuple[str, ...]) -> None:
        super().__init__(groups, times)
        self.visits = visits
        self.size = len(visits)
        self.below = np.tril_indices(self.size, -1)
        self.count = self.size - 1 + len(self.below[0])
        self.slots = groups * self.size + times.astype(int)
        self.seen = self.padded(np.ones(len(groups)))[:, :, 0] > 0
        masks = self.seen @ (1 << np.arange(self.size))
        _, first, self.pattern = np.unique(masks, return_index=True, return_inverse=True)
        self.patterns = self.seen[first]
        # The last innovation is what a regression on all other visits leaves.
        self.fewest_df = int(self.seen.sum(axis=0).min()) - self.size + 1

    def padded(self, values: Array) -> Array:
        """Return the shape (groups, visits, columns), with zeros where a visit is missing."""
        flat = values.reshape(len(values), -1)
        out = np.zeros((self.groups.max() + 1, self.size, flat.shape[1]))
        out.reshape(len(out) * self.size, -1)[self.slots] = flat
        return out

    def unpadded(self, padded: Array) -> Array:
        """Return the values of the units that occur, which undoes `padded`."""
        return padded.reshape(len(padded) * self.size, -1)[self.slots]

    def _decomposition(self, parameters: Array) -> tuple[Array, Array]:
        """Return inverse(I - regressions), and the innovations' deviations."""
        regressions = np.zeros((self.size, self.size))
        regressions[self.below] = parameters[self.size - 1 :]
        deviations = np.exp(np.append(0.0, parameters[: self.size - 1]))
        return np.linalg.inv(np.eye(self.size) - regressions), deviations

    def matrix(self, parameters: Array) -> Array:
        """Return K of a group with all visits."""
        inverse, deviations = self._decomposition(parameters)
        matrix = (inverse * deviations**2) @ inverse.T
        return matrix / matrix.diagonal().mean()

    def gradient(self, parameters: Array) -> Array:
        """Return the derivatives of `matrix`: shape (parameters, visits, visits)."""
        inverse, deviations = self._decomposition(parameters)
        root = inverse * deviations
        matrix = root @ root.T
        left = np.vstack([root.T[1:], inverse.T[self.below[0]]])
        right = np.vstack([root.T[1:], matrix[self.below[1]]])
        halves = left[:, :, None] * right[:, None, :]
        changes = halves + halves.swapaxes(1, 2)
        changes -= changes.trace(axis1=1, axis2=2)[:, None, None] * matrix / matrix.trace()
        return changes / matrix.diagonal().mean()

    def blocks(self, matrix: Array) -> Array:
        """Return each pattern's block, in which a missing visit is independent and standard."""
        both = self.patterns[:, :, None] & self.patterns[:, None, :]
        return np.where(both, matrix, np.eye(self.size))

    def at(self, parameters: Array) -> Correlation:
        return _UnstructuredMatrix(self, parameters)

    def start(self, residuals: Array) -> Array:
        table = self.padded(residuals)[:, :, 0]
        seen = self.seen * 1.0
        moments = table.T @ table / (seen.T @ seen)
        spread = np.sqrt(moments.diagonal() + _FEW * moments.diagonal().mean() + 1e-300)
        values, vectors = np.linalg.eigh(moments / np.outer(spread, spread))
        root = spread[:, None] * np.linalg.cholesky(vectors * values.clip(_LEAST) @ vectors.T)
        regressions = -np.linalg.inv(root / root.diagonal())[self.below]
        return np.append(np.log(root.diagonal()[1:] / root[0, 0]), regressions)

    def scales(self, parameters: Array) -> Array:
        spread = np.sqrt(self.matrix(parameters).diagonal())
        ratios = spread[self.below[0]] / spread[self.below[1]]
        return np.append(np.ones(self.size - 1), _REACH * ratios)

    def named(self, parameters: Array, scale: float) -> dict[str, float]:
        matrix = self.matrix(parameters)
        visits = self.visits
        named = {f"var({name})": scale * value for name, value in zip(visits, matrix.diagonal())}
        for i, j in zip(*self.below):
            correlation = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j])
            named[f"corr({visits[j]}, {visits[i]})"] = correlation
        return named

    def kriging(self, parameters: Array, groups: Array, times: Array) -> Kriging:
        matrix = self.matrix(parameters)
        visits = times.astype(int)
        regressions = (matrix * self.patterns[:, None, :]) @ np.linalg.inv(self.blocks(matrix))
        weights = regressions[self.pattern[groups], visits] * (groups >= 0)[:, None]
        units = self.padded(np.arange(len(self.groups)))[groups].astype(int)
        parts = weights.ravel(), units.ravel(), np.arange(0, weights.size + 1, self.size)
        variance = matrix.diagonal()[visits] - (weights * matrix[visits]).sum(axis=1)
        return Kriging(sparse.csr_array(parts, (len(groups), len(self.groups))), variance)


class _UnstructuredMatrix(Correlation):
    def __init__(self, model: Unstructured, parameters: Array) -> None:
        self._model = model
        self._parameters = parameters
        self._roots = np.linalg.cholesky(model.blocks(model.matrix(parameters)))
        self._inverses = np.linalg.inv(self._roots)
        counts = np.bincount(model.pattern)
        self.log_det = 2 * float(counts @ np.log(self._roots.diagonal(0, 1, 2)).sum(axis=1))
        seen = self._inverses * model.patterns[:, :, None]
        precision = np.tensordot(seen * counts[:, None, None], seen, ([0, 1], [0, 1]))
        self._gradient = model.gradient(parameters)
        self.traces = np.tensordot(self._gradient, precision)

    @cached_property
    def _whitening(self) -> Array:
        return self._inverses[self._model.pattern]

    def _times(self, blocks: Array, values: Array, transposed: bool) -> Array:
        product = (blocks.swapaxes(1, 2) if transposed else blocks) @ self._model.padded(values)
        return self._model.unpadded(product).reshape(values.shape)

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        return self._times(self._whitening, values, transposed)

    def color(self, values: Array, transposed: bool = False) -> Array:
        return self._times(self._roots[self._model.pattern], values, transposed)

    def _scores(self, whitened: Array) -> Array:
        """Return A' whitened, padded."""
        return self._whitening.swapaxes(1, 2) @ self._model.padded(whitened)

    def derivatives(self, whitened: Array) -> Iterator[Array]:
        scores = self._scores(whitened)
        for change in self._gradient:
            yield self._model.unpadded(self._whitening @ (change @ scores))

    def along(self, direction: Array, whitened: Array) -> Array:
        change = np.tensordot(direction, self._gradient, 1)
        return self._model.unpadded(self._whitening @ (change @ self._scores(whitened)))

    def forms(self, left: Array, right: Array) -> Array:
        first, second = (self._scores(side).transpose(2, 1, 0).copy() for side in (left, right))
        return np.tensordot(self._gradient, first @ second.swapaxes(1, 2), ([1, 2], [1, 2]))


# --------------------------------------------------------------------------------------------------
# Choose the model of a design's series, and refuse one that the data cannot identify.


def units_of(series: Series, groupings: tuple[Grouping, ...]) -> tuple[Array, Array]:
    """Return the group and the time of each unit: each row, or each level of the latent process."""
    groups = groupings[series.factor].codes
    if not series.latent:
        return groups, series.times
    row = np.empty(groupings[-1].n_levels, dtype=int)
    row[groupings[-1].codes] = np.arange(len(groups))
    return groups[row], series.times[row]


def serial_model(series: Series, groups: Array, times: Array) -> SerialModel:
    """Return the model of these units."""
    if np.bincount(groups).max() < 2:
        raise InfeasibleModel(f"{series.name} needs a group that is observed at two times.")
    if series.kind == "ar1":
        return Autoregressive(groups, times, series.slack)
    if series.kind == "cs":
        return Exchangeable(groups, times)
    model = Unstructured(groups, times, series.visits)
    visits = series.visits
    for first, second in np.argwhere(model.seen.T @ model.seen == 0)[:1]:
        raise InfeasibleModel(
            f"{series.name} cannot be estimated: no group has both the visits {visits[first]} and "
            f"{visits[second]}. Merge visits, or use ar1 or cs."
        )
    if len(model.seen) <= len(visits):
        raise InfeasibleModel(
            f"{series.name} needs more groups than its {len(visits)} visits, but has "
            f"{len(model.seen)}. Use ar1 or cs."
        )
    return model
