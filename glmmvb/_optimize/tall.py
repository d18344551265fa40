"""Shortcuts for designs with many more rows than columns.

There the time goes into passes over the rows, whose cost grows with the square of the columns held.
With 20,000 rows and 100 candidates, a fit takes 1.7 times as long without `pruned`, and up to 1.16
times without `step_can_wait`.
"""

import numpy as np

from .._numerics.linear_algebra import definite
from .._util import Array
from ..updaters import State
from ..updaters._problem import Problem

ALL_COLUMNS = 400  # columns up to which no screening is needed

_COSTLY = 2e5  # rows times columns, from which a pass costs more than the interpreter does
_ROWS_PER_COLUMN = 50  # with fewer, the cheap statistics are too rough to drop a term on
# A term of d columns is weak below a chi-squared of 2 d + 3, under half of any usual penalty.
_WEAK_PER_COLUMN, _WEAK = 2, 3
_NEAR = 0.05  # of the range in Q and φ over which a quadratic model can be trusted


def is_tall(problem: Problem) -> bool:
    """Say whether the shortcuts pay."""
    rows, width = len(problem.y), problem.columns.width
    if problem.columns.parts:  # the cheap information knows only the main predictor
        return False
    return rows * width > _COSTLY and rows > _ROWS_PER_COLUMN * min(width, ALL_COLUMNS)


def pruned(problem: Problem, columns: Array, beta: Array, eta: Array, information: Array) -> Array:
    """Return a GLM's coefficients without the terms whose Wald statistics are small, even with the
    groups ignored.
    """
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
    """Say whether a step in Q and φ is so short that q(b) need not follow it before a search."""
    moves = np.abs(new.nuisance - old.nuisance)
    return is_tall(old.problem) and bool((moves < _NEAR * old.integral.scales).all())
