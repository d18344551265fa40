"""Starting values. A coefficient at zero stays there under the adaptive prior, so they matter."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._design.design import Design
from .._design.subset import Subset
from .._integrate.likelihood import Problem
from .._numerics import backtrack, definite, no_worse
from .._util import Array
from .._vcov.variance_parameters import singular_factors
from ..families import Family
from ..families._base import traits
from ..families._check import first_guess, fit_density, predictor_unit
from ..families._density import Density, observations
from ..families._parameter import has_two_limits
from ..updaters import Effects, Precision, Shape, Shrinkage, State
from ..updaters._factors import Dispersion, point_mass, total_variance
from ..updaters._newton import distance
from ..updaters._updaters import Held, Updaters
from .loop import (
    Control,
    Run,
    fit_given_terms,
    start_on,
    unpenalized_only,
)

# --------------------------------------------------------------------------------------------------
# Fits without random effects, from which the loop starts.

_STEPS, _SHORTEST = 50, 2.0**-29  # far more than a finite fit needs
_LONGEST = 5  # units of the predictor that a row may move in one step
_NULL_TOL = 1e-6  # a Newton decrement
_NULL_ROUNDS = 10  # of fitting the intercept and the family's parameters in turn
# Larger counts say no more about what differs between groups, so a row's worth is capped.
_MOST_PER_ROW = 10


@dataclass(frozen=True, eq=False)
class WeightedResponse:
    """A response with its density."""

    y: Array  # as the density takes it
    weights: Array
    density: Density

    def information(self, eta: Array) -> float:
        """Return the information on a shift of the predictor."""
        _, first, second = self.density.log_density(self.y, eta)
        curvature = -float(self.weights @ second)
        # A density that is not log-concave can show none, far from its mode.
        return curvature if curvature > 0 else float(self.weights @ first**2)

    def unit(self, eta: Array) -> float:
        """Return the size of an ordinary change in the predictor."""
        return predictor_unit(self.density, lambda: self.information(eta) / self.weights.sum())


class Null(NamedTuple):
    """The fit of an intercept; `effective_size` is its information on one unit."""

    predictor: float
    density: Density
    unit: float
    effective_size: float


def fit_glm(
    rows: WeightedResponse,
    eta: Array,
    subset: Subset,
    ridge: Array,
    unit: float,
    tol: float,
    start: Array,
) -> tuple[Array, Array, Array]:
    """Add `subset` to the predictor `eta`; return coefficients, predictor and information."""
    y = rows.y
    weights = rows.weights
    density = rows.density
    beta = start
    quadratic = traits(density.family).quadratic
    eta = eta + subset.dot(start) if start.any() else eta

    def evaluate(beta: Array, eta: Array) -> tuple[float, Array, Array]:
        value, first, second = density.log_density(y, eta)
        return weights @ value - ridge @ beta**2 / 2, first, second

    total, first, second = evaluate(beta, eta)
    for _ in range(_STEPS):
        gradient = subset.project(weights * first) - ridge * beta
        information = subset.gram(np.maximum(-weights * second, 0)) + np.diag(ridge)
        step = np.linalg.solve(definite(information), gradient)
        shift = subset.dot(step)
        longest = 1.0 if quadratic else _LONGEST / max(_LONGEST, np.abs(shift).max() / unit)
        accepted = backtrack(
            lambda length: evaluate(beta + length * step, eta + length * shift),
            lambda trial, _: no_worse(trial[0], total),
            longest * _SHORTEST,
            longest,
        )
        if accepted is None:
            break
        (total, first, second), length = accepted
        beta = beta + length * step
        eta = eta + length * shift
        if quadratic or not step @ gradient > tol:
            break
    return beta, eta, information


@np.errstate(all="ignore")  # a first guess may overflow, and is then improved on
def fit_null(design: Design, family: Family) -> Null:
    """Fit an intercept, and the family's parameters about it."""
    y = observations(family, design.response)
    weights = design.trials * design.frequency
    offset = design.offset
    level, density = first_guess(family, y, weights, offset)
    ones = Subset.of(np.ones((len(y), 1)))
    rows = WeightedResponse(y, weights, density)
    eta = level + offset
    unit = rows.unit(eta)
    for _ in range(_NULL_ROUNDS):
        (shift,), eta, _ = fit_glm(rows, eta, ones, np.zeros(1), unit, _NULL_TOL, np.zeros(1))
        rows = WeightedResponse(y, weights, fit_density(rows.density, y, weights, eta))
        level = level + shift
        unit = rows.unit(eta)
        if abs(shift) < unit:
            break
    most = _MOST_PER_ROW * max(design.frequency.sum(), 1.0)
    size = np.clip(rows.information(eta) * unit**2, 1.0, most)
    return Null(float(level), rows.density, unit, float(size))


