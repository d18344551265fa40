"""The stepwise search for the random slopes."""

from typing import NamedTuple, Protocol

import numpy as np

from .._design.design import MAX_EFFECTS, Design
from .._util import Array
from ..updaters import State
from . import slope_tests as evidence
from .rule import Rule
from .stepwise import Stepwise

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
        self.design, self.rule, self.slopes = design, rule, design.slopes
        self.kept = np.zeros(len(self.slopes), dtype=bool)
        self.figures = {name: np.full(len(self.slopes), np.nan) for name in FIGURES}
        self.figures["df"] = np.array([len(slope.columns) for slope in self.slopes], dtype=float)
        self.variances, self.df = np.zeros((2, len(self.slopes)))
        varies = [evidence.varies_within(g.codes, g.exog) for g in design.groupings]
        self.possible = np.array([varies[s.factor][list(s.columns)].any() for s in self.slopes])

    @np.errstate(all="ignore")
    def update(self, state: State, fitter: SlopeFitter) -> State | None:
        """Search from `state`, a fit with the kept slopes. Return the last fit, or None if none."""
        given = SlopeFit(state, self.design.effects(self.kept))
        if (current := fitter.fit(self.kept, self.kept, given)) is None:
            return None
        self.fitter, self.current = fitter, current
        self.search()
        return self.current.state

    def rough_ratios(self, kept: bool) -> Array:
        if kept:
            return np.array([self.test(s, self.kept) if k else 0 for s, k in enumerate(self.kept)])
        state = self.current.state
        level = self._level(self.kept)
        for factor in range(len(self.design.groupings)):
            owner, found = self._screened(state, factor, ~self.kept)
            for s in np.unique(owner):
                own = owner == s
                self.variances[s], self.df[s] = found.variance[own].mean(), found.df[own].sum()
                self._record(
                    s,
                    found.ratio[own].sum(),
                    self._null_distribution(s, int(own.sum()), 0, 1),
                    level,
                )
        return self.figures["statistic"] / self.figures["threshold"]

    def closure(self, chosen: Array) -> Array:
        needed = [k for s in np.flatnonzero(chosen) for k in self.slopes[s].needs]
        return chosen | np.isin(np.arange(len(chosen)), needed)

    def has_room(self, chosen: Array) -> bool:
        return max(map(len, self.design.effects(chosen))) <= MAX_EFFECTS

    def move_to(self, chosen: Array) -> bool:
        if (trial := self.fitter.fit(chosen, chosen, self.current)) is not None:
            self.kept, self.current = chosen, trial
        return trial is not None

    def _screened(self, state: State, factor: int, mask: Array) -> tuple[Array, evidence.Screen]:
        """Screen the columns of these candidates of one factor; return the slope of each too."""
        owners = [
            s for s in np.flatnonzero(mask & self.possible) if self.slopes[s].factor == factor
        ]
        pairs = np.array([(s, j) for s in owners for j in self.slopes[s].columns], dtype=int)
        if not len(pairs):
            return pairs, evidence.Screen(*np.zeros((4, 0)))
        grouping, has_mean = (
            self.design.groupings[factor],
            [self.slopes[s].fixed for s in pairs[:, 0]],
        )
        values = grouping.exog[:, pairs[:, 1]]
        # A correlated slope does not depend on its column's origin.
        shared = np.bincount(grouping.blocks)[np.array(grouping.blocks)[pairs[:, 1]]] > 1
        values = values - shared * values.mean(axis=0)
        found = evidence.screen(state, grouping.codes, values, np.array(list(map(bool, has_mean))))
        return pairs[:, 0], found

    def _level(self, beside: Array) -> float:
        count = max(int(self.possible.sum()), 1)
        return evidence.slope_level(self.current.state, self.rule, int(beside.sum()), count)

    def _null_distribution(
        self, s: int, own: int, shared: int, n_tests: int
    ) -> evidence.SlopeNullDistribution:
        means = len(self.slopes[s].columns) * bool(self.slopes[s].fixed)
        return evidence.SlopeNullDistribution(own, shared, n_tests, self.df[s], means)

    def _record(
        self, s: int, ratio: float, null_distribution: evidence.SlopeNullDistribution, level: float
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
        s, near = candidate, self.current
        # A slope that comes in is tested together with those that it brings along.
        smaller = self.kept & (np.arange(len(larger)) != s)
        slope, grouping = self.slopes[s], self.design.groupings[self.slopes[s].factor]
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

        null, best, level = self.fitter.fit(smaller, larger, near), 0.0, self._level(smaller)
        for uncorrelated, (own, shared) in tests.items():
            if best > 1:
                break
            if (
                null is None
                or (trial := self.fitter.fit(larger, larger, near, uncorrelated)) is None
            ):
                continue
            ratio = max(null.deviance - trial.deviance, 0.0)
            null_distribution = self._null_distribution(s, own, shared, len(tests))
            if self.rule.robust and ratio > null_distribution.threshold(level):
                others = self._screened(trial.state, slope.factor, ~larger)[1]
                values = grouping.exog[:, slope.columns]
                effect = evidence.design_effect(trial.state, grouping.codes, values, others)
                null_distribution = null_distribution._replace(design_effect=effect)
            if (merit := ratio / max(null_distribution.threshold(level), 1e-300)) >= best:
                best = merit
                self._record(s, ratio, null_distribution, level)
        return best
