"""The three shortcuts for designs with many more rows than columns.

There the time goes into passes over the rows, whose cost grows with the square of the
columns held. `pruned` and `shortlist` let most of the noise go before the first costly pass:
with 20,000 rows and 100 candidates, a fit without either one takes about half as long again.
`step_can_wait` spares one pass in six, which is a tenth of the time.
"""

from collections.abc import Callable

import numpy as np

from .._integrate.integral import Quadratic
from .._linear import definite
from .._util import Array
from ..updaters import State
from ..updaters._problem import Problem
from .screen import ALL_COLUMNS, remembered

_COSTLY = 2e5  # rows times columns, from which a pass costs more than the interpreter does
_ROWS_PER_COLUMN = 50  # with fewer, the cheap statistics are too rough to drop a term on
_DISCOUNT = 0.6  # on the prices of the first look, to allow for the error of its information
# A term of d columns is weak below a chi-squared of 2 d + 3, under half of any usual price.
_WEAK_PER_COLUMN, _WEAK = 2, 3
_NEAR = 0.05  # of the range in Q and φ over which a quadratic model can be trusted


def is_tall(problem: Problem) -> bool:
    """Say whether the shortcuts pay."""
    rows, width = len(problem.y), problem.columns.width
    return rows * width > _COSTLY and rows > _ROWS_PER_COLUMN * min(width, ALL_COLUMNS)


def pruned(problem: Problem, columns: Array, beta: Array, eta: Array, information: Array) -> Array:
    """Take from a GLM's coefficients the terms that show nothing even with the groups ignored."""
    terms, inverse = problem.terms, np.linalg.inv(definite(information))
    _, first, second = problem.null_density.log_density(problem.observed, eta)
    overdispersion = problem.weights @ first**2 / abs(problem.weights @ second)
    squares = np.zeros(problem.columns.width)
    squares[columns] = beta**2 / (overdispersion * np.diag(inverse))
    kept = terms.closure(terms.total(squares) > _WEAK_PER_COLUMN * terms.df + _WEAK)
    gone = ~np.isin(columns, terms.columns(kept))
    rest = beta - inverse[:, gone] @ np.linalg.solve(inverse[gone][:, gone], beta[gone])
    return np.where(gone, 0, rest)


def step_can_wait(old: State, new: State) -> bool:
    """Say whether a search may work from `old`, whose quadratic model then makes the step too."""
    moves = np.abs(new.nuisance - old.nuisance)
    return is_tall(old.problem) and bool((moves < _NEAR * old.integral.scales).all())


def rough_expansion(state: State, columns: Array) -> Quadratic | None:
    """Return for a tall design an expansion whose information matrix is cheap to form."""
    if not is_tall(state.problem):
        return None
    memo, key = state.integral.memo, (rough_expansion, columns.tobytes())
    if key not in memo:
        subset = state.problem.columns.subset(columns)
        information = remembered(state, "block", lambda f: f.information(subset), key[1])
        memo[key] = subset.project(state.integral.score), information
    return Quadratic(columns, state.coefficients[columns], *memo[key])


def shortlist(state: State, columns: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Narrow the columns by a first search on the rough expansion."""
    if (rough := rough_expansion(state, columns)) is None:
        return columns
    terms = state.problem.terms
    return np.union1d(state.active, terms.columns(terms.sizes(search(rough, _DISCOUNT)) > 0))
