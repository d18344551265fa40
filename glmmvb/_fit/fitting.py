"""From the designs of a model's tables to their finished fits.

A fit has three stages, which `fit_tables` shows. It always has a sequence of tables, mostly of one.
Several are imputations, and share one selection.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._conflicts import REML, UPDATER, conflict
from .._design.basis import Basis, build_basis
from .._design.design import Design, names_of
from .._integrate.gaussian import GaussianIntegral
from .._integrate.likelihood import Problem
from .._integrate.working_model import WorkingModel
from .._numerics import is_definite
from .._optimize.loop import (
    Control,
    Observer,
    Record,
    Run,
    refresh,
    run,
    with_fixed_penalty,
    with_penalty_factor,
)
from .._optimize.start import (
    ParameterValues,
    at_values,
    coefficients,
    fit_null,
    higher_maximum,
    null_state,
    values_of,
)
from .._random import Structure
from .._select.rule import TermTests
from .._select.selector import Selection, Selector, Start, Trials
from .._util import Array
from ..families._base import with_fields
from ..families._density import observations
from ..updaters import State
from ..updaters._state import MOVING
from ..updaters._updaters import Held, Updaters, factor_of
from .methods import Method, configure, refuse_departures
from .options import Options, risk_sets_of
from .smoothing import Smoothing

# A fit drifts if the objective has fallen by this much while the variance grew by this factor.
_DRIFT_FALL, _DRIFT_GROWTH = 1.0, 2.0

_NEARLY_SINGULAR = 1e-7  # of a column's information; with less left, its rank is checked
_ADJUSTMENTS = 20  # of the penalty factors; more fail only if an updater of the user's objects
_LARGE_BLOCK = 2**21  # numbers: 16 MB, within the 32 MB up to which glibc adapts


@dataclass(frozen=True, eq=False)
class Fitted:
    """One table's run, and what is needed to report it."""

    design: Design
    run: Run
    marginal: State  # the last state, with a q(b) that gives the marginal likelihood
    redundant: Array  # raw columns
    selected: State  # the state in which the terms were chosen
    tests: TermTests | None  # on which they were chosen, if a rule did that
    method: Method
    options: Options
    before_reml: State | None = None  # the last state under maximum likelihood, if REML followed

    @property
    def working(self) -> WorkingModel:
        """What inference reads."""
        return self.marginal.working

    @property
    def is_maximal(self) -> bool:
        """Whether the loop itself has maximized the marginal likelihood over q(b)."""
        return self.marginal is self.run.state

    @property
    def values(self) -> ParameterValues:
        """The estimates in the user's units."""
        return values_of(self.run.state)

    @property
    def support(self) -> Array:
        """The raw columns in the model."""
        return coefficients(self.run.state)[1]


# Trial steps may overflow. They are then refused, and a fit that ends so is reported.
@np.errstate(all="ignore")
def fit_tables(
    designs: Sequence[Design],
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Observer | None = None,
    searched: bool = False,
    without: Sequence[int] = (),
    near: ParameterValues | None = None,
) -> list[Fitted]:
    """Select and fit; or, given `support`, fit just those columns without a penalty.

    `searched` says that the random slopes have won against their submodels. The raw columns
    `without` are left out as redundant. `near` is a fit of fewer columns, to go on from.
    """
    _keep_freed_memory()
    asked = options if support is None else options.unpenalized()
    method = configure(designs[0], asked, len(designs))
    bases, without = common_bases(designs, options, support, method.standardize, without)
    nulls = [null_state(prepare(d, options, method, basis)) for d, basis in zip(designs, bases)]
    trials = Trials(nulls, method.updaters, method.control)
    control = replace(method.control, observe=observe or method.control.observe)
    for null in nulls:
        method.updaters.check_compatible(null)

    # 1. Select: which terms, and why.
    if near is None:
        selection = method.selector.select(trials, start_params)
    else:
        states = [at_values(null, near) for null in nulls]
        selection = Selection.left_to_the_loop(states, method.updaters)

    # 2. Shrink: the article's loop over the six updaters.
    selection, runs = shrink(selection, method.selector, trials, control, searched)
    shared = [j for design, end in zip(designs, runs) for j in overlap(design, end.state)]
    if shared:
        without = [*without, *shared]
        return fit_tables(designs, options, support, start_params, observe, searched, without)

    # 3. Infer: once curves and REML are fitted, all that follows reads the working models.
    tables = zip(designs, bases, selection.starts, runs)
    return [
        _finish(d, options, method, basis, start.tests, end, control)
        for d, basis, start, end in tables
    ]


# --------------------------------------------------------------------------------------------------
# The tables in internal units.


