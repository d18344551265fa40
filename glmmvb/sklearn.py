"""Estimators for scikit-learn. They predict by ``results.average(new_groups=True)``."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools import sm_exceptions

from ._data.frame import to_pandas
from ._data.values import classify, match
from ._formula.coding import Coding
from ._model import BayesAdaptiveLassoGLMM
from ._util import Array, listing, optional, suggest
from ._warnings import quietly, warn
from .updaters import Precision, PrecisionUpdater, State

optional("sklearn", "sklearn")  # says which extra is missing

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import multiclass, validation  # noqa: E402

__all__ = ["GLMMClassifier", "GLMMRegressor"]

# These concern the estimates and their errors, not the predictions. The summaries repeat them.
_ON_INFERENCE = sm_exceptions.EstimationWarning, sm_exceptions.SpecificationWarning


class _NoVariance(PrecisionUpdater):
    """With a group for each row, this gives the generalized linear model."""

    def update(self, state: State) -> Precision:
        return Precision(tuple(0 * root for root in state.precision.roots), n_params=0)


class _Estimator(BaseEstimator):
    """Builds the table and the formula, and leaves the rest to the model."""

    groups: Any

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        """Return the columns of X by name, with factors and group labels as they are."""
        table = to_pandas(X)
        has_labels = self.groups is not None and getattr(table, "dtype", None) == "O"
        if has_labels or _holds_text(table):
            table = pd.DataFrame(table).infer_objects()
        if isinstance(table, pd.DataFrame):
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            least = 2 if reset else 1
            table = pd.DataFrame(
                validation.validate_data(self, X, reset=reset, ensure_min_samples=least)
            )
        if reset:
            self._group = self._place_of_groups(table.columns)
        table = table.set_axis(self._names(), axis=1)
        text = (name for name, dtype in table.dtypes.items() if dtype.kind == "O")
        blank = [name for name in text if classify(name, table[name], True).missing.any()]
        incomplete = list(dict.fromkeys([*table.columns[table.isna().any()], *blank]))
        if incomplete:
            raise ValueError(
                f"X contains NaN or a blank, in {listing(incomplete)}. Impute or drop those rows."
            )
        return table.reset_index(drop=True)

    def _names(self) -> list[str]:
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _place_of_groups(self, columns: pd.Index) -> int | None:
        if self.groups is None:
            return None
        if not isinstance(self.groups, str | Integral):
            raise TypeError("groups must be the name or the position of a column of X.")
        if self.groups in columns:
            return list(columns).index(self.groups)
        if isinstance(self.groups, Integral) and -len(columns) <= int(self.groups) < len(columns):
            return int(self.groups) % len(columns)
        raise ValueError(
            f"groups names {self.groups!r}, which is not a column of X."
            + (suggest(self.groups, columns) or " For an array, give the column's position.")
        )

    def _fit(self, table: pd.DataFrame, y: Array, family: Any) -> None:
        validation.check_consistent_length(table, y)
        response = _unused("y", table)
        updaters = []
        if self._group is None:
            self._groups = _unused("row", table)
            updaters = [_NoVariance()]
            table = table.assign(**{self._groups: table.index})
        else:
            self._groups = table.columns[self._group]
            _warn_of_measured_groups(self._groups, table[self._groups])
        model = BayesAdaptiveLassoGLMM.from_formula(
            f"{response} ~ .", table.assign(**{response: y}), groups=self._groups,
            family=family, missing="raise", eval_env=-1,
        )  # fmt: skip
        if model._specification.labels.categories is not None:  # noqa: SLF001
            raise ValueError("An ordinal response has no estimator: use results.average().")
        with quietly(*_ON_INFERENCE):
            self.results_ = model.fit(updaters=updaters)
        with quietly():  # its warnings repeat the fit's, or concern the inclusion probabilities
            self.average_ = self.results_.average(new_groups=True)
        parts = zip(self._coding.recipes, self._coding.levels)
        factors = [str(recipe.column) for recipe, levels in parts if levels is not None]
        counts = {name: _labels(name, table[name]).value_counts() for name in factors}
        self._levels = {
            name: levels.index for name, levels in counts.items()
        }  # the commonest first

    @property
    def _coding(self) -> Coding:
        validation.check_is_fitted(self, "results_")
        return self.results_.model._specification.reader.fixed  # noqa: SLF001

    def _mean(self, X: Any) -> Array:
        validation.check_is_fitted(self, "average_")
        table = self._table(X, reset=False)
        if self._group is None:
            table = table.assign(**{self._groups: -1})
        for name, levels in self._levels.items():
            labels = _labels(name, table[name])
            unseen = match(levels, pd.Index(labels)) < 0
            if unseen.any():
                warn(
                    f"{name} has levels that the fit has not seen, such as "
                    f"{labels[unseen].iloc[0]!r}. They count as the commonest, {levels[0]!r}."
                )
                table = table.assign(**{name: labels.mask(unseen, levels[0])})
        return np.array(self.average_.predict(table))

    def get_support(self, indices: bool = False) -> Array:
        """Return the columns of X that the fit has selected; that of the groups is never one.

        Parameters
        ----------
        indices : bool, default False
            Return their positions, and not a mask.

        Returns
        -------
        ndarray
        """
        coding = self._coding
        kept = np.split(self.results_.params.to_numpy() != 0, np.cumsum(coding.widths)[:-1])
        blocks = (block for block, is_kept in zip(coding.blocks, kept) if is_kept.any())
        selected = {coding.recipes[variable].column for block in blocks for variable, _ in block}
        support = np.array([name in selected for name in self._names()])
        return np.flatnonzero(support) if indices else support


def _holds_text(X: Any) -> bool:
    """Say whether X is an array or a list of rows with text, which scikit-learn would refuse."""
    is_list = isinstance(X, list)
    if not (is_list or (isinstance(X, np.ndarray) and X.dtype.kind in "OUS")):
        return False
    cells = np.asarray(X, dtype=object)
    return cells.ndim == 2 and any(isinstance(cell, str | bytes) for cell in cells.flat)


def _labels(name: str, column: pd.Series) -> pd.Series:
    """Return each row's label, as the model reads it."""
    values = classify(name, column, labels=True)
    assert values.levels is not None
    return pd.Series(values.levels[values.data], dtype=object)


