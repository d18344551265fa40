"""The tests of the random slopes, and the stepwise search on them."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, sparse, special

from .._design.design import MAX_EFFECTS, Design
from .._design.subset import row_chunks
from .._random.structure import group_sums
from .._util import Array
from .._vcov.wald import satterthwaite
from ..updaters import State
from ..updaters._shrinkage import extended_bic
from .rule import Rule, level_of
from .search import Stepwise

# --------------------------------------------------------------------------------------------------
# The evidence for a random slope.
#
# Its p-value is held against the level of the fixed terms' rule, with the slopes as the candidates.
# Its statistic is a likelihood ratio, which is 0 about half the time if the slope does not vary.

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


@dataclass(frozen=True, eq=False)
class SlopeNullDistribution:
    """The distribution of a slope's likelihood ratio if the slope does not vary.

    With many groups it is a mixture of chi-squareds (Stram and Lee, 1994). With few, it is that of
    a variance estimated from so few slopes: if m slopes have T times the variance of the model's
    noise, the ratio is m (T - 1 - log T), and m T is the design effect times a chi-squared on df.
    The two are joined at equal tail probabilities for a single variance.
    """

    n_variances: int  # variances and covariances, each of which ends on its boundary half the time
    shared: int  # covariances with the other effects, which do not
    n_tests: int  # the ways in which the slope is tested, which share the level
    df: float  # of the groups' slopes
    means: int  # of those that are fitted, so that m = df + means
    design_effect: float = 1.0

    def threshold(self, level: float) -> float:
        """Return the likelihood ratio at which the p-value is `level`."""
        many = _mixture_quantile(
            self.n_variances, self.shared, max(level / self.n_tests, _LEAST_LEVEL)
        )
        df = max(self.df, 1.0)
        tail = max(special.chdtrc(1, many) / 2, _LEAST_LEVEL)
        m = df + self.means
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
        return min(
            self.n_tests * max(_mixture_tail(self.n_variances, self.shared, many), tail), 1.0
        )


def _mixture_tail(n_variances: int, shared: int, ratio: float) -> float:
    free = np.arange(n_variances + 1)
    weights = special.binom(n_variances, free) / 2.0**n_variances
    return float(weights @ special.chdtrc(np.maximum(shared + free, 1e-12), ratio))


@lru_cache
def _mixture_quantile(n_variances: int, shared: int, level: float) -> float:
    def excess(ratio: float) -> float:
        return _mixture_tail(n_variances, shared, ratio) - level

    low = 1e-6  # the ratio is 0 at least half the time, so a higher level asks for no more
    if excess(low) < 0:
        return low
    return optimize.brentq(excess, low, special.chdtri(shared + n_variances, level) + 1)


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
    factorization = state.integral.working_factorization()
    m = codes.max() + 1
    root = factorization.root()
    n = len(codes)
    parts = []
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
    gains = []
    noise = 1 / information.mean(axis=0)
    for multiple in _VARIANCES:
        left = 1 / (1 + multiple * noise * information)
        gain = (multiple * noise * left * score**2 + np.log(left)).sum(axis=0)
        gains.append(
            gain + has_mean * (left * score).sum(axis=0) ** 2 / (left * information).sum(0)
        )
    best = np.argmax(gains, axis=0)
    share = information / information.sum(axis=0)
    # Groups weigh as they would at a variance that the data can just detect.
    weights = information / (1 + noise * information)
    squares = (score - share * score.sum(axis=0)) ** 2 / information
    spread = (weights * squares).sum(axis=0) / (weights * (1 - share) + 1e-300).sum(axis=0)
    df = satterthwaite(weights.sum(axis=0), 2 * (weights**2).sum(axis=0))
    return Screen(np.max(gains, axis=0) - gains[0], _VARIANCES[best] * noise, spread, df - 1)


def design_effect(state: State, codes: Array, slope_columns: Array, others: Screen) -> float:
    """Return how much noisier the groups' slopes are than the model says, in a fit with them.

    Their own spread cannot tell, since it is what is tested. But unequal variances show in the
    residuals of the rows that inform them, and dependence in the spread of the `others`.
    """
    integral = state.integral
    frequency = state.problem.frequency
    sizes = np.bincount(codes, integral.curvature)[:, None] + 1e-300
    means = group_sums(codes, len(sizes), slope_columns, integral.curvature) / sizes
    rows = state.problem.structure_at(integral.point).rows
    centered = rows.whiten(slope_columns - means[codes])
    score = rows.color(integral.score, transposed=True)
    weights = (centered**2 / np.maximum(integral.curvature @ centered**2, 1e-300)).sum(axis=1)
    # What the random effects take from a residual is made up for by their posterior variance.
    taken = integral.curvature**2 * state.predictor()[1]
    squares = weights * (score**2 + taken) / frequency
    effect = squares.sum() / (weights @ integral.curvature)
    seen = others.df > 0
    if np.count_nonzero(seen) >= _ENOUGH_OTHERS:
        nu = others.df[seen]
        spread = others.spread[seen]
        # A median, since some of the others may truly vary; and less its own noise.
        typical = np.median(spread * nu / special.chdtri(nu, 0.5))
        effect = max(effect, typical * np.exp(-np.sqrt(np.pi / nu.sum())))
    return max(float(effect), 1.0)


# --------------------------------------------------------------------------------------------------
# The stepwise search for the random slopes.

FIGURES = "df", "statistic", "design_effect", "threshold", "pvalue"


class SlopeFit(NamedTuple):
    """A fit, with the effects of each factor that it holds."""

    state: State
    effects: list[Array]

    @property
    def deviance(self) -> float:
        return -2 * self.state.effects.bound


class SlopeFitter(Protocol):
    """Makes the unpenalized fits that the search compares."""

    def fit(
        self, kept: Array, fixed: Array, near: SlopeFit, uncorrelated: int | None = None
    ) -> SlopeFit | None:
        """Fit the `kept` slopes, with the fixed terms of those in `fixed`; None if that fails.

        The fit starts from `near`. The slope `uncorrelated` is centered and has no covariances.
        """


class SlopeSearch(Stepwise):
    """The search for the slopes, beside the fixed terms of one fit."""

    # The screen of the dropped slopes is rough, and a kept one has no ratio but the exact one.
    retest_range = 0.4, np.inf

    def __init__(self, design: Design, rule: Rule) -> None:
        self.design = design
        self.rule = rule
        self.slopes = design.slopes
        self.kept = np.zeros(len(self.slopes), dtype=bool)
        self.figures = {name: np.full(len(self.slopes), np.nan) for name in FIGURES}
        self.figures["df"] = np.array([len(slope.columns) for slope in self.slopes], dtype=float)
        self.variances, self.df = np.zeros((2, len(self.slopes)))
        varies = [varies_within(g.codes, g.exog) for g in design.groupings]
        self.possible = np.array([varies[s.factor][list(s.columns)].any() for s in self.slopes])

    @np.errstate(all="ignore")
    def update(self, state: State, fitter: SlopeFitter) -> State | None:
        """Search from `state`, a fit with the kept slopes. Return the last fit, or None if none."""
        given = SlopeFit(state, self.design.effects(self.kept))
        current = fitter.fit(self.kept, self.kept, given)
        if current is None:
            return None
        self.fitter = fitter
        self.current = current
        self.search()
        return self.current.state

    def rough_ratios(self, kept: bool) -> Array:
        if kept:
            return np.array([self.test(s, self.kept) if k else 0 for s, k in enumerate(self.kept)])
        state = self.current.state
        level = self._level(self.kept)
        for factor in range(len(self.design.groupings)):
            owner, screened = self._screened(state, factor, ~self.kept)
            for s in np.unique(owner):
                is_slope = owner == s
                self.variances[s] = screened.variance[is_slope].mean()
                self.df[s] = screened.df[is_slope].sum()
                self._record(
                    s,
                    screened.ratio[is_slope].sum(),
                    self._null_distribution(s, int(is_slope.sum()), 0, 1),
                    level,
                )
        return self.figures["statistic"] / self.figures["threshold"]

    def closure(self, chosen: Array) -> Array:
        needed = [k for s in np.flatnonzero(chosen) for k in self.slopes[s].needs]
        return chosen | np.isin(np.arange(len(chosen)), needed)

    def has_room(self, chosen: Array) -> bool:
        return max(map(len, self.design.effects(chosen))) <= MAX_EFFECTS

    def move_to(self, chosen: Array) -> bool:
        trial = self.fitter.fit(chosen, chosen, self.current)
        if trial is not None:
            self.kept = chosen
            self.current = trial
        return trial is not None

    def _screened(self, state: State, factor: int, mask: Array) -> tuple[Array, Screen]:
        """Screen the columns of these candidates of one factor; return the slope of each too."""
        owners = [
            s for s in np.flatnonzero(mask & self.possible) if self.slopes[s].factor == factor
        ]
        pairs = np.array([(s, j) for s in owners for j in self.slopes[s].columns], dtype=int)
        if not len(pairs):
            return pairs, Screen(*np.zeros((4, 0)))
        grouping = self.design.groupings[factor]
        has_mean = [self.slopes[s].fixed for s in pairs[:, 0]]
        values = grouping.exog[:, pairs[:, 1]]
        # A correlated slope does not depend on its column's origin.
        shared = np.bincount(grouping.blocks)[np.array(grouping.blocks)[pairs[:, 1]]] > 1
        values = values - shared * values.mean(axis=0)
        screened = screen(state, grouping.codes, values, np.array(list(map(bool, has_mean))))
        return pairs[:, 0], screened

    def _level(self, beside: Array) -> float:
        count = max(int(self.possible.sum()), 1)
        return slope_level(self.current.state, self.rule, int(beside.sum()), count)

    def _null_distribution(
        self, s: int, n_variances: int, shared: int, n_tests: int
    ) -> SlopeNullDistribution:
        means = len(self.slopes[s].columns) * bool(self.slopes[s].fixed)
        return SlopeNullDistribution(n_variances, shared, n_tests, self.df[s], means)

    def _record(
        self, s: int, ratio: float, null_distribution: SlopeNullDistribution, level: float
    ) -> None:
        values = (
            ratio,
            null_distribution.design_effect,
            null_distribution.threshold(level),
            null_distribution.pvalue(ratio),
        )
        for name, value in zip(FIGURES[1:], values):
            self.figures[name][s] = value

    def test(self, candidate: int, larger: Array) -> float:
        """Return the slope's likelihood ratio over its critical value.

        A correlated slope is also tested without its covariances, which cost degrees of freedom.
        The better test counts, with Bonferroni's correction.
        """
        s = candidate
        near = self.current
        # A slope that comes in is tested together with those that it brings along.
        smaller = self.kept & (np.arange(len(larger)) != s)
        slope = self.slopes[s]
        grouping = self.design.groupings[self.slopes[s].factor]
        more, fewer = (
            np.array(grouping.blocks)[self.design.effects(kept)[slope.factor]]
            for kept in (larger, smaller)
        )
        sizes, before = (np.bincount(blocks, minlength=more.max() + 1) for blocks in (more, fewer))
        new = sizes - before
        tests: dict[int | None, tuple[int, int]] = {
            None: (int(new @ (new + 1)) // 2, int(new @ before))
        }
        if new.sum() == len(slope.columns) and tests[None] != (new.sum(), 0):
            tests = {s: (len(slope.columns), 0)} | tests

        null = self.fitter.fit(smaller, larger, near)
        best = 0.0
        level = self._level(smaller)
        for uncorrelated, (n_variances, shared) in tests.items():
            if best > 1:
                break
            if (
                null is None
                or (trial := self.fitter.fit(larger, larger, near, uncorrelated)) is None
            ):
                continue
            ratio = max(null.deviance - trial.deviance, 0.0)
            null_distribution = self._null_distribution(s, n_variances, shared, len(tests))
            if self.rule.robust and ratio > null_distribution.threshold(level):
                others = self._screened(trial.state, slope.factor, ~larger)[1]
                values = grouping.exog[:, slope.columns]
                effect = design_effect(trial.state, grouping.codes, values, others)
                null_distribution = replace(null_distribution, design_effect=effect)
            merit = ratio / max(null_distribution.threshold(level), 1e-300)
            if merit >= best:
                best = merit
                self._record(s, ratio, null_distribution, level)
        return best
