"""The two methods that predict, which a fit and an average over models share."""

from typing import Any

import numpy as np
import pandas as pd

from ..._specification.new_rows import Needed, NewRows, sizes_of
from ..._util import check_choice
from ..._warnings import warn
from ..fit import Fit
from .neighbors import with_neighbors
from .new_groups import NewGroupPredictor
from .population import population_notes
from .predictor import Predictor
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
    ) -> PredictionResults | LevelPredictions:
        """Predict, with standard errors and intervals for the mean.

        Parameters
        ----------
        exog, effects, which, groups, exog_re, offset, exposure
            As in `predict`.

        Returns
        -------
        PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
            For a new group, the interval includes the spread of the random effects.
            Their option ``obs=True`` gives prediction intervals for a new observation.
        """
        return _predict(self._fit, exog, effects, which, groups, exog_re, offset, exposure)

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
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            A table for a model from a formula, else a matrix. The default is the
            training rows. Dropped terms need no column. A row that misses another value
            gives NaN.
        effects : {"conditional", "zero", "marginal"}
            Use each group's posterior mean (0 for a new group), set the random effects
            to zero, or average the response over them. Under a serial correlation the first
            also uses a known group's neighboring times.
        which : {"mean", "linear"}
            The response scale (a probability for the binomial), or the link scale.
        groups, exog_re, offset, exposure : array_like, optional
            For the new rows, if the fit got them as arrays. Without `groups`, the rows
            of a model from arrays belong to new groups.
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
        return self.get_prediction(
            exog, effects=effects, which=which, groups=groups,
            exog_re=exog_re, offset=offset, exposure=exposure,
        ).predicted_mean  # fmt: skip


def _predict(
    fit: Fit,
    exog: Any,
    effects: str,
    which: str,
    groups: Any,
    exog_re: Any,
    offset: Any,
    exposure: Any,
) -> PredictionResults | LevelPredictions:
    """Read the new rows, or take the fitted ones, and predict for them."""
    check_choice("effects", effects, ("conditional", "zero", "marginal"))
    check_choice("which", which, ("mean", "linear"))
    model, estimates = fit.candidates, fit.estimates
    pooled = fit.new_groups if (effects, which) == ("conditional", "mean") else None
    if exog is not None:
        columns = estimates.support if pooled is None else pooled.needed(estimates.support)
        needed = Needed(columns, model.effects(estimates))
        vectors = {"offset": offset, "exposure": exposure}
        new = model.reader.read(model.labels, exog, effects, groups, exog_re, needed, **vectors)
        new = with_neighbors(new, estimates, fit.specification.stored)
    elif any(given is not None for given in (groups, exog_re, offset, exposure)):
        raise ValueError("groups, exog_re, offset and exposure describe new rows: pass exog too.")
    else:
        new = NewRows.from_design(fit.design, model.labels.index)
        new.size = fit.precision_weights if new.size is None else new.size
    if new.size is None and fit.cache.get(_had_sizes, lambda: _had_sizes(fit)):
        new.size = np.full(len(new.index), np.nan)
    if effects == "marginal" and which == "mean":
        for message in population_notes(fit):
            warn(message)
    family = fit.density.family
    predictor = (
        Predictor(estimates, family, new, effects)
        if pooled is None
        else NewGroupPredictor(estimates, family, new, pooled)
    )
    if which == "mean" and model.labels.categories is not None:
        return LevelPredictions(predictor, model.labels.categories)
    return PredictionResults(predictor, which, None, fit.after_selection)


def _had_sizes(fit: Fit) -> bool:
    """Say whether the training rows, if they are still there, have trials or precision weights."""
    return fit.candidates.stored is not None and sizes_of(fit.design) is not None
