"""Measures of held-out predictions, with their standard errors."""

from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from .._design.design import Design
from .._design.risk_sets import RiskSets
from .._numerics import bisect
from .._util import Array
from ..families import Family
from ..families._base import fields_of, is_survival, traits
from ..families._binomial import Ordinal
from ..families._check import invert_mean, start_level
from ..families._density import Density, observations

# --------------------------------------------------------------------------------------------------
# Count the pairs behind Harrell's concordance, without forming them.
#
# A pair is a row with an event, and another that was at risk then and had no event at that time. It
# is concordant if the first has the higher risk, and counts half if the risks are equal.


def pair_counts(sets: RiskSets, risk: Array) -> tuple[Array, Array]:
    """Return for each row the concordant pairs that it is in, and all of them."""
    ranks = np.unique(risk, return_inverse=True)[1]
    weights = sets.frequency
    events = sets.events
    # A row can be the second of a pair at the event times from `first` up to before `last`.
    first = sets.first
    last = sets.last.copy()
    last[events] -= 1
    time = last[events]
    ends = np.append(first, last)

    def pairs(ranks_of_events: Array, ranks: Array) -> Array:
        """Count those in which the event has the higher rank."""
        both = np.tile(ranks, 2)
        signs = np.append(weights, -weights)
        counts = _dominated(time, -ranks_of_events, weights[events], ends, -both).reshape(2, -1)
        counts = counts[1] - counts[0]
        counts[events] += _dominated(ends, both, signs, time + 1, ranks_of_events)
        return weights * counts

    concordant = (pairs(ranks[events], ranks) + pairs(ranks[events] + 1, ranks)) / 2
    return concordant, pairs(np.ones_like(time), np.zeros_like(ranks))


def _dominated(x: Array, y: Array, weights: Array, at_x: Array, at_y: Array) -> Array:
    """Return for each query the weight of the points with x < at_x and y < at_y.

    All are whole numbers. Where y is less, the highest bit in which the two differ is 0 in y, so
    one sorted pass for each bit finds all points.
    """
    least = min(y.min(), at_y.min())
    width = max(x.max(), at_x.max()) + 1
    y = y - least
    at_y = at_y - least
    total = np.zeros(len(at_x))
    for bit in range(int(at_y.max()).bit_length()):
        keys = (y >> bit) * width + x
        order = np.argsort(keys)
        keys = keys[order]
        sums = np.append(0, np.cumsum(weights[order]))
        start = ((at_y >> bit) - 1) * width
        inside = sums[np.searchsorted(keys, start + at_x)] - sums[np.searchsorted(keys, start)]
        total += (at_y >> bit & 1) * inside
    return total


# --------------------------------------------------------------------------------------------------
# The link function of any family, which need only give its inverse.

_FARTHEST, _HALVINGS = 40.0, 60  # on the scale of asinh, which then covers 1e17 with all digits


@np.errstate(all="ignore")
def predictor_of(family: Family, means: Array, average_row: Family | None = None) -> Array:
    """Return the predictors that give these means, or else the nearest that the family has.

    The search starts from the family of the `average_row`, if parameters differ by row.
    """
    if family.link == "identity" and np.array_equal(family.mean(means), means):
        return means
    # With fields, each row may have a mean function of its own.
    center = (start_level if fields_of(family) else invert_mean)(
        average_row or family, float(np.median(means))
    )
    near = center, center + 1e-6 * (1 + abs(center))
    usual, above = (family.mean(np.full(np.shape(means), eta)) for eta in near)
    side = np.sign(means - usual)
    direction = side * np.sign(above - usual)

    def is_past(distance: Array) -> Array:
        mean = family.mean(center + direction * np.sinh(distance))
        # Beyond a pole, as of the inverse link, the mean is on the other side again.
        return ~((side * (mean - means) < 0) & (side * (mean - usual) >= 0))

    none = np.zeros(np.shape(means))
    return center + direction * np.sinh(bisect(is_past, none, none + _FARTHEST, _HALVINGS))


# --------------------------------------------------------------------------------------------------
# Measures of held-out predictions, with standard errors that allow for the groups.
#
# Each measure is an estimate with each row's influence on it. The influences are summed by group.
# The errors take the fitted models as given.

_STEP = 1e-4  # of the differences in the predictor, as a share of its spread


class Measure(NamedTuple):
    estimate: float
    influence: Array

    def error(self, groups: Array) -> float:
        sums = np.bincount(groups, self.influence)
        return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))


def ratio(top: Array, bottom: Array) -> Measure:
    """Return the ratio of two sums."""
    estimate = top.sum() / bottom.sum()
    return Measure(estimate, (top - estimate * bottom) / bottom.sum())


