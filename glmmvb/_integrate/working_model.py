"""The working linear mixed model of a fit, as in penalized quasi-likelihood.

Henderson's equations are those of a weighted regression on augmented data: the n rows, with weights
W, and one pseudo-row of weight 1 for each spherical random effect. Regress a column x on the
effects: t = inverse(P) Z'W x. Its residual is x - Z t in the rows and t in the pseudo-rows. The
weighted sum of squares of that residual is x' inverse(V) x, and its product with the scores is the
marginal score. So both are sums that can be split by cluster. Correlated effects and correlated
rows are whitened first.

A Cox model and a further predictor each add one more block of pseudo-rows.
"""

import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from operator import is_not

import numpy as np

from .._design.risk_sets import RiskSets
from .._design.subset import Subset
from .._random.factorization import Factorization
from .._random.structure import Structure
from .._util import Array
from ..families._base import Family
from ..families._density import Density
from .baseline import BaselineFactorization
from .integral import Effects, Integral
from .likelihood import FurtherRows, Point, Problem

# Of the deviation that the data can tell from zero. It changes the information by 1e-4, and
# shows how a variance of zero would absorb a column if it grew.
_LEAST_DEVIATION = 1e-2


# --------------------------------------------------------------------------------------------------
# The blocks of the augmented data.


class Regression:
    """Some dense columns X, regressed on the random effects. `absorbed` is their t."""

    def __init__(self, factorization: Factorization, columns: Array, absorbed: Array) -> None:
        self.factorization = factorization
        self.columns = columns
        self.absorbed = absorbed

    @cached_property
    def left(self) -> Array:
        """X - Z t in the rows of the main predictor, whitened."""
        structure = self.factorization.structure
        design = self.factorization.design
        explained = design @ structure.color(self.absorbed)
        return structure.rows.whiten(self.columns[: len(explained)] - explained)

    @cached_property
    def on_baseline(self) -> tuple[Array, Array]:
        """The change u of a Cox model's baseline that best explains `left`, and B u."""
        assert isinstance(self.factorization, BaselineFactorization)
        change = self.factorization.explained(self.left)
        return change, self.factorization.hazard.to_rows(change)


class Block(ABC):
    """Some entries of the augmented data: the rows, or one kind of pseudo-row.

    Attributes
    ----------
    weights, scores : ndarray
        Each entry's weight, and its weighted residual at the fit.
    units : ndarray
        What each entry belongs to, and shares its cluster with. The rows are numbered from 0, and
        the random effects after them.
    """

    def __init__(self, weights: Array, scores: Array, units: Array) -> None:
        self.weights = weights
        self.scores = scores
        self.units = units

    @abstractmethod
    def residuals(self, regression: Regression) -> Array:
        """Return what a regression leaves of its columns in these entries."""


class _Rows(Block):
    def residuals(self, regression: Regression) -> Array:
        return regression.left


class _Effects(Block):
    """The prior of each random effect."""

    def residuals(self, regression: Regression) -> Array:
        return regression.absorbed


class _RowsAtRisk(Block):
    """The rows of a Cox model, in which a column is also regressed on the baseline.

    What a row adds to a column's score is then its score residual (Lin and Wei, 1989). One part is
    its martingale residual times the column less B u. The other is in `_Events`.
    """

    def residuals(self, regression: Regression) -> Array:
        return regression.left - regression.on_baseline[1]


class _Events(Block):
    """Each event of a Cox model adds B u, less the u at its own time."""

    def __init__(self, risk_sets: RiskSets) -> None:
        counts = risk_sets.frequency[risk_sets.events]
        super().__init__(counts, counts, risk_sets.events)
        self.risk_sets = risk_sets

    def residuals(self, regression: Regression) -> Array:
        change, by_row = regression.on_baseline
        return by_row[self.units] - self.risk_sets.at_events(change)


