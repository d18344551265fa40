"""Find the normal distribution of the random effects that maximizes the bound."""

import numpy as np

from .._random import Factorization, factorize
from .._util import Array
from ..families._density import Density
from .likelihood import Likelihood, Point
from .mode import CENTERING, Mode, find_mode, from_sites

_SETTLED = 1e-11  # a decrement that leaves the gradient in the parameters right to 1e-5
_STEPS, _SHORTEST = 300, 1e-6  # the climb gives up beyond these
# Below this decrement, or this share of the bound, a gain in the bound is rounding noise.
_CLOSE, _CLOSE_SHARE = 1e-3, 1e-11
_MOST_CREEP = 0.5  # a step that leaves more of the mismatch is lengthened no more than twofold


class Normal:
    """One normal distribution of the spherical effects, and the bound that it attains.

    Its precision is I + Z'WZ. At the optimum W is the expected curvature of each row.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        nodes: int,
        factorization: Factorization,
        mean: Array,
    ) -> None:
        self.likelihood, self.point, self.nodes = likelihood, point, nodes
        self.factorization, self.mean = factorization, mean
        structure, loaded = likelihood.structure, factorization.loaded
        self.eta = point.fixed + structure.dot(loaded, mean)
        self.covariances = factorization.row_covariances()
        variance = sum(np.einsum("nu,nu->n", z, c) for z, c in zip(loaded, self.covariances))
        self.variance = np.maximum(variance, 0)
        entropy = factorization.weights @ self.variance - mean @ mean - factorization.log_det
        self.constant = likelihood.log_constant + entropy / 2
        self.bound, self.score, self.curvature = self.expect(point.density, nodes)
        gradient = structure.project(loaded, self.score) - mean
        self.step = factorization.solve(gradient)
        # How far this is from the optimum, as twice the gain that is left.
        self.mismatch = (self.curvature - factorization.weights) * self.variance
        self.decrement = self.step @ gradient + self.mismatch @ self.mismatch / 2

    @classmethod
    def at(cls, likelihood: Likelihood, point: Point, nodes: int, mode: Mode) -> "Normal":
        """Return the distribution with a mode as its mean, and the curvature there."""
        return cls(likelihood, point, nodes, mode.factorization, mode.effects)

    def expect(self, density: Density, nodes: int) -> tuple[float, Array, Array]:
        """Return the bound, and the score and the curvature of each row."""
        weights = self.likelihood.weights
        value, first, second = density.expect(self.likelihood.y, self.eta, self.variance, nodes)
        bound = float(self.constant + weights @ value)
        return bound, weights * first, np.maximum(-weights * second, 0)

    @property
    def sites(self) -> tuple[Array, Array]:
        return self.curvature, self.score + self.curvature * self.eta

    def climb(self, tol: float) -> "Normal":
        """Take natural-gradient steps until the decrement is below `tol`."""
        structure, loaded = self.likelihood.structure, self.factorization.loaded
        best, length = self, 1.0
        for _ in range(_STEPS):
            if not best.decrement > tol or length < _SHORTEST:
                break
            old = best.factorization.weights
            factorization = factorize(structure, loaded, old + length * (best.curvature - old))
            gradient = structure.project(loaded, best.score) - best.mean
            mean = best.mean + length * factorization.solve(gradient)
            trial = Normal(self.likelihood, self.point, self.nodes, factorization, mean)
            close = best.decrement < _CLOSE + _CLOSE_SHARE * abs(best.bound)
            if not (trial.decrement < best.decrement if close else trial.bound > best.bound):
                length /= 2
                continue
            # The share of the mismatch that is left; it is negative after an overshoot.
            left = trial.mismatch @ best.mismatch / (best.mismatch @ best.mismatch or 1.0)
            length = min(1.0, length / (1 - min(left, _MOST_CREEP)))
            best = trial
        return best

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient of the bound in the predictor, and in the nuisance parameters."""
        structure = self.likelihood.structure
        # With large counts, what is left of the inner step would swamp the score.
        shift = structure.dot(self.factorization.loaded, self.step)
        score = self.score - self.factorization.weights * shift
        means = structure.split(self.mean + self.step)
        parts = []
        for f, z in enumerate(structure.exog):
            moment = score[:, None] * means[f].take(structure.codes[f], axis=0)
            moment -= self.curvature[:, None] * self.covariances[f]
            parts.append(structure.covariances[f].parameters(z.T @ moment))
        parts.append(self.point.density.gradient(lambda near: self.expect(near, self.nodes)[0]))
        return score, np.concatenate(parts)


def best_normal(
    likelihood: Likelihood, point: Point, nodes: int, sites: tuple[Array, Array] | None
) -> Normal:
    """Return the normal distribution that maximizes the bound."""
    if sites is not None:
        warm = Normal.at(likelihood, point, nodes, from_sites(likelihood, point, sites))
        # Within a standard deviation for each effect, the mode would be no better a start.
        if warm.decrement < len(warm.mean):
            return warm.climb(_SETTLED)
    mode = find_mode(likelihood, point, sites, CENTERING)
    return Normal.at(likelihood, point, nodes, mode).climb(_SETTLED)
