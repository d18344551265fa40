"""The methods that predict, and the predictors that they choose among."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design.design import Design, names_of
from ..._fit.estimates import Estimates
from ..._random.correlation import Kriging
from ..._random.serial import Autoregressive, serial_model, units_of
from ..._refits.pooled import Pooled
from ..._specification.fields import how_to_give, new_fields
from ..._specification.incomplete import averaged
from ..._specification.new_rows import Needed, NewRows, known_fields
from ..._util import Array, check_choice, mean_of
from ..._warnings import warn
from ...families import Family
from ...families._parameter import ZERO, inverse_link
from ..fit import Fit
from .new_groups import population_notes, predictor_of
from .predictor import Outcome, Predictor, mean_response, need_fields
from .results import LevelPredictions, PredictionResults

# --------------------------------------------------------------------------------------------------
# Predict one part of a model with further predictors, such as the probability of a zero.

COUNT = "count"  # the choice of ``which`` for the mean without the part of the zeros


class PartPredictor(Predictor):
    """Predicts one part: `eta` is its predictor, and the mean the parameter that this gives."""

    def __init__(self, estimates: Estimates, family: Family, rows: NewRows, part: str) -> None:
        super().__init__(estimates, family, rows, "zero")
        assert self.further is not None
        self.part = part
        self.place = names_of(estimates.parts).index(part)
        self.eta = np.where(rows.missing, np.nan, self.further[self.place])

    def mean(self, shift: Array | float = 0.0, outcome: Outcome = mean_response) -> Array:
        return inverse_link(self.family, self.part, self.eta + shift)

    def mean_at(self, multiple: Any) -> Array:
        return self.mean(multiple * np.linalg.norm(self._further_roots[self.place], axis=1))


def choices(estimates: Estimates) -> tuple[str, ...]:
    """Return what ``which`` can ask of these estimates, beside the mean and the main predictor."""
    names = names_of(estimates.parts)
    return (*names, *([COUNT] if ZERO in names else []))


def without_zeros(estimates: Estimates, rows: NewRows) -> NewRows:
    """Return the rows with no probability of a zero, so that their mean is that of the counts."""
    assert rows.part_offsets is not None
    is_zero = np.array(names_of(estimates.parts)) == ZERO
    return replace(rows, part_offsets=np.where(is_zero, -np.inf, rows.part_offsets))


# --------------------------------------------------------------------------------------------------
# Let new rows borrow from their neighbors in time: the best linear unbiased prediction.
#
# A new error is w'e plus independent noise, where e holds the errors of the fitted rows. So the new
# row is an ordinary one with the columns x - X'w and z - Z'w, and the offset w'y. A latent process
# at a new time is the same kind of sum over its fitted levels.


def with_neighbors(rows: NewRows, estimates: Estimates, designs: Sequence[Design]) -> NewRows:
    """Return the rows with what the fitted ones say of them. Removed data have no `designs`."""
    serial = estimates.serial
    if serial is None:
        return rows
    series = serial.series
    groups = rows.codes[series.factor] if rows.codes else np.full(len(rows.index), -1)
    if rows.times is None and (groups >= 0).any():
        raise ValueError(
            f"A prediction for a known group needs the time of {series.name}. Add that column, or "
            "pass effects='zero'."
        )
    times = np.full(len(groups), np.nan) if rows.times is None else rows.times
    rows = replace(rows, missing=rows.missing | (np.isnan(times) & (groups >= 0)))
    if series.kind == "us":
        rows.fields = {"var_weights": serial.precision_at(times)}
    if not (groups >= 0).any():
        return rows
    groups = np.where(rows.missing, -1, groups)
    times = np.nan_to_num(times)
    if not len(serial.groups if series.latent else designs):
        warn(
            f"remove_data has removed the {'process' if series.latent else 'residuals'} of "
            f"{series.name}, so this prediction does not use its neighbors."
        )
        return rows
    if series.latent:
        process = Autoregressive(serial.groups, series.times, series.slack)
        kriging = process.kriging(estimates.posterior.precision.serial, groups, times)
        return _with_process(rows, estimates, kriging)
    return _with_residuals(rows, estimates, mean_of(designs), groups, times)


def _with_process(rows: NewRows, estimates: Estimates, kriging: Kriging) -> NewRows:
    """What the neighbors leave of the process is the effect of a new level, with less variance."""
    before = sum(mean.size for mean in estimates.posterior.effects.mean[:-1])
    borrowed = sparse.hstack([sparse.csr_array((len(rows.index), before)), kriging.weights])
    exog_re = [*rows.exog_re[:-1], np.sqrt(kriging.variance)[:, None]]
    return replace(rows, exog_re=exog_re, borrowed=sparse.csr_array(borrowed))


def _with_residuals(
    rows: NewRows, estimates: Estimates, design: Design, groups: Array, times: Array
) -> NewRows:
    assert design.series is not None
    fitted = units_of(design.series, design.groupings)
    # At a fitted time the sum would be that row's own response. It gets its fitted value.
    groups = np.where(np.isin(groups + 1j * times, fitted[0] + 1j * fitted[1]), -1, groups)
    model = serial_model(design.series, *fitted)
    weights, variance = model.kriging(estimates.posterior.precision.serial, groups, times)
    exog = rows.exog.copy()
    exog[:, estimates.support] -= weights @ design.exog[:, estimates.support]
    offset = rows.offset + weights @ (design.y - design.offset)
    size = 1 / np.maximum(variance, 1e-300)  # a negative ρ of cs may leave a new row none
    fields = {"var_weights": np.where(groups < 0, rows.fields.get("var_weights", size), size)}
    borrowed = -weights @ _effects_design(design, estimates)
    return replace(rows, exog=exog, offset=offset, fields=fields, borrowed=borrowed)


def _effects_design(design: Design, estimates: Estimates) -> Any:
    """Return Z of the fitted rows as a sparse matrix."""
    blocks = []
    n = len(design.y)
    for grouping, mean in zip(design.groupings, estimates.posterior.effects.mean):
        u = mean.shape[1]
        places = (grouping.codes[:, None] * u + np.arange(u)).ravel()
        parts = grouping.exog.ravel(), places, np.arange(n + 1) * u
        blocks.append(sparse.csr_array(parts, (n, mean.size)))
    return sparse.hstack(blocks, format="csr")


# --------------------------------------------------------------------------------------------------
# The two methods that predict, which a fit and an average over models share.


class Predictions:
    """Prediction for the training rows and for new ones."""

    _fit: Fit

    def get_prediction(
        self,
        exog: Any = None,
        *,
        effects: str = "conditional",
        which: str = "mean",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        exposure: Any = None,
        fields: Any = None,
    ) -> PredictionResults | LevelPredictions:
        """Predict, with standard errors and intervals for the mean.

        Parameters
        ----------
        exog, effects, which, groups, exog_re, offset, exposure, fields
            As in `predict`.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
            For a new group, the interval is for its own mean, and so includes the groups' spread.
            Their option ``obs=True`` gives prediction intervals for a new observation.
        """
        check_choice("which", which, ("mean", "linear", *choices(self._fit.estimates)))
        vectors = {"offset": offset, "exposure": exposure}
        pooled = self._fit.new_groups if (effects, which) == ("conditional", "mean") else None
        if which in names_of(self._fit.estimates.parts) and effects == "conditional":
            effects = "zero"  # a further predictor needs no groups
        rows = read_rows(self._fit, exog, effects, groups, exog_re, vectors, fields, pooled)
        return _predict(self._fit, rows, effects, which, pooled)

    def predict(
        self,
        exog: Any = None,
        *,
        effects: str = "conditional",
        which: str = "mean",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        exposure: Any = None,
        fields: Any = None,
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            A table for a model from a formula, else a matrix. The default is the
            training rows. Dropped terms need no column. A row that misses another value
            gives NaN, unless ``missing="impute"`` can fill it.
        effects : {"conditional", "zero", "marginal"}
            By default a known group has its posterior mean effects, and under a serial correlation
            uses its neighboring times. For a new group, the response is averaged over the fitted
            groups. "zero" sets all random effects to zero, and "marginal" averages every row over
            the model's normal distribution of them.
        which : {"mean", "linear", "zero", "count", "dispersion"}
            The response scale (a probability for the binomial), or the link scale. For a
            censored normal response they are the means of the observed and of the latent response.
            For a Cox model they are the hazard relative to the average row, and its logarithm. With
            a ``zero_formula``, "zero" is each row's ``zero_prob`` and "count" its mean if that were
            0. With a ``dispersion_formula``, "dispersion" is each row's scale, theta, phi or sigma.
        groups, exog_re, offset, exposure : array_like, optional
            For the new rows, if the fit got them as arrays. Without `groups`, the rows
            of a model from arrays belong to new groups.
        fields : dict, optional
            The same for fields that differ by row, such as limits.
        transform : bool, default True
            As in statsmodels. A model from a formula cannot do without it.

        Returns
        -------
        Series or DataFrame
            For an ordinal response, the mean is a column of probabilities for each level.
        """
        if not transform and exog is not None and self._fit.candidates.reader.formula is not None:
            raise NotImplementedError(
                "A model from a formula needs a table. For rows of the design matrix, use "
                "results.model.predict(results.params, exog)."
            )
        further = {} if fields is None else {"fields": fields}  # which a subclass may not take
        return self.get_prediction(
            exog, effects=effects, which=which, groups=groups,
            exog_re=exog_re, offset=offset, exposure=exposure, **further,
        ).predicted_mean  # fmt: skip


