"""What a worker does for one fold: select, fit, average, and predict the held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from ..._design.design import Design
from ..._fit.estimates import Estimates
from ..._fit.options import Options
from ..._fit.quasi import calibrated
from ..._optimize.glm import fit_null
from ..._specification.group_means import with_their_means
from ..._specification.imputed.gaps import Gaps
from ..._specification.imputed.new_rows import averaged
from ..._specification.new_rows import NewRows
from ..._util import Array
from ...families import Family
from ...families._base import traits
from ...families._density import Density
from ...families._field import is_survival, with_fields
from ...families._ordinal import Ordinal, chance
from ...families._start import start_level
from ..average.averaging import DRAWS
from ..average.imputed import average_designs
from ..estimation import estimate
from ..pooled import Pooled, why_not_for_new_groups
from ..prediction.methods import centered
from ..prediction.neighbors import with_neighbors
from ..prediction.new_groups import NewGroupPredictor
from ..prediction.population import population_of
from .folds import split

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
    is_held, whole = job.folds == fold, [job.design]
    if job.gaps is not None:
        completed = job.gaps.without_response(is_held, job.seed + fold).designs
        whole = [replace(design, clusters=job.design.clusters) for design in completed]
    designs, completions, (groups, *_) = zip(*(split(design, is_held) for design in whole))
    design, every = designs[0], np.arange(len(job.design.names))
    rows = averaged(completions, every) if job.gaps else completions[0]
    if design.y.min() == design.y.max():
        raise ValueError("its training rows all have one response")
    options = calibrated(design, job.options, None)
    fit = estimate(designs, options, None, lambda term, factor: None)
    slopes = np.zeros(0, dtype=bool) if fit.slopes is None else fit.slopes["selected"]
    rows.exog_re = [z[:, kept] for z, kept in zip(rows.exog_re, design.effects(slopes))]
    design, density = design.keeping(slopes), fit.density(options.family)
    designs, fit = (
        (design, *designs[1:]),
        replace(fit, population=population_of(design, options, fit)),
    )
    predictions, further = zip(
        _without_terms(design, density, rows),
        _predict(design, fit, options, rows, None),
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
    weights, offset = design.precise_weights / design.precise_weights.sum(), rows.offset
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
    found = optimize.root(lambda a: weights @ fitted.mean(a + design.offset) - mean, [level])
    return with_fields(family, rows.fields).mean(found.x + offset)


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
        return _predict(design, fit, options, rows, None)
    new_groups = not why_not_for_new_groups(design)
    if new_groups and not options.mundlak:
        designs, means = with_their_means(designs)
        rows = replace(rows, exog=means.appended(rows.exog, groups))
    found = average_designs(designs, options, fit, seed, DRAWS, new_groups)
    return _predict(designs[0], found.estimates, options, rows, found.new_groups)


def _predict(
    design: Design, estimates: Estimates, options: Options, rows: NewRows, pooled: Pooled | None
) -> Predicted:
    family, rows = estimates.density(options.family).family, with_neighbors(rows, estimates, design)
    rows = centered(rows, estimates)
    counts = [grouping.n_levels for grouping in design.groupings]
    predictor = NewGroupPredictor(estimates, family, rows, counts, pooled)
    if not traits(family).ordered:
        return predictor.prediction(), predictor.further
    scores = cast(Ordinal, family).scores
    return np.column_stack([predictor.prediction(partial(chance, score=s)) for s in scores]), None
