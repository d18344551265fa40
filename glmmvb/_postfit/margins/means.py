"""Compute marginal means on a reference grid, and plot them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._display.drawing import canvas, curves
from ..._display.summary import LABEL
from ..._random.structure import group_sums
from ..._specification.new_rows import NewRows
from ..._util import Array, check_choice, listing, mean_of
from ..._warnings import warn
from ...families._base import traits
from ..fit import Fit
from ..prediction.predictor import Predictor, need_fields
from ..removal import without_groups
from .counterfactual import (
    Block,
    Counterfactual,
    columns_in_model,
    counterfactual_of,
    mean_label,
    origin,
    scale_note,
)
from .covariates import (
    Settings,
    categories,
    curve,
    read_by,
    read_factors,
    variables_of,
)
from .debiasing import Debiasing, caveats
from .marginal_means import MarginalMeans

# --------------------------------------------------------------------------------------------------
# The rows of the design behind marginal means: a balanced population, as in R's emmeans.
#
# Numeric variables stand at their means, and the levels of each factor have equal weights. A factor
# that is nested in another takes only its levels within that one.

_LARGEST = 10**8  # entries, for the combinations of the levels in one term
# Names of the tables' own columns, which no variable can have.
_ROW, _WEIGHT, _PRODUCT = range(3)


class ReferenceGrid:
    """All combinations of the values of some variables, of which the first varies fastest.

    `values` has them by their labels. Combinations that nesting rules out are left out.
    """

    def __init__(self, counterfactual: Counterfactual, values: Mapping[str, pd.Series]) -> None:
        self.counterfactual = counterfactual
        covariates = counterfactual.covariates
        others = dict.fromkeys(name for block in counterfactual.fixed for name in block.variables)
        self._values = {}
        fitted = {}
        for name in {**values, **others}:
            levels = covariates.levels(name)
            if levels is None and name not in values:
                self._values[name] = pd.Series([covariates.typical(name)])
                continue
            self._values[name] = values[name] if name in values or not levels else levels.values
            codes = covariates.codes(name, self._values[name])
            if codes.min() >= 0:
                fitted[name] = codes
        self._nests = _nests(pd.DataFrame(fitted))

        names = list(values)
        cells = np.indices([len(values[name]) for name in names[::-1]]).reshape(len(names), -1)
        table = pd.DataFrame(dict(zip(names[::-1], cells)))
        for nest in self._nests:
            shared = [name for name in names if name in nest]
            if len(shared) > 1:
                possible = pd.MultiIndex.from_frame(nest[shared])
                table = table[pd.MultiIndex.from_frame(table[shared]).isin(possible)]
        self._table = table.reset_index(drop=True)
        labels = [values[name].index[self._table[name]].rename(name) for name in names]
        self.index = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]

    def rows(self) -> Array:
        """Return the fixed columns of each combination."""
        counterfactual = self.counterfactual
        means = np.average(counterfactual.exog, axis=0, weights=counterfactual.design.frequency)
        rows = np.tile(means, (len(self._table), 1))
        for name, codes in self._table.items():
            place = counterfactual.place_of(name)
            if place is not None:
                rows[:, place] = self._values[name].to_numpy()[codes]
        for block in counterfactual.fixed:
            rows[:, block.places] = self._averaged(block)
        return rows

    def _averaged(self, block: Block) -> Array:
        """Return a block's columns, averaged over the levels of the variables that are not set."""
        parts = [nest for nest in self._nests if nest.columns.isin(block.variables).any()]
        used = set(block.variables).union(*parts)
        given = self._table[[name for name in self._table if name in used]]
        row = np.zeros(len(given), dtype=int)
        table = pd.DataFrame(index=[0])
        if given.shape[1]:
            distinct, row = np.unique(given.to_numpy(), axis=0, return_inverse=True)
            table = pd.DataFrame(distinct, columns=given.columns)
        count = len(table)
        table[_ROW] = np.arange(count)
        table[_PRODUCT] = 1.0
        for name in block.variables:
            if name not in table and not any(name in part for part in parts):
                parts.append(pd.DataFrame({name: range(len(self._values[name])), _WEIGHT: 1.0}))
        for part in parts:
            shared = [name for name in part if name in table]
            if not shared and len(table) * len(part) * len(block.coding.names) > _LARGEST:
                raise ValueError(
                    f"The levels of {list(block.variables)} have too many combinations."
                )
            table = table.merge(part, on=shared) if shared else table.merge(part, how="cross")
            table[_PRODUCT] *= table.pop(_WEIGHT)
        values = {n: self._values[n].iloc[table[n]].reset_index(drop=True) for n in block.variables}
        owner = table[_ROW].to_numpy()
        weights = table[_PRODUCT].to_numpy()
        sums = group_sums(owner, count, block.on(values), weights)
        return (sums / np.bincount(owner, weights, count)[:, None])[row.ravel()]


