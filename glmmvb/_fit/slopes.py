"""Choose the random slopes, which are the support of q(Q).

The choice is updated each time the loop has settled, and the loop then runs on the kept slopes
alone. So its cost does not grow with the candidates.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._design.design import MAX_EFFECTS, Design
from .._select import slopes as evidence
from .._util import Array, listing
from ..updaters import State
from .control import Record
from .estimates import coefficients
from .fitting import Fitted, fit_design
from .methods import Options
from .slope_trials import Trial, Trials

_ROUNDS = 5  # of the slopes and the fixed terms in turn; two mostly settle both
_PROMISING = 0.4  # of its threshold, which a slope must show in the screen to get a fit of its own
_TRIES = 4  # such fits that may fail before the search ends
FIGURES = "df", "statistic", "design_effect", "threshold"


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


class SlopeSearch:
    """Adds and drops slopes one at a time, by the likelihood ratio of fits with and without it."""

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
        current = self.trials.fit(
            self.kept, self.kept, Trial(state, self.design.effects(self.kept))
        )
        visited = {self.kept.tobytes()}
        while current is not None:
            moves = (move for move in self._moves(current) if move[0].tobytes() not in visited)
            if (move := next(moves, None)) is None:
                self._last = set(coefficients(current.state)[1].tolist())
                break
            visited.add(move[0].tobytes())
            self.kept, current = move

    def _moves(self, current: Trial) -> Iterator[tuple[Array, Trial]]:
        """Yield better sets with their fits: with a slope more, or else with one less."""
        self._screen(current)
        merit = np.nan_to_num(self.figures["statistic"] / self.figures["threshold"]) * ~self.kept
        for s in np.argsort(-merit, kind="stable")[:_TRIES].tolist():
            larger = self.kept.copy()
            larger[[s, *self.slopes[s].needs]] = True
            fits = max(map(len, self.design.effects(larger))) <= MAX_EFFECTS
            if merit[s] > _PROMISING and fits and self._weigh(s, larger, self.kept, current) > 1:
                yield from self._move(larger, current)
        needed = {k for s in np.flatnonzero(self.kept) for k in self.slopes[s].needs}
        places = np.arange(len(merit))
        smaller = {s: self.kept & (places != s) for s in places[self.kept].tolist()}
        merits = {s: self._weigh(s, self.kept, rest, current) for s, rest in smaller.items()}
        for s in sorted(merits.keys() - needed, key=merits.__getitem__):
            if merits[s] <= 1:
                yield from self._move(smaller[s], current)

    def _move(self, kept: Array, near: Trial) -> Iterator[tuple[Array, Trial]]:
        if (trial := self.trials.fit(kept, kept, near)) is not None:
            yield kept, trial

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

    def _screen(self, current: Trial) -> None:
        """Fill in rough figures for the dropped slopes."""
        thresholds: dict[int, float] = {}
        for factor in range(len(self.design.groupings)):
            owner, found = self._screened(current.state, factor, ~self.kept)
            for s in np.unique(owner):
                own = owner == s
                if (width := int(own.sum())) not in thresholds:
                    thresholds[width] = self._threshold(current.state, self.kept, width, 0, 1)
                self.variances[s], self.df[s] = found.variance[own].mean(), found.df[own].sum()
                self._record(s, found.ratio[own].sum(), 1.0, self._for_groups(s, thresholds[width]))

    def _threshold(self, state: State, beside: Array, own: int, shared: int, looks: int) -> float:
        kept, count = int(beside.sum()), int(self.possible.sum())
        return evidence.threshold(state, kept, count, own, shared, looks)

    def _for_groups(self, s: int, threshold: float, design_effect: float = 1.0) -> float:
        means = len(self.slopes[s].columns) * bool(self.slopes[s].fixed)
        return evidence.for_groups(threshold, self.df[s], means, design_effect)

    def _record(self, s: int, statistic: float, design_effect: float, threshold: float) -> None:
        for name, value in zip(FIGURES[1:], (statistic, design_effect, threshold)):
            self.figures[name][s] = value

    def _weigh(self, s: int, larger: Array, smaller: Array, near: Trial) -> float:
        """Record the test of slope s between two sets, and return its statistic over its threshold.

        A correlated slope is also tested without its covariances, which may not pay their way.
        """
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

        null, best = self.trials.fit(smaller, larger, near), 0.0
        for apart, (own, shared) in tests.items():
            if best > 1:
                break
            if null is None or (trial := self.trials.fit(larger, larger, near, apart)) is None:
                continue
            ratio, effect = max(null.deviance - trial.deviance, 0.0), 1.0
            threshold = self._threshold(trial.state, smaller, own, shared, len(tests))
            if self.options.robust and ratio > self._for_groups(s, threshold):
                others = self._screened(trial.state, slope.factor, ~larger)[1]
                values = grouping.exog[:, slope.columns]
                effect = evidence.design_effect(trial.state, grouping.codes, values, others)
            threshold = self._for_groups(s, threshold, effect)
            if ratio / threshold >= best:
                best = ratio / threshold
                self._record(s, ratio, effect, threshold)
        return best
