"""Multiple imputation by chained equations, for clustered rows and many covariates.

A covariate is imputed for its *units*: the rows, or the groups in which it is constant. Its model
has a random intercept for the groups that those units lie in. The predictors are all other
covariates and the response, both as group means and as deviations from those.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._design.design import Design, Grouping
from .._design.risk_sets import RiskSets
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


class Incomplete(NamedTuple):
    """A covariate, with its codes by unit and the place of its first working column."""

    scale: Scale
    codes: Array
    start: int


class _Target(NamedTuple):
    covariate: Incomplete
    places: slice  # of its working columns, among those of its plan
    units: Array  # that are drawn


class _Plan:
    """The order of the draws, which is from the last of the `targets` to the first.

    A covariate is drawn where all before it in its block are missing too.
    """

    def __init__(
        self, covariates: Sequence[Incomplete], blocks: list[list[int]], groups: Array
    ) -> None:
        self.targets = list[_Target]()
        self.blocks = list[list[slice]]()
        columns = list[int]()
        for members in blocks:
            is_drawn = np.ones(len(covariates[0].codes), dtype=bool)
            block = []
            for covariate in (covariates[j] for j in members):
                is_drawn = is_drawn & (covariate.codes < 0)
                if is_drawn.any():
                    block.append(slice(len(columns), len(columns) + covariate.scale.width))
                    self.targets.append(_Target(covariate, block[-1], np.flatnonzero(is_drawn)))
                    columns += range(covariate.start, covariate.start + covariate.scale.width)
            if len(columns) > block[0].start + 1:
                self.blocks += [block]
        each = [t.covariate for t in self.targets for _ in range(t.covariate.scale.width)]
        self.columns = np.array(columns)
        self.observed = np.array([covariate.codes >= 0 for covariate in each])
        self.units = [t.units for t in self.targets for _ in range(t.covariate.scale.width)]
        self.sizes = group_sums(groups, groups.max() + 1, 1.0 * self.observed.T).T.copy()
        self.is_number = np.array([not covariate.scale.is_categorical for covariate in each])


def group_means(values: Array, codes: Array) -> Array:
    sizes = np.bincount(codes)
    return group_sums(codes, len(sizes), values) / sizes[:, None]


class Sweeps:
    """Draws the gaps of some covariates into their `codes`. `groups` has each unit's group, and z
    the units' working columns, with 0 in the gaps.
    """

    def __init__(self, covariates: Sequence[Incomplete], groups: Array, z: Array) -> None:
        self.groups = groups
        self.sizes = np.bincount(groups)
        is_missing = np.array([covariate.codes < 0 for covariate in covariates])
        similar = similar_patterns(is_missing, z[:, [covariate.start for covariate in covariates]])
        slow = [
            members
            for members in similar
            if len(members) > 1 or is_missing[members].mean() > _FEW_GAPS
        ]
        # Only the last plan draws every gap.
        self.plans = [
            _Plan(covariates, sets, groups) for sets in (slow, equal_patterns(is_missing)) if sets
        ]
        self.columns = self.plans[-1].columns
        self.tuned: dict[str, tuple[Array, float]] = {}

    def _fits(
        self, plan: _Plan, name: str, z: Array, inflation: Array | float, known: Array | None,
        rng: np.random.Generator,
    ) -> Fits:  # fmt: skip
        """Fit one stratum. Given the mask of the `known` columns, first choose its penalties."""
        if known is None:
            unshrunk, penalty = self.tuned[name]
            regressions = Regressions(z, unshrunk, inflation)
        else:
            unshrunk = with_predictors(z, known, int(known.argmax()))
            regressions = Regressions(z, unshrunk, inflation)
            penalty = regressions.best_penalty(self.columns)
            self.tuned[name] = unshrunk, penalty
        return regressions.fits(plan.columns, plan.blocks, penalty, rng)

    def run(self, z: Array, known: Array | None, rng: np.random.Generator) -> None:
        """Draw all gaps once more, in place in z."""
        for plan in self.plans:
            self._sweep(z, plan, known, rng)
            known = None

    def _sweep(self, z: Array, plan: _Plan, known: Array | None, rng: np.random.Generator) -> None:
        """All are drawn from the values so far. Each then follows the changes in those before."""
        groups = self.groups
        means = group_means(z, self.groups)
        between = self._fits(plan, "between", means, 1.0, known, rng)
        within = Fits(between.weights, *np.zeros((2, len(z), len(plan.columns))))
        if len(means) < len(z):
            inflation = (self.sizes / np.maximum(self.sizes - 1, 1))[groups]
            within = self._fits(plan, "within", z - means[groups], inflation, known, rng)
        residuals = Residuals(
            z[:, plan.columns].T, (within.residuals + between.residuals[groups]).T, plan.observed,
            groups, plan.sizes, (within.errors.T, between.errors.T), rng,
        )  # fmt: skip
        drawn = _first_draws(plan, residuals, rng)
        links = _links(plan, residuals, rng)

        slopes = np.stack([within.weights.T, between.weights.T - within.weights.T], axis=1)
        changes = np.zeros(z.shape)
        sums = np.zeros(means.shape)  # by group

        def follow(k: int, units: Array, group: Array) -> Array:
            """Return the draws of a column, after the changes in its residuals so far."""
            direct = changes[units] @ slopes[k, 0]
            (of_sums, shared) = slopes[k] @ sums[group].T
            shared /= self.sizes[group]
            of_observed = (
                of_sums - np.bincount(group, direct)[group] + plan.sizes[k][group] * shared
            )
            return drawn[k] - direct - shared + residuals.gain[k][group] * of_observed

        for ((scale, codes, start), places, units), link in zip(plan.targets[::-1], links[::-1]):
            group = groups[units]
            followed = np.array([follow(k, units, group) for k in range(places.start, places.stop)])
            codes[units] = picked = scale.pick(followed.T, rng.random(len(units)), link)
            for j, values in enumerate(scale.columns(picked).T, start):
                changes[:, j][units] = step = values - z[:, j][units]
                z[:, j][units] = values
                sums[:, j] = np.bincount(group, step, len(sums))


def _first_draws(plan: _Plan, residuals: Residuals, rng: np.random.Generator) -> list[Array]:
    """Return each working column in the units that are drawn; for a category, only its mean."""
    lengths = [len(units) for units in plan.units]
    columns = np.repeat(np.arange(len(lengths)), lengths)
    units = np.concatenate(plan.units)
    drawn = residuals.means(columns, units)
    is_number = plan.is_number[columns]
    if is_number.any():
        drawn[is_number] += residuals.noise(columns[is_number], units[is_number], rng)
    return np.split(drawn, np.cumsum(lengths)[:-1])


def _links(plan: _Plan, residuals: Residuals, rng: np.random.Generator) -> list[Array | None]:
    """Return the link of each target that is categorical."""
    targets = plan.targets
    units = rng.permutation(len(residuals.groups))[:_FOR_LINKS]
    means = residuals.means(*np.ix_(np.arange(len(plan.columns)), units))
    chances = {
        place: target.covariate.scale.chances(means[target.places].T)
        for place, target in enumerate(targets)
        if target.covariate.scale.is_categorical
    }
    links = dict(zip(chances, logistic_links(list(chances.values())) if chances else ()))
    return [links.get(place) for place in range(len(targets))]


# --------------------------------------------------------------------------------------------------
# Multiple imputation by chained equations, for clustered rows and many covariates.

_BURN_IN = 4  # rounds before the first imputation, in which the penalties are chosen
_REPLICATED = 1.5  # units in the average group, from which a factor is preferred to a coarser one


def impute(
    design: Design,
    scales: Sequence[Scale],
    codes: Array,
    factors: Sequence[int | None],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield `count` completions of the `codes`, which are covariates by rows.

    `factors` has for each covariate the one in whose groups it is constant.
    """
    n = len(design.y)
    starts = np.cumsum([0, *(scale.width for scale in scales)]).tolist()
    z = np.hstack([*map(Scale.columns, scales, codes), _response_columns(design)])
    is_known = np.arange(z.shape[1]) >= starts[-1]
    incomplete = np.flatnonzero(codes.min(axis=1) < 0).tolist()
    levels = []
    codes = codes.copy()
    for factor in dict.fromkeys(factors[j] for j in incomplete):
        units = Grouping("", np.arange(n), n, np.empty((n, 0)), (), ())
        units = units if factor is None else design.groupings[factor]
        first = np.unique(units.codes, return_index=True)[1]
        members = (j for j in incomplete if factors[j] == factor)
        of_level = {j: Incomplete(scales[j], codes[j, first], starts[j]) for j in members}
        sweeps = Sweeps(list(of_level.values()), _groups_of(units, design), z[first])
        levels.append((None if factor is None else units.codes, of_level, sweeps))

    for number in counted("Imputing", range(-_BURN_IN, count)):
        for of_rows, _, sweeps in levels:
            table = z if of_rows is None else group_means(z, of_rows)
            sweeps.run(table, is_known if number < 0 else None, rng)
            if of_rows is not None:
                z[:, sweeps.columns] = table[:, sweeps.columns][of_rows]
        if number >= 0:
            for of_rows, of_level, _ in levels:
                drawn = np.array([covariate.codes for covariate in of_level.values()])
                codes[list(of_level)] = drawn if of_rows is None else drawn[:, of_rows]
            yield codes.copy()


