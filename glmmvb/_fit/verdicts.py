"""The evidence at the end of a fit: the table that is reported, and the notes on it."""

from contextlib import suppress

import numpy as np

from .._design.design import Design, term_names
from .._select.judgement import Judgement
from .._select.pricing import is_adaptive
from .._select.survey import rough_statistics
from .._util import Array, listing
from . import between
from .fitting import Fitted
from .misfit import misfit_notes


def final_judgement(fitted: Fitted) -> Judgement | None:
    """Return the last review's evidence, or weigh it now. A fit that has diverged has none."""
    if fitted.judged is None and np.isfinite(fitted.selected.objective):
        with suppress(np.linalg.LinAlgError):
            updaters, state = fitted.method.updaters.for_search(fitted.selected)
            return Judgement(state, updaters, fitted.method.robust)
    return fitted.judged


def _term_of_columns(judged: Judgement) -> Array:
    problem = judged.state.problem
    term = np.full(problem.columns.exog.shape[1], -1)
    term[problem.columns.source] = problem.reported
    return term


def table(judged: Judgement) -> dict[str, Array]:
    """Return the term of each raw column or -1, and the figures of each term."""
    state, evidence, count = judged.state, judged.evidence, len(judged.kept)
    statistic, threshold = evidence.statistic.copy(), np.zeros(len(evidence.rank))
    statistic[:count] = judged.statistic
    if np.isnan(judged.statistic).any():
        statistic[:count] = np.where(
            np.isnan(judged.statistic), rough_statistics(state), judged.statistic
        )
    if count:
        threshold[:count] = judged.threshold if is_adaptive(state, judged.updaters) else np.nan
    return {
        "term": _term_of_columns(judged),
        "df": evidence.rank,
        "statistic": statistic,
        "design_effect": judged.design_effect,
        "threshold": threshold,
    }


def notes(design: Design, fitted: Fitted, judged: Judgement) -> list[tuple[str, str]]:
    """Return what the evidence says against the model."""
    state, evidence, options = judged.state, judged.evidence, fitted.options
    if evidence.scores is None:
        return []

    def names(terms: Array) -> list[str]:
        return term_names(_term_of_columns(judged), terms, design.names, design.terms)

    found = misfit_notes(state, evidence, names, options.cov_type == "cluster")
    if not options.mundlak:
        kept = np.flatnonzero(evidence.kept)
        columns = [np.flatnonzero(state.problem.reported == term) for term in kept]
        named = (kept >= len(judged.kept)) & (len(judged.kept) > 0)  # as unpenalized
        levels = np.where(
            named, between.NAMED / max(named.sum(), 1), between.OTHERS / max(len(kept), 1)
        )
        factors = np.array(
            between.differing(design, state, evidence.scores.working, columns, levels)
        )
        for factor in sorted(set(factors.tolist()) - {""}):
            found.append(
                ("misfit", between.message(listing(names(kept[factors == factor])), factor))
            )
    return found