def read_rows(
    fit: Fit,
    exog: Any,
    effects: str,
    groups: Any,
    exog_re: Any,
    vectors: dict[str, Any],
    fields: Any,
    pooled: Pooled | None = None,
) -> NewRows:
    """Read the new rows, or take the fitted ones. `vectors` holds the offset and the exposure."""
    check_choice("effects", effects, ("conditional", "zero", "marginal"))
    model = fit.candidates
    estimates = fit.estimates
    if exog is None:
        if any(given is not None for given in (groups, exog_re, fields, *vectors.values())):
            raise ValueError(
                "groups, exog_re, offset, exposure and fields describe new rows: pass exog too."
            )
        each = [NewRows.from_design(table.design, model.labels.index) for table in fit.tables]
        columns = np.arange(len(model.labels.columns)) if pooled else estimates.support
        rows = averaged(each, columns) if len(each) > 1 else each[0]
        return replace(rows, fields=known_fields(fit.response))
    columns = estimates.support if pooled is None else pooled.needed(estimates.support)
    needed = Needed(columns, model.effects(estimates))
    rows = model.reader.read(model.labels, exog, effects, groups, exog_re, needed, **vectors)
    # Files up to format 8 do not name their fields, but may still have the training rows.
    named = {
        *model.labels.fields,
        *(known_fields(model.designs[0].response) if model.has_rows else ()),
    }
    unknown = {name: np.full(len(rows.index), np.nan) for name in named & {"trials", "var_weights"}}
    rows.fields = unknown | new_fields(model.labels, exog, rows.index, fields)
    return with_neighbors(rows, estimates, fit.specification.designs if model.has_rows else ())