class _FurtherPredictors(Block):
    """One entry for each row and further predictor, as in stacked columns.

    The weights take the predictors to be orthogonal, as they are under the normal and the hurdle
    families. They only apportion leverage; the scores are exact.
    """

    def __init__(self, further: FurtherRows) -> None:
        parts, rows = further.score.shape
        units = np.tile(np.arange(rows), parts)
        super().__init__(further.weights.ravel(), further.score.ravel(), units)

    def residuals(self, regression: Regression) -> Array:
        return regression.columns[-len(self.units) :]


def _blocks(integral: Integral, factorization: Factorization) -> tuple[Block, ...]:
    """Lay out the augmented data. The rows come first, and the random effects second."""
    structure = factorization.structure
    score = integral.score
    n = len(score)
    count = structure.starts[-1]
    risk_sets = integral.likelihood.risk_sets
    kind = _Rows if risk_sets is None else _RowsAtRisk
    projected = structure.project(factorization.loaded, score)
    blocks: list[Block] = [
        kind(factorization.weights, structure.rows.color(score, True), np.arange(n)),
        _Effects(np.ones(count), structure.color(projected, True), n + np.arange(count)),
    ]
    if risk_sets is not None:
        blocks.append(_Events(risk_sets))
    if integral.further is not None:
        blocks.append(_FurtherPredictors(integral.further))
    return tuple(blocks)


