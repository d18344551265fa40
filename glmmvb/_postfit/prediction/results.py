"""Predictions, as the user asks for them and gets them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from ..._display.summary import labelled
from ..._io.files import RecordedWithPandas
from ..._specification.new_rows import given_vector
from ..._util import Array
from ..._vcov.truncation import Truncation, multiples
from ..._vcov.wald import critical_value
from ..._warnings import warn
from ...families._base import traits, unknown_fields
from ...families._binomial import Ordinal, chance
from .predictor import Outcome, Predictor

_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


@dataclass(frozen=True, repr=False)
class PredictionResults(RecordedWithPandas):
    """Predictions with their uncertainty, conditional on the selected terms."""

    _predictor: Predictor
    _which: str
    _df: Array | None = None  # of each row, if its interval uses t
    _after_selection: bool = False
    _truncation: Truncation | None = None  # of marginal means that allow for the selection
    _levels: tuple[int, ...] = ()  # the number of each factor's, if rows may be of new groups

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._predictor.rows.index)

    def _at(self, multiple: Any) -> Array:
        predictor = self._predictor
        if self._which == "linear":
            return predictor.eta + multiple * predictor.standard_error(of_mean=False)
        return predictor.mean_at(multiple)

    @property
    def predicted_mean(self) -> pd.Series:
        """The predictions, on the scale that ``which`` chose."""
        predictor = self._predictor
        return self._series(predictor.eta if self._which == "linear" else predictor.prediction())

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the predictions, by the delta method."""
        return self._series((self._at(1e-3) - self._at(-1e-3)) / 2e-3)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, size: Any = None) -> pd.DataFrame:
        """Return intervals for the mean, or prediction intervals for a new observation.

        Those for the mean are formed on the link scale, and so lie within its range. For a new
        group both use t, since the spread of the groups is itself estimated.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        obs : bool, default False
            Give the quantiles of a new response. They allow for its noise, and for the errors
            of the coefficients and of the group's effects, but take the dispersion as known.
            For counts the coverage is at least the one asked for.
        size : float or array_like, optional
            With `obs`, each new row's number of trials, of which the interval gives the share,
            or its precision weight. By default a row has its own, as the fit read them.
        """
        predictor = self._predictor
        df = self._df
        if self._levels and (obs or predictor.mode == "conditional"):
            df = predictor.new_group_df(self._levels)
        below, above = multiples(alpha, df, self._truncation)
        if predictor.further is not None:  # a mean may fall as a further predictor rises
            below = above = np.maximum(below, above)
        if not obs:
            return pd.DataFrame({0: self._at(-below), 1: self._at(above)}, predictor.rows.index)
        if self._which != "mean":
            raise ValueError("A new observation is on the scale of the response: use which='mean'.")
        fields = _with_size(size, predictor)
        stretch = above / critical_value(alpha)
        tails = (alpha / 2, 1 - alpha / 2)
        low, high = (predictor.response_quantile(p, fields, stretch) for p in tails)
        return labelled(
            pd.DataFrame({0: low, 1: high}, predictor.rows.index), self._after_selection
        )

    def summary_frame(
        self, alpha: float = 0.05, *, obs: bool = False, size: Any = None
    ) -> pd.DataFrame:
        """Return the columns mean, mean_se, mean_ci_lower and mean_ci_upper.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        obs, size
            Add obs_ci_lower and obs_ci_upper, the prediction interval of `conf_int`.
        """
        parts = [self.predicted_mean, self.se_mean, self.conf_int(alpha)]
        names = _COLUMNS
        if obs:
            parts.append(self.conf_int(alpha, obs=True, size=size))
            names = [*names, "obs_ci_lower", "obs_ci_upper"]
        frame = pd.DataFrame(np.column_stack(parts), self._predictor.rows.index, names)
        return labelled(frame, obs and self._after_selection)


def _with_size(size: Any, predictor: Predictor) -> dict[str, Array]:
    """Return the rows' fields, with the trials or the precision weights that the user asks for."""
    known = traits(predictor.family)
    fields = predictor.rows.fields
    for name in set(unknown_fields(predictor.family)) - {"trials", "var_weights"}:
        raise ValueError(f"An interval for a new observation needs its field {name!r}.")
    name = "trials" if known.trials else "var_weights"
    if size is None:
        size = fields.get(name, np.ones(len(predictor.eta)))
        unknown = ~(size > 0)
        if unknown.any():
            warn(
                f"The fit had trials or precision weights, which {unknown.sum()} of these rows "
                "lack. Their intervals are for a size of 1; pass size= for another."
            )
        size = np.where(unknown, 1.0, size)
    sizes = given_vector(size, predictor.rows.index, "size").data[:, 0]
    if not (sizes > 0).all() or (known.trials and (sizes % 1).any()):
        raise ValueError("size must be positive, and for trials a whole number.")
    if (sizes != 1).any() and not (known.trials or known.precision):
        raise ValueError(
            f"The {predictor.family.name} family has neither trials nor precision weights."
        )
    return fields | {name: sizes} if (sizes != 1).any() or name in fields else fields


@dataclass(frozen=True, repr=False)
class LevelPredictions(RecordedWithPandas):
    """The probability of each level of an ordinal response, with its uncertainty."""

    _predictor: Predictor
    _categories: pd.Index
    _df: Array | None = None
    _truncation: Truncation | None = None

    def _frame(self, find: Callable[[Outcome], Array]) -> pd.DataFrame:
        scores = cast(Ordinal, self._predictor.family).scores
        values = np.column_stack([find(partial(chance, score=score)) for score in scores])
        return pd.DataFrame(values, self._predictor.rows.index, self._categories)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The probabilities, with a column for each level."""
        return self._frame(self._predictor.prediction)

    @property
    def se_mean(self) -> pd.DataFrame:
        """The standard errors of the predictions, by the delta method."""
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
        # A level's probability may rise or fall with the predictor.
        multiple = np.maximum(*multiples(alpha, self._df, self._truncation))
        multiple = np.broadcast_to(multiple, len(self._predictor.eta)).repeat(len(self._categories))
        half = multiple * error / np.maximum(mean * (1 - mean), 1e-300)
        bounds = (special.expit(special.logit(mean) + sign * half) for sign in (-1, 1))
        rows = self._predictor.rows.index.to_flat_index()
        index = pd.MultiIndex.from_product([rows, self._categories])
        return pd.DataFrame(np.column_stack([mean, error, *bounds]), index, _COLUMNS)
