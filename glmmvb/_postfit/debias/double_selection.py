"""Estimates and tests that allow for the selection, by double selection."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._design.basis import stands_in
from ..._design.design import Design
from ..._diagnostics import within_between as between
from ..._diagnostics.notes import diagnose
from ..._fit.estimates import Estimates, coefficients
from ..._fit.fitting import fit_design
from ..._fit.methods import configure
from ..._fit.options import Options
from ..._integrate.working_model import WorkingModel
from ..._optimize.glm import fit_null
from ..._random import Structure, factorize
from ..._util import Array, listing
from ..._vcov.clustering import clustering
from ..._vcov.covariance import clustered_root, error_root
from ..._vcov.degrees_of_freedom import hotelling
from ..._vcov.wald import chi_squared, critical_value, two_sided
from ...families._density import observations
from ...updaters import State
from .controls import Controls

# Under serial correlation, CR2 keeps a relative bias of about this times the fraction of the df
# that is used, for each unit of the design effect over 1. More than the second has another cause.
_LEVERAGE_BIAS, _MOST_EXCESS = 2.0, 1.5
_COMPARED_AT = 0.05  # the level of the two intervals of which the wider one is taken


class Debiased(NamedTuple):
    """A table of the columns and one of the terms, and for each term the columns beside it."""

    columns: pd.DataFrame
    terms: pd.DataFrame
    controls: dict[str, list[str]]
    problems: dict[str, list[str]]  # for each message, the terms whose fit it is about


class _Refit(NamedTuple):
    """An unpenalized fit: coefficients, and roots of their covariance over `support`."""

    state: State
    params: Array
    support: Array
    root: Array
    clustered: tuple[Array, Array] | None  # the root of CR2, and its df
    notes: list[str]


class _Estimate(NamedTuple):
    """The estimable columns of a term, with the degrees of freedom of each."""

    columns: Array
    coef: Array
    cov: Array
    df: Array
    refit: _Refit
    parts: Array  # the candidates that add up to it, and so were not controlled for


class _Debiaser:
    def __init__(
        self, design: Design, options: Options, fit: Estimates, cov_type: str, banned: Array
    ) -> None:
        self.banned = banned
        # The errors are corrected for the df that a fit uses, so REML adds nothing.
        self.design, self.options = design, replace(options.for_refit(), reml=False)
        if cov_type == "cluster":
            configure(design, replace(self.options, cov_type=cov_type))  # which may refuse it
        self.kept, self.whole_terms, self.cov_type = fit.support, options.whole_terms, cov_type
        assert fit.predictor is not None
        observed = observations(options.family, *design.response)
        second = fit.density(options.family).log_density(observed, fit.predictor)[2]
        curvature = np.maximum(-design.trials * design.frequency * second, 1e-300)
        structure = Structure(design.groupings, design.frequency, standardize=False)
        factorization = factorize(
            structure, structure.load(fit.posterior.precision.roots), curvature
        )
        self.cells = None if cov_type == "model" else clustering(structure)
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
        state = fitted.marginal
        params, support = coefficients(state)
        matrix, k = state.problem.columns.to_user(state.active)[1], len(state.active)
        clustered = None
        if self.cells is not None:
            root, df = clustered_root(state, self.cells)
            clustered = matrix @ root[:k], df
        notes = [
            text
            for kind, text in diagnose(self.design, fitted)
            if kind in ("convergence", "separation", "approximation")
        ]
        refit = _Refit(state, params, support, matrix @ error_root(state)[0][:k], clustered, notes)
        # Which of several dependent columns gives way depends on their order.
        self._last = None if len(fitted.redundant) else (key, refit)
        return refit

    def _controls(self, targets: Array, barred: Array) -> tuple[Array, float, float]:
        """Return the columns to fit, the targets' effective sample size, and the share used up."""
        given, size, df_fraction = np.union1d(self.kept, self._completed(targets)), np.inf, 0.0
        for target in targets:
            choice = self.controls.choose(target, np.setdiff1d(given, targets), barred)
            added = np.setdiff1d(choice.columns, given)
            given = np.union1d(given, self._completed(added) if self.whole_terms else added)
            size, df_fraction = min(size, choice.size), max(df_fraction, choice.df_fraction)
        return given, size, df_fraction

    def _parts(self, targets: Array, support: Array) -> Array:
        """Return the fitted columns that make up the targets which were found redundant."""
        lost, others = np.setdiff1d(targets, support), np.setdiff1d(support, targets)
        return others[stands_in(self.design.exog, others, lost)] if len(lost) else lost

    def estimate(self, columns: tuple[int, ...]) -> _Estimate:
        """Fit these columns beside their controls."""
        targets = np.intersect1d(columns, self.controls.columns.source)
        # An interaction with the target is no confounder: it would change what the target means.
        own, terms = self.term_of[columns[0]], self.design.terms
        above = [j for t in terms if any(terms[m] is own for m in t.margins) for j in t.columns]
        barred, parts = np.concatenate([targets, above, self.banned]), np.zeros(0, dtype=int)
        while True:
            given, size, df_fraction = self._controls(targets, np.append(barred, parts))
            # The targets come last, so that they are the ones to go if they are not identified.
            refit = self._refit(np.concatenate([np.setdiff1d(given, targets), targets]))
            # Nor are the candidates confounders that add up to the target.
            more = np.setdiff1d(self._parts(targets, refit.support), np.append(self.kept, parts))
            if not len(more):
                break
            parts = np.union1d(parts, more)
        targets = np.intersect1d(targets, refit.support)
        places = np.searchsorted(refit.support, targets)
        # Maximum likelihood makes no correction for the coefficients that it has fitted.
        root = refit.root[places] / np.sqrt(1 - df_fraction)
        df = np.full(len(places), max(size * (1 - df_fraction), 1.0))
        if refit.clustered is not None:
            robust = refit.clustered[0][places], refit.clustered[1][places]
            root, df = (
                robust if self.cov_type == "cluster" else _wider(root, df, *robust, df_fraction)
            )
        return _Estimate(targets, refit.params[targets], root @ root.T, df, refit, parts)

    def joint_test(self, found: _Estimate) -> tuple[float, int, float, float]:
        """Return the F, its two degrees of freedom, and the p-value."""
        (statistic, rank), df = chi_squared(found.coef, found.cov), found.df.min(initial=np.inf)
        if self.cov_type == "cluster":
            statistic, df = hotelling(statistic, len(found.coef), df)
        else:
            statistic /= max(rank, 1)
        return statistic, len(found.coef), df, special.fdtrc(len(found.coef), df, statistic)

    def problems(self, found: _Estimate, width: int, tests: int) -> list[str]:
        """Return what is wrong with the estimate of a term of `width` columns."""
        notes, state = list(found.refit.notes), found.refit.state
        if len(found.columns) < width:
            notes.append("A column is redundant, so it has no estimate.")
        if len(found.parts):
            names = listing(self.design.names[j] for j in found.parts)
            notes.append(f"The term is a combination of {names}, which are not controlled for.")
        if np.isnan(found.df).any():
            notes.append("A column rests on single clusters, so it has no cluster-robust test.")
        if self.options.robust and not self.options.mundlak and np.isfinite(found.cov).all():
            own = np.flatnonzero(np.isin(state.problem.columns.source, found.columns))
            (factor,) = between.differing(
                self.design,
                state,
                WorkingModel.of(state.integral),
                [own],
                np.array([between.NAMED / tests]),
            )
            notes += [between.message("the term", factor)] * bool(factor)
        return notes


