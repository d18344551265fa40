"""The normal q(b) that maximizes the bound: Gaussian variational approximation (Opper and
Archambeau, 2009).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np

from .._design.subset import Subset
from .._numerics import backtrack
from .._random import Factorization, factorize
from .._util import Array
from ..families._base import Triple, traits
from ..families._density import Density
from .likelihood import CENTERING, Likelihood, Mode, Point, find_mode, from_sites

_SETTLED = 1e-11  # a decrement that leaves the gradient in the parameters right to 1e-5
_SETTLED_IF_COSTLY = 1e-6  # each step there is dear; this moves estimates by under 0.001 errors
MOST_STEPS, _SHORTEST = 300, 1e-6  # the maximization gives up beyond these
# Below this decrement, or this share of the bound, a gain in the bound is rounding noise.
_CLOSE, _CLOSE_SHARE = 1e-3, 1e-11
_MEAN_STEPS, _MEAN_SHARE = 8, 1e-3  # the most, and the share of the decrement that they may leave
_MOST_CREEP = 0.5  # a step that leaves more of the mismatch is lengthened no more than twofold


class Normal:
    """One normal distribution of the spherical effects, and the bound that it attains.

    Its precision is P = I + Z'WZ. At the optimum the mean is Z' E[score], and W is each row's
    expected curvature, which can be negative under a density that is not log-concave. `decrement`
    is twice the gain in the bound that is left, as Newton's decrement is.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        nodes: int,
        factorization: Factorization,
        mean: Array,
    ) -> None:
        self.likelihood = likelihood
        self.point = point
        self.nodes = nodes
        self.factorization = factorization
        self.mean = mean
        structure = factorization.structure
        loaded = factorization.loaded
        self.eta = point.fixed + structure.dot(loaded, mean)
        self.covariances = factorization.row_covariances
        self.variance = np.maximum(factorization.row_variances(), 0)
        prior_gradient = structure.precision_times(mean)
        entropy = (
            factorization.weights @ self.variance - mean @ prior_gradient - factorization.log_det
        )
        weights = likelihood.weights
        constant = likelihood.log_constant - structure.rows.log_det / 2
        value, first, second = self._expected(self.eta, point.density)
        self.bound = float(constant + entropy / 2 + weights @ value)
        self.score = weights * first
        self.curvature = -weights * second
        gradient = self.mean_gradient = structure.project(loaded, self.score) - prior_gradient
        self.step = factorization.solve(gradient)
        # How far this is from the optimum, as twice the gain that is left.
        self.mismatch = (self.curvature - factorization.weights) * self.variance
        self.decrement = self.step @ gradient + self.mismatch @ self.mismatch / 2

    @classmethod
    def at(cls, likelihood: Likelihood, point: Point, nodes: int, mode: Mode) -> "Normal":
        """Return the distribution with a mode as its mean, and the curvature there."""
        return cls(likelihood, point, nodes, mode.factorization, mode.effects)

    def like(self, point: Point, factorization: Factorization, mean: Array) -> "Normal":
        """Return a distribution of this kind with another precision and mean."""
        return Normal(self.likelihood, point, self.nodes, factorization, mean)

    def moved(self, point: Point) -> "Normal":
        """Return a start for the best distribution at a point close by."""
        with _may_be_indefinite(self.sites[0]):
            mode = from_sites(self.likelihood, point, self.sites)
            return self.like(point, mode.factorization, mode.effects)
        mode = find_mode(self.likelihood, point, None, CENTERING)
        return self.like(point, mode.factorization, mode.effects)

    def information(self, subset: Subset) -> Array:
        """Return the information on these columns, with the effects profiled out."""
        return self.factorization.information(subset)

    def average(self, fixed: Array, density: Density) -> Triple:
        """Average each row's log-density and its derivatives, at another β or φ."""
        return self._expected(self.eta + (fixed - self.point.fixed), density)

    def _expected(self, eta: Array, density: Density) -> Triple:
        """Correlated rows are whitened, and only the first derivative is taken back to the rows."""
        rows = self.factorization.structure.rows
        observed = rows.whiten(self.likelihood.observed)
        eta = rows.whiten(eta)
        value, first, second = density.expect(observed, eta, self.variance, self.nodes)
        return value, rows.whiten(first, transposed=True), second

    def spread(self) -> tuple[list[Array], Array]:
        """Return the covariance of each level's effects, and the variance of each predictor."""
        return self.factorization.covariances(), self.variance

    def improves_on(self, other: "Normal") -> bool:
        close = other.decrement < _CLOSE + _CLOSE_SHARE * abs(other.bound)
        return bool(self.decrement < other.decrement if close else self.bound > other.bound)

    @property
    def sites(self) -> tuple[Array, Array]:
        return self.curvature, self.score + self.curvature * self.eta

    def centered(self) -> "Normal":
        """Take Newton steps in the mean alone, if a new factorization would cost as much as many of
        them.
        """
        best = self
        for _ in range(_MEAN_STEPS if self.likelihood.structure.is_costly else 0):
            if not best.step @ best.mean_gradient > max(_MEAN_SHARE * best.decrement, _SETTLED):
                break
            trial = self.like(self.point, self.factorization, best.mean + best.step)
            if not trial.bound > best.bound:
                break
            best = trial
        return best

    def maximize(self, tol: float, steps: int = MOST_STEPS) -> "Normal":
        """Take natural-gradient steps until the decrement is below `tol`."""
        best = self.centered()
        length = 1.0
        for _ in range(steps):
            if not best.decrement > tol:
                break
            accepted = backtrack(
                best.stepped, lambda new, _: new and new.improves_on(best), _SHORTEST, length
            )
            if accepted is None or (trial := accepted[0]) is None:
                break
            # The share of the mismatch that is left; it is negative after an overshoot.
            left = trial.mismatch @ best.mismatch / (best.mismatch @ best.mismatch or 1.0)
            best = trial
            length = min(1.0, accepted[1] / (1 - min(left, _MOST_CREEP)))
        return best

    def stepped(self, length: float) -> "Normal | None":
        """Take a natural-gradient step of this length; None if P is then indefinite."""
        old = self.factorization
        weights = old.weights + length * (self.curvature - old.weights)
        with _may_be_indefinite(weights):
            factorization = factorize(old.structure, old.loaded, weights)
            mean = self.mean + length * factorization.solve(self.mean_gradient)
            return self.like(self.point, factorization, mean).centered()
        return None

    def root_gradients(self) -> tuple[Array, list[Array]]:
        """Return the gradient of the bound in each row's predictor, and in all entries of each
        factor's L.
        """
        structure = self.likelihood.structure
        # With large counts, what is left of the inner step would swamp the score.
        shift = structure.dot(self.factorization.loaded, self.step)
        score = self.score - self.factorization.weigh(shift)
        means = structure.split(self.mean + self.step)
        parts = []
        for f, z in enumerate(structure.exog):
            moment = score[:, None] * means[f].take(structure.codes[f], axis=0)
            moment -= self.curvature[:, None] * self.covariances[f]
            parts.append(z.T @ moment)
        return score, parts

    def serial_units(self) -> Array:
        """Return the posterior mean of `Factorization.serial_units`, as one column."""
        errors = self.likelihood.y - self.eta
        return self.factorization.serial_units(errors[:, None], (self.mean + self.step)[:, None])

    def serial_gradient(self) -> Array:
        """Return the gradient in the parameters of the serial correlation, by Fisher's identity."""
        correlation = self.factorization.structure.correlation
        units = self.serial_units()
        squares = correlation.forms(units, units)[:, 0] + self.factorization.expected_forms()
        return (squares - correlation.traces) / 2

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient of the bound in the rows' stacked predictors, and in
        `Point.nuisance`.
        """
        score, root_gradients = self.root_gradients()
        parts = [
            c.parameters(s) for c, s in zip(self.likelihood.structure.covariances, root_gradients)
        ]
        if len(self.point.serial):
            parts.append(self.serial_gradient())
        weights = self.likelihood.weights
        fixed = self.point.fixed
        density = self.point.density
        parts.append(density.gradient(lambda near: weights @ self.average(fixed, near)[0]))
        if density.parts:
            further = density.gradient(lambda near: self.average(fixed, near)[0], False, True)
            score = np.append(score, weights * further)
        return score, np.concatenate(parts)


def _may_be_indefinite(weights: Array) -> AbstractContextManager[None]:
    """Let a trial fail if negative weights leave it without a covariance."""
    return suppress(np.linalg.LinAlgError) if weights.min() < 0 else nullcontext()


def best_normal(
    likelihood: Likelihood,
    point: Point,
    sites: tuple[Array, Array] | None,
    at: Callable[[Mode], Normal],
) -> Normal:
    """Return the distribution that maximizes the bound, of the kind that `at` makes."""
    tol = _SETTLED_IF_COSTLY if likelihood.structure.is_costly else _SETTLED
    if sites is not None and not traits(likelihood.family).quadratic:
        with _may_be_indefinite(sites[0]):
            warm = at(from_sites(likelihood, point, sites))
            # Within a standard deviation for each effect, the mode would be no better a start.
            if abs(warm.decrement) < len(warm.mean):
                return warm.maximize(tol)
    return at(find_mode(likelihood, point, sites, CENTERING)).maximize(tol)