def _response_columns(design: Design) -> Array:
    """Return standardized columns for the response and all that goes with it, then a constant.

    The first is the one that the covariates are expected to predict. For survival they are the
    event and the cumulative hazard (White and Royston, 2009).
    """
    if "event" in design.fields:
        hazard = RiskSets(design.response, design.frequency, efron=False).first_exposure
        columns = [design.fields["event"] - hazard, hazard]
    else:  # normal scores serve as the link scale of any family
        _, place, counts = np.unique(design.y, return_inverse=True, return_counts=True)
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(place))[place]
        columns = [scores, design.y][: 1 + (len(counts) > 2)]
    # The random intercepts of the imputation model serve only the innermost factor.
    others = sorted(design.groupings, key=lambda grouping: grouping.n_levels)[:-1]
    columns += [group_means(columns[0][:, None], g.codes)[g.codes, 0] for g in others]
    varying = [
        (column - column.mean()) / column.std()
        for column in (*columns, design.offset)
        if np.ptp(column)
    ]
    return np.column_stack([*varying, np.ones(len(design.y))])


def _groups_of(units: Grouping, design: Design) -> Array:
    """Return each unit's group in the innermost factor around it, or else its own number."""
    around = [
        (g.n_levels * _REPLICATED <= units.n_levels, g.n_levels, codes)
        for g in design.groupings
        if g.n_levels < units.n_levels and (codes := parent_codes(units, g)) is not None
    ]
    return max(around, key=lambda level: level[:2])[2] if around else np.arange(units.n_levels)