def _warn_of_measured_groups(name: str, column: pd.Series) -> None:
    """A step of a pipeline may move the columns, and then a position names another one."""
    labels = _labels(name, column)
    if labels.duplicated(keep=False).mean() < 0.5:  # most rows are alone in their group
        warn(
            f"groups names {name!r}, which has {labels.nunique()} distinct values in {len(labels)} "
            f"rows, such as {labels[0]}. If that is a measurement, check the columns' order."
        )


def _unused(name: str, table: pd.DataFrame) -> str:
    return _unused(f"{name}_", table) if name in table.columns else name


class GLMMRegressor(RegressorMixin, _Estimator):
    """A mixed model with a random intercept, averaged over which columns have an effect.

    The prediction for a new group uses the covariates of that group's other rows in `X`.

    Parameters
    ----------
    groups : str or int, optional
        The name or the position of the column of X that holds each row's group. Without it,
        the rows are independent.
    family : str or Family, default "gaussian"
        As in `BayesAdaptiveLassoGLMM`, but not "ordinal".

    Attributes
    ----------
    results_ : BayesAdaptiveLassoGLMMResults
        The selection.
    average_ : AverageResults
        What predicts.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X had names.
    """

    def __init__(self, groups: Any = None, family: Any = "gaussian") -> None:
        self.groups = groups
        self.family = family

    def fit(self, X: Any, y: Any) -> "GLMMRegressor":
        """Select, and average over models.

        Parameters
        ----------
        X : DataFrame or array_like
            The candidates and the groups. Text and categorical columns are factors.
        y : array_like

        Returns
        -------
        GLMMRegressor
        """
        y = validation.validate_data(self, y=y, y_numeric=True)
        self._fit(self._table(X, reset=True), y, self.family)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the mean response, for known and new groups.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        ndarray
        """
        return self._mean(X)


class GLMMClassifier(ClassifierMixin, _Estimator):
    """The logistic model of `GLMMRegressor`, for two classes.

    Parameters
    ----------
    groups : str or int, optional
        As in `GLMMRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The model is for the probability of the second.
    results_, average_, n_features_in_, feature_names_in_
        As in `GLMMRegressor`.
    """

    def __init__(self, groups: Any = None) -> None:
        self.groups = groups

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> "GLMMClassifier":
        """Select, and average over models.

        Parameters
        ----------
        X : DataFrame or array_like
            The candidates and the groups. Text and categorical columns are factors.
        y : array_like
            Any two labels.

        Returns
        -------
        GLMMClassifier
        """
        y = validation.validate_data(self, y=y)
        multiclass.check_classification_targets(y)
        table = self._table(X, reset=True)
        (classes, codes) = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            described = "one class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(f"Only binary classification is supported. y has {described}.")
        self._fit(table, codes, "binomial")
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class, for known and new groups.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        ndarray
            Rows by `classes_`.
        """
        second = self._mean(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : DataFrame or array_like

        Returns
        -------
        ndarray
        """
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]
