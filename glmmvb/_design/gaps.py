"""Fill the gaps of a candidate so that its test is that of the rows which have it.

Each gap gets the column's mean given the kept columns. What the column adds to those is then 0 in
its gaps, so these rows have no part in its score.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._util import Array
from .design import Design, part_of

_ROUNDING = 1e-10  # of the largest eigenvalue


def complete_rows(design: Design, names: Collection[str]) -> Array:
    """Return a mask of the rows that have all these columns."""
    has_all = np.ones(len(design.y), dtype=bool)
    for name in design.gaps.keys() & set(names):
        has_all &= ~design.gaps[name]
    return has_all


def with_plain_means(exog: Any, names: Sequence[str], gaps: Mapping[str, Array]) -> Any:
    """Return a matrix with each column's mean in its gaps."""
    if not gaps:
        return exog
    exog = exog.copy()
    ones = np.ones((exog.shape[0], 1))
    _fill(exog, {j: gaps[name] for j, name in enumerate(names) if name in gaps}, ones, ones[:, 0])
    return exog


def filled(design: Design, kept: Collection[str]) -> Design:
    """Return the design with the means given the `kept` columns of the same predictor."""
    if not design.gaps:
        return design
    exog = design.exog.copy()
    is_kept = np.isin(design.names, list(kept))
    parts = part_of(design.parts, np.arange(len(design.names)))
    for part in np.unique(parts):
        given = design.dense(np.flatnonzero(is_kept & (parts == part)))
        given = given[:, np.ptp(given, axis=0) > 0]
        given = np.c_[np.ones(len(given)), (given - given.mean(axis=0)) / given.std(axis=0)]
        names = ((j, design.names[j]) for j in np.flatnonzero(parts == part).tolist())
        gaps = {j: design.gaps[name] for j, name in names if name in design.gaps}
        if gaps:
            _fill(exog, gaps, given, design.frequency)
    if isinstance(exog, np.ndarray):
        exog.flags.writeable = False
    return replace(design, exog=exog)


def _fill(exog: Any, gaps: Mapping[int, Array], given: Array, weights: Array) -> None:
    """Regress each column on those `given`, in the rows that have it, and predict its gaps."""
    columns = np.array(list(gaps))
    places, rows = np.nonzero(list(gaps.values()))
    is_gap = sparse.csr_array((np.ones(len(rows)), (places, rows)), (len(gaps), len(given)))
    exog[rows, columns[places]] = 0
    weighted = given * weights[:, None]
    in_gaps = np.stack([is_gap @ (weighted * column[:, None]) for column in given.T], axis=1)
    inverses = np.linalg.pinv(given.T @ weighted - in_gaps, _ROUNDING, hermitian=True)
    slopes = np.einsum("cij,cj->ci", inverses, exog[:, columns].T @ weighted)
    exog[rows, columns[places]] = np.einsum("ni,ni->n", given[rows], slopes[places])
