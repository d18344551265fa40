"""Estimates and tests of some terms that allow for the selection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._diagnostics import within_between as between
from ..._diagnostics.remedies import Remedies
from ..._integrate.working_model import WorkingModel
from ..._progress import counted
from ..._util import Array, listing
from ..._vcov.degrees_of_freedom import hotelling
from ..._vcov.rubin import Rubin
from ..._vcov.wald import chi_squared, two_sided
from ...updaters import State
from .joint import cluster_share, joint_root
from .one_step import OneStep
from .term_fits import Plan, TermEstimate, TermFits

MOST_FITS = 10  # up to which each term gets its own, at no more than ten times the cost of a refit


class Covariance(NamedTuple):
    """That of the table's rows, with what their joint tests need."""

    root: Array  # NaN for a column without an estimate
    term: Array  # of each row
    clustered: bool  # it is CR2 alone
    df_across: float  # of the correlations between different terms
    rubin: Rubin | None = None


class Debiased(NamedTuple):
    """A table of the columns and one of the terms, and for each term the columns beside it."""

    columns: pd.DataFrame
    terms: pd.DataFrame
    covariance: Covariance
    controls: dict[str, list[str]]
    problems: dict[str, list[str]]  # for each message, the terms whose fit it is about


def f_test(
    statistic: float, rank: int, df: float, clustered: bool, df_across: float = np.inf
) -> tuple[float, float]:
    """Turn a Wald chi-squared into an F and its denominator's df, given the columns' least df."""
    if clustered:
        return hotelling(statistic, rank, df)
    if np.isinf(df_across):
        return statistic / max(rank, 1), df
    statistic, left = hotelling(statistic, rank, df_across)
    return statistic, min(df, left) if rank > 1 else df


@np.errstate(all="ignore")
def double_selection(fits: TermFits, wanted: dict[str, tuple[int, ...]]) -> Debiased:
    """Estimate and test each wanted set of columns."""
    plans = {name: fits.plan(wanted[name]) for name in counted("Controls", wanted)}
    many = len({plan.choice.columns.tobytes() for plan in plans.values()}) > MOST_FITS
    # A step cannot obey an updater of the user's, and checks only the main predictor.
    steps = OneStep(fits) if many and not (fits.options.updaters or fits.design.parts) else None
    found: dict[str, TermEstimate] = {}
    problems: dict[str, list[str]] = {}
    for name in counted("Debiasing", plans):
        found[name], state = _estimate(fits, steps, plans[name])
        for note in _problems(fits, found[name], state, len(wanted[name]), len(wanted)):
            problems.setdefault(note, []).append(name)

    names = fits.design.names
    controls = {
        name: [names[j] for j in np.setdiff1d(term.support, wanted[name])]
        for name, term in found.items()
    }
    tests = [_term_test(term) for term in found.values()]
    terms = pd.DataFrame(tests, list(found), ["statistic", "df", "df_denom", "pvalue"])
    columns = list(dict.fromkeys(j for own in wanted.values() for j in own))
    table, covariance = _of_columns(fits, list(found.values()), columns)
    return Debiased(table, terms, covariance, controls, problems)


def _estimate(fits: TermFits, steps: OneStep | None, plan: Plan) -> tuple[TermEstimate, State]:
    """Take a Newton step if that is allowed and enough, and else fit the term."""
    if steps is not None and (stepped := steps.estimate(plan)) is not None:
        return stepped
    term, fitted = fits.estimate(plan)
    return term, fitted.marginal


def _term_test(term: TermEstimate) -> tuple[float, int, float, float]:
    """Return the F, its two degrees of freedom, and the p-value."""
    root, df, _ = term.errors
    statistic, rank = chi_squared(term.coef, root @ root.T)
    clustered = term.cov_type == "cluster"
    rank = len(term.coef) if clustered else rank
    statistic, least = f_test(statistic, rank, df.min(initial=np.inf), clustered)
    return statistic, len(term.coef), least, special.fdtrc(len(term.coef), least, statistic)


def _of_columns(
    fits: TermFits, found: Sequence[TermEstimate], columns: list[int]
) -> tuple[pd.DataFrame, Covariance]:
    """Return the table of these columns. One that was asked for twice has its last estimate."""
    place = {j: row for row, j in enumerate(j for term in found for j in term.columns.tolist())}
    rows = [place.get(j, -1) for j in columns]
    reported = [term.errors for term in found]
    parts = [term.coef for term in found], [e.error for e in reported], [e.df for e in reported]
    coef, error, df = (np.concatenate([*part, [np.nan]])[rows] for part in parts)
    table = {"coef": coef, "std_err": error, "pvalue": two_sided(coef / error, df), "df": df}

    root = joint_root(found, fits.cov_type, fits.cells)
    root = np.vstack([root, np.full(root.shape[1], np.nan)])[rows]
    owner = np.repeat(np.arange(len(found)), [len(term.columns) for term in found])
    df_across = np.inf
    if fits.cells is not None and fits.cov_type == "wider":
        df_across = (fits.cells.fewest - 1) / cluster_share(fits.cells) ** 2
    covariance = Covariance(root, np.append(owner, -1)[rows], fits.cov_type == "cluster", df_across)
    return pd.DataFrame(table, [fits.design.names[j] for j in columns]), covariance


def _problems(
    fits: TermFits, term: TermEstimate, state: State, width: int, tests: int
) -> list[str]:
    """Return what is wrong with the estimate of a term of `width` columns."""
    notes, errors, design = list(term.notes), term.errors, fits.design
    if len(term.columns) < width:
        notes.append("A column is redundant, so it has no estimate.")
    if len(term.parts):
        names = listing(design.names[j] for j in term.parts)
        notes.append(f"The term is a combination of {names}, which are not controlled for.")
    if np.isnan(errors.df).any():
        notes.append("A column rests on single clusters, so it has no cluster-robust test.")
    if fits.options.robust and not fits.options.mundlak and np.isfinite(errors.root).all():
        own = np.flatnonzero(np.isin(state.problem.columns.source, term.columns))
        level, working = np.array([between.NAMED / tests]), WorkingModel.of(state.integral)
        (factor,) = between.differing(design, state, working, [own], level)
        if factor:
            notes.append(between.note("the term", factor, Remedies(design, fits.options)).message)
    return notes