# --------------------------------------------------------------------------------------------------
# Shortcuts for designs with many more rows than columns.
#
# There the time goes into passes over the rows, whose cost grows with the square of the columns
# held. With 20,000 rows and 100 candidates, a fit takes 1.7 times as long without `pruned`, and up
# to 1.16 times without `step_can_wait`.

ALL_COLUMNS = 400  # columns up to which no screening is needed

_COSTLY = 2e5  # rows times columns, from which a pass costs more than the interpreter does
_ROWS_PER_COLUMN = 50  # with fewer, the cheap statistics are too rough to drop a term on
# A term of d columns is weak below a chi-squared of 2 d + 3, under half of any usual penalty.
_WEAK_PER_COLUMN, _WEAK = 2, 3
_NEAR = 0.05  # of the range in Q and φ over which a quadratic model can be trusted


def is_tall(problem: Problem) -> bool:
    """Say whether the shortcuts pay."""
    rows = len(problem.y)
    width = problem.columns.width
    if problem.columns.parts:  # the cheap information knows only the main predictor
        return False
    return rows * width > _COSTLY and rows > _ROWS_PER_COLUMN * min(width, ALL_COLUMNS)


def pruned(problem: Problem, columns: Array, beta: Array, eta: Array, information: Array) -> Array:
    """Return a GLM's coefficients without the terms whose Wald statistics are small, even with the
    groups ignored.
    """
    terms = problem.terms
    inverse = np.linalg.inv(definite(information))
    _, first, second = problem.null_density.log_density(problem.observed, eta)
    overdispersion = problem.weights @ first**2 / abs(problem.weights @ second)
    squares = np.zeros(problem.columns.width)
    squares[columns] = beta**2 / (overdispersion * np.diag(inverse))
    kept = terms.closure(terms.total(squares) > _WEAK_PER_COLUMN * terms.df + _WEAK)
    gone = ~np.isin(columns, terms.columns(kept))
    rest = beta - inverse[:, gone] @ np.linalg.solve(inverse[gone][:, gone], beta[gone])
    return np.where(gone, 0, rest)


def step_can_wait(old: State, new: State) -> bool:
    """Say whether a step in Q and φ is so short that q(b) need not follow it before a search."""
    moves = np.abs(new.nuisance - old.nuisance)
    return is_tall(old.problem) and bool((moves < _NEAR * old.integral.scales).all())


# --------------------------------------------------------------------------------------------------
# Starting values. A coefficient at zero stays there under the adaptive prior, so they matter.

# Within two standard errors of a fit, its quadratic model serves a search as well as at the fit.
_ROUGH = Control(maxiter=15, tol=2.0, distance=distance, rough=True, can_wait=step_can_wait)
# Precisions of a normal prior on the coefficients, for one unit of the predictor.
RIDGE = 1.0  # keeps a fit of too many terms sensible
_SLIGHT_RIDGE = 1e-6  # only keeps a separated coefficient finite
_MLE_TOL = 1e-6  # a Newton decrement
_SHARE = 0.5  # of the GLM's unexplained variance, which the random effects start with
_OFF_THE_FLOOR = 1e4  # a perfect GLM's dispersion starts this far above the least one


