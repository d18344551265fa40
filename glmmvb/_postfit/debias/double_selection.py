"""Estimates and tests of some terms that allow for the selection."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._diagnostics.remedies import Remedies
from ..._diagnostics.within_between import (
    LEVEL_OF_NAMED,
    differing_factors,
    within_between_note,
)
from ..._fit.estimates import Note
from ..._integrate.working_model import WorkingModel
from ..._progress import counted
from ..._util import Array, listing
from ..._vcov.degrees_of_freedom import hotelling, least_df
from ..._vcov.rubin import Rubin
from ..._vcov.wald import chi_squared, two_sided
from ...updaters import State
from ..hypotheses.wald import Estimated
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
    problems: dict[Note, list[str]]  # for each, the terms whose fit it is about
    clusters: tuple[tuple[str, int], ...]

    @property
    def notes(self) -> list[Note]:
        return [
            note._replace(message=f"In the fit for {listing(names)}: {note.message}")
            for note, names in self.problems.items()
        ]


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


def estimated(
    names: tuple[str, ...], places: Array, table: pd.DataFrame, joint: Covariance
) -> Estimated:
    """Describe debiased estimates to the tests. The table's rows are at `places` in `names`."""
    coef, df = table["coef"].to_numpy(), table["df"].to_numpy()
    known = ~np.isnan(coef)
    support, root, term, df = places[known], joint.root[known], joint.term[known], df[known]
    rubin = joint.rubin and joint.rubin._replace(complete_df=joint.rubin.complete_df[known])

    def contrast_df(matrix: Array) -> Array:
        matrix = matrix[:, support]
        return least_df(df, matrix) if rubin is None else rubin.df(matrix, root)

    def as_f(statistic: float, rank: int, matrix: Array) -> tuple[float, float]:
        matrix = matrix[:, support]
        if rubin is not None:
            return rubin.as_f(statistic, rank, matrix, root, joint.clustered)
        across = joint.df_across if len(set(term[matrix.any(axis=0)])) > 1 else np.inf
        return f_test(statistic, rank, least_df(df, matrix).min(), joint.clustered, across)

    values = np.bincount(support, coef[known], len(names))
    lacking = "which is redundant and has no estimate."
    return Estimated(names, values, support, root, df, True, contrast_df, as_f, lacking, rubin)


@np.errstate(all="ignore")
def double_selection(
    fits: TermFits, wanted: dict[str, tuple[int, ...]], named: Collection[str], within: bool
) -> Debiased:
    """Estimate and test each wanted set of columns.

    Those that the user has `named` get the same estimates whatever others are wanted. `within` asks
    for a warning where a term's effects within and between groups differ.
    """
    plans = {name: fits.plan(wanted[name]) for name in counted("Controls", wanted)}
    keys = {name: plan.choice.columns.tobytes() for name, plan in plans.items()}
    # A step cannot obey an updater of the user's, and checks only the main predictor.
    may_step = not (fits.options.updaters or fits.design.parts)
    stepped = list(wanted) if may_step and len(set(keys.values())) > MOST_FITS else []
    if len({keys[name] for name in named}) <= MOST_FITS:
        stepped = [name for name in stepped if name not in named]
    found: dict[str, TermEstimate] = {}
    notes: dict[str, list[Note]] = {}

    def keep(name: str, term: TermEstimate, state: State) -> None:
        found[name], notes[name] = term, _problems(fits, plans[name], term, len(wanted[name]))
        if within:
            notes[name] += _within_and_between(fits, term, state, len(wanted))

    if stepped:
        steps = OneStep(fits)
        for name in counted("Newton steps", stepped):
            if (step := steps.estimate(plans[name])) is not None:
                keep(name, *step)
    left = [name for name in wanted if name not in found]
    plans |= {name: fits.identified(plans[name]) for name in left}
    left.sort(key=lambda name: plans[name].choice.columns.tobytes())  # to share their fits
    for name in counted("Debiasing", left):
        term, refit = fits.estimate(plans[name])
        keep(name, term, refit.state)
        del refit  # so that two are never held at once
    found = {name: found[name] for name in wanted}
    problems: dict[Note, list[str]] = {}
    for name in wanted:
        for note in notes[name]:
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
    clusters = () if fits.cells is None else fits.cells.counts
    return Debiased(table, terms, covariance, controls, problems, clusters)


def _term_test(term: TermEstimate) -> tuple[float, int, float, float]:
    """Return the F, its two degrees of freedom, and the p-value."""
    root, df = term.errors.root, term.errors.df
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
    kinds = (np.broadcast_to(errors.clustered, len(errors.df)) for errors in reported)
    table["clustered"] = np.concatenate([*kinds, [False]])[rows]

    root = joint_root(found, fits.cov_type, fits.cells)
    root = np.vstack([root, np.full(root.shape[1], np.nan)])[rows]
    owner = np.repeat(np.arange(len(found)), [len(term.columns) for term in found])
    df_across = np.inf
    if fits.cells is not None and fits.cov_type == "wider":
        df_across = (fits.cells.fewest - 1) / cluster_share(fits.cells) ** 2
    covariance = Covariance(root, np.append(owner, -1)[rows], fits.cov_type == "cluster", df_across)
    return pd.DataFrame(table, [fits.design.names[j] for j in columns]), covariance


def _problems(fits: TermFits, plan: Plan, term: TermEstimate, width: int) -> list[Note]:
    """Return what is wrong with the estimate of a term of `width` columns."""
    notes = list(term.notes)
    if len(term.columns) < width:
        notes.append(Note("redundant", "A column is redundant, so it has no estimate."))
    if len(plan.parts):
        names = listing(fits.design.names[j] for j in plan.parts)
        message = f"The term is a combination of {names}, which are not controlled for."
        notes.append(Note("detail", message))
    if np.isnan(term.errors.df).any():
        message = "A column rests on single clusters, so it has no cluster-robust test."
        notes.append(Note("misfit", message))
    return notes


def _within_and_between(fits: TermFits, term: TermEstimate, state: State, tests: int) -> list[Note]:
    """Return a note if the term's two effects differ, at the level for one of so many tests."""
    options, design = fits.options, fits.design
    if not options.robust or options.mundlak or not np.isfinite(term.errors.root).all():
        return []
    own = np.flatnonzero(np.isin(state.problem.columns.source, term.columns))
    level, working = np.array([LEVEL_OF_NAMED / tests]), WorkingModel.of(state.integral)
    factors = differing_factors(design, state, working, [own], level)
    return [
        within_between_note("the term", factor, Remedies(design, options)) for factor in factors
    ]
