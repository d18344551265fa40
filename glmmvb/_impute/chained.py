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
from .._progress import Progress
from .._random.structure import group_sums, parent_codes
from .._util import Array
from .regressions import Fits, Regressions, with_predictors
from .scales import Scale

# Sweeps before the first imputation, and from one to the next. Two sweeps leave a correlation of
# about the squared fraction of missing information.
_BURN_IN, _SPACING = 8, 2
_DONORS = 5  # on each side of a prediction, of which one lends its residual
_REPLICATED = 1.5  # units in the average group, from which a factor is preferred to a coarser one


class Incomplete(NamedTuple):
    """A covariate, which need not have any missing value."""

    scale: Scale
    codes: Array
    factor: int | None  # in whose groups it is constant


def impute(
    design: Design, covariates: Sequence[Incomplete], count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield `count` completed sets of codes, as covariates by rows."""
    codes = np.array([own.codes for own in covariates])
    starts = np.cumsum([0, *(own.scale.width for own in covariates)])
    known = _response_columns(design)
    z = np.hstack([*(own.scale.columns(own.codes) for own in covariates), known])
    z, is_known = np.asfortranarray(z), np.arange(z.shape[1]) >= starts[-1]
    by_factor: dict[int | None, list[int]] = {}
    for j in np.flatnonzero((codes < 0).any(axis=1)).tolist():
        by_factor.setdefault(covariates[j].factor, []).append(j)
    levels = [
        _Level(design, f, {j: covariates[j] for j in own}, starts) for f, own in by_factor.items()
    ]
    with Progress("Imputing", count) as progress:
        for sweep in range(-_BURN_IN, (count - 1) * _SPACING + 1):
            for level in levels:
                level.sweep(
                    z, codes, is_known if sweep in (-_BURN_IN, -_BURN_IN // 2) else None, rng
                )
            if sweep >= 0 and not sweep % _SPACING:
                yield codes.copy()
                progress.advance()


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
    columns += [_means(columns[0][:, None], g.codes)[g.codes, 0] for g in others]
    varying = [(own - own.mean()) / own.std() for own in (*columns, design.offset) if np.ptp(own)]
    return np.column_stack([*varying, np.ones(len(design.y))])


def _means(values: Array, codes: Array) -> Array:
    sizes = np.bincount(codes)
    return group_sums(codes, len(sizes), values) / sizes[:, None]


def _groups_of(units: Grouping, design: Design) -> Array:
    """Return each unit's group in the innermost factor around it, or else its own number."""
    around = [
        (g.n_levels * _REPLICATED <= units.n_levels, g.n_levels, codes)
        for g in design.groupings
        if g.n_levels < units.n_levels and (codes := parent_codes(units, g)) is not None
    ]
    return max(around, key=lambda own: own[:2])[2] if around else np.arange(units.n_levels)


class _Target(NamedTuple):
    """A covariate that is imputed, with its missing and its observed units."""

    number: int
    scale: Scale
    places: range  # of its working columns, among those of its level
    missing: Array
    observed: Array


class _Level:
    """The incomplete covariates that have the same units."""

    def __init__(
        self, design: Design, factor: int | None, covariates: dict[int, Incomplete], starts: Array
    ) -> None:
        n, self.of_rows = len(design.y), factor is None
        rows = Grouping("", np.arange(n), n, np.empty((n, 0)), (), ())
        units = rows if factor is None else design.groupings[factor]
        self.units, self.groups = units.codes, _groups_of(units, design)
        self.sizes, self.first = (
            np.bincount(self.groups),
            np.unique(units.codes, return_index=True)[1],
        )
        # Covariates that are missing together must be drawn together, or else close ones would only
        # repeat each other.
        patterns: dict[bytes, list[int]] = {}
        for j, own in covariates.items():
            patterns.setdefault((own.codes[self.first] < 0).tobytes(), []).append(j)
        columns: list[int] = []
        self.targets, self.blocks = list[_Target](), list[slice]()
        for members in patterns.values():
            start, is_missing = len(columns), covariates[members[0]].codes[self.first] < 0
            where = np.flatnonzero(is_missing), np.flatnonzero(~is_missing)
            for j in members:
                places = range(len(columns), len(columns) + covariates[j].scale.width)
                self.targets.append(_Target(j, covariates[j].scale, places, *where))
                columns += range(starts[j], starts[j + 1])
            self.blocks += [slice(start, len(columns))] * (len(columns) > start + 1)
        self.columns = np.array(columns)
        self.tuned: dict[str, tuple[Array, float]] = {}

    def _fits(
        self, name: str, z: Array, inflation: Array | float, known: Array | None,
        rng: np.random.Generator,
    ) -> Fits:  # fmt: skip
        """Fit one stratum. Given the mask of the `known` columns, first choose its penalties."""
        if known is None:
            unshrunk, penalty = self.tuned[name]
            regressions = Regressions(z, unshrunk, inflation)
        else:
            unshrunk = with_predictors(z, known, int(known.argmax()))
            regressions = Regressions(z, unshrunk, inflation)
            self.tuned[name] = unshrunk, (penalty := regressions.least_penalty(self.columns))
        return regressions.fits(self.columns, self.blocks, penalty, rng)

    def sweep(
        self, rows: Array, codes: Array, known: Array | None, rng: np.random.Generator
    ) -> None:
        """Draw each covariate once more, in place in the working `rows` and in the `codes`."""
        z, groups = (
            rows if self.of_rows else np.asfortranarray(_means(rows, self.units)),
            self.groups,
        )
        means = np.asfortranarray(_means(z, groups))
        between = self._fits("between", means, 1.0, known, rng)
        within = Fits(between.weights, *np.zeros((2, len(z), len(self.columns))))
        if len(means) < len(z):
            inflation = (self.sizes / np.maximum(self.sizes - 1, 1))[groups]
            within = self._fits("within", z - means[groups], inflation, known, rng)

        def put(column: int, units: Array, values: Array) -> None:
            z[units, column] = values
            means[:, column] = np.bincount(groups, z[:, column]) / self.sizes

        for target in reversed(self.targets):
            drawn = np.empty((len(target.missing), len(target.places)))
            for k in reversed(target.places):
                column, slopes = self.columns[k], within.weights[:, k]
                of_groups = means @ (between.weights[:, k] - slopes) + between.left_out[:, k]
                residuals = z @ slopes + within.left_out[:, k] + of_groups[groups]
                errors = within.errors[:, k], between.errors[:, k]
                found = _draw(target, z[:, column] - residuals, residuals, groups, *errors, rng)
                drawn[:, k - target.places.start] = found
                put(column, target.missing, found)  # for a factor's next dummy
            picked = target.scale.pick(drawn, rng.random(len(drawn)))
            for column, values in zip(self.columns[target.places], target.scale.columns(picked).T):
                put(column, target.missing, values)
            own = codes[target.number, self.first]
            own[target.missing] = picked
            codes[target.number] = own[self.units]
        if not self.of_rows:
            rows[:, self.columns] = z[:, self.columns][self.units]


def _draw(
    target: _Target,
    predicted: Array,
    residuals: Array,
    groups: Array,
    error_within: Array,
    error_between: Array,
    rng: np.random.Generator,
) -> Array:
    """Return one working column in the missing units: a draw, or for a dummy a draw of its mean.

    The residuals are split into a random intercept and noise, whose variances come from moments.
    """
    missing, count = target.missing, len(error_between)
    left, group, new = residuals[target.observed], groups[target.observed], groups[missing]
    sizes, sums = np.bincount(group, minlength=count), np.bincount(group, left, count)
    seen = sizes > 0
    group_means = sums[seen] / sizes[seen]
    of_means, df = group_means @ group_means / len(group_means), len(left) - len(group_means)
    noise = max((left @ left - group_means @ sums[seen]) / df if df else of_means, 1e-12)
    ratio = max(of_means / noise - np.mean(1 / sizes[seen]), 0.0)
    share = 1 / (1 + ratio * sizes)  # of an intercept's variance that its group's rows leave
    intercepts = share * (ratio * sums + np.sqrt(of_means) * error_between)
    intercepts += np.sqrt(noise * ratio * share) * rng.standard_normal(count)
    found = predicted[missing] + intercepts[new] + np.sqrt(noise) * error_within[missing]
    if not target.scale.has_noise:
        return found

    # Each donor is predicted from the other rows of its group.
    share = 1 / (1 + ratio * (sizes[group] - 1))
    borrowed = share * ratio * (sums[group] - left)
    fitted, left = (
        predicted[target.observed] + borrowed,
        (left - borrowed) / np.sqrt(1 + ratio * share),
    )
    return found + _local_residuals(fitted, left, found, rng)


def _local_residuals(fitted: Array, left: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Return the residuals of donors whose fitted values are near those wanted (Schenker and
    Taylor, 1996), so that skewness and unequal variances carry over.

    Their linear trend is taken out, since it would shrink all coefficients.
    """
    order, centered = np.argsort(fitted), fitted - fitted.mean()
    slope = centered @ left / (centered @ centered + 1e-12)
    reach = min(_DONORS, (len(order) + 1) // 2)
    middle = np.searchsorted(fitted, wanted, sorter=order).clip(reach, len(order) - reach)
    donors = order[middle + rng.integers(-reach, reach, len(wanted))]
    return left[donors] - left.mean() - slope * centered[donors]
