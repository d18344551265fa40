"""The second selection of double selection: the columns that predict a target column.

Leaving out a column with z-score z in the outcome, and with partial correlation R to the
target, biases the target by about z R standard errors. Putting it in widens the interval
by about R²/2. Both correlations are in the metric of the marginal information, so the
clustering is respected.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._design.basis import build_basis
from ..._design.design import Design, intercepts, part_of
from ..._random.structure import group_sums
from ..._util import Array

# The share of the target's variance that columns picked by chance may take in all.
_CHANCE = 0.1
_MOST_USED = 0.9  # of the degrees of freedom, so that a correction for them stays finite
_NOTHING = 1e-10  # of a column's information, which is rounding
# The residual's variance components are estimated again once its variance has fallen to this share.
# Doing so after every column makes debias() of 200 candidates about twice as slow.
_STALE = 0.95
_KEPT = 2**24  # numbers, in the products that are remembered
_MOST = 300  # columns added for one target
# Of more candidates than that, about so many may be picked by chance. Many rows would allow
# thousands, which hardly move the estimate and make the fit dense.
_BY_CHANCE = 30


class Choice(NamedTuple):
    """The raw control columns, and the target's effective sample size."""

    columns: Array
    size: float
    df_fraction: float  # of that size, which the target and its controls use
    given_fraction: float  # the same for the controls that were given


