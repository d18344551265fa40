"""x"""

import numpy as np

from .._numerics.linear_algebra import definite
from .._util import Array
from ..updaters import State
from ..updaters._problem import Problem

ALL_COLUMNS = 400  # columns up to which no screening is needed

_COSTLY = 2e5  # rows times columns, from which a pass costs more than the interpreter does
_ROWS_PER_COLUMN = 50  # with fewer, the cheap statistics are too rough to drop a term on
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
