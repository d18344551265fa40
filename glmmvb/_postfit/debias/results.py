"""The results of debiasing, and the call that makes them."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.multitest import multipletests, multitest_alias
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._display.summary import ERRORS, KEYS, Summary, Tidy, cluster_facts, key_of, ratios
from ..._display.table import (
    degrees,
    facts_table,
    fraction,
    interval_header,
    number,
    p_value,
    table,
)
from ..._io.files import RecordedWithPandas, Saving
from ..._io.migrations import Record
from ..._io.old_releases import Upgraded
from ..._progress import each_table
from ..._specification.specification import find_columns
from ..._util import Array, check_choice, listing, within_memory
from ..._vcov.wald import critical_value
from ..._warnings import warn
from .. import wald
from ..fit import Fit
from ..margins.debiasing import Debiasing
from ..margins.methods import Margins
from ..wald import WaldTests
from .double_selection import Covariance, Debiased, double_selection, estimated, pool_debiased
from .inference import fits_of_variables
from .term_fits import TermFits

# --------------------------------------------------------------------------------------------------
# The results of debiasing.


class DebiasResults(
    Margins, WaldTests, Tidy, Upgraded, Saving, RecordedWithPandas, LikelihoodModelResults
):
    """Estimates, tests and intervals that allow for the selection, as a statsmodels result.

    A contrast has the least degrees of freedom of its columns.

    Saving keeps the tables and the covariance, but no row of the data. So marginal means and
    effects, which take further fits, cannot be had from results that were loaded.

    Attributes
    ----------
    term_tests : DataFrame
        For each term, the joint test of its columns: statistic (F), df, df_denom, pvalue,
        and pvalue_adj if an adjustment was asked for.
    controls : dict
        For each term, the names of the other columns in its fit.
    nobs : float
        The number of observations.

    Notes
    -----
    ``f_test`` is that of statsmodels.
    """

    scale = 1.0
    _facts: dict[str, str] | None  # None, as is `_joint`, if an earlier release saved them
    _joint: Covariance | None
    _source: tuple[Fit, str] | None  # the fit and the kind of errors; it is never saved

    def __init__(
        self, fit: Fit, debiased: Debiased, cov_type: str, alpha: float, notes: list[str]
    ) -> None:
        self.term_tests = debiased.terms
        self.controls = debiased.controls
        self.nobs = fit.estimates.nobs
        self._table = debiased.columns
        self._joint = debiased.covariance
        self._source = (fit, cov_type)
        self._family = fit.options.family
        self._response = fit.labels.response
        j = fit.labels.intercept
        self._intercept = "" if j is None else fit.labels.columns[j]
        self._alpha = alpha
        self._notes = notes
        self._shows_df = cov_type == "cluster"
        self._facts = {"Dep. variable": self._response, "No. observations": f"{self.nobs:.10g}"}
        self._facts |= {name: f"{count:.10g}" for name, count in fit.labels.counts.items()}
        self._facts |= cluster_facts(debiased.clusters)
        counts = sorted(
            len(set(names) - {fit.labels.columns[j] for j in fit.labels.intercepts})
            for names in debiased.controls.values()
        )
        self._facts["No. controls"] = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))

    def _pack(self, record: Record) -> tuple[Any, ...]:
        return super()._pack((record[0], record[1] | {"_source": None}))

    def remove_data(self) -> None:
        """Forget the fit, with its training rows."""
        self._source = None

    @property
    def model(self) -> Any:
        """The names that statsmodels' tables ask a model for."""
        names = list(self._table.index)
        data = SimpleNamespace(param_names=names, cov_names=names)
        return SimpleNamespace(endog_names=self._response, exog_names=names, data=data)

    @property
    def params(self) -> pd.Series:
        """The estimates; NaN for a column that is redundant."""
        return self._table["coef"].rename(None).copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates."""
        return self._table["std_err"].rename(None).copy()

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, not adjusted."""
        return self._table["pvalue"].rename(None).copy()

    @property
    def df_resid(self) -> float:
        """The least degrees of freedom among the columns, each of which has its own."""
        return float(self._table["df"].min())

    @property
    def k_constant(self) -> int:
        """1 if the intercept is among the columns, and else 0."""
        return int(self._intercept in self._table.index)

    @property
    def df_model(self) -> int:
        """The number of columns that have an estimate, without the intercept."""
        return int(self._table["coef"].drop(self._intercept, errors="ignore").count())

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance of the estimates, since `scale` is 1."""
        return self.cov_params()

    @property
    def use_t(self) -> bool:
        """True, and it cannot be changed."""
        return True

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if not value:
            raise AttributeError("Debiased tables use t. For z, pass use_t=False to t_test().")

    @property
    def llf(self) -> float:
        """There is none, since each term has a fit of its own."""
        raise AttributeError("Debiased results have no llf, since each term has its own fit.")

    def conf_int(self, alpha: float | None = None, cols: Any = None) -> pd.DataFrame:
        """Return the intervals.

        Parameters
        ----------
        alpha : float, optional
            One minus the coverage. The default is the one given to ``debias``.
        cols : list of int or str, optional
            The columns to return.

        Returns
        -------
        DataFrame
        """
        ends = self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)
        return wald.some_rows(ends, cols)

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the tests of whole terms are in `term_tests`."""
        raise NotImplementedError("The tests of whole terms are in term_tests.")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: levels are compared by `marginal_means`."""
        raise NotImplementedError("Use marginal_means(factor).contrasts().")

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: each term has a fit of its own."""
        raise NotImplementedError("Each term has a fit of its own. Predict from the fit itself.")

    def _estimated(self) -> wald.Estimated:
        if self._joint is None:
            raise ValueError("An earlier release saved no covariance. Call debias() again.")
        names = tuple(self._table.index)
        return estimated(names, np.arange(len(names)), self._table, self._joint)

    def _for_margins(self) -> tuple[Fit, Debiasing]:
        if self._source is None:
            raise ValueError(
                "Marginal means and effects need the training data, which these results do not "
                "keep when they are saved. Call debias() again."
            )
        fit, cov_type = self._source
        fits = fits_of_variables(fit, cov_type, only_kept=False)
        return fit, Debiasing(fits, ERRORS[cov_type], list(self._table.index))

    def summary_frame(
        self, alpha: float | None = None, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return one row for each column.

        Parameters
        ----------
        alpha : float, optional
            One minus the coverage. The default is the one given to ``debias``.
        exponentiate : bool, default False
            Give odds or rate ratios in place of coef.

        Returns
        -------
        DataFrame
            The columns coef, std_err, pvalue, ci_lower and ci_upper, and pvalue_adj if an
            adjustment was asked for. The intervals are never adjusted. With
            ``cov_type="cluster"`` there is also df, and with imputations df and fmi.
        """
        alpha = self._alpha if alpha is None else alpha
        rows = self._table
        half = critical_value(alpha, rows["df"]) * rows["std_err"]
        frame = rows.assign(ci_lower=rows["coef"] - half, ci_upper=rows["coef"] + half)
        names = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "pvalue_adj"]
        if self._shows_df or "fmi" in frame:
            names += ["df", "fmi"]
        frame = frame[[name for name in names if name in frame]]
        return ratios(frame, self._family) if exponentiate else frame

    def summary(self, alpha: float | None = None) -> Summary:
        """Summarize the columns, and the terms of several columns.

        Parameters
        ----------
        alpha : float, optional
            One minus the coverage. The default is the one given to ``debias``.

        Returns
        -------
        Summary
        """
        alpha = self._alpha if alpha is None else alpha
        frame = self.summary_frame(alpha)
        (lower, upper) = interval_header(alpha)
        cells = {"Coef.": map(number, frame["coef"]), "Std.Err.": map(number, frame["std_err"])}
        if "clustered" in self._table:
            cells["Key"] = map(key_of, self._table["clustered"], frame["std_err"])
            cells["df"] = map(degrees, self._table["df"])
        cells["P>|t|"] = map(p_value, frame["pvalue"])
        cells |= {lower: map(number, frame["ci_lower"]), upper: map(number, frame["ci_upper"])}
        adjusted = []
        if "pvalue_adj" in frame:
            adjusted = ["Adjusted P"]
            cells["Adjusted P"] = map(p_value, frame["pvalue_adj"])
        if "fmi" in frame:
            cells["FMI"] = map(fraction, frame["fmi"])
        parts = [facts_table(self._facts)] if self._facts else []
        rows = [list(row) for row in zip(frame.index, *cells.values())]
        parts.append(table("Columns", ["", *cells], rows))
        rows = [
            [name, number(statistic, 2), str(df), *map(p_value, p)]
            for name, statistic, df, _, *p in self.term_tests.itertuples()
            if df > 1
        ]
        if rows:
            parts.append(table("Joint tests", ["", "F", "df", "P>F", *adjusted], rows))
        return Summary("Inference After Selection", parts, self._notes)


# --------------------------------------------------------------------------------------------------
# Check the arguments of ``debias``, run it, and warn of problems.


def debias(
    fit: Fit, terms: Any, cov_type: str | None, adjust: str | None, alpha: float
) -> DebiasResults:
    """Check the arguments of ``results.debias``, debias the terms, and warn of problems."""
    check_choice("cov_type", cov_type, (None, "model", "cluster"))
    if cov_type is None:
        trusted = not fit.options.robust or fit.options.cov_type == "cluster"
        cov_type = fit.options.cov_type if trusted else "wider"
    check_choice("adjust", adjust, (None, *multitest_alias))
    critical_value(alpha)
    labels = fit.labels
    if terms is None:
        wanted = {t.name: t.columns for t in labels.terms if not labels.is_intercept(t.columns)}
    else:
        wanted = find_columns(terms, labels.columns, labels.terms, "terms")
    if not wanted:
        raise ValueError("There is no term to debias.")
    with within_memory("A fit"):
        each: list[Debiased] = []
        for one in each_table("Imputations", fit.tables):
            fits = TermFits(one, cov_type)
            if not each:
                wanted, ban = _without_banned(wanted, fits.banned, may_skip=terms is None)
            each.append(double_selection(fits, wanted, (), within=True))
    names = {term: [labels.columns[j] for j in columns] for term, columns in wanted.items()}
    pooled = pool_debiased(each, names)
    problems = [note.message for note in pooled.notes]
    for message in problems:
        warn(message, EstimationWarning)
    notes = [
        "Each term is refitted without a penalty, beside the columns selected for the response and "
        "those that predict the term. The results hold for terms that were named in advance.",
        KEYS[cov_type],
    ]
    if ban:
        notes.append(f"{ban}, so it is neither estimated nor controlled for.")
    if adjust is not None:
        notes.append(f"P-values are adjusted by the method {adjust!r}.")
    if len(each) > 1:
        notes.append(f"{len(each)} imputations are pooled by Rubin's rules.")
    notes += problems
    columns = _adjusted(pooled.columns, adjust)
    tests = _adjusted(pooled.terms, adjust)
    return DebiasResults(fit, replace(pooled, columns=columns, terms=tests), cov_type, alpha, notes)


def _without_banned(
    wanted: dict[str, tuple[int, ...]], banned: Array, may_skip: bool
) -> tuple[dict[str, tuple[int, ...]], str]:
    """Return the terms that a user's q(λ) allows, and what is to be said of the others."""
    left_out = [name for name, columns in wanted.items() if np.isin(columns, banned).any()]
    if not left_out:
        return wanted, ""
    ban = f"The updater of q(λ) bans {listing(left_out)} from the model"
    if not may_skip or len(left_out) == len(wanted):
        raise ValueError(f"{ban}, so debias() cannot estimate it.")
    return {name: columns for name, columns in wanted.items() if name not in left_out}, ban


def _adjusted(tests: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method is None:
        return tests
    tests = tests.assign(pvalue_adj=np.nan)
    valid = tests["pvalue"].notna()
    if valid.any():
        tests.loc[valid, "pvalue_adj"] = multipletests(tests["pvalue"][valid], method=method)[1]
    return tests
