"""Deal the rows into folds, and predict each from a selection on the others."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import optimize

from .._design.design import Design, Grouping
from .._fit.estimates import Estimates
from .._fit.options import Options
from .._fit.parameterization import calibrated
from .._fit.rows import own_rows
from .._optimize.start import fit_null
from .._random.structure import parent_codes
from .._refits.averaging import DRAWS, average_tables
from .._refits.pooled import Pooled, new_groups_error
from .._specification.finishing import among
from .._specification.imputations import Gaps
from .._specification.incomplete import averaged
from .._specification.mundlak import with_their_means
from .._specification.new_rows import NewRows, known_fields
from .._specification.specification import Layout
from .._util import Array, listing, suggest
from ..families import Family
from ..families._base import is_survival, traits, with_fields
from ..families._binomial import Ordinal, chance
from ..families._check import start_level
from ..families._density import Density
from .estimation import estimate
from .prediction.methods import centered, with_neighbors
from .prediction.new_groups import NewGroupPredictor, population_of

# --------------------------------------------------------------------------------------------------
# Deal the rows into folds, and cut a design into its training and held-out rows.

ROWS = "rows"


def held_out_factor(layout: Layout, by: Any) -> tuple[Grouping, bool]:
    """Return the factor that `by` names, and whether rows are held out within its groups."""
    factors = {grouping.name: grouping for grouping in (*layout.clusters, *layout.groupings)}
    if isinstance(by, str) and by in factors:
        return factors[by], False
    if by is not None and not (isinstance(by, str) and by == ROWS):
        raise ValueError(
            f"by must be {ROWS!r} or the name of a grouping factor ({listing(factors)}), not "
            f"{by!r}.{suggest(by, [ROWS, *factors])}"
        )

    def lies_within(inner: Grouping, outer: Grouping) -> bool:
        return outer.n_levels < inner.n_levels and parent_codes(inner, outer) is not None

    given = layout.clusters or layout.groupings
    return next(g for g in given if not any(lies_within(g, o) for o in given)), by is not None


def deal(factor: Grouping, within: bool, folds: Any, rng: np.random.Generator) -> Array:
    """Return each row's fold: that of its group, or with each group's rows spread over them."""
    if not (isinstance(folds, Integral) and int(folds) > 1):
        raise ValueError(f"folds must be a whole number of at least 2, not {folds!r}.")
    count, what = (len(factor.codes), ROWS) if within else (factor.n_levels, "groups")
    if count < int(folds):
        raise ValueError(f"{factor.name!r} has only {count} {what}: pass folds={count} or fewer.")
    if not within:
        return (rng.permutation(count) % int(folds))[factor.codes]
    order = np.lexsort((rng.permutation(count), rng.permutation(factor.n_levels)[factor.codes]))
    return np.argsort(order) % int(folds)


def split(design: Design, rows: Array, held: Array) -> tuple[Design, NewRows, dict[int, Array]]:
    """Return the training design, the held-out rows, and those rows' groups for each factor.

    In that last, the groups without training rows are numbered after the others.
    """
    training = design.take_rows(rows, lambda grouping: grouping.codes[rows])
    groupings = list(training.groupings)
    codes = []
    numbers = {}
    for f, grouping in enumerate(design.groupings):
        seen = np.unique(grouping.codes[rows])
        if len(seen) < 2:
            raise ValueError(f"its training rows have only one group of {grouping.name!r}")
        unseen = np.setdiff1d(np.arange(grouping.n_levels), seen)
        numbers[f] = np.argsort(np.append(seen, unseen))[grouping.codes[held]]
        if grouping.relatedness is None:
            codes.append(np.where(numbers[f] < len(seen), numbers[f], -1))
        else:  # a group without rows is predicted from its relatives
            relatedness = among(grouping.relatedness, seen, unseen)
            groupings[f] = replace(groupings[f], relatedness=relatedness)
            codes.append(numbers[f])
    exog_re = [grouping.exog[held] for grouping in design.groupings]
    missing = np.zeros(len(held), dtype=bool)
    new = NewRows(pd.Index(held), design.exog[held], design.offset[held], exog_re, codes, missing)
    new.fields = {name: values[held] for name, values in known_fields(design.response).items()}
    if design.part_offsets is not None:
        new.part_offsets = design.part_offsets[held]
    series = design.series
    if series:
        new.times = series.times[held]
        if series.latent:  # whose levels are found by their times
            codes[-1] = np.full(len(held), -1)
    return replace(training, groupings=tuple(groupings)), new, numbers


# --------------------------------------------------------------------------------------------------
# What a worker does for one fold: select, fit, average, and predict the held-out rows.

PREDICTORS = "constant", "fit", "average"
Predicted = tuple[Array, Array | None]  # one's predictions, and its further predictors


class Job(NamedTuple):
    """What every fold needs."""

    design: Design
    options: Options
    folds: Array  # of each row
    seed: int
    gaps: Gaps | None  # of the design, which is then one imputation


class HeldOut(NamedTuple):
    """One fold's outcome."""

    predictions: Array  # `PREDICTORS` by rows; for an ordinal response, also by levels
    density: Density  # of the fit
    coefficients: Array
    slopes: Array  # whether each candidate slope is kept
    converged: bool
    separated: bool
    further: Array | None  # the further predictors: `PREDICTORS` by parts by rows


