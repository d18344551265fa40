"""Multiple imputation by chained equations, for clustered rows and many covariates.

A covariate is imputed for its *units*: the rows, or the groups in which it is constant. Its own
model has a random intercept for the groups that those units lie in. The predictors are all other
covariates, both as group means and as deviations from those.

The response enters only by its likelihood. The covariate's model proposes some *candidates* for a
gap, and one of those or the present value is chosen in proportion to the likelihood. That is a
valid step of a Markov chain for any number of candidates (Andrieu, Doucet and Holenstein, 2010).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._design.design import Design, Grouping
from .._progress import counted
from .._random.structure import group_sums, parent_codes
from .._util import Array
from .regressions import Fits, Regressions, Residuals, with_predictors
from .scales import Scale, logistic_links

# --------------------------------------------------------------------------------------------------
# Find the covariates that must be drawn together.
#
# Where two close covariates are both missing, each would only repeat the other's last value. So the
# first of a *block* to be drawn is not regressed on the others, nor the second on the rest.

# Two covariates are linked if the share of their gaps that they have in common, times their squared
# correlation, exceeds the first. That square counts as at least the second, since further
# covariates can make two close.
_STICKY, _LEAST_SQUARE = 0.1, 0.2
_FEWEST = 3  # gaps in common; fewer arise by chance among many covariates


def equal_patterns(is_missing: Array) -> list[list[int]]:
    """Return the blocks of covariates that have the same gaps, given as covariates by units."""
    by_pattern: dict[bytes, list[int]] = {}
    for j, gaps in enumerate(is_missing):
        by_pattern.setdefault(gaps.tobytes(), []).append(j)
    return list(by_pattern.values())


def similar_patterns(is_missing: Array, z: Array) -> list[list[int]]:
    """Return blocks of covariates that share many gaps; the closer they are, the fewer do.

    z has a working column for each, with 0 in its gaps.
    """
    gaps = is_missing.astype(np.float32)
    both = gaps @ gaps.T
    squares = (z.T**2) @ (1 - gaps.T)
    counts = both.diagonal()
    left = np.ones(len(both), dtype=bool)
    blocks = []
    close = np.maximum((z.T @ z) ** 2 / np.maximum(squares * squares.T, 1e-12), _LEAST_SQUARE)
    linked = (both * close > _STICKY * (counts + counts[:, None] - both)) & (both >= _FEWEST)
    np.fill_diagonal(linked, True)
    order = np.argsort(-counts, kind="stable")
    for j in order:
        if left[j]:
            blocks.append(order[(left & linked[j])[order]].tolist())
            left &= ~linked[j]
    return blocks


# --------------------------------------------------------------------------------------------------
# One pass of the chained equations over the covariates that have the same units.

# Two sweeps' draws of a covariate are correlated by about its share of gaps. Beyond this share it
# is drawn twice for each imputation.
_FEW_GAPS = 0.15
_FOR_LINKS = 500  # units, on which a link's two parameters are found
# For each gap. More only make the chain mix sooner, where the response says much of a covariate.
_CANDIDATES, _FOR_DROPPED = 32, 4


class Outcome(Protocol):
    """The model of the response. Covariates are known by their places among the codes."""

    design: Design
    held: frozenset[int]  # the incomplete covariates that are in the model
    kept: list[int]  # all those whose effect is clear

    def update(self, codes: Array, rng: np.random.Generator) -> None:
        """Fit the model to these completed covariates, and draw its parameters."""

    def turns(self, rows: Array) -> Array:
        """Number these rows so that those with the same number can choose at the same time."""

    def choose(
        self,
        codes: Array,
        rows: Array,
        candidates: Mapping[int, Array],
        factor: int | None,
        rng: np.random.Generator,
    ) -> Array:
        """Return the choice of each row among the codes of some covariates, as candidates by rows.

        The first candidate is the present one. With a `factor`, the rows are all those of some of
        its groups, and each group makes one choice.
        """


class Incomplete(NamedTuple):
    """A covariate, with its gaps by unit and the place of its first working column."""

    number: int
    scale: Scale
    is_gap: Array
    start: int


class _Target(NamedTuple):
    covariate: Incomplete
    places: slice  # of its working columns, among those of its plan
    is_drawn: Array  # by unit


class _Plan:
    """The order of the draws. Within a block it is from the last covariate to the first.

    A covariate is drawn where all before it in its block are missing too.
    """

    def __init__(self, covariates: Sequence[Incomplete], blocks: list[list[int]]) -> None:
        self.blocks = list[list[_Target]]()
        columns = list[int]()
        for members in blocks:
            is_drawn = covariates[members[0]].is_gap
            block = []
            for covariate in (covariates[j] for j in members):
                is_drawn = is_drawn & covariate.is_gap
                if is_drawn.any():
                    places = slice(len(columns), len(columns) + covariate.scale.width)
                    block.append(_Target(covariate, places, is_drawn))
                    columns += range(covariate.start, covariate.start + covariate.scale.width)
            self.blocks.append(block)
        self.columns = np.array(columns)
        self.targets = [target for block in self.blocks for target in block]
        widths = [target.covariate.scale.width for target in self.targets]
        self.fixed = ~np.repeat([target.is_drawn for target in self.targets], widths, axis=0)
        each = ([target.places for target in block] for block in self.blocks)
        self.joint = [places for places in each if places[-1].stop > places[0].start + 1]


def group_means(values: Array, codes: Array) -> Array:
    sizes = np.bincount(codes)
    return group_sums(codes, len(sizes), values) / sizes[:, None]


class Level:
    """The covariates whose units are the groups of one `factor`, or with None the rows.

    z has the working columns of all rows, with 0 in the gaps.
    """

    def __init__(
        self, factor: int | None, covariates: Sequence[Incomplete], design: Design, z: Array
    ) -> None:
        self.factor = factor
        units = Grouping("", np.arange(len(z)), len(z), np.empty((len(z), 0)), (), ())
        units = units if factor is None else design.groupings[factor]
        self.of_rows = units.codes
        self.first = np.unique(units.codes, return_index=True)[1]  # a row of each unit
        self.outer, self.groups = _groups_of(units, design)
        self.covariates = [c._replace(is_gap=c.is_gap[self.first]) for c in covariates]
        is_missing = np.array([covariate.is_gap for covariate in self.covariates])
        similar = similar_patterns(is_missing, z[:, [c.start for c in covariates]][self.first])
        slow = [
            members
            for members in similar
            if len(members) > 1 or is_missing[members].mean() > _FEW_GAPS
        ]
        # Only the last plan draws every gap.
        every = equal_patterns(is_missing)
        self.plans = [_Plan(self.covariates, blocks) for blocks in (slow, every) if blocks]
        self.tuned: list[tuple[Array, float]] = []

    def units(self, z: Array) -> Array:
        """Return the working columns by unit."""
        return z if self.factor is None else group_means(z, self.of_rows)

    def strata(self, z: Array) -> list[tuple[Array, Array | float]]:
        """Return the group means and any deviations from them, each with its `inflation`."""
        means = group_means(z, self.groups)
        if len(means) == len(z):
            return [(means, 1.0)]
        sizes = np.bincount(self.groups)
        inflation = (sizes / np.maximum(sizes - 1, 1))[self.groups]
        return [(means, 1.0), (z - means[self.groups], inflation)]

    def tune(self, z: Array, kept: Sequence[int]) -> None:
        """Choose the penalties of each stratum, given the columns that the model has `kept`."""
        self.tuned = []
        for values, inflation in self.strata(self.units(z)):
            unshrunk = with_predictors(values, kept)
            penalty = Regressions(values, unshrunk, inflation).best_penalty(self.plans[-1].columns)
            self.tuned.append((unshrunk, penalty))


class _Sweep:
    """One pass over a plan, which changes the rows' working columns z and their `codes` in place.

    The regressions are those of the values at the start. Each covariate then follows the changes in
    those before it. Without an `outcome`, the response is ignored.
    """

    def __init__(
        self, level: Level, plan: _Plan, z: Array, codes: Array, rng: np.random.Generator
    ) -> None:
        self.level = level
        self.plan = plan
        self.z = z
        self.codes = codes
        self.rng = rng
        self.before = units = level.units(z).copy()
        between, *inner = (
            Regressions(values, unshrunk, inflation).fits(plan.columns, plan.joint, penalty, rng)
            for (values, inflation), (unshrunk, penalty) in zip(level.strata(units), level.tuned)
        )
        (within,) = inner or [Fits(between.weights, *np.zeros((2, len(units), len(plan.columns))))]
        self.residuals = Residuals(
            units[:, plan.columns].T, (within.residuals + between.residuals[level.groups]).T,
            plan.fixed, level.groups, (within.errors.T, between.errors.T), rng,
        )  # fmt: skip
        self.slopes = -within.weights
        self.between = -between.weights
        for weights in (self.slopes, self.between):
            weights[plan.columns, np.arange(len(plan.columns))] = 0
        self.changes = np.zeros(units.shape)
        self.links = self._links()

    def _links(self) -> dict[int, Array]:
        """Return the link of each covariate that is categorical."""
        units = self.rng.permutation(len(self.before))[:_FOR_LINKS]
        chances = {
            covariate.number: covariate.scale.chances(self.residuals.means[places][:, units].T)
            for covariate, places, _ in self.plan.targets
            if covariate.scale.is_categorical
        }
        return dict(zip(chances, logistic_links(list(chances.values())) if chances else ()))

    def run(self, outcome: Outcome | None) -> None:
        """Draw all gaps once more."""
        level = self.level
        for block in self.plan.blocks:
            is_drawn = block[0].is_drawn
            if outcome is None or outcome.held.isdisjoint(t.covariate.number for t in block):
                units = np.flatnonzero(is_drawn)
                self._accept(units, *self._candidates(block, units, 1, True, True), 0)
                continue
            # Row by row, the gaps of a group would hold its intercept in place. So first they move
            # together.
            places = slice(block[0].places.start, block[-1].places.stop)
            is_free = self.residuals.is_free[places].max(axis=0)[level.groups]
            if is_free.any():
                self._choose(outcome, block, np.flatnonzero(is_free), True)
            units = np.flatnonzero(is_drawn)
            turns = outcome.turns(units) if level.factor is None else 0 * units
            for turn in np.unique(turns):
                self._choose(outcome, block, units[turns == turn], False)

    def _choose(self, outcome: Outcome, block: list[_Target], units: Array, shifts: bool) -> None:
        """Let the response choose for each of these units, or with `shifts` for their groups."""
        level = self.level
        is_kept = any(target.covariate.number in outcome.kept for target in block)
        count = _CANDIDATES if is_kept else _FOR_DROPPED
        candidates, moves = self._candidates(block, units, count, shifts, not shifts)
        for covariate, codes in candidates:
            codes[0] = self.codes[covariate.number, level.first[units]]
        for _, values in moves:
            values[0] = 0
        rows, place = self._rows_of(units)
        by_row = {covariate.number: codes[:, place] for covariate, codes in candidates}
        factor = level.outer if shifts else level.factor
        chosen = np.zeros(len(units), dtype=int)
        chosen[place] = outcome.choose(self.codes, rows, by_row, factor, self.rng)
        self._accept(units, candidates, moves, chosen)

    def _rows_of(self, units: Array) -> tuple[Array, Array]:
        """Return the rows of some units, and the place of each among those."""
        if self.level.factor is None:
            return units, np.arange(len(units))
        rows = np.flatnonzero(np.isin(self.level.of_rows, units))
        return rows, np.searchsorted(units, self.level.of_rows[rows])

    def _candidates(
        self, block: list[_Target], units: Array, count: int, shifts: bool, new_noise: bool
    ) -> tuple[list[tuple[Incomplete, Array]], list[tuple[int, Array]]]:
        """Return each covariate's codes, and each column's change of its intercept, as candidates
        by units. A number keeps its intercept without `shifts`, and its noise without `new_noise`.
        """
        residuals = self.residuals
        groups = self.level.groups[units]
        changes = self.changes[units]
        present = self.before[units] + changes
        candidates = []
        moves = []
        steps: dict[int, Array] = {}  # in the working columns of this block
        for covariate, places, is_drawn in reversed(block):
            scale = covariate.scale
            columns = np.empty((count, len(units), scale.width))
            for k, values in zip(range(places.start, places.stop), np.moveaxis(columns, 2, 0)):
                values[:] = residuals.means[k, units] + changes @ self.slopes[:, k]
                if not (new_noise or scale.is_categorical):
                    values[:] = present[:, covariate.start]
                for j, step in steps.items():
                    values += self.slopes[j, k] * step
                if shifts:
                    move = residuals.shifts(k, count, self.rng)[:, groups]
                    for j, step in steps.items():
                        contextual = self.between[j, k] - self.slopes[j, k]
                        move += contextual * residuals.share[k, groups] * self._means(step, groups)
                    moves.append((k, move))
                    values += move
                if new_noise and not scale.is_categorical:
                    values += residuals.donated(k, units, count, self.rng)
            flat = columns.reshape(-1, scale.width)
            codes = scale.pick(flat, self.rng.random(len(flat)), self.links.get(covariate.number))
            codes = np.where(
                is_drawn[units],
                codes.reshape(count, -1),
                self.codes[covariate.number, self.level.first[units]],
            )
            candidates.append((covariate, codes))
            if len(candidates) < len(block):
                for j, values in enumerate(scale.columns(codes.ravel()).T, covariate.start):
                    steps[j] = values.reshape(count, -1) - present[:, j]
        return candidates, moves

    def _means(self, steps: Array, groups: Array) -> Array:
        """Return what the steps of some units do to the means of their groups."""
        sizes = np.bincount(self.level.groups)
        return (group_sums(groups, len(sizes), steps.T.copy()) / sizes[:, None])[groups].T

    def _accept(
        self,
        units: Array,
        candidates: list[tuple[Incomplete, Array]],
        moves: list[tuple[int, Array]],
        chosen: Array | int,
    ) -> None:
        cells = chosen, np.arange(len(units))
        rows, place = self._rows_of(units)
        for (number, scale, _, start), codes in candidates:
            columns = slice(start, start + scale.width)
            values = scale.columns(codes[cells])
            self.changes[units, columns] = values - self.before[units, columns]
            self.codes[number, rows] = codes[cells][place]
            self.z[rows, columns] = values[place]
        for k, move in moves:
            self.residuals.means[k, units] += move[cells]


# --------------------------------------------------------------------------------------------------
# The chain.

# Rounds before the first imputation: without the response, and then with it. Each takes away all of
# the start's bias but the fraction of missing information.
_START, _BURN_IN = 2, 8
_RETUNED = 3  # of those rounds, after which the penalties are chosen again
_REPLICATED = 1.5  # units in the average group, from which a factor is preferred to a coarser one


def impute(
    outcome: Outcome,
    scales: Sequence[Scale],
    codes: Array,
    factors: Sequence[int | None],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield `count` completions of the `codes`, which are covariates by rows.

    `factors` has for each covariate the one in whose groups it is constant.
    """
    starts = np.cumsum([0, *(scale.width for scale in scales)]).tolist()
    kept = [column for j in outcome.kept for column in range(starts[j], starts[j + 1])]

    def working() -> Array:
        return np.hstack([*map(Scale.columns, scales, codes), np.ones((codes.shape[1], 1))])

    z = working()
    incomplete = [
        Incomplete(j, scales[j], codes[j] < 0, starts[j])
        for j in np.flatnonzero(codes.min(axis=1) < 0).tolist()
    ]
    levels = [
        Level(factor, [c for c in incomplete if factors[c.number] == factor], outcome.design, z)
        for factor in dict.fromkeys(factors[c.number] for c in incomplete)
    ]
    codes = codes.copy()
    for level in levels:  # the start is a sample of the observed values
        for j, _, is_gap, _ in level.covariates:
            by_unit = codes[j, level.first]
            by_unit[is_gap] = rng.choice(by_unit[~is_gap], is_gap.sum())
            codes[j] = by_unit[level.of_rows]
    z = working()

    rounds = range(-_START - _BURN_IN, count)
    for number in counted("Imputing", rounds):
        has_response = number >= -_BURN_IN
        if has_response:
            outcome.update(codes, rng)
        for level in levels:
            if number in rounds[: _START + _BURN_IN : _RETUNED]:
                level.tune(z, kept)
            for plan in level.plans:
                _Sweep(level, plan, z, codes, rng).run(outcome if has_response else None)
        if number >= 0:
            yield codes.copy()


def _groups_of(units: Grouping, design: Design) -> tuple[int | None, Array]:
    """Return the innermost factor around some units and their groups, or else their own numbers."""
    around = [
        (g.n_levels * _REPLICATED <= units.n_levels, g.n_levels, f, codes)
        for f, g in enumerate(design.groupings)
        if g.n_levels < units.n_levels and (codes := parent_codes(units, g)) is not None
    ]
    return (
        max(around, key=lambda level: level[:2])[2:]
        if around
        else (None, np.arange(units.n_levels))
    )