def common_bases(
    designs: Sequence[Design],
    options: Options,
    support: Array | None = None,
    standardize: bool = True,
    without: Sequence[int] = (),
) -> tuple[list[Basis], Sequence[int]]:
    """Return the basis of each table, and `without` with any column that is redundant in some.

    Such a column is left out of all.
    """
    settings = support, options.whole_terms, options.keeps_margins, standardize
    while True:
        bases = [build_basis(design, *settings, without) for design in designs]
        counts = np.bincount(np.concatenate([basis.redundant for basis in bases]).astype(int))
        only_in_some = np.flatnonzero((counts > 0) & (counts < len(designs)))
        if not len(only_in_some):
            return bases, without
        without = [*without, *only_in_some]


def prepare(design: Design, options: Options, method: Method, basis: Basis) -> Problem:
    """Put the design into internal units."""
    structure = Structure(design.groupings, design.frequency, method.standardize, design.series)
    null = fit_null(design, options.family)
    family = with_fields(options.family, design.response)
    return Problem(
        y=design.y,
        observed=observations(options.family, design.response),
        weights=design.trials * design.frequency,
        frequency=design.frequency,
        offset=design.offset,
        family=options.family,
        columns=basis.columns.in_unit(null.unit),
        structure=structure,
        log_constant=float(design.frequency @ family.log_constant(design.y, design.trials)),
        nobs=float(design.frequency.sum()),
        unit=null.unit,
        terms=basis.terms,
        reported=basis.reported,
        priors=method.priors,
        null_predictor=null.predictor,
        null_density=null.density.with_parts(names_of(design.parts)),
        effective_size=null.effective_size,
        seed=options.seed,
        clusters=design.clusters,
        risk_sets=risk_sets_of(design, options.family),
        part_offsets=design.part_offsets,
    )


def overlap(design: Design, state: State) -> Array:
    """Return the raw columns of kept terms that the other kept columns determine.

    Two factors may share a level, say, and both be needed for their other levels.
    """
    problem = state.problem
    k = len(state.active)
    if not problem.terms.count or not np.isfinite(state.objective):
        return np.zeros(0, dtype=int)
    if is_definite(state.integral.quadratic(state.active).information[:k, :k], _NEARLY_SINGULAR):
        return np.zeros(0, dtype=int)
    unpenalized_first = np.argsort(state.column_terms[state.active] >= 0, kind="stable")
    kept = problem.columns.source[state.active[unpenalized_first]]
    return build_basis(design, kept, False, False, True).redundant


def _keep_freed_memory() -> None:
    """Allocate and free one large block, without touching it.

    Once it has freed such a block, glibc stops returning the loop's temporaries to the system.
    Fetching them again makes a fit of 5,000 rows take a third longer.
    """
    np.empty(_LARGE_BLOCK)


def state_at(
    design: Design, options: Options, basis: Basis, values: ParameterValues
) -> tuple[State, Updaters]:
    """Return a state at these values, without its q(b), and the updaters for it."""
    method = configure(design, options)
    return at_values(null_state(prepare(design, options, method, basis)), values), method.updaters


def working_at(
    design: Design,
    options: Options,
    basis: Basis,
    values: ParameterValues,
    check_grid: bool = False,
) -> WorkingModel:
    """Return the working model at these values, with a q(b) that gives the marginal information."""
    state, updaters = state_at(design, options, basis, values)
    state = updaters.update("effects", state)
    return updaters.for_search(updaters.refit(state) if check_grid else state)[1].working


# --------------------------------------------------------------------------------------------------
# The second stage: shrink the selected terms.


def shrink(
    selection: Selection, selector: Selector, trials: Trials, control: Control, searched: bool
) -> tuple[Selection, list[Run]]:
    """Run the loop on each table. Return the selection that stands in the end, and the runs."""
    selection, runs = _settle(selection, selector, trials, control, [[] for _ in trials.nulls])
    higher = [higher_maximum(end, trials.updaters, control, searched) for end in runs]
    if not any(higher):
        return selection, runs
    # The terms are chosen again beside the new covariances.
    states = [state or end.state for state, end in zip(higher, runs)]
    selection = Selection.left_to_the_loop(states, trials.updaters)
    return _settle(selection, selector, trials, control, [end.history for end in runs])


def _settle(
    selection: Selection,
    selector: Selector,
    trials: Trials,
    control: Control,
    histories: list[list[Record]],
) -> tuple[Selection, list[Run]]:
    """Run the loop until the selector has nothing more to say."""
    while True:
        runs = [
            _held_run(_entry(start, trials), start, trials.updaters, control, history)
            for start, history in zip(selection.starts, histories)
        ]
        if selection.is_final or not all(end.has_settled for end in runs):
            return selection, runs
        other = selector.reconsider(trials, selection, [end.state for end in runs])
        if other is None:
            return selection, runs
        selection = other
        histories = [end.history for end in runs]


