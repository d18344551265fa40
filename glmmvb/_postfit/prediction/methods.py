"""The two methods that predict, which a fit and an average over models share."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design.parts import names_of
from ..._fit.estimates import Estimates
from ..._specification.imputed.new_rows import averaged
from ..._specification.new_fields import how_to_give, new_fields
from ..._specification.new_rows import Needed, NewRows, known_fields
from ..._util import check_choice
from ..._warnings import warn
from ..fit import Fit
from ..pooled import Pooled
from .neighbors import with_neighbors
from .new_groups import predictor_of
from .parts import COUNT, PartPredictor, choices, without_zeros
from .population import population_notes
from .predictor import Predictor, need_fields
from .results import LevelPredictions, PredictionResults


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
    model, estimates = fit.candidates, fit.estimates
    if exog is None:
        if any(given is not None for given in (groups, exog_re, fields, *vectors.values())):
            raise ValueError(
                "groups, exog_re, offset, exposure and fields describe new rows: pass exog too."
            )
        each = [NewRows.from_design(own.design, model.labels.index) for own in fit.each]
        columns = np.arange(len(model.labels.columns)) if pooled else estimates.support
        rows = averaged(each, columns) if len(each) > 1 else each[0]
        return replace(rows, fields=known_fields(fit.response))
    columns = estimates.support if pooled is None else pooled.needed(estimates.support)
    needed = Needed(columns, model.effects(estimates))
    rows = model.reader.read(model.labels, exog, effects, groups, exog_re, needed, **vectors)
    # Files up to format 8 do not name their fields, but may still have the training rows.
    named = {*model.labels.fields, *(known_fields(fit.design.response) if model.stored else ())}
    unknown = {name: np.full(len(rows.index), np.nan) for name in named & {"trials", "var_weights"}}
    rows.fields = unknown | new_fields(model.labels, exog, rows.index, fields)
    return with_neighbors(rows, estimates, fit.specification.stored)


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
    family, labels, rows = fit.density.family, fit.labels, centered(rows, fit.estimates)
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
    levels = () if effects == "zero" else tuple(own.n_fitted for own in labels.levels)
    return PredictionResults(predictor, which, None, fit.after_selection, None, levels)