@np.errstate(all="ignore")
def all_measures(
    design: Design, density: Density, folds: Array, predicted: Array, constant: Array
) -> dict[str, Measure]:
    """Return the measures that suit the family, for predicted means or chances of levels."""
    family = density.of_rows(design.response)[0]
    y = design.y
    frequency = design.frequency
    if is_survival(family):
        return {"concordance": _concordance(design, risk(family, predicted), folds)}
    trials = frequency * design.trials
    precision = design.precise_weights
    if traits(family).ordered:
        scores = np.array(cast(Ordinal, family).scores)
        is_seen = y[:, None] == scores
        measures = {
            "deviance": ratio(-2 * frequency * np.log(predicted[is_seen]), frequency),
            "brier": ratio(frequency * ((predicted - is_seen) ** 2).sum(axis=1), frequency),
        }
        eta = predictor_of(family, predicted @ scores)
    else:
        eta = predictor_of(family, predicted, density.family if density.parts else None)
        measures = {"deviance": ratio(trials * _deviances(design, density, eta), frequency)}
        if traits(family).trials:
            measures["auc"] = _auc(predicted, trials * y, trials * (1 - y), folds)
            measures["brier"] = ratio(trials * (y * (1 - 2 * predicted) + predicted**2), trials)
        else:
            left = ratio(*(precision * (y - each) ** 2 for each in (predicted, constant)))
            measures["r2"] = Measure(1 - left.estimate, -left.influence)
    if predicted is not constant:
        measures["slope"] = _calibration_slope(family, y, precision, eta, design.offset)
    return measures


def risk(family: Family, predicted: Array) -> Array:
    """Return what rises with the hazard, given relative hazards or mean times."""
    return predicted if traits(family).baseline else -predicted


def _concordance(design: Design, risks: Array, folds: Array) -> Measure:
    """Return Harrell's C. As for the AUC, only pairs within a fold count; and within a stratum."""
    strata = design.fields.get("strata", 0) * (folds.max() + 1) + folds
    sets = RiskSets(design.response | {"strata": strata}, design.frequency, efron=False)
    estimate, influence = ratio(*pair_counts(sets, risks))
    return Measure(estimate, 2 * influence)


def has_deviance(density: Density) -> bool:
    """Say whether all predictions share a saturated density. Without one, it is taken as 0."""
    if density.parts:
        return False
    try:
        density.family.saturated(np.zeros(0), 1.0)
    except NotImplementedError:
        return False
    return True


def _deviances(design: Design, density: Density, eta: Array) -> Array:
    """Return each trial's deviance, not divided by the scale, as in the deviance residuals."""
    family, y, dispersion = density.on(observations(density.family, design.response))
    value = family.log_density(y, eta, dispersion)[0]
    if not has_deviance(density):
        return -2 * value
    return 2 * density.scale * (family.saturated(y, dispersion) - value)


def _auc(predicted: Array, successes: Array, failures: Array, folds: Array) -> Measure:
    """Return the share of the pairs of a success and a failure that are in the right order.

    Only pairs within a fold count, since each fold has its own intercept.
    """
    right, pairs = np.zeros((2, len(predicted)))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        ranks = np.unique(predicted[rows], return_inverse=True)[1]
        wins = successes[rows]
        losses = failures[rows]
        won = np.bincount(ranks, wins)
        lost = np.bincount(ranks, losses)
        below = lost.cumsum() - lost / 2
        above = won.sum() - won.cumsum() + won / 2
        right[rows] = wins * below[ranks] + losses * above[ranks]
        pairs[rows] = wins * lost.sum() + losses * won.sum()
    estimate, influence = ratio(right, pairs)
    return Measure(estimate, 2 * influence)  # each pair is counted at both of its rows


def _calibration_slope(
    family: Family, y: Array, weights: Array, eta: Array, offset: Array
) -> Measure:
    """Return the b at which y - mean(a + b η + offset) is orthogonal to 1 and to η.

    Under a canonical link, that is the slope of the generalized linear model.
    """
    centered = eta - offset - np.average(eta - offset, weights=weights)
    spread = np.sqrt(np.average(centered**2, weights=weights))
    unknown = Measure(np.nan, np.nan * y)
    if not spread > 0:
        return unknown
    exog = np.column_stack([np.ones(len(y)), centered / spread])

    def scores(change: Array) -> Array:
        return exog.T * weights * (y - family.mean(eta + spread * exog @ change))

    def information(change: Array) -> Array:
        at = eta + spread * exog @ change
        step = _STEP * spread
        slope = (family.mean(at + step) - family.mean(at - step)) / (2 * _STEP)
        return exog.T * weights * np.nan_to_num(slope) @ exog

    start = np.zeros(2)
    unscaled = {"diag": [1.0, 1.0]}  # the changes have no units already
    solution = optimize.root(
        lambda x: -scores(x).sum(axis=1), start, jac=information, options=unscaled
    ).x
    influence = np.linalg.pinv(information(solution))[1] @ scores(solution)
    return Measure(1 + solution[1], influence) if abs(influence.sum()) < _STEP else unknown
