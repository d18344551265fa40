"""Where the loop starts. Zero is absorbing, so the start decides much."""

from dataclasses import replace

import numpy as np

from .._linear import definite, inner, solve
from .._random.structure import group_sums
from .._select.entry import approach, propose
from .._util import Array
from ..updaters import _newton as newton
from ..updaters._base import Held, Updaters
from ..updaters._problem import Problem
from ..updaters._state import Dispersion, Effects, Precision, Shape, Shrinkage, State
from .glm import fit_glm
from .loop import Control, run

_GENEROUS = 250  # columns up to which the start may hold every candidate
_ROUGH = Control(maxiter=15, tol=2.0, distance=newton.distance, reentry=False, rough=True)


def glm_state(
    problem: Problem, chosen: Array, ridge: float, tol: float, prune: bool = False
) -> State:
    """Fit these terms without random effects, and give those a moderate variance."""
    family, columns = problem.family, problem.terms.columns(chosen)
    constant = problem.columns.intercept[columns]
    eta = problem.offset + problem.null_predictor * constant.any()
    # The slight ridge on unpenalized columns keeps a separated one finite.
    ridges = np.where(problem.terms.owner[columns] >= 0, ridge, 1e-6 / problem.unit**2)
    subset = problem.columns.subset(columns)
    beta, eta, information = fit_glm(
        family, problem.y, problem.weights, eta, problem.null_dispersion, subset, ridges, tol
    )
    coefficients = np.zeros(problem.columns.width)
    if prune:
        beta = _without_weak_terms(problem, columns, beta, eta, information)
    coefficients[columns] = beta + problem.null_predictor * constant
    chosen = problem.terms.sizes(coefficients) > 0 if prune else chosen
    dispersion = family._start_dispersion(problem.y, family.mean(eta), problem.weights)
    dispersion = max(dispersion, 1e4 * problem.min_dispersion)

    shapes = problem.structure.shapes
    spread = family._unit(dispersion) * np.sqrt(0.5 / len(shapes))
    return State(
        problem,
        coefficients,
        Effects(tuple(map(np.zeros, shapes)), tuple(np.zeros((m, u, u)) for m, u in shapes), 0.0),
        Precision(tuple(np.diag([spread] + [spread / 2] * (u - 1)) for _, u in shapes)),
        Shrinkage(np.where(chosen, 0.0, np.inf)),
        Dispersion(dispersion / 2 if family.has_dispersion else 1.0),
        Shape(1.0),
    )


def mle_start(problem: Problem, updaters: Updaters, maxiter: int) -> State:
    """The article's start: the maximum likelihood fit, with a ridge where that may not exist."""
    exists = problem.columns.width < problem.nobs / 2
    everything = np.ones(problem.terms.count, dtype=bool)
    return glm_state(problem, everything, (1e-6 if exists else 1.0) / problem.unit**2, 1e-6)


def stepwise_start(problem: Problem, updaters: Updaters, maxiter: int) -> State:
    """Alternate rough unpenalized fits with a search for the best set of terms."""
    ridge = 1 / problem.unit**2
    chosen = _generous_terms(problem)
    state = glm_state(problem, chosen, ridge, problem.effective_size / 5, prune=problem.is_tall)
    state, chosen = _given_effects(state), state.shrinkage.mean == 0
    for _ in range(30):
        state = fitted = _rough_fit(state, chosen, updaters, ridge, maxiter)
        if not problem.terms.count:
            break
        proposal = propose(state, updaters, exploring=True)
        state = state._with(coefficients=approach(state, proposal, updaters))
        before, chosen = chosen, state.sizes > 0
        if not (chosen & ~before).any():
            break
    state = state._with(effects=updaters.effects.refine(state))
    if problem.is_tall and "precision" in problem.newton:
        # The rough fit left out its last step, which here saves a costly iteration.
        state = state._with(precision=updaters.precision.update(fitted))
    return state


