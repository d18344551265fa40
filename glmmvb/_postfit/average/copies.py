"""Share a term's posterior with the candidates that are copies of it.

The sampler sees only the first of several columns that are multiples of each other. The data cannot
tell them apart, so each is the real one with the same chance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._design.basis import multiples_of
from ..._design.columns import Columns
from ..._design.design import Design
from ..._design.parts import part_of
from ..._fit.estimates import Estimates
from ..._util import Array


class Copies(NamedTuple):
    """Raw columns that are all `factors` times the first, after centering."""

    columns: Array
    factors: Array
    centers: Array


def find_copies(design: Design, columns: Columns, term: Array) -> list[Copies]:
    """Return the sets among the main predictor's penalized terms of one column.

    `term` is that of `Averaged`.
    """
    alone = [own.columns[0] for own in design.terms if len(own.columns) == 1]
    counts = np.bincount(term[term >= 0])
    firsts = np.flatnonzero((term >= 0) & (np.append(counts, [0, 0])[term] == 1))
    lost = np.setdiff1d(np.intersect1d(alone, np.flatnonzero(term == -2)), design.unpenalized)
    firsts, lost = (own[part_of(design.parts, own) == 0] for own in (firsts, lost.astype(int)))
    if not (len(lost) and len(firsts)):
        return []
    first, factor = multiples_of(design, firsts, lost, columns.center)
    found = []
    for j in np.unique(first[first >= 0]):
        members = np.append(j, lost[first == j])
        found.append(Copies(members, np.append(1.0, factor[first == j]), columns.center[members]))
    return found


def shared(estimates: Estimates, constant: Array, sets: list[Copies]) -> Estimates:
    """Return the posterior in which each draw of a first column goes to any one of its copies."""
    sets = [copies for copies in sets if copies.columns[0] in estimates.support]
    if not sets:
        return estimates
    errors, mean = estimates.uncertainty, estimates.posterior.coefficients.copy()
    support = np.unique(np.concatenate([estimates.support, *(own.columns for own in sets)]))
    root = np.zeros((len(support), errors.coefficients.shape[1]))
    root[np.searchsorted(support, estimates.support)] = errors.coefficients
    further = []
    for columns, factors, centers in sets:
        # How the coefficients change when a unit of the first column's goes to each copy.
        places, count = np.searchsorted(support, columns), len(columns)
        moves = np.outer(constant[support], centers[0] - centers / factors)
        moves[places, np.arange(count)] += 1 / factors
        moves[places[0]] -= 1
        usual, first, own = moves.mean(axis=1), mean[columns[0]], root[places[0]].copy()
        mean[support] += usual * first
        root += np.outer(usual, own)
        further.append((moves - usual[:, None]) * np.sqrt((first**2 + own @ own) / count))
    root = np.hstack([root, *further])

    def padded(part: Array) -> Array:  # which copy is drawn changes no fitted row
        return np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, root.shape[1] - part.shape[-1])])

    roots, effects = tuple(map(padded, errors.roots)), padded(errors.effects)
    return replace(
        estimates,
        posterior=estimates.posterior._replace(coefficients=mean),
        support=support,
        uncertainty=replace(errors, coefficients=root, roots=roots, effects=effects),
    )