def _entry(start: Start, trials: Trials) -> State:
    """Return the state at which the loop begins, with q(r), q(λ) and q(b) up to date."""
    state = start.state
    searching = start.updaters
    if searching.effects is not trials.updaters.effects:
        # With the user's q(b) the loop is slow, so it takes over from a finished fit.
        state = searching.refit(refresh(state, searching))
        state = _held_run(state, start, searching, trials.control, []).state
    elif start.kept is not None:  # the search has handed over a finished fit
        return state
    return trials.updaters.refit(refresh(state, trials.updaters))


def _held_run(
    state: State, start: Start, updaters: Updaters, control: Control, history: list[Record]
) -> Run:
    """Run the loop, and hold it to any terms that were chosen for it.

    Shrinking a term moves the others and the variances, so the loop can lose one that has just
    passed. It then starts again from the unpenalized fit, with half of that term's penalty factor.
    """
    end = run(state, updaters, control, history)
    factor = state.penalty_factor
    if start.kept is None or factor is None:
        return end
    unpenalized = {name: getattr(start.state, name) for name in MOVING}
    for _ in range(_ADJUSTMENTS):
        surplus = 1.0 * (end.state.sizes > 0) - start.kept
        if not (end.has_settled and surplus.any()):
            break
        factor = factor * 2**surplus
        state = with_penalty_factor(end.state, factor).replace(**unpenalized)
        end = run(refresh(state, updaters), updaters, control, end.history)
    return end


# --------------------------------------------------------------------------------------------------
# After the terms are chosen: the smoothness of curves, and REML.


def _finish(
    design: Design,
    options: Options,
    method: Method,
    basis: Basis,
    tests: TermTests | None,
    end: Run,
    control: Control,
) -> Fitted:
    refuse_departures(method.features, options, end.state)
    selected = marginal = _marginal(end.state, method.updaters)
    updaters = with_fixed_penalty(method.updaters)
    smoothing = Smoothing.of(design, end.state)
    if smoothing is not None:
        end = _go_on(end, smoothing.start(end.state), updaters, control, smoothing)
        marginal = _marginal(end.state, updaters)
    fitted = Fitted(design, end, marginal, basis.redundant, selected, tests, method, options)
    if method.finish is None or not _follows_the_likelihood(end.state, options):
        if options.reml:
            raise conflict(
                REML, UPDATER, "an updater of the effects that leaves the default's q(b)"
            )
        return fitted
    updaters = replace(updaters, effects=method.finish)
    state = end.state
    if basis.terms.count:
        # Under the larger variances, the lasso would lose terms that the tests have kept.
        updaters = replace(updaters, coefficients=Held("coefficients"))
        state = state.replace(joint=state.joint - {"coefficients"})
        smoothing = None
    end = _go_on(end, state, updaters, control, smoothing)
    return replace(fitted, run=end, marginal=end.state, before_reml=marginal)


def _go_on(
    earlier: Run, state: State, updaters: Updaters, control: Control, smoothing: Smoothing | None
) -> Run:
    """Continue a run under other rules, unless it has failed."""
    state = updaters.update("effects", state)
    if not earlier.has_settled:
        return Run(state, earlier.history, earlier.status)
    end = run(state, updaters, control, earlier.history)
    while smoothing and end.has_settled:
        smoother = smoothing.update(end.state, updaters)
        if smoother is None:
            break
        end = run(refresh(smoother, updaters), updaters, control, end.history)
    return end


def _follows_the_likelihood(state: State, options: Options) -> bool:
    """Say whether the user's updaters of q(b), Q and φ have done what the default ones do."""
    passed = set(map(factor_of, options.updaters))
    is_default = type(state.integral) is GaussianIntegral or "effects" not in passed
    return is_default and passed & {"precision", "dispersion"} <= state.joint


def _marginal(state: State, updaters: Updaters) -> State:
    return state if state.integral.maximal else updaters.with_reference(state)[1]


def convergence_status(fitted: Fitted) -> str:
    """Return the loop's status, unless the history or the last check contradicts it."""
    state, history, status = fitted.run
    # Only a q(b) that does not maximize the bound can walk down it.
    if not state.integral.maximal and status != "stopped" and history:
        since = max((i for i, row in enumerate(history) if row["reentry"]), default=0)
        peak = max(history[since:], key=lambda row: row["objective"])
        last = history[-1]
        fell = last["objective"] < peak["objective"] - _DRIFT_FALL
        if fell and last["variance"] > _DRIFT_GROWTH * peak["variance"]:
            return "drift"
    if status == "converged" and not fitted.marginal.effects.error <= state.problem.max_grid_error:
        return "coarse"
    return status
