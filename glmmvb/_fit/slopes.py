"""Choose the random slopes, which are the support of q(Q).

The choice is updated each time the loop has settled, and the loop then runs on the kept slopes
alone. So its cost does not grow with the candidates.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._design.design import MAX_EFFECTS, Design
from .._select import slopes as evidence
from .._select.rule import Rule
from .._select.stepwise import Stepwise
from .._util import Array, listing
from ..updaters import State
from .control import Record
from .estimates import coefficients
from .fitting import Fitted, fit_design
from .methods import Options
from .slope_trials import Trial, Trials

_ROUNDS = 5  # of the slopes and the fixed terms in turn; two mostly settle both
FIGURES = "df", "statistic", "design_effect", "threshold", "pvalue"


class Chosen(NamedTuple):
    """A fit, the design that it was made on, and the figures of each candidate slope."""

    design: Design
    fitted: Fitted
    slopes: dict[str, Array] | None


def fit_with_slopes(
    design: Design,
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Callable[[Record, State], bool] | None = None,
) -> Chosen:
    """Fit as `fit_design` does, and choose among the design's candidate slopes if it has any."""
    if not design.slopes:
        return Chosen(design, fit_design(design, options, support, start_params, observe), None)
    _check(options)
    search, seen = SlopeSearch(design, options), set()
    while True:
        seen.add((kept := search.kept).tobytes())
        settled = design.keeping(kept)
        fitted = fit_design(settled, options, support, start_params, observe, searched=True)
        if fitted.run.status in ("stopped", "diverged"):
            break
        search.update(fitted.run.state)
        if search.kept.tobytes() in seen or len(seen) == _ROUNDS:
            break
    return Chosen(settled, fitted, search.figures | {"selected": kept})


def limit_notes(design: Design, chosen: Chosen) -> Iterator[tuple[str, str]]:
    """Yield a warning for each factor that had no room for a slope which seems to deserve it."""
    if (figures := chosen.slopes) is None:
        return
    waiting = ~figures["selected"] & (figures["statistic"] > figures["threshold"])
    for f, grouping in enumerate(chosen.design.groupings):
        room = MAX_EFFECTS - len(grouping.names)
        own = [slope for slope, waits in zip(design.slopes, waiting) if waits and slope.factor == f]
        if names := listing(slope.name for slope in own if len(slope.columns) > room):
            message = f"would take {grouping.name!r} beyond the limit of {MAX_EFFECTS} effects"
            yield "boundary", f"The slope of {names} seems to vary, but {message}, and is left out."


def _check(options: Options) -> None:
    if options.method == "paper":
        raise ValueError("select_random=True is not part of method='paper'.")
    if np.ndim(options.priors.wishart_scale) or options.priors.wishart_df is not None:
        raise ValueError(
            "With select_random=True the number of effects is not known beforehand: give no "
            "wishart_df, and one number as wishart_scale."
        )


class SlopeSearch(Stepwise):
    """The search for the slopes, beside the fixed terms of one fit."""

    # The screen of the dropped slopes is rough, and a kept one has no ratio but the exact one.
    doubtful = 0.4, np.inf

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options, self.slopes = design, options, design.slopes
        self.kept = np.zeros(len(self.slopes), dtype=bool)
        self.figures = {name: np.full(len(self.slopes), np.nan) for name in FIGURES}
        self.figures["df"] = np.array([len(slope.columns) for slope in self.slopes], dtype=float)
        self.variances, self.df = np.zeros((2, len(self.slopes)))
        varies = [evidence.varies_within(g.codes, g.exog) for g in design.groupings]
        self.possible = np.array([varies[s.factor][list(s.columns)].any() for s in self.slopes])
        self._last: set[int] | None = None

    @np.errstate(all="ignore")
    def update(self, state: State) -> None:
        """Climb to the best slopes beside the fixed terms of this fit, which has the kept ones."""
        support = coefficients(state)[1]
        if set(support.tolist()) == self._last:
            return
        self.trials = Trials(self.design, self.options, support, self.variances)
        given = Trial(state, self.design.effects(self.kept))
        if (current := self.trials.fit(self.kept, self.kept, given)) is not None:
            self.current = current
            self.search()
            self._last = set(coefficients(self.current.state)[1].tolist())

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
                self._record(s, found.ratio[own].sum(), self._law(s, int(own.sum()), 0, 1), level)
        return self.figures["statistic"] / self.figures["threshold"]

    def closure(self, chosen: Array) -> Array:
        needed = [k for s in np.flatnonzero(chosen) for k in self.slopes[s].needs]
        return chosen | np.isin(np.arange(len(chosen)), needed)

    def has_room(self, chosen: Array) -> bool:
        return max(map(len, self.design.effects(chosen))) <= MAX_EFFECTS

    def move_to(self, chosen: Array) -> bool:
        if (trial := self.trials.fit(chosen, chosen, self.current)) is not None:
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
        rule = Rule(self.options.robust, self.options.fdr)
        count = max(int(self.possible.sum()), 1)
        return evidence.slope_level(self.current.state, rule, int(beside.sum()), count)

    def _law(self, s: int, own: int, shared: int, looks: int) -> evidence.SlopeLaw:
        means = len(self.slopes[s].columns) * bool(self.slopes[s].fixed)
        return evidence.SlopeLaw(own, shared, looks, self.df[s], means)

    def _record(self, s: int, ratio: float, law: evidence.SlopeLaw, level: float) -> None:
        values = ratio, law.design_effect, law.threshold(level), law.pvalue(ratio)
        for name, value in zip(FIGURES[1:], values):
            self.figures[name][s] = value

    def test(self, candidate: int, larger: Array) -> float:
        """Test a correlated slope also without its covariances, which may not pay their way."""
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

        null, best, level = self.trials.fit(smaller, larger, near), 0.0, self._level(smaller)
        for apart, (own, shared) in tests.items():
            if best > 1:
                break
            if null is None or (trial := self.trials.fit(larger, larger, near, apart)) is None:
                continue
            ratio = max(null.deviance - trial.deviance, 0.0)
            law = self._law(s, own, shared, len(tests))
            if self.options.robust and ratio > law.threshold(level):
                others = self._screened(trial.state, slope.factor, ~larger)[1]
                values = grouping.exog[:, slope.columns]
                effect = evidence.design_effect(trial.state, grouping.codes, values, others)
                law = law._replace(design_effect=effect)
            if (merit := ratio / max(law.threshold(level), 1e-300)) >= best:
                best = merit
                self._record(s, ratio, law, level)
        return best
