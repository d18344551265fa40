"""Estimates and tests that allow for the selection, by double selection."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import multipletests, multitest_alias
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._fit import estimates
from .._fit.diagnostics import diagnose
from .._fit.fitting import fit_design
from .._fit.glm import fit_null
from .._input.assemble import find_columns
from .._random.factorization import Factorization
from .._random.structure import Structure, group_sums
from .._results.hypotheses import chi_squared
from .._results.prediction import critical_value
from .._results.summary import ratios
from .._results.tables import Summary, number, p_value
from .._util import Array, check_choice, listing
from ..families import Family
from .controls import Controls
from .simulation import outermost

if TYPE_CHECKING:
    from .._results.results import BayesAdaptiveLassoGLMMResults as Results


class DebiasResults:
    """Estimates, tests and intervals that allow for the selection.

    Attributes
    ----------
    term_tests : DataFrame
        For each term, the joint test of its columns: statistic (F), df, df_denom, pvalue,
        and pvalue_adj if an adjustment was asked for.
    controls : dict
        For each term, the names of the other columns in its fit.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        term_tests: pd.DataFrame,
        controls: dict[str, list[str]],
        family: Family,
        alpha: float,
        notes: list[str],
    ) -> None:
        self.term_tests, self.controls = term_tests, controls
        self._table, self._family, self._alpha, self._notes = table, family, alpha, notes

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
            adjustment was asked for. The intervals are never adjusted.
        """
        alpha, table = self._alpha if alpha is None else alpha, self._table
        critical_value(alpha)
        half = special.stdtrit(table["df"], 1 - alpha / 2) * table["std_err"]
        frame = table.assign(ci_lower=table["coef"] - half, ci_upper=table["coef"] + half)
        names = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "pvalue_adj"]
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
        summary, frame = Summary("Inference After Selection"), self.summary_frame(alpha)
        adjusted = ["Adjusted P"] * ("pvalue_adj" in frame)
        header = ["", "Coef.", "Std.Err.", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        formats = number, number, p_value, number, number, p_value
        rows = [[name, *(f(v) for f, v in zip(formats, row))] for name, *row in frame.itertuples()]
        summary._add_table("Columns", header + adjusted, rows)
        rows = [
            [name, number(statistic, 2), str(df), *map(p_value, p)]
            for name, statistic, df, _, *p in self.term_tests.itertuples()
            if df > 1
        ]
        if rows:
            summary._add_table("Joint tests", ["", "F", "df", "P>F", *adjusted], rows)
        for note in self._notes:
            summary.add_text(note)
        return summary


class _Refit(NamedTuple):
    """An unpenalized fit: coefficients, and a root of their covariance over `support`."""

    params: Array
    support: Array
    root: Array
    notes: list[str]


class _Debiaser:
    def __init__(self, results: "Results", cov_type: str) -> None:
        design, family = results.model._design, results.model.family
        self.design, self.options = design, results._options.for_refit()
        self.kept, self.whole_terms = results._estimates.support, results._grouped
        self.clusters = outermost(design) if cov_type == "cluster" else None
        if cov_type == "cluster" and self.clusters is None:
            raise ValueError(
                "cov_type='cluster' needs independent clusters, but the factors are crossed."
            )
        posterior, weights = results.posterior, design.trials * design.frequency
        assert results._estimates.predictor is not None
        second = family.log_density(
            design.y, results._estimates.predictor, posterior.dispersion.value
        )[2]
        structure = Structure(design.groupings, design.frequency, standardize=False)
        loaded = structure.load(posterior.precision.roots)
        factorization = Factorization(structure, loaded, np.maximum(-weights * second, 1e-300))
        self.controls = Controls(
            design,
            factorization,
            fit_null(family, design.y, weights, design.offset, results.nobs)[2],
        )
        self.term_of = {j: term for term in design.terms for j in term.columns}
        self._last: tuple[bytes, _Refit] | None = None

    def _completed(self, columns: Array) -> Array:
        """Add the rest of each column's term, and the terms that it contains."""
        terms = {self.term_of[j] for j in columns.tolist()}
        terms |= {self.design.terms[m] for term in terms for m in term.margins}
        whole = [j for term in terms for j in term.columns]
        return np.intersect1d(np.array(whole, dtype=int), self.controls.columns.source)

    def _refit(self, support: Array) -> _Refit:
        key = np.sort(support).tobytes()
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        fitted = fit_design(self.design, self.options, support)
        state = fitted.assessed
        params, support = estimates.coefficients(state)
        columns, k = state._problem.columns, len(state._active)
        root = estimates.error_root(state)[:k]
        if self.clusters is not None:
            # The sandwich replaces the part at fixed variances; that from their error stays.
            count, x = self.clusters.max() + 1, state.exog(state._active)
            scores = group_sums(self.clusters, count, x * state._local.score[:, None])
            root = np.hstack([root[:, :k] @ (scores @ root[:, :k]).T, root[:, k:]])
        notes = [
            text
            for kind, text in diagnose(self.design, fitted)
            if kind in ("convergence", "separation")
        ]
        refit = _Refit(params, support, columns.to_user(state._active)[1] @ root, notes)
        # Which of several dependent columns gives way depends on their order.
        self._last = None if len(fitted.redundant) else (key, refit)
        return refit

    def estimate(self, columns: tuple[int, ...]) -> tuple[Array, Array, Array, float, _Refit]:
        """Return the estimable columns, their estimates, covariance and degrees of freedom."""
        targets = np.intersect1d(columns, self.controls.columns.source)
        given = np.union1d(self.kept, self._completed(targets))
        # An interaction with the target is no confounder: it would change what the target means.
        own, terms = self.term_of[columns[0]], self.design.terms
        above = [j for t in terms if any(terms[m] is own for m in t.margins) for j in t.columns]
        size, used, barred = np.inf, 0.0, np.append(targets, above)
        for target in targets:
            choice = self.controls.choose(target, np.setdiff1d(given, targets), barred)
            added = np.setdiff1d(choice.columns, given)
            given = np.union1d(given, self._completed(added) if self.whole_terms else added)
            size, used = min(size, choice.size), max(used, choice.used)
        # The targets come last, so that they are the ones to go if they are not identified.
        refit = self._refit(np.concatenate([np.setdiff1d(given, targets), targets]))
        targets = np.intersect1d(targets, refit.support)
        root = refit.root[np.searchsorted(refit.support, targets)]
        df = size * (1 - used)
        if self.clusters is not None:
            df, used = min(df, self.clusters.max()), max(used, 1 / (self.clusters.max() + 1))
        # Maximum likelihood makes no allowance for the coefficients that it has fitted.
        return targets, refit.params[targets], root @ root.T / (1 - used), max(df, 1.0), refit


