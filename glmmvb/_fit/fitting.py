"""From a design to a finished fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._design.basis import Basis, build_basis
from .._design.design import Design, names_of
from .._integrate.gaussian import GaussianIntegral
from .._integrate.problem import Problem
from .._integrate.working_model import WorkingModel
from .._numerics import is_definite
from .._optimize.loop import Control, Record, Run, refresh, run, with_fixed_penalty
from .._optimize.start import fit_null, multistart, null_state
from .._random import Structure
from .._select.rule import TermTests
from .._select.selector import Selection
from .._util import Array
from ..families._base import with_fields
from ..families._density import observations
from ..updaters import Dispersion, State
from ..updaters._updaters import Held, Updaters, factor_of
from .methods import Method, configure
from .options import Options, risk_sets_of
from .smoothing import Smoothing, curve_of_columns

# A fit drifts if the objective has fallen by this much while the variance grew by this factor.
_DRIFT_FALL, _DRIFT_GROWTH = 1.0, 2.0

_NEARLY_SINGULAR = 1e-7  # of a column's information; with less left, its rank is checked
_LARGE_BLOCK = 2**21  # numbers: 16 MB, within the 32 MB up to which glibc adapts


Observer = Callable[[Record, State], bool]  # sees each iteration, and says whether to stop


@dataclass(frozen=True)
class Values:
    """The parameters of a model, in the user's units."""

    params: Array
    covariances: Sequence[Array]
    serial: Array
    dispersion: Dispersion


def coefficients(state: State) -> tuple[Array, Array]:
    """Return the user's coefficients, and the columns in the model."""
    columns = state.problem.columns
    support, matrix = columns.to_user(state.active)
    params = np.zeros(columns.exog.shape[1])
    params[support] = matrix @ state.coefficients[state.active]
    return params, support


def values_of(state: State) -> Values:
    """Return the parameters of a state."""
    params = coefficients(state)[0]
    return Values(params, state.covariances, state.precision.serial, state.dispersion)


class Fitted(NamedTuple):
    """The run, and what is needed to report it."""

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
    def values(self) -> Values:
        """The estimates in the user's units."""
        return values_of(self.run.state)

    @property
    def support(self) -> Array:
        """The raw columns in the model."""
        return coefficients(self.run.state)[1]


def prepare(design: Design, options: Options, method: Method, basis: Basis) -> Problem:
    """Put the design into internal units."""
    structure = Structure(design.groupings, design.frequency, method.standardize, design.series)
    null, family = fit_null(design, options.family), with_fields(options.family, design.response)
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
    problem, k = state.problem, len(state.active)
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


# Trial steps may overflow. They are then refused, and a fit that ends so is reported.
@np.errstate(all="ignore")
def fit_design(
    design: Design,
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Observer | None = None,
    searched: bool = False,
    without: Sequence[int] = (),
    near: Values | None = None,
) -> Fitted:
    """Select and fit; or, given `support`, fit just those columns without a penalty.

    `searched` says that the random slopes have won against their submodels. The raw columns
    `without` are left out as redundant. `near` is a fit of fewer columns, to go on from.
    """
    _keep_freed_memory()
    method = configure(design, options if support is None else options.unpenalized())
    updaters, control = method.updaters, method.control
    basis = build_basis(
        design, support, method.grouped, options.keeps_margins, method.standardize, without
    )
    null = null_state(prepare(design, options, method, basis))
    updaters.check_compatible(null)

    if near is not None:
        state = _at(null, near)
    elif start_params is None:
        state = method.start(null, updaters, control)
    else:
        state = method.resume(null, updaters, start_params)
    if state.penalty_factor is None:  # or else a selection has handed over a finished fit
        state = updaters.refit(refresh(state, updaters))
    control = replace(control, observe=observe or control.observe)
    result = multistart(run(state, updaters, control), updaters, control, searched)
    if len(shared := overlap(design, result.state)):
        without = [*without, *shared]
        return fit_design(design, options, support, start_params, observe, searched, without)
    return finish(design, options, method, basis, result, control)


