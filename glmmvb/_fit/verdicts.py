"""The evidence at the end of a fit: the table that is reported, and the notes on it."""

from contextlib import suppress

import numpy as np

from .._design.design import Design, term_names
from .._select.evidence import MOST_DF
from .._select.pricing import all_prices, is_adaptive
from .._select.rule import TermTests
from .._util import Array, listing
from . import between
from .fitting import Fitted
from .misfit import misfit_notes


def final_tests(fitted: Fitted) -> TermTests | None:
    """Return the tests that chose the terms, or make them now. A fit that has diverged has none."""
    if fitted.tests is None and np.isfinite(fitted.selected.objective):
        with suppress(np.linalg.LinAlgError):
            updaters, state = fitted.method.updaters.for_search(fitted.selected)
            return TermTests(state, updaters, fitted.method.rule)
    return fitted.tests


def _term_of_columns(tests: TermTests) -> Array:
    problem = tests.state.problem
    term = np.full(problem.columns.exog.shape[1], -1)
    term[problem.columns.source] = problem.reported
    return term


def table(fitted: Fitted, tests: TermTests) -> dict[str, Array]:
    """Return the term of each raw column or -1, and the figures of each term."""
    state, evidence, count = tests.state, tests.evidence, len(tests.threshold)
    threshold = np.zeros(len(evidence.rank))
    if fitted.tests is not None:
        threshold[:count] = tests.threshold
    elif count:
        adaptive = is_adaptive(state, tests.updaters)
        threshold[:count] = all_prices(state, tests.updaters) if adaptive else np.nan
    return {
        "term": _term_of_columns(tests),
        "df": evidence.rank,
        "statistic": evidence.statistic,
        "design_effect": evidence.design_effect,
        "threshold": threshold,
        "df_denom": np.where(evidence.df_denom < MOST_DF, evidence.df_denom, np.inf),
        "pvalue": evidence.pvalue(),
    }


def notes(design: Design, fitted: Fitted, tests: TermTests) -> list[tuple[str, str]]:
    """Return what the evidence says against the model."""
    state, evidence, options, found = tests.state, tests.evidence, fitted.options, []

    def names(terms: Array) -> list[str]:
        return term_names(_term_of_columns(tests), terms, design.names, design.terms)

    if len(determined := np.flatnonzero(evidence.rank == 0)):
        message = (
            f"The terms in the model determine {listing(names(determined))}, which is set to 0. "
            "Another choice among these terms may fit exactly as well."
        )
        found.append(("redundant", message))
    if evidence.scores is None:
        return found
    found += misfit_notes(
        state, evidence, names, options.cov_type == "cluster", fitted.tests is not None
    )
    if not options.mundlak:
        kept = np.flatnonzero(evidence.kept)
        columns = [np.flatnonzero(state.problem.reported == term) for term in kept]
        named = (kept >= len(state.sizes)) & (len(state.sizes) > 0)  # as unpenalized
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