@dataclass(frozen=True)
class ParameterValues:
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


def values_of(state: State) -> ParameterValues:
    """Return the parameters of a state."""
    params = coefficients(state)[0]
    return ParameterValues(params, state.covariances, state.precision.serial, state.dispersion)


def at_values(null: State, values: ParameterValues) -> State:
    """Return the state of another table or basis at these values, without its q(b)."""
    return null.replace(
        coefficients=null.problem.columns.from_user(values.params),
        precision=replace(null.precision_from(values.covariances), serial=values.serial),
        dispersion=values.dispersion,
    )


def null_state(problem: Problem) -> State:
    """Return a state without coefficients, in which the random effects have a moderate variance."""
    shapes = problem.structure.shapes
    return State(
        problem,
        np.zeros(problem.columns.width),
        Effects(tuple(map(np.zeros, shapes)), tuple(np.zeros((m, u, u)) for m, u in shapes), 0.0),
        _moderate(problem, problem.unit),
        unpenalized_only(np.zeros(problem.terms.count, dtype=bool)),
        point_mass(problem.null_density),
        Shape(1.0),
    )


def mle_start(null: State) -> State:
    """The article's start: the maximum likelihood fit, with a ridge where that may not exist."""
    problem = null.problem
    ridge = _SLIGHT_RIDGE if problem.columns.width < problem.nobs / 2 else RIDGE
    return glm_state(null, np.ones(problem.terms.count, dtype=bool), ridge, _MLE_TOL)


def given_start(null: State, params: Array) -> State:
    """Start at the user's coefficients, with moderate variances."""
    problem = null.problem
    state = glm_state(null, np.zeros(problem.terms.count, dtype=bool), 0.0, problem.nobs)
    return state.replace(coefficients=problem.columns.from_user(params))


def fitted_start(null: State, updaters: Updaters, params: Array) -> State:
    """Start at the user's coefficients, with variances that suit them."""
    state = given_start(null, params)
    held = replace(updaters, coefficients=Held("coefficients"))
    return rough_fit(state, state.sizes > 0, held, 0.0, _ROUGH.maxiter)[1].replace(joint=null.joint)


def _moderate(problem: Problem, unit: float, residuals: Array | None = None) -> Precision:
    """Share a variance among the factors; slopes start with half the deviation.

    Correlated errors start from the rows' `residuals`, if those are known.
    """
    structure = problem.structure
    serial = np.zeros(problem.precision_count - problem.root_count)
    sizes = [u for _, u in structure.shapes]
    spread = unit * np.sqrt(_SHARE / (np.count_nonzero(sizes) or 1))
    if structure.series and structure.serial and residuals is not None:
        # A process starts with a short memory. With a long one it would pass for a random
        # intercept, which is a local maximum.
        draw = np.zeros(structure.shapes[-1][0]) if structure.series.latent else residuals
        serial = structure.serial.start(draw)
    roots = tuple(np.diag(np.where(np.arange(u), spread / 2, spread)) for u in sizes)
    return Precision(roots, serial=serial)


