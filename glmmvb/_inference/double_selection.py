"""Estimates and tests that allow for the selection, by double selection."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._design.design import Design
from .._fit.diagnostics import diagnose
from .._fit.estimates import Estimates, coefficients
from .._fit.fitting import fit_design
from .._fit.glm import fit_null
from .._fit.methods import Options
from .._fit.uncertainty import error_root
from .._random import Structure, factorize
from .._random.structure import group_sums
from .._util import Array
from .controls import Controls
from .simulation import outermost
from .wald import chi_squared


class Findings(NamedTuple):
    """A table of the columns and one of the terms, and for each term the columns beside it."""

    columns: pd.DataFrame
    terms: pd.DataFrame
    controls: dict[str, list[str]]
    troubles: dict[str, list[str]]  # for each message, the terms whose fit it is about


class _Refit(NamedTuple):
    """An unpenalized fit: coefficients, and a root of their covariance over `support`."""

    params: Array
    support: Array
    root: Array
    notes: list[str]


class _Debiaser:
    def __init__(self, design: Design, options: Options, fit: Estimates, cov_type: str) -> None:
        self.design, self.options = design, options.for_refit()
        self.kept, self.whole_terms = fit.support, options.whole_terms
        self.clusters = outermost(design) if cov_type == "cluster" else None
        if cov_type == "cluster" and self.clusters is None:
            raise ValueError(
                "cov_type='cluster' needs independent clusters, but the factors are crossed."
            )
        assert fit.predictor is not None
        second = fit.density(options.family).log_density(design.y, fit.predictor)[2]
        curvature = np.maximum(-design.trials * design.frequency * second, 1e-300)
        structure = Structure(design.groupings, design.frequency, standardize=False)
        factorization = factorize(
            structure, structure.load(fit.posterior.precision.roots), curvature
        )
        size = fit_null(design, options.family).effective_size
        self.controls = Controls(design, factorization, size)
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
        params, support = coefficients(state)
        columns, k = state.problem.columns, len(state.active)
        root = error_root(state)[0][:k]
        if self.clusters is not None:
            # The sandwich replaces the part at fixed variances; that from their error stays.
            count, x = self.clusters.max() + 1, state.exog(state.active)
            scores = group_sums(self.clusters, count, x * state.integral.score[:, None])
            root = np.hstack([root[:, :k] @ (scores @ root[:, :k]).T, root[:, k:]])
        notes = [
            text
            for kind, text in diagnose(self.design, fitted)
            if kind in ("convergence", "separation", "approximation")
        ]
        refit = _Refit(params, support, columns.to_user(state.active)[1] @ root, notes)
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


def double_selection(
    design: Design,
    options: Options,
    fit: Estimates,
    wanted: dict[str, tuple[int, ...]],
    cov_type: str,
) -> Findings:
    """Estimate and test each wanted set of columns."""
    debiaser = _Debiaser(design, options, fit, cov_type)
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

    table = pd.DataFrame(list(rows.values()), list(rows), ["coef", "std_err", "pvalue", "df"])
    joint = pd.DataFrame(
        list(tests.values()), list(tests), ["statistic", "df", "df_denom", "pvalue"]
    )
    return Findings(table, joint, controls, troubles)
