"""Updaters of q(λ) and q(r)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.optimize import brentq

from .._integrate.likelihood import USUAL_SIZE
from .._util import Array
from ._base import ShapeUpdater, ShrinkageUpdater
from ._factors import Shape, Shrinkage
from ._state import State

# --------------------------------------------------------------------------------------------------
# Updaters of q(λ).


class GammaShrinkage(ShrinkageUpdater):
    """The adaptive lasso: ``q(λ_j) = Gamma(r + d_j, |β_j| + s)``.

    d_j is the number of columns of term j, and ``|β_j|`` its size. If ``Priors.s_prior``
    is set, q(s) = Gamma(shape + p r, rate + Σ E[λ_j]) is updated along with it.
    """

    def update(self, state: State) -> Shrinkage:
        priors = state.priors
        shape = state.shape.mean + state.term_df
        if priors.s_prior is not None:
            return self._with_prior_on_s(state, *priors.s_prior)
        # s = 0 stands for its limit, so that a dropped term's E[λ] stays a number.
        s = 1e-10 * state.problem.typical_error if priors.s is None else max(priors.s, 1e-100)
        return Shrinkage(shape / (state.sizes + s), state.sizes + s, s, float(np.log(s)))

    def _with_prior_on_s(self, state: State, prior_shape: float, prior_rate: float) -> Shrinkage:

        r = state.shape.mean
        sizes = state.sizes
        shape = r + state.term_df
        total = prior_shape + len(sizes) * r

        def excess(log_s: float) -> float:
            return np.exp(log_s) * (prior_rate + (shape / (sizes + np.exp(log_s))).sum()) - total

        # The fixed point of the two updates; with many zeros it is at s = 0.
        low = np.log(1e-100)
        high = np.log(total / prior_rate) + 1e-9
        log_s = low if excess(low) >= 0 else brentq(excess, low, high, xtol=1e-12)
        s = float(np.exp(log_s))
        expected_log = special.digamma(total) - np.log(total) + log_s
        entropy = special.gammaln(total) - total * (special.digamma(total) - 1) + expected_log
        bound = (prior_shape - 1) * expected_log - prior_rate * s + entropy
        return Shrinkage(shape / (sizes + s), sizes + s, s, float(expected_log), float(bound))


class FixedShrinkage(ShrinkageUpdater):
    """The plain lasso: λ_j = ``Priors.shrinkage`` times sqrt(d_j), for d_j columns."""

    def update(self, state: State) -> Shrinkage:
        return Shrinkage(state.priors.shrinkage * np.sqrt(state.term_df))


# --------------------------------------------------------------------------------------------------
# Updaters of q(r).

# The prior on the share of true terms: Beta(2, 4), one in three with the weight of six terms.
PRIOR_TRUE, PRIOR_TERMS = 2.0, 6.0
# The article names no prior on r; this one is flat over the values that occur.
_FLAT = (1.0, 1e-3)
# The real root of x³ = x + 1, which gives an even lattice in the plane.
_PLASTIC = 1.324717957244746


def _evidence(state: State) -> tuple[float, float]:
    """Return s, and Σ log(1 + |β_j|/s), which is all that β says about r."""
    s = state.shrinkage.s or 1e-10 * state.problem.typical_error
    return s, float(np.log1p(state.sizes / s).sum())


def extended_bic(state: State, kept: float, candidates: int) -> float:
    """Return the chi-squared that one parameter must gain: for its size, and for being chosen."""
    share = (kept + PRIOR_TRUE) / (candidates + PRIOR_TERMS)
    return math.log1p(state.problem.effective_size) + 2 * math.log(state.priors.sparsity / share)


class SparsityShape(ShapeUpdater):
    """The default: r follows the share of terms that the data support.

    The squared threshold is 4 (r + 1) = log(1 + N) - 2 log π: an extended BIC, with N the
    effective sample size and π = (k + 2) / (p + 6) the share of true terms, learned
    from the k kept among p. This r is the mode of q(r) under a prior that depends on N
    and p; the variance is the inverse curvature there.
    """

    def update(self, state: State) -> Shape:
        problem = state.problem
        s, evidence = _evidence(state)
        # What one kept term of the usual size adds to the evidence.
        per_term = math.log1p(USUAL_SIZE * problem.typical_error / s)
        penalty = extended_bic(state, evidence / per_term, len(state.sizes))
        r = max(penalty / 4 - 1, 0.0)
        kept = evidence / per_term + PRIOR_TRUE
        expected = kept * math.exp(penalty / 2 - 2 * (r + 1))
        return Shape(r, 1 / (2 * per_term * kept), -per_term * (expected / 2 + PRIOR_TRUE * r))


class FixedShape(ShapeUpdater):
    """Holds r at ``Priors.r``."""

    def update(self, state: State) -> Shape:
        r = state.priors.r or 0.0
        return Shape(r, bound=_normalizer(state, r))


def _normalizer(state: State, r: float) -> float:
    """The part of the objective in s that the penalty leaves out."""
    shrinkage = state.shrinkage
    if state.priors.s_prior is None or shrinkage.rate is None:
        return 0.0
    log_s = math.log(shrinkage.s)
    return len(state.sizes) * r * (shrinkage.log_s - log_s) - state.term_df.sum() * log_s


class GammaShape(ShapeUpdater):
    """A deterministic q(r) under the Gamma prior ``Priors.r_prior``.

    With λ integrated out the prior is conjugate for terms of one column:
    q(r) = Gamma(α₀ + p, β₀ + Σ log(1 + |β_j|/s)).
    """

    def update(self, state: State) -> Shape:
        prior_shape, prior_rate = state.priors.r_prior or _FLAT
        s, evidence = _evidence(state)
        p = len(state.sizes)
        gap = p * (math.log(s) - state.shrinkage.log_s) if state.priors.s_prior else 0.0
        shape = prior_shape + p
        rate = prior_rate + evidence + gap
        r = shape / rate
        return Shape(r, r / rate, shape * math.log(r) - prior_rate * r + _normalizer(state, r))


class StochasticShape(ShapeUpdater):
    """The article's step (Appendix A): fixed-form VB for a Gamma q(r), by stochastic regression.

    The target is log p(r) = (p E[log s] - β₀ + Σ E[log λ_j]) r + (α₀ - 1) log r - p log Γ(r).
    Every update reuses the draws that the fit's seed gives, so that the loop can settle.

    Parameters
    ----------
    draws : int, default 200
        The number N of steps. Their weight is c = 1 / sqrt(N).
    """

    def __init__(self, draws: int = 200) -> None:
        if draws < 2:
            raise ValueError("draws must be 2 or more.")
        self.draws = draws

    def update(self, state: State) -> Shape:
        prior_shape, prior_rate = state.priors.r_prior or _FLAT
        shrinkage = state.shrinkage
        p = len(state.sizes)
        if shrinkage.rate is None:
            return state.shape
        log_shrinkage = special.digamma(shrinkage.mean * shrinkage.rate) - np.log(shrinkage.rate)
        slope = float(p * shrinkage.log_s - prior_rate + log_shrinkage.sum())

        def target(r: float) -> float:
            return slope * r + (prior_shape - 1) * math.log(r) - p * math.lgamma(r)

        # Start from the Gamma that matches the target's slope and curvature near its mode.
        mode = state.shape.mean
        for _ in range(50):
            shape = prior_shape + p * mode**2 * float(special.zeta(2, mode))
            rate = (shape - prior_shape) / mode - slope + p * float(special.digamma(mode))
            before = mode
            mode = shape / max(rate, shape / (2 * mode))
            if abs(mode - before) < 1e-12 * mode:
                break
        shape, rate = self._regress(target, shape, shape / mode, state.problem.seed)

        r = shape / rate
        log_r = float(special.digamma(shape)) - math.log(rate)
        log_gamma = math.lgamma(r) + float(special.zeta(2, r)) * r / rate / 2
        entropy = math.lgamma(shape) - shape * (log_r + math.log(rate) - 1) + log_r
        bound = special.gammaln(r + state.term_df).sum() - p * log_gamma + _normalizer(state, r)
        return Shape(
            r, r / rate, float(bound + (prior_shape - 1) * log_r - prior_rate * r + entropy)
        )

    def _regress(
        self, target: Callable[[float], float], shape: float, rate: float, seed: int
    ) -> tuple[float, float]:
        """Regress the target on T(r) = (log r, -r), whose natural parameters are (α - 1, β)."""

        def solve(sums: Array) -> tuple[float, float]:
            c11, c12, c22, g1, g2 = sums.tolist()
            det = c11 * c22 - c12**2
            new = 1 + (c22 * g1 - c12 * g2) / det, (c11 * g2 - c12 * g1) / det
            # Noise can lead outside the Gamma family; the last valid fit then stands.
            return new if min(new) > 0 else (shape, rate)

        def covariance() -> tuple[float, float, float]:
            return float(special.zeta(2, shape)), -1 / rate, shape / rate**2

        c11, c12, c22 = covariance()
        g1 = c11 * (shape - 1) + c12 * rate
        g2 = c12 * (shape - 1) + c22 * rate
        running = np.array([c11, c12, c22, g1, g2])
        total = np.zeros(5)
        weight = 1 / math.sqrt(self.draws)
        # A randomly shifted lattice: each pair is uniform, but the pairs spread evenly. With
        # independent pairs, the noise at small p keeps β from settling.
        lattice = np.arange(self.draws)[:, None] / _PLASTIC ** np.array([1, 2])
        for step, uniform in enumerate((lattice + np.random.default_rng(seed).random(2)) % 1):
            shape, rate = solve(running)
            r1, r2 = (max(x / rate, 1e-300) for x in special.gammaincinv(shape, uniform).tolist())
            half = (target(r1) - target(r2)) / 2
            estimate = np.array([*covariance(), half * math.log(r1 / r2), half * (r2 - r1)])
            running += weight * (estimate - running)
            if step >= self.draws / 2:
                total += estimate
        return solve(total)