def glm_state(null: State, chosen: Array, ridge: float, tol: float, prune: bool = False) -> State:
    """Return a state at the ridge GLM of these terms, with half its residual variance in Q."""
    problem = null.problem
    columns = problem.terms.columns(chosen)
    rows = WeightedResponse(problem.observed, problem.weights, null.density)
    columns = columns[problem.columns.part[columns] == 0]
    eta = problem.offset + problem.null_predictor * problem.columns.intercept.any()
    ridges = np.where(problem.terms.owner >= 0, ridge, _SLIGHT_RIDGE) / problem.unit**2
    coefficients = problem.null_predictor * problem.columns.intercept

    def fit(columns: Array, start: Array, tol: float) -> tuple[Array, Array, Array]:
        subset = problem.columns.unstacked(columns)
        return fit_glm(rows, eta, subset, ridges[columns], problem.unit, tol, start)

    start = np.zeros(len(columns))
    if prune and is_tall(problem):
        # One step from the null fit shows which terms are worth the others.
        start = pruned(problem, columns, *fit(columns, start, np.inf))
        chosen = problem.terms.sizes(np.bincount(columns, start, len(coefficients))) > 0
        stay = np.isin(columns, problem.terms.columns(chosen))
        columns = columns[stay]
        start = start[stay]
    beta, eta, _ = fit(columns, start, tol)
    coefficients[columns] += beta

    density = fit_density(null.density.with_parts(()), problem.observed, problem.weights, eta)
    density = density.with_parts(null.density.parts)
    limits = problem.lower_limits(len(columns))
    if (density.free < limits).any():
        density = density.at(np.maximum(density.free, limits))
    dispersion = max(density.dispersion, _OFF_THE_FLOOR * problem.min_dispersion)
    unit = replace(rows, density=Density(density.family, dispersion)).unit(eta)
    left = (1 - _SHARE) * dispersion if problem.family.has_dispersion else 1.0
    density = Density(density.family, left, parts=density.parts)
    return null.replace(
        coefficients=coefficients + _further_intercepts(problem, density),
        precision=_moderate(problem, unit, problem.y - eta),
        shrinkage=unpenalized_only(chosen),
        dispersion=point_mass(density),
    )


def _further_intercepts(problem: Problem, density: Density) -> Array:
    """Return the coefficients at which the average row has the parameters of this density.

    But a parameter between two limits starts midway. Without its terms it may have run to a limit,
    as when theta takes the extra zeros for its own, and there the likelihood hides those terms.
    """
    columns = problem.columns
    if problem.part_offsets is None:
        return np.zeros(columns.width)
    params = np.zeros(columns.exog.shape[1])
    offsets = problem.part_offsets.mean(axis=0)
    is_free = [not has_two_limits(density.family, part) for part in density.parts]
    for part, level in zip(columns.parts, density.levels() * is_free - offsets):
        params[part.columns] = level * part.constant
    return columns.from_user(params)


def conditional_coefficients(state: State) -> State:
    """Turn a GLM's marginal coefficients into conditional ones, by undoing their attenuation
    (Zeger, Liang and Albert, 1988).
    """
    link = traits(state.family)
    variance = total_variance(state.precision)
    conditional = np.sqrt(1 + link.attenuation * variance) * state.coefficients
    shift = link.shift * variance * state.problem.columns.intercept
    return state.replace(coefficients=conditional - shift)


def rough_fit(
    state: State, chosen: Array, updaters: Updaters, ridge: float, maxiter: int
) -> tuple[Updaters, State]:
    """Run the loop on these terms to a loose tolerance, with a ridge as the only penalty.

    The updaters that come back have a q(b) that a search can use.
    """
    state = start_on(state.replace(ridge=ridge / state.problem.unit**2), chosen, updaters)
    updaters, state = updaters.for_search(state)
    control = replace(_ROUGH, maxiter=min(maxiter, _ROUGH.maxiter))
    state = fit_given_terms(state, updaters, control).state
    return updaters.for_search(state.replace(ridge=0.0))


# --------------------------------------------------------------------------------------------------
# Multistart for Q, after a singular covariance, one from few groups, or a ρ of doubtful sign.
#
# A correlation of ±1 can be a local maximum, with a higher one inside or on the other side.

