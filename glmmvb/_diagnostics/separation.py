"""Find the columns that predict some responses perfectly."""

import numpy as np
from scipy import linalg

from .._design.design import Design
from .._design.parts import constants, intercepts, names_of
from .._numerics.linear_algebra import times
from .._util import Array
from ..families._field import censoring, with_fields
from ..families._parts import ZERO
from ..updaters import State

_MOST = 1000  # suspect columns that are read in full
_VANISHING = 1e-6  # the curvature of a row that is fitted perfectly
_NAMED = 0.3  # of the largest part in a separating combination, from which a column is named


def separating(design: Design, state: State) -> list[str]:
    """Name the columns along which the likelihood rises without end.

    A censored row is like one at a bound: its likelihood rises as its predictor moves outward.
    To the predictor of the zeros, the response is whether a row is zero.
    """
    side = censoring(with_fields(state.family, design.response), design.y)
    at_ends = (
        (design.y == bound) | (side == own) for bound, own in zip(state.family.bounds, (-1, 1))
    )
    inside, found = [~rows for rows in at_ends if rows.any()], []
    if inside:
        found = _separating_dummies(design, state, inside, 0)
        found = found or _separating_together(design, state, inside)
    if ZERO in (parts := names_of(design.parts)) and (is_zero := design.y == 0).any():
        part = 1 + parts.index(ZERO)
        dummies = _separating_dummies(design, state, [~is_zero, is_zero], part)
        found += dummies or _separating_the_zeros(design, state, part)
    return found


def _separating_the_zeros(design: Design, state: State, part: int) -> list[str]:
    """Name the kept columns of the zeros' predictor, if that orders all zeros above the rest."""
    columns, is_zero = state.problem.columns, design.y == 0
    active = state.active[columns.part[state.active] == part]
    eta = columns.unstacked(active).dot(direction := state.coefficients[active])
    return (
        _named(design, state, active, direction) if eta[~is_zero].max() < eta[is_zero].min() else []
    )


def _separating_dummies(design: Design, state: State, inside: list[Array], part: int) -> list[str]:
    """Look among one predictor's columns and factors. `inside` marks the rows off each bound."""
    found: dict[str, None] = {}
    columns, usable = state.problem.columns, np.zeros(len(design.names), dtype=bool)
    usable[columns.source[columns.part == part]] = True
    usable[intercepts(design.parts, design.constant)] = False
    wide = [t for t in design.terms if len(t.columns) > 1 and usable[list(t.columns)].any()]
    for rows, totals in zip(inside, times(design.exog.T, np.array(inside, dtype=float).T).T):
        # A dummy separates if all the responses off the bound are on one side of it.
        count = np.count_nonzero(rows)
        for j in np.flatnonzero(((totals == 0) | (totals == count)) & usable)[:_MOST]:
            column = design.dense([j])[:, 0]
            level, ends = column[rows], (column.min(), column.max())
            if ends[0] < ends[1] and (level == level[0]).all() and level[0] in ends:
                found[design.names[j]] = None
        for term in wide:
            if totals[list(term.columns)].sum() == count:
                others = sum((design.dense([j])[:, 0] for j in term.columns), np.zeros(len(rows)))
                if (others[rows] == 1).all() and others.min() == 0 and others.max() == 1:
                    found[term.name] = None
    return list(found)


def _separating_together(design: Design, state: State, inside: list[Array]) -> list[str]:
    """Look for separation by a combination of the kept columns."""
    columns = state.problem.columns
    active = state.active[columns.part[state.active] == 0]
    if not len(active) or not np.isfinite(state.integral.curvature).all():
        return []
    subset, direction = columns.unstacked(active), state.coefficients[active]
    eta = subset.dot(direction)
    if not (len(inside) == 2 and eta[inside[1]].max() < eta[inside[0]].min()):
        # Otherwise a direction in which only rows with a vanishing weight differ.
        if state.integral.curvature.min() > _VANISHING:
            return []

        total = subset.gram(state.weights)
        total[np.diag_indices_from(total)] *= 1 + 1e-12
        values, vectors = linalg.eigh(subset.gram(state.integral.curvature), total)
        if values[0] > _VANISHING * min(1.0, 100 * values[-1]):
            return []
        direction = vectors[:, 0]
    return _named(design, state, active, direction)


def _named(design: Design, state: State, active: Array, direction: Array) -> list[str]:
    """Name the columns that have a large part in a combination."""
    raw, size = state.problem.columns.source[active], np.abs(direction)
    size[constants(design.parts, design.constant)[raw] != 0] *= 1e-3
    return [design.names[j] for j in raw[size >= _NAMED * size.max()]]
