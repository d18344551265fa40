"""The methods of a fit to survival times."""

from typing import Any

import numpy as np
import pandas as pd

from ..._display.conditional import labelled
from ..._fit.parameterization import parameterized
from ..._util import within_memory
from ..._vcov.proportional_hazards import Test, proportional_hazards_tests
from ..._vcov.rubin import pool_chi_squareds
from ..fit import Fit
from ..own_prior import state_with_candidates
from . import curves


class Survival:
    """Survival curves, and the check of a Cox model."""

    _fit: Fit

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        *,
        effects: str = "conditional",
        groups: Any = None,
        exog_re: Any = None,
        offset: Any = None,
        fields: Any = None,
    ) -> pd.DataFrame:
        """Predict the probability of no event by each time, for covariates that stay as they are.

        Parameters
        ----------
        data : DataFrame or array_like, optional
            As ``exog`` in `predict`. With strata, each row needs its own.
        times : float or array_like, optional
            By default, up to 200 over the follow-up.
        effects : {"conditional", "zero", "marginal"}
            As in `predict`. By default the curve is that within the row's own groups, and for a
            new group the mean of the curves over the fitted groups.
        groups, exog_re, offset, fields : optional
            As in `predict`. Strata that came as an array are ``fields={"strata": ...}``.

        Returns
        -------
        DataFrame
            A row for each row of `data`, and a column for each time.

        Warns
        -----
        ValueWarning
            If a time lies beyond the follow-up of a Cox model.
        """
        return curves.survival_curves(
            self._fit, data, times, effects, groups, exog_re, offset, fields
        )

    def plot_survival(
        self, data: Any = None, times: Any = None, ax: Any = None, **options: Any
    ) -> Any:
        """Plot the curves of `predict_survival`, labelled by the index of `data`.

        Parameters
        ----------
        data, times, **options
            As in `predict_survival`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        is_step = self._fit.estimates.baseline is not None
        return curves.plot_curves(self.predict_survival(data, times, **options), is_step, ax)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test whether the effect of each kept term of a Cox model changes with time.

        It is the score test of R's ``cox.zph`` on its default scale of time, for the hazards
        within groups. It trusts the model's variance. The statistics of imputations are pooled.

        Returns
        -------
        DataFrame
            The columns statistic, df and pvalue. The last row, GLOBAL, tests all terms together.
        """
        fit = self._fit
        if fit.estimates.baseline is None:
            family = fit.options.family.name
            raise ValueError(
                f"The test of proportional hazards needs the cox family, not {family}."
            )
        table, *others = tables = [_hazards_tests(own) for own in fit.each]
        if others:
            statistics = np.array([own["statistic"] for own in tables])
            table["statistic"], table["pvalue"] = pool_chi_squareds(statistics, table["df"])
        return labelled(table, fit.after_selection)


def _hazards_tests(fit: Fit) -> pd.DataFrame:
    with within_memory("The test"), np.errstate(all="ignore"):
        model = parameterized(fit.design, fit.options)
        inner = model.to_internal(fit.estimates)
        state = state_with_candidates(model.design, model.options, inner)[0]
        tests = proportional_hazards_tests(model.design, state, inner.support)
    return pd.DataFrame([t for _, t in tests], [name for name, _ in tests], Test._fields)
