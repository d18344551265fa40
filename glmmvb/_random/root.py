"""The posterior covariance of the spherical effects, in a form that is small enough to keep."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.bidiagonal import recursion
from .._util import Array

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
        places, values = design.indices, design.data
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
