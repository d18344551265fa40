"""A Gaussian q(b) with the full covariance, for any structure of random effects."""

from typing import Any, NamedTuple

import numpy as np

from .._linear import inner
from .._random.factorization import Factorization
from .._util import Array
from ..updaters._problem import Problem
from ..updaters._state import Effects, Local, Quadratic, State
from .integrand import DISPERSION_STEP
from .mode import find_mode
from .quadrature import scale_effects


class Normal:
    """One normal distribution of the spherical effects, and the bound that it attains.

    Its precision is I + Z'WZ. At the optimum W is the expected curvature of each row.
    """

    def __init__(
        self,
        problem: Problem,
        fixed: Array,
        dispersion: float,
        nodes: int,
        factorization: Factorization,
        mean: Array,
    ) -> None:
        self.problem, self.fixed, self.dispersion = problem, fixed, dispersion
        self.nodes, self.factorization, self.mean = nodes, factorization, mean
        structure, loaded = problem.structure, factorization.loaded
        self.eta = fixed + structure.dot(loaded, mean)
        self.covariances = factorization.row_covariances()
        variance = sum(np.einsum("nu,nu->n", z, c) for z, c in zip(loaded, self.covariances))
        self.variance = np.maximum(variance, 0)
        entropy = (
            inner(factorization.weights, self.variance) - inner(mean, mean) - factorization.log_det
        )
        self.constant = problem.log_constant + entropy / 2
        self.bound, self.score, self.weights = self._expect(dispersion, nodes)
        gradient = structure.project(loaded, self.score) - mean
        self.step = factorization.solve(gradient)
        # How far this is from the optimum, as twice the gain that is left.
        self.mismatch = (self.weights - factorization.weights) * self.variance
        self.decrement = inner(self.step, gradient) + inner(self.mismatch, self.mismatch) / 2

    def _expect(self, dispersion: float, nodes: int) -> tuple[float, Array, Array]:
        problem = self.problem
        value, first, second = problem.family.expect(
            problem.y, self.eta, self.variance, dispersion, nodes
        )
        bound = self.constant + inner(problem.weights, value)
        return bound, problem.weights * first, np.maximum(-problem.weights * second, 0)

    def integrate(self, nodes: int) -> float:
        """Return the bound with this many nodes in the rows' expectations."""
        return self._expect(self.dispersion, nodes)[0]

    @property
    def sites(self) -> tuple[Array, Array]:
        return self.weights, self.score + self.weights * self.eta

    def climb(self, tol: float, reduction: float = 0.0) -> "Normal":
        """Take natural-gradient steps until the decrement is below `tol`, or cut by `reduction`."""
        structure, loaded = self.problem.structure, self.factorization.loaded
        best, length = self, 1.0
        tol = max(tol, reduction * self.decrement)
        for _ in range(300):
            if not best.decrement > tol or length < 1e-6:
                break
            old = best.factorization.weights
            factorization = Factorization(structure, loaded, old + length * (best.weights - old))
            gradient = structure.project(loaded, best.score) - best.mean
            mean = best.mean + length * factorization.solve(gradient)
            trial = Normal(
                self.problem, self.fixed, self.dispersion, self.nodes, factorization, mean
            )
            # Close to the optimum the bound is rounding noise, and the decrement decides.
            close = best.decrement < 1e-3 + 1e-11 * abs(best.bound)
            if not (trial.decrement < best.decrement if close else trial.bound > best.bound):
                length /= 2
                continue
            overshoot = inner(trial.mismatch, best.mismatch) / (
                inner(best.mismatch, best.mismatch) or 1.0
            )
            length = min(1.0, length / (1 - min(overshoot, 0.5)))
            best = trial
        return best

    def gradient(self) -> tuple[Array, Array]:
        """Return the gradient of the bound in the predictor, and in the variance parameters."""
        structure = self.problem.structure
        # With large counts, what is left of the inner step would swamp the score.
        shift = structure.dot(self.factorization.loaded, self.step)
        score = self.score - self.factorization.weights * shift
        means = structure.split(self.mean + self.step)
        parts = []
        for f, z in enumerate(structure.exog):
            moment = score[:, None] * means[f].take(structure.codes[f], axis=0)
            moment -= self.weights[:, None] * self.covariances[f]
            parts.append((z.T @ moment)[structure.free[f]])
        if self.problem.family.has_dispersion:
            up, down = (
                self._expect(self.dispersion * np.exp(change), self.nodes)[0]
                for change in (DISPERSION_STEP, -DISPERSION_STEP)
            )
            parts.append(np.array([(up - down) / (2 * DISPERSION_STEP)]))
        return score, np.concatenate(parts)


