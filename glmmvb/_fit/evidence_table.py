"""The evidence at the end of a fit: the table that is reported, and the notes on it."""

from contextlib import suppress

import numpy as np

from .._select.quadratic.penalties import is_adaptive, term_penalties
from .._select.rule import TermTests
from .._util import Array
from .._vcov.degrees_of_freedom import MOST_DF
from .fitting import Fitted


@np.errstate(all="ignore")
def final_tests(fitted: Fitted) -> TermTests | None:
    """Return the tests that chose the terms, or make them now. A fit that has diverged has none."""
    if fitted.tests is None and np.isfinite(fitted.selected.objective):
        with suppress(np.linalg.LinAlgError):
            updaters, state = fitted.method.updaters.for_search(fitted.selected)
            return TermTests(state, updaters, fitted.method.rule)
    return fitted.tests


def term_of_columns(tests: TermTests) -> Array:
    problem = tests.state.problem
    term = np.full(problem.columns.exog.shape[1], -1)
    term[problem.columns.source] = problem.reported
    return term


def evidence_table(fitted: Fitted, tests: TermTests) -> dict[str, Array]:
    """Return the term of each raw column or -1, and the figures of each term."""
    state, evidence, count = tests.state, tests.evidence, len(tests.threshold)
    threshold = np.zeros(len(evidence.rank))
    if fitted.tests is not None:
        threshold[:count] = tests.threshold
    elif count:
        adaptive = is_adaptive(state, tests.updaters)
        threshold[:count] = term_penalties(state, tests.updaters) if adaptive else np.nan
    return {
        "term": term_of_columns(tests),
        "df": evidence.rank,
        "statistic": evidence.statistic,
        "design_effect": evidence.design_effect,
        "threshold": threshold,
        "df_denom": np.where(evidence.df_denom < MOST_DF, evidence.df_denom, np.inf),
        "pvalue": evidence.pvalue(),
    }