def centered(rows: NewRows, estimates: Estimates) -> NewRows:
    """Return the rows of a Cox model less the average one, and any others as they are."""
    if estimates.center is None:
        return rows
    shift = np.zeros(len(estimates.center))
    shift[estimates.support] = estimates.center[estimates.support]
    if sparse.issparse(rows.exog):
        ones = sparse.csr_array(np.ones((len(rows.index), 1)))
        return replace(rows, exog=rows.exog - ones @ sparse.csr_array(shift[None]))
    return replace(rows, exog=rows.exog - shift)


def _predict(
    fit: Fit, rows: NewRows, effects: str, which: str, pooled: Pooled | None
) -> PredictionResults | LevelPredictions:
    if effects == "marginal" and which == "mean":
        for message in population_notes(fit):
            warn(message)
    family = fit.density.family
    labels = fit.labels
    rows = centered(rows, fit.estimates)
    if which in names_of(fit.estimates.parts):
        return PredictionResults(PartPredictor(fit.estimates, family, rows, which), which)
    rows = without_zeros(fit.estimates, rows) if which == COUNT else rows
    if which == "linear":
        predictor = Predictor(fit.estimates, family, rows, effects)
    else:
        predictor = predictor_of(fit, rows, effects, pooled)
    if which == "mean":
        need_fields(predictor, partial(how_to_give, labels))
    if which == "mean" and labels.categories is not None:
        return LevelPredictions(predictor, labels.categories)
    levels = () if effects == "zero" else tuple(levels.n_fitted for levels in labels.levels)
    return PredictionResults(predictor, which, None, fit.after_selection, None, levels)
