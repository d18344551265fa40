"""One dense Cholesky factorization for all effects, as when the only large factor has related
levels.
"""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .._util import Array
from .correlation.relatedness import RelatednessPowers
from .factorization import Factorization
from .root import Root
from .structure import Structure


def crossed_cholesky(structure: Structure, information: Array) -> Array:
    """Add the crossed effects' prior precision to a dense matrix, and return its upper Cholesky
    factor.
    """
    start = 0
    for f in structure.crossed:
        m, u = structure.shapes[f]
        for effect in range(u):
            own = information[
                start + effect : start + m * u : u, start + effect : start + m * u : u
            ]
            if f in structure.priors:
                own += cast(RelatednessPowers, structure.priors[f]).power(-1)
            else:
                own[np.diag_indices(m)] += 1
        start += m * u
    # SciPy's LAPACK, since NumPy's cannot invert from a Cholesky factor in a third of the work.
    upper, failed = lapack.dpotrf(information.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The precision of the crossed effects is not finite.")
    return upper


class DenseFactorization(Factorization):
    """P is one dense matrix, with the factors in their own order."""

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        super().__init__(structure, loaded, weights)
        self._upper = crossed_cholesky(
            structure, (self.transposed @ self.design).toarray(order="C")
        )

    @property
    def log_det(self) -> float:
        return self.structure.prior_log_det + 2 * float(np.log(self._upper.diagonal()).sum())

    def solve(self, rhs: Array) -> Array:
        if rhs.ndim == 1:  # for which LAPACK's general routine is four times as slow
            return blas.dtrsv(self._upper, blas.dtrsv(self._upper, rhs, trans=1))
        return lapack.dpotrs(self._upper, rhs)[0] if rhs.size else rhs.copy()

    def _entries(self, rows: Array, columns: Array) -> Array:
        """Return these entries of inverse(P)."""
        if len(self.loaded) == 1 == self.loaded[0].shape[1]:  # only the diagonal is asked for
            return self._variances[rows]
        return self._upper_of_inverse[np.minimum(rows, columns), np.maximum(rows, columns)]

    @cached_property
    def _variances(self) -> Array:
        root = self.root().dense
        return np.einsum("ij,ij->i", root, root)

    @cached_property
    def _upper_of_inverse(self) -> Array:
        return lapack.dpotri(self._upper)[0]

    def covariances(self) -> list[Array]:
        places = self.structure.split(np.arange(len(self._upper)))
        return [self._entries(own[:, :, None], own[:, None, :]) for own in places]

    @cached_property
    def row_covariances(self) -> list[Array]:
        index = self.structure.crossed_index
        blocks = self._entries(index[:, :, None], index[:, None, :])
        return self.structure.by_factor(np.einsum("nuv,nv->nu", blocks, np.hstack(self.loaded)))

    def root(self) -> Root:
        return Root(sparse.csr_array((len(self._upper), 0)), lapack.dtrtri(self._upper)[0])
