"""The joint covariance of estimates that come from different fits.

Each estimate is a sum over the same rows, so two of them are correlated as their influence
functions are. Estimates from one fit keep the correlations that this fit gives them.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..._util import Array
from ..._vcov.clustering import Clustering
from ..._vcov.design_effects import LEAST_PRIOR_DF
from ..._vcov.sandwich import root_of_sum
from .errors import Errors
from .term_fits import TermEstimate


def joint_root(found: Sequence[TermEstimate], cov_type: str, cells: Clustering | None) -> Array:
    """Return a root of the covariance, with a row for each column of each term."""
    keys, reported = [term.fit_key for term in found], [term.errors for term in found]
    root = _correlation_root([term.model for term in found], keys, None)
    if cells is not None:
        robust = _correlation_root([term.robust for term in found if term.robust], keys, cells.sign)
        share = 1.0 if cov_type == "cluster" else cluster_share(cells)
        root = np.hstack([np.sqrt(1 - share) * root, np.sqrt(share) * robust])
        # A term's own test rests on its own block.
        root = _with_blocks(_unit_rows(root), reported, range(len(found)))
    return root * np.concatenate([errors.error for errors in reported])[:, None]


def cluster_share(cells: Clustering) -> float:
    """Return the weight of the clusters' correlations beside the model's, for the wider errors.

    They are moderated as the design effects are, since few clusters say little.
    """
    return (cells.fewest - 1) / (cells.fewest - 1 + LEAST_PRIOR_DF)


def _correlation_root(parts: list[Errors], keys: Sequence[Hashable], sign: Array | None) -> Array:
    influence = _unit_rows(np.hstack([part.influence for part in parts]).T).T
    root = root_of_sum(influence, np.ones(len(influence)) if sign is None else sign)
    return _with_blocks(_unit_rows(root), parts, keys)


def _with_blocks(root: Array, parts: list[Errors], keys: Sequence[Hashable]) -> Array:
    """Give the rows of each key their parts' correlations, by the least change."""
    starts = np.cumsum([0, *(len(part.root) for part in parts)])
    members: dict[Hashable, list[int]] = {}
    for place, key in enumerate(keys):
        members.setdefault(key, []).append(place)
    for places in members.values():
        rows = [row for place in places for row in range(starts[place], starts[place + 1])]
        if len(rows) > 1 or (rows and not root[rows[0]].any()):
            wanted = _unit_rows(np.vstack([parts[place].root for place in places]))
            wanted = root_of_sum(wanted.T, np.ones(wanted.shape[1]))
            # Orthogonal Procrustes.
            left, _, right = np.linalg.svd(wanted.T @ root[rows], full_matrices=False)
            root[rows] = wanted @ left @ right
    return root


def _unit_rows(matrix: Array) -> Array:
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