def at_mode(state: State, nodes: int, tol: float) -> Normal:
    """Return the normal distribution with the mode as its mean and the curvature there."""
    problem, previous = state._problem, state.effects._local
    fixed, dispersion = state._fixed(), state.dispersion.value
    loaded = problem.structure.load(state.precision.roots)
    sites = None if previous is None else previous.sites
    mode = find_mode(problem, fixed, loaded, dispersion, sites, tol)
    return Normal(problem, fixed, dispersion, nodes, mode.factorization, mode.effects)


def from_sites(
    problem: Problem,
    fixed: Array,
    roots: tuple[Array, ...],
    dispersion: float,
    nodes: int,
    sites: tuple[Array, Array],
) -> Normal:
    """Return the posterior that an earlier fit's working responses imply."""
    loaded = problem.structure.load(roots)
    factorization = Factorization(problem.structure, loaded, sites[0])
    mean = factorization.solve(problem.structure.project(loaded, sites[1] - sites[0] * fixed))
    return Normal(problem, fixed, dispersion, nodes, factorization, mean)


def maximize(state: State, nodes: int) -> Normal:
    """Return the normal distribution that maximizes the bound."""
    previous = state.effects._local
    if previous is not None:
        warm = from_sites(
            state._problem, state._fixed(), state.precision.roots, state.dispersion.value,
            nodes, previous.sites,
        )  # fmt: skip
        if warm.decrement < len(warm.mean):
            return warm.climb(1e-11)
    return at_mode(state, nodes, 1e-2).climb(1e-11)


class Differences(NamedTuple):
    """How the score of each row, and the gradient, fall as each variance parameter grows."""

    fixed: Array
    variances: Array
    rows: Array
    block: Array


class Expansion:
    """The derivatives of the maximized bound.

    Those in the variance parameters are differences of the exact gradient. The block of
    the coefficients is X'(W - W Z inverse(P) Z' W)X, which is exact for the normal family.
    """

    def __init__(self, state: State, normal: Normal) -> None:
        self.normal, self.coefficients = normal, state.coefficients
        self.variances, self.scales = state._variances(), state._variance_scales(normal.weights)
        self.score, self.gradient = normal.gradient()
        # Differences are the costly part, and those of a point close by serve as well.
        self.cache: dict[Any, Any] = {}
        previous = state.effects._local
        if previous is not None and (old := previous.cache.get(Differences)) is not None:
            shift = inner(normal.weights, (normal.fixed - old.fixed) ** 2) / len(normal.fixed)
            moves = np.append((self.variances - old.variances) / self.scales, np.sqrt(shift))
            if np.abs(moves).max() < 0.01:
                self.cache[Differences] = old

    def differences(self) -> Differences:
        normal, rows, block = self.normal, [], []
        for index, step in enumerate(1e-3 * self.scales):
            moved = self.variances.copy()
            moved[index] += step
            roots, dispersion = normal.problem.unpack(moved)
            nearby = from_sites(
                normal.problem, normal.fixed, roots, dispersion, normal.nodes, normal.sites
            )
            score, gradient = nearby.climb(1e-12, reduction=1e-5).gradient()
            rows.append((self.score - score) / step)
            block.append((self.gradient - gradient) / step)
        symmetric = (np.array(block) + np.array(block).T) / 2
        return Differences(normal.fixed, self.variances, np.array(rows), symmetric)

    def quadratic(self, columns: Array) -> Quadratic:
        problem, factorization = self.normal.problem, self.normal.factorization
        subset = problem.columns.subset(columns)
        own = factorization.information(subset)
        if Differences not in self.cache:
            self.cache[Differences] = self.differences()
        _, _, rows, block = self.cache[Differences]
        cross = np.column_stack([subset.project(row) for row in rows])
        return Quadratic(
            columns,
            np.concatenate([self.coefficients[columns], self.variances]),
            np.concatenate([subset.project(self.score), self.gradient]),
            np.block([[own, cross], [cross.T, block]]),
        )


def gaussian_effects(state: State, normal: Normal, label: str) -> Effects:
    """Return `normal` as q(b)."""
    expansion = Expansion(state, normal)
    local = Local(
        expansion.score,
        normal.weights,
        normal.sites,
        expansion.quadratic,
        normal.integrate,
        normal.variance,
        expansion.cache,
    )
    mean = tuple(state._problem.structure.split(normal.mean))
    cov = tuple(normal.factorization.covariances())
    spherical = Effects(mean, cov, normal.bound, label, normal.nodes, _local=local)
    return scale_effects(spherical, state.precision.roots)
