"""Find the rows of a selection among candidates with gaps: those that have all the kept terms.

A pass selects with the gaps filled, and the next one leaves out the rows that lack a kept term.
That ends when the rows stay. A term may pass while its gaps are filled and then fail on its own
rows. The second test is the one that counts, so it stays out from then on. Of several that fail
together only the weakest does, since the others may have failed for the rows that it cost.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
Test = dict[str, float]  # the figures of one term
Columns = frozenset[str]  # by name, since a factor may lose a level with the rows


class OwnRows(NamedTuple):
    """The state of that search. Once it has ended, a fit of its `design` keeps all its rows."""

    stays: Array  # a mask of the rows
    kept: Columns  # given which the gaps are filled
    barred: dict[Columns, Test]  # each term that stays out, with its test on its own rows

    def design(self, on_rows: Design) -> Design:
        """Return the design to fit, given that of the rows which stay."""
        return filled(on_rows, self.kept)

    def without(self, design: Design) -> list[int]:
        """Return the columns that must not be selected."""
        names = frozenset().union(*self.barred)
        return [j for j, name in enumerate(design.names) if name in names]

    def completed(self, evidence: Evidence, design: Design) -> Evidence:
        """Return the evidence of that fit with the rows behind each test, and the barred terms."""
        evidence = _with_counts(evidence, design)
        for names, test in self.barred.items():
            is_its = np.isin(design.names, list(names))
            term = np.where(is_its, len(evidence["df"]), evidence["term"])
            evidence = {name: np.append(evidence[name], test[name]) for name in test}
            evidence["term"] = term
        return evidence


class _Failure(NamedTuple):
    """A term with gaps that one pass has kept, and the next has dropped."""

    pvalue: float
    tests: dict[Columns, Test]  # its own, and those of the terms that need it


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
        failures = list(_failures(design, fitted, (rows.kept - kept) & whole.gaps.keys(), kept))
        if failures:
            barred = barred | max(failures, key=lambda failure: failure.pvalue).tests
            kept = kept.difference(*barred)
        rows = OwnRows(complete_rows(whole, kept), kept, barred)


def start_of(design: Design, start: Mapping[str, float] | None) -> Array | None:
    """Return the starting values of the columns that are left."""
    return None if start is None else np.array([start.get(name, 0.0) for name in design.names])


def _failures(design: Design, fitted: Fitted, lost: Columns, kept: Columns) -> Iterator[_Failure]:
    """Yield the terms that have `lost` some columns, and have `kept` none."""
    if not lost:
        return
    tests = final_tests(fitted)
    if tests is None:
        raise ValueError(f"The fit diverges on the {len(design.y)} rows that have the kept terms.")
    evidence = _with_counts(evidence_table(fitted, tests), design)
    units = evidence.pop("term")[: len(design.names)]
    settings = fitted.options.whole_terms, fitted.options.keeps_margins

    def tests_of(columns: Sequence[int]) -> dict[Columns, Test]:
        # A redundant column has the unit -1, and no figures.
        return {
            frozenset(design.names[j] for j in columns if units[j] == unit): {
                name: np.append(values, np.nan)[unit] for name, values in evidence.items()
            }
            for unit in np.unique(units[list(columns)])
        }

    for place, term in enumerate(design.terms):
        names = {design.names[j] for j in term.columns}
        if names & lost and not names & kept:
            pvalue = np.fmin.reduce([1.0, *(t["pvalue"] for t in tests_of(term.columns).values())])
            needing = (other for other in design.terms if place in other.needed_margins(*settings))
            yield _Failure(pvalue, tests_of([j for t in (term, *needing) for j in t.columns]))


def _with_counts(evidence: Evidence, design: Design) -> Evidence:
    """Add the number of observations that have each term."""
    nobs = np.full(len(evidence["df"]), design.frequency.sum())
    for name, term in zip(design.names, evidence["term"]):
        if term >= 0 and name in design.gaps:
            nobs[term] = min(nobs[term], design.frequency @ ~design.gaps[name])
    return evidence | {"nobs": nobs}
