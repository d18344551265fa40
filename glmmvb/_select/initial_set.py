"""The initial active set: the terms of the very first fit."""

import numpy as np

from .._random.structure import group_sums
from .._util import Array
from ..updaters._problem import Problem

_MOST_INITIAL = 250  # columns up to which the start may hold every candidate


def has_few_candidates(problem: Problem) -> bool:
    """Say whether a fit of all candidates would leave most of the degrees of freedom."""
    most = min(_MOST_INITIAL, problem.uncensored / 4, problem.fewest_df / 2)
    return problem.columns.width <= most


def initial_active_set(problem: Problem) -> Array:
    """Return a mask of as many terms as the data can support.

    If strong effects are left out, they inflate the variances and so mask each other. If too many
    terms are in, they absorb the variances and all look real. So terms that vary mostly between
    groups are in if they are few beside the groups, and the others if they are few beside the rows.
    """
    terms, columns, structure = problem.terms, problem.columns, problem.structure
    n, fewest = len(problem.y), min(m for m, _ in structure.shapes)
    affordable = has_few_candidates(problem)
    if affordable and columns.width <= fewest / 2:
        return np.ones(terms.count, dtype=bool)
    chosen = np.full(terms.count, affordable)
    if not affordable and fewest > _MOST_INITIAL:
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
        chosen[terms.total(outer * 1.0) > terms.df / 2] = count <= min(m / 2 + 1, _MOST_INITIAL)
    return terms.closure(chosen)