def run_fold(job: Job, fold: int) -> HeldOut:
    """Raise if the fold cannot be fitted, since the others alone would give a biased figure."""
    try:
        return _run_fold(job, fold)
    except ValueError as error:
        raise ValueError(f"Fold {fold} cannot be fitted: {str(error).rstrip('.')}.") from error


def _run_fold(job: Job, fold: int) -> HeldOut:
    is_held = job.folds == fold
    whole = [job.design]
    if job.gaps is not None:
        completed = job.gaps.without_response(is_held, job.seed + fold).designs
        whole = [replace(design, clusters=job.design.clusters) for design in completed]
    training = np.flatnonzero(~is_held)
    search = None
    if job.design.gaps:  # a held-out row keeps the plain means in its gaps
        every_row = job.design.on_rows(~is_held)
        search = own_rows(every_row, job.options, every_row.on_rows)[0]
        training = training[search.stays]
    parts = (split(design, training, np.flatnonzero(is_held)) for design in whole)
    designs, completions, (groups, *_) = zip(*parts)
    designs = tuple(map(search.design, designs)) if search else designs
    design = designs[0]
    every = np.arange(len(job.design.names))
    rows = averaged(completions, every) if job.gaps else completions[0]
    if design.y.min() == design.y.max():
        raise ValueError("its training rows all have one response")
    options = calibrated(design, job.options, None)
    fit = estimate(designs, options, None, lambda term, factor: None, rows=search)
    slopes = np.zeros(0, dtype=bool) if fit.slopes is None else fit.slopes["selected"]
    rows.exog_re = [z[:, kept] for z, kept in zip(rows.exog_re, design.effects(slopes))]
    design = design.keeping(slopes)
    density = fit.density(options.family)
    designs = (design, *designs[1:])
    fit = replace(fit, population=population_of(design, options, fit))
    predictions, further = zip(
        _without_terms(design, density, rows),
        _predict(designs, fit, options, rows, None),
        _average(designs, options, fit, rows, groups, job.seed),
    )
    troubles = fit.status == "converged", any(note.kind == "separation" for note in fit.notes)
    outcome = np.array(predictions), density, fit.posterior.coefficients, slopes, *troubles
    return HeldOut(*outcome, np.array(further) if design.parts else None)


def _without_terms(design: Design, density: Density, rows: NewRows) -> Predicted:
    """Predict by the constant. Any further predictors are constant too, and fitted beside it."""
    if not design.parts:
        return _constant(design, density.family, rows), None
    density = fit_null(design, density.family).density.with_parts(density.parts)
    further = np.tile(density.levels()[:, None], len(rows.index))
    return _constant(design, density.family, rows), further


def _constant(design: Design, family: Family, rows: NewRows) -> Array:
    """Predict by the intercept that gives the training mean, or by the shares of the levels."""
    weights = design.precise_weights / design.precise_weights.sum()
    offset = rows.offset
    if is_survival(family):  # of which only the order is measured
        return np.exp(offset) * (1.0 if traits(family).baseline else weights @ design.y)
    if traits(family).ordered:
        shares = weights @ (design.y[:, None] == cast(Ordinal, family).scores)
        return np.tile(shares, (len(offset), 1))
    mean = weights @ design.y
    if not (design.offset.any() or offset.any() or design.fields):
        return np.full(len(offset), mean)
    level = start_level(family, mean) - weights @ design.offset
    fitted = with_fields(family, design.response)
    solution = optimize.root(lambda a: weights @ fitted.mean(a + design.offset) - mean, [level])
    return with_fields(family, rows.fields).mean(solution.x + offset)


def _average(
    designs: Sequence[Design],
    options: Options,
    fit: Estimates,
    rows: NewRows,
    groups: dict[int, Array],
    seed: int,
) -> Predicted:
    """Predict as ``average(new_groups=True)`` does, or as ``average()`` where that is refused."""
    design = designs[0]
    if not fit.penalized:
        return _predict(designs, fit, options, rows, None)
    new_groups = new_groups_error(design) is None
    if new_groups and not options.mundlak:
        designs, means = with_their_means(designs)
        rows = replace(rows, exog=means.appended(rows.exog, groups))
    averaged = average_tables(designs, options, fit, seed, DRAWS, new_groups)
    return _predict(designs, averaged.estimates, options, rows, averaged.new_groups)


def _predict(
    designs: Sequence[Design],
    estimates: Estimates,
    options: Options,
    rows: NewRows,
    pooled: Pooled | None,
) -> Predicted:
    family = estimates.density(options.family).family
    rows = with_neighbors(rows, estimates, designs)
    rows = centered(rows, estimates)
    counts = [grouping.n_levels for grouping in designs[0].groupings]
    predictor = NewGroupPredictor(estimates, family, rows, counts, pooled)
    if not traits(family).ordered:
        return predictor.prediction(), predictor.further
    scores = cast(Ordinal, family).scores
    return np.column_stack([predictor.prediction(partial(chance, score=s)) for s in scores]), None