# --------------------------------------------------------------------------------------------------
# The working model.


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """All that inference reads of a fit, in internal units.

    An *entry* is a row or a pseudo-row. Arrays by entry run over all `blocks`, in their order.
    What is costly is kept with the integral, and so is shared by all models of one q(b).
    """

    problem: Problem
    point: Point  # the estimates, which may lie one short step beyond where q(b) was fitted
    density: Density  # the family at q(φ); that of `point` also has the further predictors
    effects: Effects
    integral: Integral
    is_estimated: tuple[bool, bool]  # Q and φ, unless their updaters declare them known

    # The estimates

    @property
    def coefficients(self) -> Array:
        return self.point.coefficients

    @property
    def active(self) -> Array:
        """The columns that are in the model."""
        return self.point.active

    @property
    def family(self) -> Family:
        return self.density.family

    @property
    def kept(self) -> Array:
        """A mask of the penalized terms that are not zero."""
        return self.problem.terms.sizes(self.coefficients) > 0

    def predictor(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's linear predictor under q(b)."""
        structure = self.problem.structure
        variance = self.integral.variance
        if variance is None:
            variance = structure.predictor_variance(self.effects.cov)
        fixed = self.point.fixed + self.integral.shift
        return fixed + structure.predictor(self.effects.mean), variance

    # The random effects

    @property
    def roots(self) -> tuple[Array, ...]:
        """The roots of the covariances, moved off the boundary."""
        return self.integral.cache.get(_roots, lambda: _roots(self.integral))

    @property
    def on_the_boundary(self) -> bool:
        """Whether any of the `roots` had to be moved."""
        return any(map(is_not, self.roots, self.integral.point.roots))

    @cached_property
    def factorization(self) -> Factorization:
        """The factorization of P, the posterior precision of the effects, at the `roots`."""

        def factorize() -> Factorization:
            if self.on_the_boundary:
                return self.integral.factorization_at(self.roots)
            return self.integral.working_factorization()

        return self.integral.cache.get(WorkingModel, factorize)

    @property
    def structure(self) -> Structure:
        """The structure of the random effects, with the fitted serial correlation."""
        return self.factorization.structure

    # The entries

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.integral.cache.get(Block, lambda: _blocks(self.integral, self.factorization))

    @cached_property
    def weights(self) -> Array:
        """The weight of each entry."""
        return np.concatenate([block.weights for block in self.blocks])

    @cached_property
    def scores(self) -> Array:
        """The weighted residual of each entry."""
        return np.concatenate([block.scores for block in self.blocks])

    @cached_property
    def units(self) -> Array:
        """The row or the random effect that each entry belongs to."""
        return np.concatenate([block.units for block in self.blocks])

    @property
    def effect_scores(self) -> Array:
        """The `scores` of the random effects."""
        return self.blocks[1].scores

    @property
    def is_plain(self) -> bool:
        """Whether the entries are just independent rows and independent effects."""
        return len(self.blocks) == 2 and not self.structure.is_correlated

    @cached_property
    def observed(self) -> Array | slice:
        """The entries that hold data: the rows, and those of any further predictors."""
        n = len(self.problem.y)
        return slice(n) if self.integral.further is None else np.flatnonzero(self.units < n)

    @property
    def frequency(self) -> Array:
        """How often each `observed` entry occurs."""
        return np.tile(self.problem.frequency, 1 + len(self.problem.columns.parts))

    def score_variances(self, least_share: float) -> Array:
        """Return the variance of each `observed` score, once the effects have taken their part."""
        weights = self.factorization.weights
        further = self.integral.further
        variance = self.predictor()[1] / self.problem.frequency
        of_rows = weights * np.maximum(1 - weights * variance, least_share)
        if further is None:
            return of_rows
        # In a mixture some rows' curvatures are negative, and only their sum is a variance.
        return np.append(of_rows, further.curvature.diagonal().T - further.cross**2 * variance)

    # Regressions of columns

    def absorbed(self, subset: Subset) -> Array:
        """Return the whitened t of some columns: shape (effects, columns)."""
        return self.structure.whiten(self._products(subset)[1])

    def information(self, subset: Subset) -> Array:
        """Return X' inverse(V) X for these columns."""
        weighted, absorbed = self._products(subset)
        if self.integral.further is None:
            gram = self.factorization.gram(subset)
        else:
            gram = subset.gram(self.weights[self.observed])
        return gram - weighted.T @ absorbed

    def _products(self, subset: Subset) -> tuple[Array, Array]:
        """Return Z'WX and t, which are kept for the last columns."""
        last = self.integral.cache.find(Subset)
        if last is None or last[0]() is not subset:
            weighted = self.factorization.against(subset)
            last = weakref.ref(subset), (weighted, self.factorization.solve(weighted))
            self.integral.cache.set(Subset, last)
        return last[1]

    def residualize(self, columns: Array, absorbed: Array) -> Array:
        """Return the residuals by entry of dense columns, given their t."""
        regression = Regression(self.factorization, columns, absorbed)
        residuals = np.empty((len(self.weights), columns.shape[1]))  # in the order that sums need
        return np.concatenate([block.residuals(regression) for block in self.blocks], out=residuals)

    def influence(self, subset: Subset, root: Array, contrasts: Array) -> Array:
        """Return the c with which the errors of some contrasts are c' times the `scores`.

        The `contrasts` are of the subset's coefficients, and `root` is a root of the inverse of
        their `information`. The shape is (entries, contrasts).
        """
        weights = root @ (contrasts @ root).T
        return self.residualize(subset.times(weights), self.absorbed(subset) @ weights)

    def scores_after(self, shift: Array) -> Array:
        """Return the `scores` once Xβ has changed by `shift`, and the effects have followed."""
        main = shift[: len(self.problem.y), None]
        absorbed = self.structure.whiten(self.factorization.absorbed(main))
        return self.scores - self.weights * self.residualize(shift[:, None], absorbed)[:, 0]

    def loaded_rows(self, rows: Array, effects: Array) -> Array:
        """Return dense blocks of Z, as clusters by rows by effects.

        `rows` and `effects` have a line for each cluster: no effects, or all those of its rows.
        """
        blocks = np.zeros((*rows.shape, effects.shape[1]))
        if effects.size:
            design = self.factorization.design
            position = np.empty(design.shape[1], dtype=int)
            position[effects] = np.arange(effects.shape[1])
            places = position[design.indices.reshape(design.shape[0], -1)[rows]]
            values = design.data.reshape(design.shape[0], -1)[rows]
            np.put_along_axis(blocks, places, values, axis=2)
        return blocks


def _roots(integral: Integral) -> tuple[Array, ...]:
    likelihood = integral.likelihood
    scales = likelihood.unpack_roots(integral.scales)
    factors = zip(likelihood.structure.covariances, integral.point.roots, scales)
    return tuple(
        covariance.off_the_boundary(root, _LEAST_DEVIATION * scale.diagonal())
        for covariance, root, scale in factors
    )
