"""One pass of the chained equations over the covariates that have the same units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._random.structure import group_sums
from .._util import Array
from .patterns import equal_patterns, similar_patterns
from .regressions import Fits, Regressions, with_predictors
from .residuals import Residuals
from .scales import Scale, logistic_links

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
        self.targets, self.blocks, columns = list[_Target](), list[list[slice]](), list[int]()
        for members in blocks:
            is_drawn, block = np.ones(len(covariates[0].codes), dtype=bool), []
            for own in (covariates[j] for j in members):
                if (is_drawn := is_drawn & (own.codes < 0)).any():
                    block.append(slice(len(columns), len(columns) + own.scale.width))
                    self.targets.append(_Target(own, block[-1], np.flatnonzero(is_drawn)))
                    columns += range(own.start, own.start + own.scale.width)
            self.blocks += [block] * (len(columns) > block[0].start + 1)
        each = [t.covariate for t in self.targets for _ in range(t.covariate.scale.width)]
        self.columns, self.observed = np.array(columns), np.array([own.codes >= 0 for own in each])
        self.units = [t.units for t in self.targets for _ in range(t.covariate.scale.width)]
        self.sizes = group_sums(groups, groups.max() + 1, 1.0 * self.observed.T).T.copy()
        self.is_number = np.array([not own.scale.is_categorical for own in each])


def group_means(values: Array, codes: Array) -> Array:
    sizes = np.bincount(codes)
    return group_sums(codes, len(sizes), values) / sizes[:, None]


class Sweeps:
    """Draws the gaps of some covariates into their `codes`. `groups` has each unit's group, and z
    the units' working columns, with 0 in the gaps.
    """

    def __init__(self, covariates: Sequence[Incomplete], groups: Array, z: Array) -> None:
        self.groups, self.sizes = groups, np.bincount(groups)
        is_missing = np.array([own.codes < 0 for own in covariates])
        similar = similar_patterns(is_missing, z[:, [own.start for own in covariates]])
        slow = [own for own in similar if len(own) > 1 or is_missing[own].mean() > _FEW_GAPS]
        # Only the last plan draws every gap.
        self.plans = [
            _Plan(covariates, own, groups) for own in (slow, equal_patterns(is_missing)) if own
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
            self.tuned[name] = unshrunk, (penalty := regressions.best_penalty(self.columns))
        return regressions.fits(plan.columns, plan.blocks, penalty, rng)

    def run(self, z: Array, known: Array | None, rng: np.random.Generator) -> None:
        """Draw all gaps once more, in place in z."""
        for plan in self.plans:
            self._sweep(z, plan, known, rng)
            known = None

    def _sweep(self, z: Array, plan: _Plan, known: Array | None, rng: np.random.Generator) -> None:
        """All are drawn from the values so far. Each then follows the changes in those before."""
        groups, means = self.groups, group_means(z, self.groups)
        between = self._fits(plan, "between", means, 1.0, known, rng)
        within = Fits(between.weights, *np.zeros((2, len(z), len(plan.columns))))
        if len(means) < len(z):
            inflation = (self.sizes / np.maximum(self.sizes - 1, 1))[groups]
            within = self._fits(plan, "within", z - means[groups], inflation, known, rng)
        residuals = Residuals(
            z[:, plan.columns].T, (within.residuals + between.residuals[groups]).T, plan.observed,
            groups, plan.sizes, (within.errors.T, between.errors.T), rng,
        )  # fmt: skip
        drawn, links = _first_draws(plan, residuals, rng), _links(plan, residuals, rng)

        slopes = np.stack([within.weights.T, between.weights.T - within.weights.T], axis=1)
        changes, sums = np.zeros(z.shape), np.zeros(means.shape)  # the second by group

        def follow(k: int, units: Array, group: Array) -> Array:
            """Return the draws of a column, after the changes in its residuals so far."""
            own, (of_sums, shared) = changes[units] @ slopes[k, 0], slopes[k] @ sums[group].T
            shared /= self.sizes[group]
            of_observed = of_sums - np.bincount(group, own)[group] + plan.sizes[k][group] * shared
            return drawn[k] - own - shared + residuals.gain[k][group] * of_observed

        for ((scale, codes, start), places, units), link in zip(plan.targets[::-1], links[::-1]):
            group = groups[units]
            found = np.array([follow(k, units, group) for k in range(places.start, places.stop)])
            codes[units] = picked = scale.pick(found.T, rng.random(len(units)), link)
            for j, values in enumerate(scale.columns(picked).T, start):
                changes[:, j][units] = step = values - z[:, j][units]
                z[:, j][units], sums[:, j] = values, np.bincount(group, step, len(sums))


def _first_draws(plan: _Plan, residuals: Residuals, rng: np.random.Generator) -> list[Array]:
    """Return each working column in the units that are drawn; for a category, only its mean."""
    lengths = [len(own) for own in plan.units]
    columns, units = np.repeat(np.arange(len(lengths)), lengths), np.concatenate(plan.units)
    drawn = residuals.means(columns, units)
    if (own := plan.is_number[columns]).any():
        drawn[own] += residuals.noise(columns[own], units[own], rng)
    return np.split(drawn, np.cumsum(lengths)[:-1])


def _links(plan: _Plan, residuals: Residuals, rng: np.random.Generator) -> list[Array | None]:
    """Return the link of each target that is categorical."""
    targets, units = plan.targets, rng.permutation(len(residuals.groups))[:_FOR_LINKS]
    means = residuals.means(*np.ix_(np.arange(len(plan.columns)), units))
    chances = {
        place: target.covariate.scale.chances(means[target.places].T)
        for place, target in enumerate(targets)
        if target.covariate.scale.is_categorical
    }
    links = dict(zip(chances, logistic_links(list(chances.values())) if chances else ()))
    return [links.get(place) for place in range(len(targets))]