_TOL = 0.05  # standard errors: such a step leaves about 0.001 of the objective to gain
_MAXITER = 30
# With so few groups even a regular fit can be a local maximum, and each effect is tried alone.
_FEW_GROUPS, _FEW_EFFECTS = 15, 3
_LARGE = 5.0  # sizes
_LEFT = 0.02  # of its size, which the other effects then keep so that they can come back
_SMALL = 0.2  # of a deviation that the data can tell from zero; from there it can still grow
_BETTER = 2e-3  # a gain in the objective beyond the grid's error and that tolerance


def higher_maximum(
    first: Run, updaters: Updaters, control: Control, searched: bool
) -> State | None:
    """Return a state near a higher maximum than the run's, if another start for Q leads to one.

    If the slopes were `searched`, the models with fewer of them are known to be worse.
    """
    state = first.state
    if first.status != "converged" or "precision" not in state.joint or not state.integral.maximal:
        return None
    # With λ held, a term that a poor start pushes to zero comes back, and the objective does not
    # reward its loss. A gain is then one under the adaptive prior too.
    state = best = state.replace(shrinkage=Shrinkage(state.shrinkage.mean))
    quick = Control(_MAXITER, _TOL, control.distance, rough=True)
    for start in _restarts(state, searched):
        with suppress(np.linalg.LinAlgError):
            trial = fit_given_terms(updaters.update("effects", start), updaters, quick).state
            # Only a promising trial is worth a check of its grid.
            if _is_better(trial, best):
                trial = updaters.refit(trial)
            if _is_better(trial, best):
                best = trial
    return None if best is state else best


def _is_better(trial: State, best: State) -> bool:
    return trial.objective > best.objective + _BETTER + max(best.effects.error, trial.effects.error)


def _exchanged(state: State, factor: int, size: float) -> Array:
    """Return a root of this size in the directions of least variance, and small in the others."""
    directions, deviations, _ = np.linalg.svd(state.precision.roots[factor])
    vanished = deviations < max(_SMALL * size, deviations[-1] * (1 + _SMALL))
    root = directions * size * np.where(vanished, 1.0, _SMALL)
    return state.problem.structure.covariances[factor].root_of(root @ root.T)


def _restarts(state: State, searched: bool) -> Iterator[State]:
    """Yield the other starts: states with other covariances for the factors that may be at a local
    maximum.
    """
    structure = state.problem.structure
    for serial in structure.serial.other_starts(state.precision.serial) if structure.serial else ():
        yield state.replace(precision=Precision(state.precision.roots, serial=serial))
    sloped = [f for f, (_, u) in enumerate(structure.shapes) if u > 1]
    if not sloped:
        return
    singular = [f for f in singular_factors(state.working) if f in sloped]
    scales = state.problem.unpack_roots(state.integral.scales)
    sizes = [root.diagonal().max(initial=0.0) for root in scales]

    def with_roots(roots: dict[int, Array]) -> State:
        merged = tuple(roots.get(f, root) for f, root in enumerate(state.precision.roots))
        return state.replace(precision=Precision(merged, serial=state.precision.serial))

    def independent(f: int, shares: Array) -> Array:
        """Uncorrelated in the user's units; each effect adds this share of a size to a row."""
        covariance = structure.covariances[f]
        lengths = np.linalg.norm(np.linalg.inv(covariance.transform), axis=0)
        return covariance.from_user(np.diag((shares * sizes[f] / lengths) ** 2))

    if singular:
        # The effects that have vanished may explain what the others do now.
        yield with_roots({f: _exchanged(state, f, sizes[f]) for f in singular})
        # The model with the double bar.
        yield with_roots({f: independent(f, np.ones(structure.shapes[f][1])) for f in singular})
    for f in sloped:
        m, u = structure.shapes[f]
        if u <= _FEW_EFFECTS and m <= _FEW_GROUPS and not searched:
            # Each effect alone, and all of them so large that the groups are fitted freely.
            yield with_roots({f: independent(f, np.full(u, _LARGE))})
            yield from (
                with_roots({f: independent(f, np.maximum(one, _LEFT))}) for one in np.eye(u)
            )