def _nests(codes: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the combinations that occur in each set of nested factors, with their weights.

    The levels of the outermost factor have equal weights, and so do those within each of them.
    """
    sizes = codes.nunique()
    sets = {name: {name} for name in sizes.sort_values(kind="stable").index if sizes[name] > 1}
    for outer, inner in combinations(list(sets), 2):
        if len(pd.unique(codes[inner] * (codes[outer].max() + 1) + codes[outer])) == sizes[inner]:
            joined = sets[outer] | sets[inner]
            sets |= dict.fromkeys(joined, joined)
    nests = []
    for names in {tuple(name for name in sets if name in members): 0 for members in sets.values()}:
        if len(names) > 1:
            table = codes[list(names)].drop_duplicates()
            weights = np.ones(len(table))
            for place in range(1, len(names)):
                weights /= table.groupby(list(names[:place]))[names[place]].transform("nunique")
            table[_WEIGHT] = weights
            nests.append(table)
    return nests


# --------------------------------------------------------------------------------------------------
# Make the table of marginal means, and their plot.


def marginal_means(
    fit: Fit, debiasing: Debiasing | None, factor: Any, by: Any, which: str, offset: float | None
) -> MarginalMeans:
    """Estimate the mean of each level of a factor, with everything else held equal."""
    compared = read_factors(variables_of(fit), factor)
    return _means(fit, debiasing, compared, read_by(variables_of(fit), by, compared), which, offset)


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
    covariates = variables_of(fit)
    name = covariates.find(variable)
    levels = categories(covariates, name)
    shown = {name: curve(covariates, name) if levels is None else levels}
    means = _means(fit, debiasing, shown, read_by(covariates, by, shown), which, offset)
    ax = canvas(ax)
    curves(ax, means.summary_frame(alpha), is_categorical=levels is not None)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(mean_label(fit) if which == "mean" else "Linear predictor", parse_math=False)
    kind = "band" if levels is None else "intervals"
    is_conditional = fit.after_selection and not debiasing
    ax.set_title(f"With {100 * (1 - alpha):g}% {kind}" + (f", {LABEL}" if is_conditional else ""))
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
    support = fits[0].estimates.support
    frequency = fit.layout.frequency
    offsets, part_offsets = mean_of([(d.offset, d.part_offsets) for d in fit.specification.designs])
    counterfactual, estimable = counterfactual_of(fits[0].tables[0])
    is_varied = np.isin(counterfactual.columns, list(variables_of(fit).columns_of(compared | by)))
    is_control = np.zeros(len(is_varied), dtype=bool)
    if debiasing is not None and debiasing.columns is None:
        is_control = ~is_varied & ~np.isin(counterfactual.columns, columns_in_model(fit))
    # The means of the variables differ a little by imputation.
    tables = [counterfactual_of(table)[0] for table in fits[0].tables]
    grids = [_grid_rows(table, compared | by, is_varied, is_control) for table in tables]
    (index, reference) = grids[0]
    n = len(grids[0][0])
    unknown = ~estimable(reference)
    centered = [rows - origin(fit, table.exog) for table, (_, rows) in zip(tables, grids)]
    exog, deviations = np.zeros((2, n, len(fit.labels.columns)))
    exog[:, support] = mean_of(centered)[:, : len(support)]
    # The selection bears on how far a mean lies from the average.
    average = np.average(counterfactual.exog, axis=0, weights=frequency)
    deviations[:, support] = ((reference - average) * is_varied)[:, : len(support)]
    level = np.average(offsets, weights=frequency) if offset is None else offset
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
    if level or offsets.any():
        note += f" The offset is {level:.4g}."
    if is_latent:
        note += " The means are measured from the mean of the thresholds."
    note += scale_note(fit, which)
    notes = [note, *problems, *caveats(fit, debiasing, fits[:1])]
    means = None
    rows = NewRows(index, exog, np.full(n, float(level)), [], [], unknown)
    if part_offsets is not None:
        rows.part_offsets = np.tile(np.average(part_offsets, 0, frequency), (n, 1))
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
    frequency = counterfactual.design.frequency
    exog = counterfactual.exog
    means = np.average(exog, axis=0, weights=frequency)
    is_held = ~is_control & ~is_varied & (np.ptp(exog, axis=0) > 0)
    centered = np.sqrt(frequency)[:, None] * (exog - means)
    sizes = np.linalg.norm(centered[:, is_held], axis=0)
    slopes = np.linalg.lstsq(centered[:, is_held] / sizes, centered[:, is_control], rcond=None)[0]
    rows[:, is_control] = means[is_control] + (rows.mean(axis=0) - means)[is_held] / sizes @ slopes
    return index, rows


def _dropped(counterfactual: Counterfactual, compared: list[str], by: list[str]) -> Iterator[str]:
    """Say which differences are zero only because the fit has dropped their terms."""
    covariates = counterfactual.covariates
    names = compared + by
    dropped = [name for name in names if not counterfactual.depends_on(name)]
    for name in dropped:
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
        estimates.with_factors(coefficients=coefficients),
        support=np.append(estimates.support, len(coefficients) - 1),
        uncertainty=replace(errors, coefficients=np.vstack([errors.coefficients, root])),
    )
    rows = replace(rows, exog=np.c_[rows.exog, -np.ones(len(rows.exog))])
    return Predictor(estimates, fit.density.family, rows, "zero")
