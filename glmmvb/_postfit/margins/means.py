"""Make the table of marginal means, and their plot."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._display.conditional import LABEL
from ..._display.drawing import canvas, curves
from ..._specification.new_rows import NewRows
from ..._util import Array, check_choice, listing, mean_of
from ..._warnings import warn
from ...families._base import traits
from ..fit import Fit
from ..prediction.predictor import Predictor, need_fields
from ..removal import without_groups
from .counterfactual import Counterfactual
from .covariates import covariates_of
from .debiasing import Debiasing, caveats
from .estimable import columns_in_model, counterfactual_of
from .marginal_means import MarginalMeans
from .reference_grid import ReferenceGrid
from .scales import mean_label, origin, scale_note
from .settings import Settings, categories, curve, read_by, read_factors


def marginal_means(
    fit: Fit, debiasing: Debiasing | None, factor: Any, by: Any, which: str, offset: float | None
) -> MarginalMeans:
    """Estimate the mean of each level of a factor, with everything else held equal."""
    compared = read_factors(covariates_of(fit), factor)
    return _means(
        fit, debiasing, compared, read_by(covariates_of(fit), by, compared), which, offset
    )


def plot_effect(
    fit: Fit,
    debiasing: Debiasing | None,
    variable: str,
    by: Any,
    ax: Any,
    which: str,
    alpha: float,
    offset: float | None,
) -> Any:
    """Plot the mean against one variable, with a pointwise confidence band."""
    covariates = covariates_of(fit)
    name = covariates.find(variable)
    levels = categories(covariates, name)
    shown = {name: curve(covariates, name) if levels is None else levels}
    means = _means(fit, debiasing, shown, read_by(covariates, by, shown), which, offset)
    ax = canvas(ax)
    curves(ax, means.summary_frame(alpha), is_categorical=levels is not None)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(mean_label(fit) if which == "mean" else "Linear predictor", parse_math=False)
    kind, is_conditional = (
        "band" if levels is None else "intervals",
        fit.after_selection and not debiasing,
    )
    ax.set_title(f"With {100 * (1 - alpha):g}% {kind}" + f", {LABEL}" * is_conditional)
    return ax.figure


def _means(
    fit: Fit,
    debiasing: Debiasing | None,
    compared: Settings,
    by: Settings,
    which: str,
    offset: float | None,
) -> MarginalMeans:
    """Return the means at each combination of these values."""
    check_choice("which", which, ("mean", "linear"))
    fits = [fit] if debiasing is None else debiasing.fits([*compared, *by])
    design, support = fit.design, fits[0].estimates.support
    counterfactual, estimable = counterfactual_of(fits[0])
    is_varied = np.isin(counterfactual.columns, list(covariates_of(fit).columns_of(compared | by)))
    is_control = np.zeros(len(is_varied), dtype=bool)
    if debiasing is not None and debiasing.columns is None:
        is_control = ~is_varied & ~np.isin(counterfactual.columns, columns_in_model(fit))
    # The means of the variables differ a little by imputation.
    tables = [counterfactual, *(counterfactual_of(own)[0] for own in fits[0].each[1:])]
    grids = [_grid_rows(table, compared | by, is_varied, is_control) for table in tables]
    (index, reference), n = grids[0], len(grids[0][0])
    unknown = ~estimable(reference)
    centered = [rows - origin(fit, table.exog) for table, (_, rows) in zip(tables, grids)]
    exog, deviations = np.zeros((2, n, len(design.names)))
    exog[:, support] = mean_of(centered)[:, : len(support)]
    # The selection bears on how far a mean lies from the average.
    average = np.average(counterfactual.exog, axis=0, weights=design.frequency)
    deviations[:, support] = ((reference - average) * is_varied)[:, : len(support)]
    level = np.average(design.offset, weights=design.frequency) if offset is None else offset
    problems = list(_dropped(counterfactual, list(compared), list(by)))
    if unknown.any():
        problems.append(
            f"The mean at {listing(index[unknown])} cannot be estimated, since some "
            "combination of the variables has no rows."
        )
    for message in problems:
        warn(message)
    is_latent = which == "linear" and traits(fit.density.family).ordered
    note = (
        "Other factors have equal weights, numeric variables are at their means, and the random "
        "effects are zero."
    )
    note += f" The offset is {level:.4g}." * bool(level or design.offset.any())
    note += " The means are measured from the mean of the thresholds." * is_latent
    note += scale_note(fit, which)
    notes, means = [note, *problems, *caveats(fit, debiasing, fits[:1])], None
    rows = NewRows(index, exog, np.full(n, float(level)), [], [], unknown)
    if design.part_offsets is not None:
        rows.part_offsets = np.tile(np.average(design.part_offsets, 0, design.frequency), (n, 1))
    event = None if debiasing is None else debiasing.event
    for each in reversed(fits):
        predictor = (
            _latent(each, rows)
            if is_latent
            else Predictor(without_groups(each.estimates), each.density.family, rows, "zero")
        )
        if which == "mean":
            need_fields(predictor, lambda name: "use predict() or get_margeff()")
        means = MarginalMeans(each, predictor, which, notes, len(by), means, event, deviations)
    assert means is not None
    return means


def _grid_rows(
    counterfactual: Counterfactual, values: Settings, is_varied: Array, is_control: Array
) -> tuple[pd.Index, Array]:
    """Return the combinations of these values, and the counterfactual's columns at each.

    A control is no part of the selected model. It stands where its regression on that model's
    other columns puts it, so that it changes the contrasts and not the population.
    """
    if not is_control.any():
        grid = ReferenceGrid(counterfactual, values)
        return grid.index, grid.rows()
    in_model = Counterfactual(counterfactual.covariates, counterfactual.columns[~is_control])
    index, known = _grid_rows(in_model, values, is_varied[~is_control], is_control[~is_control])
    rows = np.zeros((len(index), len(is_control)))
    rows[:, ~is_control] = known
    frequency, exog = counterfactual.design.frequency, counterfactual.exog
    means = np.average(exog, axis=0, weights=frequency)
    is_held = ~is_control & ~is_varied & (np.ptp(exog, axis=0) > 0)
    centered = np.sqrt(frequency)[:, None] * (exog - means)
    sizes = np.linalg.norm(centered[:, is_held], axis=0)
    slopes = np.linalg.lstsq(centered[:, is_held] / sizes, centered[:, is_control], rcond=None)[0]
    rows[:, is_control] = means[is_control] + (rows.mean(axis=0) - means)[is_held] / sizes @ slopes
    return index, rows


def _dropped(counterfactual: Counterfactual, compared: list[str], by: list[str]) -> Iterator[str]:
    """Say which differences are zero only because the fit has dropped their terms."""
    covariates, names = counterfactual.covariates, compared + by
    for name in (dropped := [name for name in names if not counterfactual.depends_on(name)]):
        yield f"The fit has dropped {name!r}, so its means are equal. To test it, use debias()."
    together = set.intersection(*(covariates.columns_of([name]) for name in names))
    is_kept = any(set(names) <= set(block.variables) for block in counterfactual.fixed)
    if len(names) > 1 and together and not (dropped or is_kept):
        yield (
            f"The fit has dropped the interaction of {listing(names)}, so on the link scale the "
            "differences are equal throughout. The marginal_means() of debias() estimates it."
        )


def _latent(fit: Fit, rows: NewRows) -> Predictor:
    """Return an ordinal fit's predictor less the mean of its thresholds, as emmeans does.

    The predictor itself has no origin: it is 0 at the reference levels.
    """
    estimates = without_groups(fit.estimates)
    errors = estimates.uncertainty
    assert errors.family is not None

    def mean_threshold(density: Any) -> Array:
        return density.family.threshold.mean()

    root = fit.density.gradient(mean_threshold) @ np.nan_to_num(errors.family)
    coefficients = np.append(fit.posterior.coefficients, mean_threshold(fit.density))
    estimates = replace(
        estimates,
        posterior=fit.posterior._replace(coefficients=coefficients),
        support=np.append(estimates.support, len(coefficients) - 1),
        uncertainty=replace(errors, coefficients=np.vstack([errors.coefficients, root])),
    )
    rows = replace(rows, exog=np.c_[rows.exog, -np.ones(len(rows.exog))])
    return Predictor(estimates, fit.density.family, rows, "zero")
