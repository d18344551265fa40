"""The second selection of double selection: the columns that predict a target column.

Leaving out a column with z-score z in the outcome, and with partial correlation R to the
target, biases the target by about z R standard errors. Putting it in widens the interval
by about R²/2. Both correlations are in the metric of the marginal information, so the
clustering is respected.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._design.basis import build_basis
from ..._design.design import Design
from ..._random import Factorization
from ..._random.structure import group_sums
from ..._util import Array

# The share of the target's variance that columns picked by chance may take in all.
_CHANCE = 0.1
_MOST = 300  # columns added for one target


class Choice(NamedTuple):
    """The raw control columns, the target's effective sample size, and the fraction of it that they
    use.
    """

    columns: Array
    size: float
    df_fraction: float


class Controls:
    """Forward selection of controls, prepared once for all targets."""

    def __init__(self, design: Design, factorization: Factorization, effective_size: float) -> None:
        basis = build_basis(design, None, grouped=False, heredity=False, standardize=True)
        self.design, self.columns = design, basis.columns
        self.apply, self.effective_size = factorization.residual, effective_size
        self.groupings = sorted(design.groupings, key=lambda grouping: grouping.n_levels)
        width, size = self.columns.width, max(16, 2**19 // len(design.y))
        pieces = (np.arange(start, min(start + size, width)) for start in range(0, width, size))
        self.profiles = np.hstack([self._profile(self._dense(piece)) for piece in pieces])

    def _dense(self, columns: Array) -> Array:
        return self.columns.subset(columns).rows(slice(None))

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
        frequency, means, sizes = self.design.frequency, [], []
        for grouping in self.groupings:
            sizes.append(np.bincount(grouping.codes, frequency))
            means.append(np.bincount(grouping.codes, frequency * residual) / sizes[-1])
            residual = residual - means[-1][grouping.codes]
        rest = frequency @ residual**2 / max(frequency.sum() - len(sizes[-1]), 1)
        parts = [max(np.mean(mean**2 - rest / size), 0) for mean, size in zip(means, sizes)]
        return np.array([*parts, rest])

    def choose(self, target: int, given: Array, barred: Array) -> Choice:
        """Extend the raw columns `given` by those that predict `target`, but none of `barred`."""
        source = self.columns.source
        left = self.profiles[0].copy()
        basis: list[Array] = []  # orthonormal in the information
        applied: list[Array] = []
        residual = self._dense(np.searchsorted(source, [target]))[:, 0].copy()
        chosen = np.isin(source, given)
        chosen[source == target] = False

        def include(column: Array) -> None:
            nonlocal residual, left
            whole = column @ self.apply(column)
            if basis:
                column = column - (np.array(applied) @ column) @ np.array(basis)
            image = self.apply(column)
            if (norm := column @ image) > 1e-10 * whole:
                basis.append(column / np.sqrt(norm))
                applied.append(image / np.sqrt(norm))
                residual = residual - basis[-1] * (applied[-1] @ residual)
                left = left - self.columns.project(applied[-1]) ** 2

        for column in self._dense(np.flatnonzero(chosen)).T:
            include(column)
        whole = residual @ self.apply(residual)
        for _ in range(_MOST + 1):
            image, components = self.apply(residual), self._components(residual)
            total = max(float(residual @ image), 1e-300)
            # The squared correlation that a column would show by chance.
            chance = components @ self.profiles[1:] / (self.profiles[0] * total)
            free = ~chosen & ~np.isin(source, barred) & (left > 1e-9 * self.profiles[0])
            if not free.any() or total < 1e-10 * whole or chance[chosen].sum() > 0.5:
                break
            squared = self.columns.project(image)[free] ** 2 / (left[free] * total)
            statistic = squared / np.maximum(chance[free], 1e-300)
            # With few events, each further coefficient also biases the estimates.
            load = np.maximum(chance[free], 1 / self.effective_size).sum()
            # E[z²; z² > t] is the upper tail of a chi-squared with three degrees of freedom.
            if load <= _CHANCE:
                chosen |= free
                break
            if statistic.max() < special.chdtri(3, _CHANCE / load):
                break
            best = np.flatnonzero(free)[[statistic.argmax()]]
            chosen[best] = True
            include(self._dense(best)[:, 0])
        own = components @ self._profile(residual[:, None])[1:, 0] / total**2
        return Choice(source[chosen], 1 / max(own, 1e-12), min(own + chance[chosen].sum(), 0.9))
