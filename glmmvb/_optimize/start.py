"""Starting values. A coefficient at zero stays there under the adaptive prior, so they matter."""

from dataclasses import replace

import numpy as np

from .._util import Array
from ..families._base import traits
from ..families._density import Density
from ..families._parts import has_two_limits
from ..families._start import fit_density
from ..updaters import Effects, Precision, Shape, State
from ..updaters._factors import point_mass, total_variance
from ..updaters._newton import distance
from ..updaters._problem import Problem
from ..updaters._updaters import Held, Updaters
from .control import Control
from .given_terms import fit_given_terms, start_on, unpenalized_only
from .glm import WeightedResponse, fit_glm
from .tall import is_tall, pruned, step_can_wait

# Within two standard errors of a fit, its quadratic model serves a search as well as at the fit.
_ROUGH = Control(maxiter=15, tol=2.0, distance=distance, rough=True, can_wait=step_can_wait)
# Precisions of a normal prior on the coefficients, for one unit of the predictor.
RIDGE = 1.0  # keeps a fit of too many terms sensible
_SLIGHT_RIDGE = 1e-6  # only keeps a separated coefficient finite
_MLE_TOL = 1e-6  # a Newton decrement
_SHARE = 0.5  # of the GLM's unexplained variance, which the random effects start with
_OFF_THE_FLOOR = 1e4  # a perfect GLM's dispersion starts this far above the least one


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


def mle_start(null: State, updaters: Updaters, control: Control) -> State:
    """The article's start: the maximum likelihood fit, with a ridge where that may not exist."""
    problem = null.problem
    ridge = _SLIGHT_RIDGE if problem.columns.width < problem.nobs / 2 else RIDGE
    return glm_state(null, np.ones(problem.terms.count, dtype=bool), ridge, _MLE_TOL)


def given_start(null: State, updaters: Updaters, params: Array) -> State:
    """Start at the user's coefficients, with moderate variances."""
    problem = null.problem
    state = glm_state(null, np.zeros(problem.terms.count, dtype=bool), 0.0, problem.nobs)
    return state.replace(coefficients=problem.columns.from_user(params))


def fitted_start(null: State, updaters: Updaters, params: Array) -> State:
    """Start at the user's coefficients, with variances that suit them."""
    state = given_start(null, updaters, params)
    held = updaters._replace(coefficients=Held("coefficients"))
    return rough_fit(state, state.sizes > 0, held, 0.0, _ROUGH.maxiter)[1].replace(joint=null.joint)


def _moderate(problem: Problem, unit: float, residuals: Array | None = None) -> Precision:
    """Share a variance among the factors; slopes start with half the deviation.

    Correlated errors start from the rows' `residuals`, if those are known.
    """
    structure, serial = problem.structure, np.zeros(problem.precision_count - problem.root_count)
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
    columns, rows = (
        problem.terms.columns(chosen),
        WeightedResponse(problem.observed, problem.weights, null.density),
    )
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
        columns, start = columns[stay], start[stay]
    beta, eta, _ = fit(columns, start, tol)
    coefficients[columns] += beta

    density = fit_density(null.density.with_parts(()), problem.observed, problem.weights, eta)
    density = density.with_parts(null.density.parts)
    if (density.free < (limits := problem.lower_limits(len(columns)))).any():
        density = density.at(np.maximum(density.free, limits))
    dispersion = max(density.dispersion, _OFF_THE_FLOOR * problem.min_dispersion)
    unit = rows._replace(density=Density(density.family, dispersion)).unit(eta)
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
    params, offsets = np.zeros(columns.exog.shape[1]), problem.part_offsets.mean(axis=0)
    is_free = [not has_two_limits(density.family, part) for part in density.parts]
    for part, level in zip(columns.parts, density.levels() * is_free - offsets):
        params[part.columns] = level * part.constant
    return columns.from_user(params)


def conditional_coefficients(state: State) -> State:
    """Turn a GLM's marginal coefficients into conditional ones, by undoing their attenuation
    (Zeger, Liang and Albert, 1988).
    """
    link, variance = traits(state.family), total_variance(state.precision)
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
