"""Find the rows of a selection among candidates with gaps: those that have all the kept terms.

A pass selects with the gaps filled, and the next one leaves out the rows that lack a kept term.
That ends when the rows stay. A term may pass while its gaps are filled and then fail on its own
rows. The second test is the one that counts, so it stays out from then on. Of several that fail
together only the weakest does, since the others may have failed for the rows that it cost.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._design.design import Design
from .._design.gaps import complete_rows, filled
from .._optimize.loop import Observer
from .._util import Array
from .estimates import evidence_table, final_tests
from .fitting import Fitted
from .options import Options
from .parameterization import calibrated, parameterized
from .slopes import Chosen, fit_with_slopes

Evidence = dict[str, Array]  # see `evidence_table`
Columns = frozenset[str]  # by name, since a factor may lose a level with the rows
Tests = dict[Columns, dict[str, float]]  # the figures of a term, or of each of its columns


class OwnRows(NamedTuple):
    """The state of that search. Once it has ended, a fit of its `design` keeps all its rows."""

    stays: Array  # a mask of the rows
    kept: Columns  # given which the gaps are filled
    barred: dict[str, Tests]  # each term that stays out, with the tests on its own rows

    def design(self, on_rows: Design) -> Design:
        """Return the design to fit, given that of the rows which stay."""
        return filled(on_rows, self.kept)

    def without(self, design: Design) -> list[int]:
        """Return the columns that must not be selected."""
        return [j for term in design.terms if term.name in self.barred for j in term.columns]

    def completed(self, evidence: Evidence, design: Design) -> Evidence:
        """Return the evidence of that fit with the rows behind each test, and the barred terms."""
        evidence = _with_counts(evidence, design)
        for names, test in (item for tests in self.barred.values() for item in tests.items()):
            is_its = np.isin(design.names, list(names))
            term = np.where(is_its, len(evidence["df"]), evidence["term"])
            evidence = {name: np.append(evidence[name], test[name]) for name in test}
            evidence["term"] = term
        return evidence


def own_rows(
    whole: Design,
    options: Options,
    on_rows: Callable[[Array], Design],
    start: Mapping[str, float] | None = None,
    observe: Observer | None = None,
) -> tuple[OwnRows, Chosen]:
    """Return the rows, and the fit on them. `on_rows` gives the design of a mask of the rows."""
    kept = frozenset(whole.names[j] for j in whole.unpenalized)
    rows = OwnRows(complete_rows(whole, kept), kept, {})
    is_first = True
    while True:
        design = rows.design(on_rows(rows.stays))
        model = parameterized(design, calibrated(design, options, None))
        params = model.start(start_of(design, start))
        chosen = fit_with_slopes(
            [model.design], model.options, None, params, observe, rows.without(design)
        )
        (fitted,) = chosen.fits
        kept = frozenset(design.names[j] for j in fitted.support if j < len(design.names))
        # The first pass has plain means, whose pattern stands in for whatever predicts the gaps.
        has_settled = not is_first and np.array_equal(complete_rows(whole, kept), rows.stays)
        if has_settled or kept == rows.kept:
            return rows, chosen
        is_first = False
        barred = rows.barred
        failures = _terms_with_gaps(whole, rows.kept) - _terms_with_gaps(whole, kept)
        if failures:
            barred = barred | _weakest(design, fitted, sorted(failures))
        rows = OwnRows(complete_rows(whole, kept), kept, barred)


def start_of(design: Design, start: Mapping[str, float] | None) -> Array | None:
    """Return the starting values of the columns that are left."""
    return None if start is None else np.array([start.get(name, 0.0) for name in design.names])


def _terms_with_gaps(design: Design, columns: Columns) -> set[str]:
    """Name the terms of those among these columns that have gaps."""
    incomplete = columns & design.gaps.keys()
    return {t.name for t in design.terms if any(design.names[j] in incomplete for j in t.columns)}


def _weakest(design: Design, fitted: Fitted, failures: list[str]) -> dict[str, Tests]:
    """Return the tests of the term that has failed by the most, and of the terms that need it."""
    tests = final_tests(fitted)
    if tests is None:
        raise ValueError(f"The fit diverges on the {len(design.y)} rows that have the kept terms.")
    evidence = _with_counts(evidence_table(fitted, tests), design)
    units = evidence.pop("term")
    # A redundant column has the unit -1, and no figures.
    figures = {name: np.append(values, np.nan) for name, values in evidence.items()}
    columns = {term.name: list(term.columns) for term in design.terms}

    def tests_of(term: str) -> Tests:
        its = columns.get(term, [])  # a group mean may have gone with the rows
        return {
            frozenset(design.names[j] for j in its if units[j] == unit): {
                name: values[unit] for name, values in figures.items()
            }
            for unit in np.unique(units[its])
        }

    def pvalue(term: str) -> float:
        return np.fmin.reduce(figures["pvalue"][units[columns.get(term, [])]], initial=1)

    weakest = max(failures, key=pvalue)
    settings = fitted.options.whole_terms, fitted.options.keeps_margins
    needing = (
        term.name
        for term in design.terms
        if any(design.terms[m].name == weakest for m in term.needed_margins(*settings))
    )
    return {term: tests_of(term) for term in (weakest, *needing)}


def _with_counts(evidence: Evidence, design: Design) -> Evidence:
    """Add the number of observations that have each term."""
    nobs = np.full(len(evidence["df"]), design.frequency.sum())
    for name, term in zip(design.names, evidence["term"]):
        if term >= 0 and name in design.gaps:
            nobs[term] = min(nobs[term], design.frequency @ ~design.gaps[name])
    return evidence | {"nobs": nobs}
