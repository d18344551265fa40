"""The posterior precision of the random effects: what a fit asks of it, and its plainest form."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .._design.subset import Subset
from .._numerics import recursion
from .._util import Array
from .correlation import RelatednessPowers
from .structure import Structure

# --------------------------------------------------------------------------------------------------
# The posterior covariance of the spherical effects, in a form that is small enough to keep.

_PIECE = 2**21  # entries of a dense product that are held at once


class Chain(NamedTuple):
    """A normal Markov chain of mean 0, in which e[t] has the regression `slopes`[t] on e[t + 1]."""

    variance: Array
    slopes: Array

    def variances(self, design: Any) -> Array:
        """Return the variance of each row of a sparse design times e, in time linear in its size.

        For s < t, Cov(e[s], e[t]) is Var(e[t]) times the product of the slopes between them.
        """
        design = sparse.csr_array(design).sorted_indices()
        places = design.indices
        values = design.data
        row = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))
        parts = self.slopes == 0, self.slopes < 0, np.log(np.abs(self.slopes) + (self.slopes == 0))
        zeros, negatives, logs = (np.diff(np.append(0, np.cumsum(part))[places]) for part in parts)
        linked = (np.diff(row) == 0) & (zeros == 0)
        products = linked * np.exp(linked * logs) * (1 - 2 * (negatives % 2))
        so_far = recursion(products, values)
        terms = values * self.variance[places] * (2 * so_far - values)
        return np.bincount(row, terms, design.shape[0])

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one draw of e."""
        innovation = self.variance - np.append(self.slopes**2 * self.variance[1:], 0.0)
        noise = np.sqrt(innovation.clip(0)) * rng.standard_normal(len(innovation))
        return recursion(self.slopes, noise, backward=True)