def finish(
    design: Design, options: Options, method: Method, basis: Basis, result: Run, control: Control
) -> Fitted:
    """Go on from a run that has chosen its terms: to the smoothing of curves, and to REML."""
    updaters = method.updaters
    tests = control.review.tests if isinstance(control.review, Selection) else None
    selected = marginal = _marginal(result.state, updaters)
    smoothing = Smoothing(curve_of_columns(design)[0])
    start = smoothing.start(result.state)
    updaters = with_fixed_penalty(updaters)
    control = replace(control, review=None if start is None else smoothing)
    if start is not None:
        result = _go_on(result, start, updaters, control)
        marginal = _marginal(result.state, updaters)
    fitted = Fitted(result, marginal, basis.redundant, selected, tests, method, options)
    if method.finish is None or not _follows_the_likelihood(result.state, options):
        return fitted

    updaters, state = updaters._replace(effects=method.finish), result.state
    if basis.terms.count:
        # Under the larger variances, the lasso would lose terms that the tests have kept.
        updaters = updaters._replace(coefficients=Held("coefficients"))
        state = state.replace(joint=state.joint - {"coefficients"})
        control = replace(control, review=None)
    result = _go_on(result, state, updaters, control)
    return fitted._replace(run=result, marginal=result.state, before_reml=marginal)


def _follows_the_likelihood(state: State, options: Options) -> bool:
    """Say whether the user's updaters of q(b), Q and φ have done what the default ones do."""
    passed = set(map(factor_of, options.updaters))
    is_default = type(state.integral) is GaussianIntegral or "effects" not in passed
    return is_default and passed & {"precision", "dispersion"} <= state.joint


def _marginal(state: State, updaters: Updaters) -> State:
    return state if state.integral.maximal else updaters.with_reference(state)[1]


def _go_on(earlier: Run, state: State, updaters: Updaters, control: Control) -> Run:
    """Continue a run under other rules, once the terms are chosen, unless it has failed."""
    state = updaters.update("effects", state)
    if earlier.status not in ("converged", "stalled"):
        return earlier._replace(state=state)
    return run(state, updaters, control, earlier.history, reentry=True)


def convergence_status(fitted: Fitted) -> str:
    """Return the loop's status, unless the history or the last check contradicts it."""
    state, history, status = fitted.run
    # Only a q(b) that does not maximize the bound can walk down it.
    if not state.integral.maximal and status != "stopped" and history:
        since = max((i for i, row in enumerate(history) if row["reentry"]), default=0)
        peak, last = max(history[since:], key=lambda row: row["objective"]), history[-1]
        fell = last["objective"] < peak["objective"] - _DRIFT_FALL
        if fell and last["variance"] > _DRIFT_GROWTH * peak["variance"]:
            return "drift"
    if status == "converged" and not fitted.marginal.effects.error <= state.problem.max_grid_error:
        return "coarse"
    return status


def state_at(
    design: Design, options: Options, basis: Basis, values: Values
) -> tuple[State, Updaters]:
    """Return a state at these values, without its q(b), and the updaters for it."""
    method = configure(design, options)
    return _at(null_state(prepare(design, options, method, basis)), values), method.updaters


def working_at(
    design: Design, options: Options, basis: Basis, values: Values, check_grid: bool = False
) -> WorkingModel:
    """Return the working model at these values, with a q(b) that gives the marginal information."""
    state, updaters = state_at(design, options, basis, values)
    state = updaters.update("effects", state)
    return updaters.for_search(updaters.refit(state) if check_grid else state)[1].working


def _at(null: State, values: Values) -> State:
    return null.replace(
        coefficients=null.problem.columns.from_user(values.params),
        precision=replace(null.precision_from(values.covariances), serial=values.serial),
        dispersion=values.dispersion,
    )
