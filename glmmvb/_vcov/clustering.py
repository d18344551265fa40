"""The clusters over which scores are summed, for variances that do not trust the model.

What is summed are the entries of the working model: its rows and its pseudo-rows.
With crossed factors, two rows may be dependent if they share a level of any one. The sums of
squares of each factor are then added, and those of their intersections are taken off again
(Cameron, Gelbach and Miller, 2011).
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._design.design import MAX_CLUSTERINGS, Grouping
from .._integrate.likelihood import Problem
from .._integrate.working_model import WorkingModel
from .._random.correlation import powers_of
from .._random.structure import Structure, parent_codes
from .._util import Array


@dataclass(frozen=True, eq=False)
class Clustering:
    """The cells of a cluster-robust variance: the levels of each factor that is clustered on, and
    their intersections.

    With per-row scores u, that variance is `sign` @ (`sums` @ u)².
    """

    factors: tuple[Grouping, ...]
    fewest: int  # the fewest levels among them
    sums: Any  # a CSC matrix, cells by `Block.units`, or by the entries of a working model
    sign: Array  # with which each cell's square counts

    @property
    def counts(self) -> tuple[tuple[str, int], ...]:
        """The name of each factor that is clustered on, and its number of clusters."""
        return tuple((factor.name, factor.n_levels) for factor in self.factors)

    def of_entries(self, working: WorkingModel) -> "Clustering":
        """Return the same cells, with `sums` over all the entries of a working model."""
        if len(working.units) == self.sums.shape[1]:
            return self
        return replace(self, sums=self.sums[:, working.units])

    def weighted(self, weights: Array) -> Any:
        """Return `sums` with a weight for each entry."""
        sums = copy.copy(self.sums)  # which spares SciPy's checks
        sums.data = (
            weights if len(weights) == sums.nnz else np.repeat(weights, np.diff(sums.indptr))
        )
        return sums


def clustering(structure: Structure, factors: tuple[Grouping, ...] = ()) -> Clustering:
    """Cluster on these factors: by default on the outermost ones, however few their levels."""
    n = len(structure.codes[0])
    shapes = structure.shapes
    outer = _outermost(factors or structure.groupings)
    holds = {o: {f for f, g in enumerate(structure.groupings) if _is_within(g, o)} for o in outer}
    ways = []  # the cell of each row or None, the factors whose levels lie in cells, and the sign
    for size in range(1, len(outer) + 1):
        for some in combinations(outer, size):
            inner = set.intersection(*(holds[o] for o in some))
            ways.append((_cells(some), inner, (-1.0) ** (size + 1)))

    cells = []
    places = []
    signs = []
    start = 0
    for codes, inner, sign in ways:
        cells.append(start + codes)
        places.append(np.arange(n))
        for f in sorted(inner):
            of_level = np.empty(shapes[f][0], dtype=int)
            of_level[structure.codes[f]] = codes
            cells.append(start + np.repeat(of_level, shapes[f][1]))
            places.append(n + np.arange(*structure.starts[f : f + 2]))
        signs.append(np.full(codes.max() + 1, sign))
        start += len(signs[-1])
    for f, (m, u) in enumerate(shapes):
        if not any(f in held for held in holds.values()):  # each of its levels is a cell
            cells.append(start + np.repeat(np.arange(m), u))
            places.append(n + np.arange(*structure.starts[f : f + 2]))
            signs.append(np.ones(m))
            start += m

    where = np.concatenate(cells), np.concatenate(places)
    shape = start, n + structure.starts[-1]
    if len(where[1]) == shape[1] and (np.diff(where[1]) == 1).all():  # one way, which needs no sort
        sums = sparse.csc_array((np.ones(shape[1]), where[0], np.arange(shape[1] + 1)), shape)
    else:
        sums = sparse.csc_array((np.ones(len(where[0])), where), shape)
    return Clustering(outer, outer[0].n_levels, sums, np.concatenate(signs))


def sampling_units(
    groupings: tuple[Grouping, ...], clusters: tuple[Grouping, ...]
) -> tuple[Grouping, ...]:
    """Return the factors whose levels are independent, as errors that are only robust need them.

    Those are the chosen `clusters`, or else the factors, with related levels joined into families.
    """

    def families(factor: Grouping) -> Grouping:
        if factor.relatedness is None:
            return factor
        count, family = csgraph.connected_components(powers_of(factor.relatedness).links)
        if count < 2:
            raise ValueError(
                f"The levels of {factor.name!r} are not independent: the relatedness links them "
                "all into one family, and cov_type='cluster' needs several. Pass cluster= to name "
                "units that are nearly unrelated, or cov_type='model' to trust the model's errors."
            )
        return replace(factor, codes=family[factor.codes], n_levels=count, relatedness=None)

    return clusters or tuple(map(families, groupings))


def splits_relatives(factor: Grouping, clusters: tuple[Grouping, ...]) -> bool:
    """Say whether some relatives in this factor share no cluster."""
    if factor.relatedness is None or not clusters:
        return False
    links = powers_of(factor.relatedness).links
    parents = (parent_codes(factor, cluster) for cluster in clusters)
    shared = [parent[links.row] == parent[links.col] for parent in parents if parent is not None]
    return not np.any(shared, axis=0).all()


def _is_within(inner: Grouping, outer: Grouping) -> bool:
    return inner is outer or parent_codes(inner, outer) is not None


def _outermost(factors: tuple[Grouping, ...]) -> tuple[Grouping, ...]:
    """Return the factors that lie within no other, from the one with the fewest levels."""
    outer: list[Grouping] = []
    for factor in sorted(factors, key=lambda grouping: grouping.n_levels):
        if not any(_is_within(factor, o) for o in outer):
            outer.append(factor)
    return tuple(outer[:MAX_CLUSTERINGS])


def _cells(factors: tuple[Grouping, ...]) -> Array:
    """Number the combinations of these factors' levels that occur."""
    codes = factors[0].codes
    for factor in factors[1:]:
        codes = np.unique(codes * np.int64(factor.n_levels) + factor.codes, return_inverse=True)[1]
    return codes


def clusters_of(problem: Problem, factors: tuple[Grouping, ...] | None = None) -> Clustering:
    """Return the problem's `clustering`, or that on other factors. Each is made once."""
    chosen = problem.clusters if factors is None else factors
    return problem.cache.get((Clustering, chosen), partial(clustering, problem.structure, chosen))
