"""The evidence for a random slope.

Its p-value is held against the level of the fixed terms' rule, with the slopes as the candidates.
Its statistic is a likelihood ratio, which is 0 about half the time if the slope does not vary.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from .._design.subset import row_chunks
from .._random.structure import group_sums
from .._util import Array
from .._vcov.degrees_of_freedom import satterthwaite
from ..updaters import State
from ..updaters._shape import extended_bic
from .rule import Rule, level_of

# Variances that a screen tries, as multiples of the noise in one group's estimate.
_VARIANCES = np.append(0.0, np.geomspace(0.02, 2e3, 18))
_NO_SPREAD = 1e-10  # share of a column's mean square that is rounding
_LEAST_LEVEL = 1e-200
_LEAST_PENALTY = 4.0  # as that of a fixed term, whose r is at least 0
_ENOUGH_OTHERS = 5  # other candidates, from which their median says what is typical


def slope_level(state: State, rule: Rule, kept: int, candidates: int) -> float:
    """Return the level for one more slope beside `kept` others."""
    if rule.fdr is not None:
        return rule.fdr * (kept + 1) / candidates
    return level_of(max(extended_bic(state, kept, candidates), _LEAST_PENALTY))


class SlopeNullDistribution(NamedTuple):
    """The distribution of a slope's likelihood ratio if the slope does not vary.

    With many groups it is a mixture of chi-squareds (Stram and Lee, 1994). With few, it is that of
    a variance estimated from so few slopes: if m slopes have T times the variance of the model's
    noise, the ratio is m (T - 1 - log T), and m T is the design effect times a chi-squared on df.
    The two are joined at equal tail probabilities for a single variance.
    """

    own: int  # variances and covariances, each of which ends on its boundary half the time
    shared: int  # covariances with the other effects, which do not
    n_tests: int  # the ways in which the slope is tested, which share the level
    df: float  # of the groups' slopes
    means: int  # of those that are fitted, so that m = df + means
    design_effect: float = 1.0

    def threshold(self, level: float) -> float:
        """Return the likelihood ratio at which the p-value is `level`."""
        many = _mixture_quantile(self.own, self.shared, max(level / self.n_tests, _LEAST_LEVEL))
        df = max(self.df, 1.0)
        tail, m = max(special.chdtrc(1, many) / 2, _LEAST_LEVEL), df + self.means
        spread = max(self.design_effect * special.chdtri(df, tail) / m, 1.0)
        return m * float(spread - 1 - np.log(spread))

    def pvalue(self, ratio: float) -> float:
        """Return the chance of a likelihood ratio at least this large."""
        if not ratio > _NO_SPREAD:
            return 1.0
        df = max(self.df, 1.0)
        m = df + self.means
        spread = optimize.brentq(lambda t: t - 1 - np.log(t) - ratio / m, 1, 4 + 2 * ratio / m)
        tail = special.chdtrc(df, m * spread / self.design_effect)
        many = max(special.chdtri(1, min(2 * tail, 1.0)), _NO_SPREAD)
        return min(self.n_tests * max(_mixture_tail(self.own, self.shared, many), tail), 1.0)


def _mixture_tail(own: int, shared: int, ratio: float) -> float:
    free = np.arange(own + 1)
    weights = special.binom(own, free) / 2.0**own
    return float(weights @ special.chdtrc(np.maximum(shared + free, 1e-12), ratio))


@lru_cache
def _mixture_quantile(own: int, shared: int, level: float) -> float:
    def excess(ratio: float) -> float:
        return _mixture_tail(own, shared, ratio) - level

    low = 1e-6  # the ratio is 0 at least half the time, so a higher level asks for no more
    if excess(low) < 0:
        return low
    return optimize.brentq(excess, low, special.chdtri(shared + own, level) + 1)


def varies_within(codes: Array, values: Array) -> Array:
    """Mark the columns that differ within some group. Only those can have a slope in it."""
    sizes = np.bincount(codes)[:, None]
    means = group_sums(codes, len(sizes), values) / sizes
    spread = ((values - means[codes]) ** 2).sum(axis=0)
    return spread > _NO_SPREAD * values.var(axis=0) * len(codes) + 1e-28 * (values**2).sum(axis=0)


class Screen(NamedTuple):
    """For each column, the evidence for its random slope in one factor, from a fit without that
    slope.
    """

    ratio: Array  # roughly the likelihood ratio
    variance: Array  # at which that is reached
    spread: Array  # the variance of the groups' scores, over what the model says
    df: Array  # of that variance


def screen(state: State, codes: Array, values: Array, has_mean: Array) -> Screen:
    """Treat each group's score u for a column, with information I, as one normal observation of its
    slope.

    The log-likelihood ratio at a slope variance v is then Σ (v u² / (1 + v I) - log(1 + v I)) / 2,
    which is maximized over a grid of v. `values` is rows by columns. Where `has_mean` is set, a
    fixed term takes the slopes' mean.
    """
    factorization, m = state.integral.working_factorization(), codes.max() + 1
    root, n, parts = factorization.root(), len(codes), []
    for some in row_chunks(values.shape[1], n):
        block = values[:, some]
        k = block.shape[1]
        places = (codes[:, None] * k + np.arange(k)).ravel(), np.arange(0, n * k + 1, k)
        weighted = factorization.weigh(block)
        by_group = sparse.csr_array((weighted.ravel(), *places), (n, m * k))
        absorbed = root.variances(by_group.T @ factorization.design).reshape(m, k)
        whole = group_sums(codes, m, block * weighted)
        information = np.maximum(whole - absorbed, _NO_SPREAD * whole.mean(axis=0) + 1e-300)
        score = group_sums(codes, m, block, state.integral.score)
        parts.append(_of_scores(score, information, has_mean[some]))
    return Screen(*map(np.concatenate, zip(*parts)))


def _of_scores(score: Array, information: Array, has_mean: Array) -> Screen:
    gains, noise = [], 1 / information.mean(axis=0)
    for multiple in _VARIANCES:
        left = 1 / (1 + multiple * noise * information)
        gain = (multiple * noise * left * score**2 + np.log(left)).sum(axis=0)
        gains.append(
            gain + has_mean * (left * score).sum(axis=0) ** 2 / (left * information).sum(0)
        )
    best, share = np.argmax(gains, axis=0), information / information.sum(axis=0)
    # Groups weigh as they would at a variance that the data can just detect.
    weights = information / (1 + noise * information)
    squares = (score - share * score.sum(axis=0)) ** 2 / information
    spread = (weights * squares).sum(axis=0) / (weights * (1 - share) + 1e-300).sum(axis=0)
    df = satterthwaite(weights.sum(axis=0), 2 * (weights**2).sum(axis=0))
    return Screen(np.max(gains, axis=0) - gains[0], _VARIANCES[best] * noise, spread, df - 1)


def design_effect(state: State, codes: Array, own: Array, others: Screen) -> float:
    """Return how much noisier the groups' slopes are than the model says, in a fit with them.

    Their own spread cannot tell, since it is what is tested. But unequal variances show in the
    residuals of the rows that inform them, and dependence in the spread of the `others`.
    """
    integral, frequency = state.integral, state.problem.frequency
    sizes = np.bincount(codes, integral.curvature)[:, None] + 1e-300
    means = group_sums(codes, len(sizes), own, integral.curvature) / sizes
    rows = state.problem.structure_at(integral.point).rows
    centered, score = rows.whiten(own - means[codes]), rows.color(integral.score, transposed=True)
    weights = (centered**2 / np.maximum(integral.curvature @ centered**2, 1e-300)).sum(axis=1)
    # What the random effects take from a residual is made up for by their posterior variance.
    taken = integral.curvature**2 * state.predictor()[1]
    squares = weights * (score**2 + taken) / frequency
    effect = squares.sum() / (weights @ integral.curvature)
    if np.count_nonzero(seen := others.df > 0) >= _ENOUGH_OTHERS:
        nu, spread = others.df[seen], others.spread[seen]
        # A median, since some of the others may truly vary; and less its own noise.
        typical = np.median(spread * nu / special.chdtri(nu, 0.5))
        effect = max(effect, typical * np.exp(-np.sqrt(np.pi / nu.sum())))
    return max(float(effect), 1.0)