def _wider(
    root: Array, df: Array, robust: Array, robust_df: Array, df_fraction: float
) -> tuple[Array, Array]:
    """Give each column the error and the df that make its interval wider; keep the correlations."""
    error, other = np.linalg.norm(root, axis=1), np.linalg.norm(robust, axis=1)
    # CR2 restores what the fit takes from independent rows. From dependent ones it takes more.
    excess = np.clip((other / error) ** 2 - 1, 0, _MOST_EXCESS)
    other = other * np.sqrt(1 + _LEVERAGE_BIAS * excess * df_fraction)
    wider = other * critical_value(_COMPARED_AT, robust_df) > error * critical_value(
        _COMPARED_AT, df
    )
    return root * np.where(wider, other / error, 1)[:, None], np.where(wider, robust_df, df)


def double_selection(
    design: Design,
    options: Options,
    fit: Estimates,
    wanted: dict[str, tuple[int, ...]],
    cov_type: str,
    banned: Array,
) -> Debiased:
    """Estimate and test each wanted set of columns. The `banned` columns are no controls."""
    debiaser = _Debiaser(design, options, fit, cov_type, banned)
    tests, controls = {}, {}
    rows: dict[str, tuple[float, ...]] = {}
    problems: dict[str, list[str]] = {}
    for name, columns in wanted.items():
        found = debiaser.estimate(columns)
        error = np.sqrt(np.diag(found.cov))
        p_values = two_sided(found.coef / error, found.df)
        rows |= {design.names[j]: (np.nan,) * 4 for j in columns}
        figures = zip(found.coef, error, p_values, found.df)
        rows |= dict(zip((design.names[j] for j in found.columns), figures))
        tests[name] = debiaser.joint_test(found)
        controls[name] = [design.names[j] for j in np.setdiff1d(found.refit.support, columns)]
        for note in debiaser.problems(found, len(columns), len(wanted)):
            problems.setdefault(note, []).append(name)

    table = pd.DataFrame(list(rows.values()), list(rows), ["coef", "std_err", "pvalue", "df"])
    joint = pd.DataFrame(
        list(tests.values()), list(tests), ["statistic", "df", "df_denom", "pvalue"]
    )
    return Debiased(table, joint, controls, problems)
