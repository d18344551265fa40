"""What a variable does to the response: marginal means, marginal effects, and their plot."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._inference.estimable import Estimable
from .._input.covariates import Covariates
from .._input.newdata import NewRows
from .._input.what_if import WhatIf
from .._util import Array, check_choice, listing
from ..families._ordinal import Ordinal, chance
from .average_effects import AverageEffects
from .conditional import LABEL, NOTE
from .drawing import canvas, curves
from .hypotheses import Hypotheses
from .marginal_effects import METHODS, MarginalEffects
from .marginal_means import MarginalMeans
from .predictor import Outcome, Predictor, mean_response

_POINTS = 101  # of a curve
_ROUNDING = 1e-12  # of a column's size, after it was split at its group means and added up again
_SHRUNK = "They rest on shrunk coefficients; call refit() first to remove the shrinkage."


class Margins(Hypotheses):
    """The results in terms of the user's variables, and not of the design's columns."""

    def marginal_means(
        self, factor: str, *, which: str = "mean", offset: float | None = None
    ) -> MarginalMeans:
        """Estimate the mean of each level of a factor, with everything else held equal.

        As in R's emmeans, the linear predictor is averaged with equal weights over the
        levels of the other factors, with numeric variables at their means and the random
        effects at zero. After a selection, the means are conditional on it.

        Parameters
        ----------
        factor : str
            A categorical variable of the formula, or a numeric one with two values.
        which : {"mean", "linear"}
            Turn the averages into mean responses, or leave them on the link scale.
        offset : float, optional
            The default is the mean of the fitted offset and log exposure. With 0, the
            means of counts are rates for one unit of exposure.

        Returns
        -------
        MarginalMeans
            With ``summary_frame()``, ``contrasts()`` and ``summary()``.
        """
        covariates = self._covariates()
        name = covariates.find(factor)
        if (values := _categories(covariates, name)) is None:
            raise ValueError(
                f"{name!r} is no factor and has more than two values. Use plot_effect or "
                "get_margeff for it, or make it a factor with C()."
            )
        return self._means(covariates, name, values, which, offset)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Estimate each variable's effect on the mean response, averaged over the groups.

        The mean is integrated over the random effects, so these are effects in the
        population. A variable has one effect, however many columns it enters, as in
        ``x + I(x**2) + x:f``. A factor's are the changes from its reference level. Offsets,
        and the group means of ``mundlak=True``, stay as they were fitted. After a selection,
        the effects are conditional on it.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the effects of the fitted rows, or take those of the mean row of the design.
        method : {"dydx", "eyex", "dyex", "eydx"}
            As in statsmodels: an e stands for the logarithm of y or of x.
        atexog : dict, optional
            Values that some variables take in every row, as in ``{"age": 40, "arm": "drug"}``.
        dummy : bool, default False
            For a variable of zeros and ones, give the change from 0 to 1.
        count : bool, default False
            For one of other whole numbers, give half the change from one less to one more.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary_frame()`` and ``summary()``. An
            ordinal response has effects on the probability of each of its levels.
        """
        check_choice("at", at, ("overall", "mean"))
        check_choice("method", method, METHODS)
        what_if, estimable = self._what_if(self._covariates())
        effects = AverageEffects(
            self._estimates, self._density.family, what_if, estimable, self._outcomes(),
            self._effect_df, at, method, atexog or {}, dummy, count,
        )  # fmt: skip
        figures = pd.DataFrame(effects.rows(), columns=["name", "level", "effect", "error", "df"])
        keys = ["name"] if self._specification.labels.categories is None else ["name", "level"]
        rows = "the fitted rows and " if at == "overall" else ""
        notes = [f"Effects are averaged over {rows}the distribution of the random effects."]
        if len(unknown := figures["name"][figures["effect"].isna()].unique()):
            notes.append(
                f"The effect of {listing(unknown)} is not defined: the variable is cut into steps "
                "or has no logarithm, or the data cannot tell its effect from another's."
            )
            warnings.warn(notes[-1], ValueWarning, stacklevel=2)
        notes += [NOTE] * self._after_selection + self._caveats()
        figures = figures.set_index(keys).rename_axis([None] * len(keys))
        return MarginalEffects(figures.astype({"effect": float, "error": float}), method, notes)

    def plot_effect(
        self,
        variable: str,
        ax: Any = None,
        *,
        which: str = "mean",
        alpha: float = 0.05,
        offset: float | None = None,
    ) -> Any:
        """Plot the mean against one variable, with a pointwise confidence band.

        Everything else is held as in `marginal_means`.

        Parameters
        ----------
        variable : str
            A variable, or a term of one variable such as ``bs(age, 4)``.
        ax : matplotlib.axes.Axes, optional
        which, offset
            As in `marginal_means`.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        covariates, labels = self._covariates(), self._specification.labels
        name = covariates.find(variable)
        values = categories = _categories(covariates, name)
        if values is None:
            if (numbers := covariates.numbers(name)) is None:
                raise ValueError(f"{name!r} holds dates. Make it a column of numbers to plot it.")
            points = np.linspace(np.nanmin(numbers), np.nanmax(numbers), _POINTS)
            values = pd.Series(points, points)
        frame = self._means(covariates, name, values, which, offset).summary_frame(alpha)
        ax = canvas(ax)
        curves(ax, frame, is_categorical=categories is not None)
        what = f"Mean of {labels.response}" if frame.index.nlevels == 1 else "Probability"
        ax.set_xlabel(name, parse_math=False)
        ax.set_ylabel(what if which == "mean" else "Linear predictor", parse_math=False)
        kind = "band" if categories is None else "intervals"
        ax.set_title(f"With {100 * (1 - alpha):g}% {kind}" + f", {LABEL}" * self._after_selection)
        return ax.figure

    def _covariates(self) -> Covariates:
        return Covariates(self._specification.design, self._specification.reader.origins())

    def _what_if(self, covariates: Covariates) -> tuple[WhatIf, Estimable]:
        """Return the kept columns, followed by the redundant ones of the terms in the model."""
        support, redundant = self._estimates.support, self._estimates.redundant
        if self._after_selection and len(redundant):
            kept = set(support.tolist())
            terms = (t.columns for t in self._specification.labels.terms if kept & set(t.columns))
            redundant = np.intersect1d(redundant, [j for columns in terms for j in columns])
        what_if = WhatIf(covariates, np.append(support, redundant).astype(int))
        return what_if, Estimable(what_if.exog, len(support))

    def _means(
        self, covariates: Covariates, name: str, values: pd.Series, which: str, offset: float | None
    ) -> MarginalMeans:
        """Return the means at these values of a variable, which their index labels."""
        check_choice("which", which, ("mean", "linear"))
        design, support, n = covariates.design, self._estimates.support, len(values)
        what_if, estimable = self._what_if(covariates)
        reference = what_if.reference_rows(name, values.reset_index(drop=True))
        exog, unknown = np.zeros((n, len(design.names))), ~estimable(reference)
        exog[:, support] = reference[:, : len(support)]
        level = np.average(design.offset, weights=design.frequency) if offset is None else offset
        notes = [
            "Other factors have equal weights, numeric variables are at their means, and the "
            "random effects are zero."
            + f" The offset is {level:.4g}."
            * bool(level or design.offset.any())
        ]
        troubles = []
        if not what_if.depends_on(name):
            troubles.append(
                f"The fit has dropped {name!r}, so its means are equal. To test it, use debias()."
            )
        if unknown.any():
            troubles.append(
                f"The mean at {listing(values.index[unknown])} cannot be estimated, since some "
                "combination of the variables has no rows."
            )
        for message in troubles:
            warnings.warn(message, ValueWarning, stacklevel=3)
        rows = NewRows(values.index.rename(name), exog, np.full(n, float(level)), [], [], unknown)
        predictor = Predictor(self._estimates, self._density.family, rows, "zero")
        categories = self._specification.labels.categories
        notes += troubles + self._caveats()
        return MarginalMeans(
            predictor, which, categories, self._rows_df, notes, self._after_selection
        )

    def _caveats(self) -> list[str]:
        warned = [f"Warning: {text}" for kind, text in self._estimates.notes if kind != "remark"]
        return [_SHRUNK] * self._estimates.penalized + warned

    def _outcomes(self) -> dict[Any, Outcome]:
        if (categories := self._specification.labels.categories) is None:
            return {None: mean_response}
        scores = cast(Ordinal, self._density.family).scores
        return {label: partial(chance, score=score) for label, score in zip(categories, scores)}

    def _rows_df(self, matrix: Array) -> Array | None:
        """Return the degrees of freedom of each row's t, or None if the tests are normal."""
        if not self.use_t:
            return None
        if self._estimates.uncertainty.df is None:
            return np.full(len(matrix), float(self.df_resid))
        return self._contrast_df(matrix)

    def _effect_df(self, kept: Array) -> float:
        row = np.zeros((1, len(self.params)))
        row[0, self._estimates.support] = kept
        return np.nan if (df := self._rows_df(row)) is None else float(df[0])


def _categories(covariates: Covariates, name: str) -> pd.Series | None:
    """Return a factor's values by their labels, or the two values of a number."""
    if (levels := covariates.levels(name)) is not None:
        return levels.values.set_axis(levels.labels)
    if (numbers := covariates.numbers(name)) is None:
        return None
    # The sum of a split column and its group means may be off in the last digits.
    size = np.nanmax(np.abs(numbers)) or 1.0
    ends = np.array([np.nanmin(numbers), np.nanmax(numbers)])
    if np.nanmax(np.abs(numbers[:, None] - ends).min(axis=1)) > _ROUNDING * size:
        return None
    whole = np.round(ends)
    ends = whole.astype(int) if np.abs(ends - whole).max() <= _ROUNDING * size else ends
    return pd.Series(ends * 1.0, ends)
