"""Fit the designs of several imputations on one set of terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.basis import Basis, build_basis
from .._design.design import Design
from .._optimize.loop import refresh, run, start_on
from .._optimize.start import multistart
from .._select.rule import TermTests
from .._select.search import ImputedSearch, TermSearch, pooled_tests
from .._select.selector import Selection
from .._util import Array
from ..updaters import State
from .estimates import final_tests
from .fitting import Fitted, Observer, Values, coefficients, finish, fit_design, overlap, state_at
from .methods import configure
from .options import Options

_LEAST_SHARE = 1e-3  # of the pooled statistic, that one imputation's counts for in its penalty


class ImputedFits(NamedTuple):
    """The fit of each imputation with its own tests, and what `pooled_tests` makes of those."""

    fits: list[Fitted]
    tests: list[TermTests | None]
    pooled: tuple[TermTests, Array] | None


def _emptied(design: Design, columns: Array) -> Design:
    if not len(columns):
        return design
    exog = np.array(design.exog, order="F")
    exog[:, columns] = 0
    return replace(design, exog=exog)


def with_common_columns(
    designs: Sequence[Design], options: Options, support: Array | None = None
) -> tuple[list[Design], list[Basis]]:
    """Return the designs with their bases. A column that is redundant in one is made so in all."""
    while True:
        bases = [
            build_basis(d, support, options.whole_terms, options.keeps_margins, True)
            for d in designs
        ]
        counts = np.bincount(np.concatenate([basis.redundant for basis in bases]).astype(int))
        if not len(some := np.flatnonzero((counts > 0) & (counts < len(designs)))):
            return list(designs), bases
        designs = [_emptied(design, some) for design in designs]


@np.errstate(all="ignore")
def fit_imputations(
    designs: Sequence[Design],
    options: Options,
    support: Array | None,
    start_params: Array | None,
    observe: Observer | None,
) -> ImputedFits:
    """Do what `fit_design` does, with one selection for all imputations."""
    designs, bases = with_common_columns(designs, options, support)
    if not bases[0].terms.count:
        fits = [fit_design(design, options, support, start_params, observe) for design in designs]
        tests = [final_tests(fitted) for fitted in fits]
        found = [own for own in tests if own is not None]
        return ImputedFits(fits, tests, pooled_tests(found) if len(found) == len(fits) else None)

    # The search begins where that of the first imputation ends.
    first = fit_design(designs[0], options, None, start_params).run.state
    method = configure(designs[0], options)
    if not Selection(method.rule).applies(first, method.updaters):
        raise ValueError(
            "Imputations need the adaptive lasso. Under a fixed shrinkage, a large s or this "
            "updater of q(λ), each would keep terms of its own, which cannot be pooled."
        )
    search = ImputedSearch([_search(*pair, options, first) for pair in zip(designs, bases)])
    search.search()
    pooled, fits = pooled_tests(search.each), []
    for design, basis, own in zip(designs, bases, search.each):
        # A term is shrunk by its threshold over its statistic, and so here by one share in all.
        share = np.fmax(own.statistic / pooled[0].statistic, _LEAST_SHARE)
        factor = pooled[0].penalty_factor() * np.where(search.kept, share, 1)
        review, updaters = Selection(method.rule), method.updaters
        state = updaters.refit(refresh(review.adopt(search.kept, own, factor), updaters))
        control = replace(method.control, review=review, observe=observe or method.control.observe)
        result = multistart(run(state, updaters, control), updaters, control, False)
        if len(shared := overlap(design, result.state)):
            designs = [_emptied(design, shared) for design in designs]
            return fit_imputations(designs, options, None, start_params, observe)
        fits.append(finish(design, options, method, basis, result, control))
    return ImputedFits(fits, list(search.each), pooled)


def _search(design: Design, basis: Basis, options: Options, first: State) -> TermSearch:
    """Return the search of one imputation, at the terms and the values of a fit to another."""
    (params, support), terms = coefficients(first), basis.terms
    kept = terms.closure(terms.total(np.isin(basis.columns.source, support) * 1.0) > 0)
    values = Values(params, first.covariances, first.precision.serial, first.dispersion)
    state, updaters = state_at(design, options, basis, values)
    updaters.check_compatible(state)
    state = state.replace(coefficients=state.coefficients * np.append(kept, True)[terms.owner])
    searching, state = updaters.for_search(start_on(state, kept, updaters))
    return TermSearch(state, searching, configure(design, options).rule)


def unshrunk_coefficients(state: State) -> Array:
    """Return the user's coefficients after a Newton step without the lasso's penalty."""
    quadratic, k = state.integral.smoothed(state.active), len(state.active)
    step = np.linalg.lstsq(quadratic.information[:k, :k], quadratic.gradient[:k], rcond=None)[0]
    moved = np.zeros_like(state.coefficients)
    moved[state.active] = quadratic.origin[:k] + step
    support, matrix = state.problem.columns.to_user(state.active)
    return np.bincount(support, matrix @ moved[state.active], state.problem.columns.exog.shape[1])