def _given_effects(state: State) -> State:
    """Turn a GLM's coefficients, which average over the effects, into conditional ones."""
    factor, shift = state.family._conditional(state.precision._total_variance)
    intercept = state._problem.columns.intercept
    return state._with(coefficients=factor * state.coefficients + shift * intercept)


def _without_weak_terms(
    problem: Problem, columns: Array, beta: Array, eta: Array, information: Array
) -> Array:
    """Spare a tall design the terms that show nothing even with the clustering ignored."""
    terms, inverse = problem.terms, np.linalg.inv(definite(information))
    _, first, second = problem.family.log_density(problem.y, eta, problem.null_dispersion)
    overdispersion = inner(problem.weights, first**2) / abs(inner(problem.weights, second))
    squares = np.zeros(problem.columns.width)
    squares[columns] = beta**2 / (overdispersion * np.diag(inverse))
    kept = terms.closure(terms.total(squares) > 2 * terms.df + 3)
    gone = ~np.isin(columns, terms.columns(kept))
    return np.where(gone, 0, beta - inverse[:, gone] @ solve(inverse[gone][:, gone], beta[gone]))


def given_start(problem: Problem, updaters: Updaters, params: Array) -> State:
    """Start at the user's coefficients, with variances that suit them."""
    coefficients = problem.columns.from_user(params)
    state = glm_state(problem, np.zeros(problem.terms.count, dtype=bool), 0.0, problem.nobs)
    state = state._with(coefficients=coefficients)
    if not problem.newton:
        return state
    held = state._with(_problem=replace(problem, newton=problem.newton - {"coefficients"}))
    fitted = _rough_fit(
        held,
        state.sizes > 0,
        updaters._replace(coefficients=Held("coefficients")),
        0.0,
        _ROUGH.maxiter,
    )
    return fitted._with(_problem=problem)


def _rough_fit(
    state: State, chosen: Array, updaters: Updaters, ridge: float, maxiter: int
) -> State:
    """Run the loop on these terms to a loose tolerance, with a ridge as the only penalty."""
    problem = state._problem
    free = Shrinkage(np.where(chosen, 0.0, np.inf))
    state = state._with(_problem=replace(problem, ridge=ridge), shrinkage=free)
    state = state._with(effects=updaters.effects.update(state))
    held = updaters._replace(shrinkage=Held("shrinkage"), shape=Held("shape"))
    state = run(state, held, replace(_ROUGH, maxiter=min(maxiter, _ROUGH.maxiter))).state
    return state._with(_problem=problem)


def _generous_terms(problem: Problem) -> Array:
    """Return the terms that the first fit can afford to hold.

    Left out, strong effects inflate the variances and so hide each other. Put in beyond
    what the data can carry, they absorb the variances and all look real. So terms that
    vary mostly between groups are held if they are few beside the groups, and the others
    if they are few beside the rows.
    """
    terms, columns, structure = problem.terms, problem.columns, problem.structure
    n, fewest = len(problem.y), min(m for m, _ in structure.shapes)
    affordable = columns.width <= min(_GENEROUS, problem.nobs / 4)
    if affordable and columns.width <= fewest / 2:
        return np.ones(terms.count, dtype=bool)
    chosen = np.full(terms.count, affordable)
    if not affordable and fewest > _GENEROUS:
        return chosen
    between = np.zeros((len(structure.shapes), columns.width))
    for some, block in columns.blocks():
        for share, codes, (m, _) in zip(between, structure.codes, structure.shapes):
            sums = group_sums(codes, m, block)
            share[some] = (1 / np.bincount(codes)) @ sums**2 / (np.ones(n) @ block**2)
    for f in sorted(range(len(between)), key=lambda f: -structure.shapes[f][0]):
        m = structure.shapes[f][0]
        # Halfway between what noise would show and a column that is constant in groups.
        outer = between[f] > (1 + m / n) / 2
        count = np.count_nonzero(outer)
        chosen[terms.total(outer * 1.0) > terms.df / 2] = count <= min(m / 2 + 1, _GENEROUS)
    return terms.closure(chosen)