class Root(NamedTuple):
    """A square root of the covariance S S' + D D', with a sparse S = `thin` and D = `lift` @
    `dense`. The last effects may add an independent `chain`.
    """

    thin: Any
    dense: Array
    lift: Any = None  # sparse; None stands for the identity
    chain: Chain | None = None

    def variances(self, design: Any) -> Array:
        """Return the variance of each row of a sparse design times the effects."""
        total = np.ravel((design @ self.thin).power(2).sum(axis=1))
        lifted = sparse.csr_array(design if self.lift is None else design @ self.lift)
        size = max(1, _PIECE // max(self.dense.shape[1], 1))
        for start in range(0, len(total), size):
            rows = slice(start, start + size)
            total[rows] += ((lifted[rows] @ self.dense) ** 2).sum(axis=1)
        if self.chain:
            total += self.chain.variances(sparse.csr_array(design)[:, -len(self.chain.variance) :])
        return total

    def of_effects(self, places: Array) -> "Root":
        """Return the root of some effects. A chain must be among them whole."""
        thin = sparse.csr_array(self.thin)[places]
        if self.lift is None:
            return self._replace(thin=thin, dense=self.dense[places])
        return self._replace(thin=thin, lift=sparse.csr_array(self.lift)[places])

    def dense_part(self, values: Any) -> Array:
        """Return D' values."""
        return self.dense.T @ (values if self.lift is None else self.lift.T @ values)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one draw with this covariance."""
        total = self.thin @ rng.standard_normal(self.thin.shape[1])
        dense = self.dense @ rng.standard_normal(self.dense.shape[1])
        total += dense if self.lift is None else self.lift @ dense
        if self.chain:
            total[-len(self.chain.variance) :] += self.chain.draw(rng)
        return total


# --------------------------------------------------------------------------------------------------
# What the fit asks of the posterior precision of the random effects.


class Factorization(ABC):
    """The posterior precision P = I + Z'WZ of the spherical effects.

    `loaded` is each factor's Z L, from `Structure.load`, and `weights` is the diagonal of W. By
    Woodbury's identity the working responses have the precision inverse(V) = W - W Z inverse(P) Z'
    W. Where the rows' errors are correlated, W is that diagonal times `Structure.rows`' precision.
    """

    # If not, `solve` still uses P, but the rest describes a q(b) with fewer dependences.
    exact = True

    def __init__(self, structure: Structure, loaded: list[Array], weights: Array) -> None:
        self.structure = structure
        self.loaded = loaded
        self.weights = weights

    @property
    @abstractmethod
    def log_det(self) -> float:
        """The log-determinant of P, less that of the prior precision."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Return inverse(P) @ rhs, for a vector or a matrix."""

    @abstractmethod
    def covariances(self) -> list[Array]:
        """Return the diagonal blocks of inverse(P): for each factor, shape (levels, effects,
        effects).
        """

    @cached_property
    @abstractmethod
    def row_covariances(self) -> list[Array]:
        """For each factor, Cov(a row's effects, that row's Z a): shape (rows, effects)."""

    def row_variances(self) -> Array:
        """Return the variance of each row's Z a, after whitening."""
        pairs = zip(self.loaded, self.row_covariances)
        return np.sum([np.einsum("nu,nu->n", z, c) for z, c in pairs], axis=0)

    @abstractmethod
    def root(self) -> Root:
        """Return a root of the covariance of q(b)."""

    def _filled(self, pattern: Any, scale: Array | float) -> Any:
        matrix = copy.copy(pattern)  # which shares its places, and spares SciPy's checks
        matrix.data = (np.hstack(self.loaded) * scale).ravel()
        return matrix

    @cached_property
    def design(self) -> Any:
        """Z as a sparse matrix."""
        return self._filled(self.structure.patterns[0], 1.0)

    @cached_property
    def transposed(self) -> Any:
        """Z' diag(weights) as a sparse matrix."""
        return self._filled(self.structure.patterns[1], self.weights[:, None])

    def weigh(self, values: Array) -> Array:
        """Return W @ values, for values of the shape (rows,) or (rows, columns)."""
        return (self.structure.rows.precision_times(values).T * self.weights).T

    def gram(self, subset: Subset) -> Array:
        """Return X'WX."""
        return subset.gram(self.weights)

    def against(self, subset: Subset) -> Array:
        """Return Z'WX."""
        return subset.sparse_product(self.transposed)

    def information(self, subset: Subset) -> Array:
        """Return X' inverse(V) X, the information on the columns' coefficients in the marginal
        model.
        """
        absorbed = self.against(subset)
        return self.gram(subset) - absorbed.T @ self.solve(absorbed)

    def absorbed(self, values: Array) -> Array:
        """Return inverse(P) Z'W values: the effects that explain these values of the rows."""
        return self.solve(self.transposed @ self.structure.rows.precision_times(values))

    def residual(self, values: Array) -> Array:
        """Return inverse(V) @ values."""
        return self.weigh(values - self.design @ self.absorbed(values))

    # What the parameters of `Structure.correlation` need, if it has any.

    def serial_units(self, rows: Array, effects: Array) -> Array:
        """Return the correlation's units, standardized, from columns of errors and of effects."""
        return rows

    def serial_rows(self, units: Array) -> Array:
        """Return what such units add to each row."""
        return units

    def expected_forms(self) -> Array:
        """Return E[u' D u] for each parameter, where u is such units less their posterior mean."""
        return np.zeros(0)


# --------------------------------------------------------------------------------------------------
# One dense Cholesky factorization for all effects, as when the only large factor has related
# levels.


def crossed_cholesky(structure: Structure, information: Array) -> Array:
    """Add the crossed effects' prior precision to a dense matrix, and return its upper Cholesky
    factor.
    """
    start = 0
    for f in structure.crossed:
        m, u = structure.shapes[f]
        for effect in range(u):
            diagonal_block = information[
                start + effect : start + m * u : u, start + effect : start + m * u : u
            ]
            if f in structure.priors:
                diagonal_block += cast(RelatednessPowers, structure.priors[f]).power(-1)
            else:
                diagonal_block[np.diag_indices(m)] += 1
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
        return [self._entries(effects[:, :, None], effects[:, None, :]) for effects in places]

    @cached_property
    def row_covariances(self) -> list[Array]:
        index = self.structure.crossed_index
        blocks = self._entries(index[:, :, None], index[:, None, :])
        return self.structure.by_factor(np.einsum("nuv,nv->nu", blocks, np.hstack(self.loaded)))

    def root(self) -> Root:
        return Root(sparse.csr_array((len(self._upper), 0)), lapack.dtrtri(self._upper)[0])
