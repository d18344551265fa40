"""The results of debiasing."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._display.summary import Summary, ratios
from ..._display.table import interval_header, number, p_value, table
from ..._fit.thresholds import parameterized
from ..._io.pandas_records import RecordedWithPandas
from ..._specification.labels import find_columns
from ..._util import check_choice, listing, within_memory
from ..._vcov.wald import critical_value
from ..._warnings import warn
from ...families import Family
from ..fit import Fit
from ..own_prior import banned_columns
from .double_selection import Debiased, double_selection

_ERRORS = {
    "model": "model-based",
    "cluster": "cluster-robust (CR2)",
    "wider": "model-based or cluster-robust (CR2), whichever gives the wider interval",
}


class DebiasResults(RecordedWithPandas):
    """Estimates, tests and intervals that allow for the selection.

    Attributes
    ----------
    term_tests : DataFrame
        For each term, the joint test of its columns: statistic (F), df, df_denom, pvalue,
        and pvalue_adj if an adjustment was asked for.
    controls : dict
        For each term, the names of the other columns in its fit.
    """

    _shows_df = False  # for results that were saved before this was a choice

    def __init__(
        self,
        columns: pd.DataFrame,
        term_tests: pd.DataFrame,
        controls: dict[str, list[str]],
        family: Family,
        alpha: float,
        notes: list[str],
        shows_df: bool,
    ) -> None:
        self._shows_df = shows_df
        self.term_tests, self.controls = term_tests, controls
        self._table, self._family, self._alpha, self._notes = columns, family, alpha, notes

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
            ``cov_type="cluster"`` there is also df.
        """
        alpha, rows = self._alpha if alpha is None else alpha, self._table
        half = critical_value(alpha, rows["df"]) * rows["std_err"]
        frame = rows.assign(ci_lower=rows["coef"] - half, ci_upper=rows["coef"] + half)
        names = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "pvalue_adj"]
        names += ["df"] * self._shows_df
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
        frame = self.summary_frame(alpha).drop(columns="df", errors="ignore")
        adjusted = ["Adjusted P"] * ("pvalue_adj" in frame)
        header = ["", "Coef.", "Std.Err.", "P>|t|", *interval_header(alpha)]
        formats = number, number, p_value, number, number, p_value
        rows = [[name, *(f(v) for f, v in zip(formats, row))] for name, *row in frame.itertuples()]
        parts = [table("Columns", header + adjusted, rows)]
        rows = [
            [name, number(statistic, 2), str(df), *map(p_value, p)]
            for name, statistic, df, _, *p in self.term_tests.itertuples()
            if df > 1
        ]
        if rows:
            parts.append(table("Joint tests", ["", "F", "df", "P>F", *adjusted], rows))
        return Summary("Inference After Selection", parts, self._notes)


def _adjusted(tests: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method is None:
        return tests
    tests = tests.assign(pvalue_adj=np.nan)
    if (valid := tests["pvalue"].notna()).any():
        tests.loc[valid, "pvalue_adj"] = multipletests(tests["pvalue"][valid], method=method)[1]
    return tests


def problems(debiased: Debiased) -> list[str]:
    """Return a sentence for each problem in the fits."""
    return [f"In the fit for {listing(names)}: {text}" for text, names in debiased.problems.items()]


def _report(
    debiased: Debiased,
    family: Family,
    cov_type: str,
    adjust: str | None,
    alpha: float,
    remarks: list[str],
) -> DebiasResults:
    """Adjust the p-values, and add the notes."""
    notes = [
        "Each term is refitted without a penalty, beside the columns selected for the response and "
        "those that predict the term. The results hold for terms that were named in advance.",
        f"Standard errors are {_ERRORS[cov_type]}.",
        *remarks,
    ]
    notes += [f"P-values are adjusted by the method {adjust!r}."] * (adjust is not None)
    columns, terms = _adjusted(debiased.columns, adjust), _adjusted(debiased.terms, adjust)
    notes += problems(debiased)
    return DebiasResults(
        columns, terms, debiased.controls, family, alpha, notes, cov_type == "cluster"
    )


def debias(
    fit: Fit, terms: Any, cov_type: str | None, adjust: str | None, alpha: float
) -> DebiasResults:
    """Check the arguments of the method, run the double selection, and warn of problems."""
    check_choice("cov_type", cov_type, (None, "model", "cluster"))
    if cov_type is None:
        trusted = not fit.options.robust or fit.options.cov_type == "cluster"
        cov_type = fit.options.cov_type if trusted else "wider"
    check_choice("adjust", adjust, (None, *multitest_alias))
    critical_value(alpha)
    design, intercept = fit.design, fit.labels.intercept
    if terms is None:
        wanted = {term.name: term.columns for term in design.terms if term.columns != (intercept,)}
    else:
        wanted = find_columns(terms, design.names, design.terms, "terms")
    if not wanted:
        raise ValueError("There is no term to debias.")
    with within_memory("A fit"):
        model = parameterized(design, fit.options)
        inner = model.to_internal(fit.estimates)
        banned = banned_columns(model.design, model.options, inner)
        left_out = [name for name, columns in wanted.items() if np.isin(columns, banned).any()]
        wanted = {name: columns for name, columns in wanted.items() if name not in left_out}
        note = f"The updater of q(λ) bans {listing(left_out)} from the model"
        if left_out and (terms is not None or not wanted):
            raise ValueError(f"{note}, so debias() cannot estimate it.")
        debiased = double_selection(model.design, model.options, inner, wanted, cov_type, banned)
    for message in problems(debiased):
        warn(message, EstimationWarning)
    notes = [f"{note}, so it is neither estimated nor controlled for."] * bool(left_out)
    return _report(debiased, fit.options.family, cov_type, adjust, alpha, notes)