class Controls:
    """Forward selection of controls, prepared once for all targets in one predictor.

    `part` is its number, `kept` the raw columns in the model, and `apply` multiplies columns by
    inverse(V).
    """

    def __init__(
        self,
        design: Design,
        part: int,
        kept: Array,
        apply: Callable[[Array], Array],
        effective_size: float,
    ) -> None:
        others = np.flatnonzero(part_of(design.parts, np.arange(len(design.names))) != part)
        # Of two equal columns, the kept one must stay.
        staying = tuple(np.union1d(design.unpenalized, kept).astype(int))
        preferring = replace(design, unpenalized=staying)
        basis = build_basis(preferring, None, False, False, True, others.tolist())
        self.design = design
        self.columns = basis.columns
        self.kept = np.flatnonzero(np.isin(self.columns.source, kept))  # among the `columns`
        self.apply = apply
        self.effective_size = effective_size
        self.groupings = sorted(design.groupings, key=lambda grouping: grouping.n_levels)
        self._sizes = [np.bincount(g.codes, design.frequency) for g in self.groupings]
        self._inverse_sizes = np.array([np.mean(1 / sizes) for sizes in self._sizes])
        self._df_within = max(design.frequency.sum() - len(self._sizes[-1]), 1)
        # Different targets choose the same columns.
        self._cached = lru_cache(_KEPT // max(self.columns.width, 1))(self._product)
        width = self.columns.width
        size = max(16, 2**19 // len(design.y))
        pieces = (np.arange(start, min(start + size, width)) for start in range(0, width, size))
        self.profiles = np.hstack([self._profile(self._dense(piece)) for piece in pieces])

    def _dense(self, columns: Array) -> Array:
        return self.columns.unstacked(columns).rows(slice(None))

    def _profile(self, block: Array) -> Array:
        """Return x' inverse(V) x for each column x, and below it the sums of squares of inverse(V)
        x.

        Those are taken by the levels of each factor and then by row: shape (factors + 2, columns).
        """
        applied = self.apply(block)
        sums = [group_sums(g.codes, g.n_levels, applied) ** 2 for g in self.groupings]
        rows = applied**2 / self.design.frequency[:, None]
        return np.array([part.sum(axis=0) for part in (block * applied, *sums, rows)])

    def _components(self, residual: Array) -> Array:
        """Return a vector's variance components by moments: one for each factor, and the residual
        one.
        """
        frequency = self.design.frequency
        parts = []
        for grouping, sizes in zip(self.groupings, self._sizes):
            means = np.bincount(grouping.codes, frequency * residual) / sizes
            residual = residual - means[grouping.codes]
            parts.append(means @ means / len(means))
        rest = frequency @ residual**2 / self._df_within
        return np.append(np.maximum(np.array(parts) - rest * self._inverse_sizes, 0), rest)

    def _product(self, place: int) -> Array:
        """Return X' inverse(V) x for one of the `columns` x."""
        return self.columns.project(self.apply(self._dense(np.array([place]))[:, 0]))

    def products(self, places: Array) -> Array:
        """Return X' inverse(V) x for the column x at each of the `places`, as a row each."""
        rows = [self._cached(place) for place in places.tolist()]
        return np.reshape(rows, (len(rows), self.columns.width))

    def _regression(self, target: int, most: int) -> "_Regression":
        """Start the regression of a raw column on at most so many others.

        An intercept is the predictor where the kept columns are 0, and so shares the confounders
        of their slopes. For it, those columns are taken about their own zeros.
        """
        columns = self.columns
        information = self.profiles[0]
        place = int(np.searchsorted(columns.source, target))
        shift = np.zeros(columns.width)
        if target not in intercepts(self.design.parts, self.design.constant):
            return _Regression(self._cached, information, place, most, shift)
        one = self._dense(np.array([place]))[0, 0]
        with_one = self._cached(place)
        shift[self.kept] = (columns.center[columns.source] * columns.scale)[self.kept] / one

        def product(j: int) -> Array:
            half_shifted = self._cached(j) + shift[j] * with_one
            return half_shifted + shift * half_shifted[place]

        information = information + shift * (2 * with_one + shift * with_one[place])
        return _Regression(product, information, place, most, shift)

    def _residual(self, regression: "_Regression") -> Array:
        places, weights = regression.combination()
        return self.columns.unstacked(places).dot(weights)

    def _chance(self, residual: Array, regression: "_Regression") -> Array:
        """Return each column's squared correlation with the residual, as chance would give it."""
        components = self._components(residual)
        return components @ self.profiles[1:] / (self.profiles[0] * regression.total)

    def choose(self, target: int, given: Array, barred: Array) -> Choice:
        """Extend the raw columns `given` by those that predict `target`, but none of `barred`."""
        source = self.columns.source
        is_given = np.isin(source, given) & (source != target)
        allowed = ~np.isin(source, barred)
        chosen = is_given.copy()
        regression = self._regression(target, int(is_given.sum()) + _MOST)
        for j in np.flatnonzero(is_given).tolist():
            regression.include(j)
        measured_at = np.inf
        for _ in range(_MOST):
            total = regression.total
            left = regression.left
            if total < _STALE * measured_at:
                residual = self._residual(regression)
                measured_at = total
                chance = np.maximum(self._chance(residual, regression), 1e-300)
            independent = left > 10 * _NOTHING * regression.information
            free = np.flatnonzero(allowed & ~chosen & independent)
            if not len(free) or regression.is_exact or chance @ chosen > 0.5:
                break
            statistic = regression.shared[free] ** 2 / (left[free] * total * chance[free])
            # With few events, each further coefficient also biases the estimates.
            load = np.maximum(chance[free], 1 / self.effective_size).sum()
            # E[z²; z² > t] is the upper tail of a chi-squared with three degrees of freedom.
            threshold = special.chdtri(3, min(_CHANCE / load, 1.0))
            if len(free) > _MOST:
                threshold = max(threshold, special.chdtri(1, _BY_CHANCE / len(free)))
            elif load <= _CHANCE:
                chosen[free] = True
                break
            if statistic.max() < threshold:
                break
            best = int(free[statistic.argmax()])
            chosen[best] = True
            regression.include(best)
        if regression.total != measured_at:
            residual = self._residual(regression)
        chance = self._chance(residual, regression)
        spread = float(self._components(residual) @ self._profile(residual[:, None])[1:, 0])
        spread /= regression.total**2
        fractions = (min(spread + chance[some].sum(), _MOST_USED) for some in (chosen, is_given))
        return Choice(source[chosen], 1 / max(spread, 1e-12), *fractions)


class _Regression:
    """The regression of one column on others, which grows by a Cholesky factorization.

    Column j comes with `shift[j]` times the target added. `product(j)` gives its products with all,
    and `information` their own products. Of the products that the regressors leave, `left` is the
    diagonal and `shared` the target's row.
    """

    def __init__(
        self,
        product: Callable[[int], Array],
        information: Array,
        target: int,
        most: int,
        shift: Array,
    ) -> None:
        self._product = product
        self._target = target
        self._shift = shift
        self.information = information
        self.left = information
        self.shared = product(target)
        self._root = np.empty((most, len(information)))
        self._places = list[int]()

    @property
    def is_exact(self) -> bool:
        return bool(self.left[self._target] <= _NOTHING * self.information[self._target])

    @property
    def total(self) -> float:
        """The information in the residual."""
        return max(self.left[self._target], _NOTHING * self.information[self._target])

    def include(self, j: int) -> None:
        if self.left[j] > _NOTHING * self.information[j]:
            root = self._root[: len(self._places)]
            row = (self._product(j) - root[:, j] @ root) / np.sqrt(self.left[j])
            self._root[len(root)] = row
            self._places = [*self._places, j]
            self.left = self.left - row**2
            self.shared = self.shared - row[self._target] * row

    def combination(self) -> tuple[Array, Array]:
        """Return the columns and the weights that make the residual."""
        root = self._root[: len(self._places)]
        slopes = np.zeros(0)
        if self._places:
            slopes = linalg.solve_triangular(
                root[:, self._places], root[:, self._target], check_finite=False
            )
        weights = np.append(1 - slopes @ self._shift[self._places], -slopes)
        return np.array([self._target, *self._places]), weights