def _adjusted(table: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method is None:
        return table
    table = table.assign(pvalue_adj=np.nan)
    if (valid := table["pvalue"].notna()).any():
        table.loc[valid, "pvalue_adj"] = multipletests(table["pvalue"][valid], method=method)[1]
    return table


def debias(
    results: "Results", terms: Any, cov_type: str, adjust: str | None, alpha: float
) -> DebiasResults:
    check_choice("cov_type", cov_type, ("model", "cluster"))
    check_choice("adjust", adjust, (None, *multitest_alias))
    critical_value(alpha)
    design, intercept = results.model._design, results.model._labels.intercept
    if terms is None:
        wanted = {term.name: term.columns for term in design.terms if term.columns != (intercept,)}
    else:
        wanted = find_columns(terms, design.names, design.terms, "terms")
    if not wanted:
        raise ValueError("There is no term to debias.")

    debiaser = _Debiaser(results, cov_type)
    tests, controls = {}, {}
    rows: dict[str, tuple[float, ...]] = {}
    troubles: dict[str, list[str]] = {}
    for name, columns in wanted.items():
        targets, coef, cov, df, refit = debiaser.estimate(columns)
        error = np.sqrt(np.diag(cov))
        rows |= {design.names[j]: (np.nan,) * 4 for j in columns}
        found = zip(coef, error, 2 * special.stdtr(df, -np.abs(coef / error)), [df] * len(coef))
        rows |= dict(zip((design.names[j] for j in targets), found))
        statistic = chi_squared(coef, cov) / len(coef) if len(coef) else np.nan
        tests[name] = statistic, len(coef), df, special.fdtrc(len(coef), df, statistic)
        controls[name] = [design.names[j] for j in np.setdiff1d(refit.support, columns)]
        lost = ["A column is redundant, so it has no estimate."] * (len(targets) < len(columns))
        for note in refit.notes + lost:
            troubles.setdefault(note, []).append(name)

    notes = [
        "Each term is refitted without a penalty, beside the columns selected for the response and "
        "those that predict the term. The results hold for terms that were named in advance.",
        "Standard errors are " + ("model-based." if cov_type == "model" else "cluster-robust."),
    ]
    notes += [f"P-values are adjusted by the method {adjust!r}."] * (adjust is not None)
    for trouble, names in troubles.items():
        notes.append(f"In the fit for {listing(names)}: {trouble}")
        warnings.warn(notes[-1], EstimationWarning, stacklevel=3)
    table = pd.DataFrame(list(rows.values()), list(rows), ["coef", "std_err", "pvalue", "df"])
    joint = pd.DataFrame(
        list(tests.values()), list(tests), ["statistic", "df", "df_denom", "pvalue"]
    )
    family = results.model.family
    return DebiasResults(
        _adjusted(table, adjust), _adjusted(joint, adjust), controls, family, alpha, notes
    )
