"""Predictions, as the user asks for them and gets them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from .._fit.estimates import Estimates
from .._inference.wald import critical_value
from .._input.newdata import Needed, NewRows, given_vector
from .._util import Array, check_choice
from ..families._base import traits
from ..families._ordinal import Ordinal, chance
from .conditional import labelled
from .predictor import Outcome, Predictor
from .specification import Specification

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


@dataclass(frozen=True, repr=False)
class PredictionResults:
    """Predictions with their uncertainty, conditional on the selected terms."""

    _predictor: Predictor
    _which: str
    _df: Array | None = None  # of each row, if its interval uses t
    _after_selection: bool = False

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._predictor.rows.index)

    def _at(self, multiple: Any) -> Array:
        predictor, of_mean = self._predictor, self._which == "mean"
        shift = multiple * predictor.standard_error(of_mean) if np.any(multiple) else 0.0
        return predictor.mean(shift) if of_mean else predictor.eta + shift

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, on the scale that ``which`` chose."""
        return self._series(self._at(0))

    @property
    def se_mean(self) -> pd.Series:
        """Their standard errors, by the delta method."""
        return self._series((self._at(1e-3) - self._at(-1e-3)) / 2e-3)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, size: Any = 1) -> pd.DataFrame:
        """Return intervals for the mean, or prediction intervals for a new observation.

        Those for the mean are formed on the link scale, and so lie within its range.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        obs : bool, default False
            Give the quantiles of a new response. They allow for its noise, and for the errors
            of the coefficients and of the group's effects, but take the variances as known.
            For counts the coverage is at least the one asked for.
        size : float or array_like, default 1
            With `obs`, each new row's number of trials, of which the interval gives the share,
            or its precision weight.
        """
        z, predictor = critical_value(alpha, self._df), self._predictor
        if not obs:
            return pd.DataFrame({0: self._at(-z), 1: self._at(z)}, predictor.rows.index)
        if self._which != "mean":
            raise ValueError("A new observation is on the scale of the response: use which='mean'.")
        sizes = _read_sizes(size, predictor)
        low, high = (predictor.response_quantile(p, sizes) for p in (alpha / 2, 1 - alpha / 2))
        return labelled(
            pd.DataFrame({0: low, 1: high}, predictor.rows.index), self._after_selection
        )

    def summary_frame(
        self, alpha: float = 0.05, *, obs: bool = False, size: Any = 1
    ) -> pd.DataFrame:
        """Return the columns mean, mean_se, mean_ci_lower and mean_ci_upper.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        obs, size
            Add obs_ci_lower and obs_ci_upper, the prediction interval of `conf_int`.
        """
        parts, names = [self.predicted_mean, self.se_mean, self.conf_int(alpha)], _COLUMNS
        if obs:
            parts.append(self.conf_int(alpha, obs=True, size=size))
            names = [*names, "obs_ci_lower", "obs_ci_upper"]
        frame = pd.DataFrame(np.column_stack(parts), self._predictor.rows.index, names)
        return labelled(frame, obs and self._after_selection)


def _read_sizes(size: Any, predictor: Predictor) -> Array:
    known = traits(predictor.family)
    sizes = given_vector(size, predictor.rows.index, "size").data[:, 0]
    if not (sizes > 0).all() or (known.trials and (sizes % 1).any()):
        raise ValueError("size must be positive, and for trials a whole number.")
    if (sizes != 1).any() and not (known.trials or known.precision):
        raise ValueError(
            f"The {predictor.family.name} family has neither trials nor precision weights."
        )
    return sizes


@dataclass(frozen=True, repr=False)
class LevelPredictions:
    """The probability of each level of an ordinal response, with its uncertainty."""

    _predictor: Predictor
    _categories: pd.Index

    def _frame(self, find: Callable[[Outcome], Array]) -> pd.DataFrame:
        scores = cast(Ordinal, self._predictor.family).scores
        values = np.column_stack([find(partial(chance, score=score)) for score in scores])
        return pd.DataFrame(values, self._predictor.rows.index, self._categories)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The probabilities, with a column for each level."""
        return self._frame(partial(self._predictor.mean, 0.0))

    @property
    def se_mean(self) -> pd.DataFrame:
        """Their standard errors, by the delta method."""
        return self._frame(self._predictor.outcome_error)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals, formed for the log odds, with a row for each row and level.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        return self.summary_frame(alpha).iloc[:, 2:].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper for each row and level.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        """
        mean, error = (x.to_numpy().ravel() for x in (self.predicted_mean, self.se_mean))
        half = critical_value(alpha) * error / np.maximum(mean * (1 - mean), 1e-300)
        bounds = (special.expit(special.logit(mean) + sign * half) for sign in (-1, 1))
        rows = self._predictor.rows.index.to_flat_index()
        index = pd.MultiIndex.from_product([rows, self._categories])
        return pd.DataFrame(np.column_stack([mean, error, *bounds]), index, _COLUMNS)


class Predictions:
    """Prediction for the training rows and for new ones."""

    _candidates: Specification
    _estimates: Estimates
    _after_selection: Any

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
        check_choice("effects", effects, ("conditional", "zero", "marginal"))
        check_choice("which", which, ("mean", "linear"))
        model, estimates = self._candidates, self._estimates
        if exog is not None:
            needed = Needed(estimates.support, model.effects(estimates))
            vectors = {"offset": offset, "exposure": exposure}
            new = model.reader.read(model.labels, exog, effects, groups, exog_re, needed, **vectors)
        elif any(given is not None for given in (groups, exog_re, offset, exposure)):
            raise ValueError(
                "groups, exog_re, offset and exposure describe new rows: pass exog too."
            )
        else:
            new = NewRows.from_design(model.fitted(estimates).design, model.labels.index)
        family = estimates.density(model.options.family).family
        predictor = Predictor(estimates, family, new, effects)
        if which == "mean" and model.labels.categories is not None:
            return LevelPredictions(predictor, model.labels.categories)
        return PredictionResults(predictor, which, None, self._after_selection)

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
            to zero, or average the response over them.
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
        if not transform and exog is not None and self._candidates.reader.formula is not None:
            raise NotImplementedError(
                "A model from a formula needs a table. For rows of the design matrix, use "
                "results.model.predict(results.params, exog)."
            )
        return self.get_prediction(
            exog, effects=effects, which=which, groups=groups,
            exog_re=exog_re, offset=offset, exposure=exposure,
        ).predicted_mean  # fmt: skip
