"""The restricted likelihood of the normal family (REML), as a wrapper of its exact q(b).

Integrating the active coefficients out under a flat prior takes half the log-determinant of
their information off the log-likelihood. That changes the gradient in the variances, and no other.
"""

from functools import cached_property

import numpy as np

from ..._design.subset import Subset
from ..._numerics.linear_algebra import definite, inverse_cholesky
from ..._random import Factorization
from ..._util import Array
from ..integral import Integral
from ..likelihood import Likelihood, Point
from .distribution import Normal
from .integral import GaussianIntegral

_OVERSHOT = 0.5  # of the slope at the start of a step, that is left at its end with the other sign


class Restricted(Normal):
    """A `Normal` whose bound and gradient are those of the restricted likelihood."""

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        nodes: int,
        factorization: Factorization,
        mean: Array,
    ) -> None:
        super().__init__(likelihood, point, nodes, factorization, mean)
        self.subset = likelihood.columns.subset(point.active)
        weighted = factorization.against(self.subset)
        absorbed = factorization.solve(weighted)
        self._information = factorization.gram(self.subset) - weighted.T @ absorbed
        roughness = likelihood.roughness(point.active)
        # A root of the coefficients' covariance, and what the effects absorb of X times it.
        self.root = inverse_cholesky(definite(self._information + roughness))
        self.absorbed = absorbed @ self.root
        self._taken = self.absorbed.T @ factorization.structure.precision_times(self.absorbed)
        self._taken += self.root.T @ roughness @ self.root
        # The flat prior is in the user's units, as in lme4.
        units = np.linalg.slogdet(likelihood.columns.to_user(point.active)[1])[1]
        self.bound += np.log(np.sqrt(2 * np.pi) * self.root.diagonal()).sum() + units

    def like(self, point: Point, factorization: Factorization, mean: Array) -> "Restricted":
        return Restricted(self.likelihood, point, self.nodes, factorization, mean)

    def information(self, subset: Subset) -> Array:
        return self._information if subset is self.subset else super().information(subset)

    @cached_property
    def _left(self) -> Array:
        """What the effects leave of X times the root."""
        return self.subset.times(self.root) - self.factorization.design @ self.absorbed

    @cached_property
    def _serial_units(self) -> Array:
        return self.factorization.serial_units(self._left, self.absorbed)

    @cached_property
    def _projections(self) -> list[Array]:
        """Z' inverse(V) X R for each factor, with R R' the coefficients' covariance: (levels,
        effects, columns).
        """
        structure = self.likelihood.structure
        return structure.split(structure.project_all(self.factorization.weigh(self._left)))

    def root_gradients(self) -> tuple[Array, list[Array]]:
        score, parts = super().root_gradients()
        absorbed = self.likelihood.structure.split(self.absorbed)
        more = (np.tensordot(p, t, ([0, 2], [0, 2])) for p, t in zip(self._projections, absorbed))
        return score, [part + added for part, added in zip(parts, more)]

    def serial_gradient(self) -> Array:
        forms = self.factorization.structure.correlation.forms(*[self._serial_units] * 2)
        return super().serial_gradient() + forms.sum(axis=1) / 2

    def gradient(self) -> tuple[Array, Array]:
        score, gradient = super().gradient()
        gradient[-1] += (len(self.root) - self._taken.trace()) / 2
        return score, gradient

    def cov_gradient(self, directions: Array) -> Array:
        """Return the derivative of the coefficients' covariance along each column of `directions`.

        `directions` is nuisance parameters by d, and the result has the shape (d, columns,
        columns).
        """
        structure, k = self.factorization.structure, len(self.root)
        falls = []  # of the information, in the basis of the root
        for f, part in enumerate(structure.split(self.absorbed)):
            for i, j in zip(*structure.covariances[f].free):
                half = self._projections[f][:, i].T @ part[:, j]
                falls.append(half + half.T)
        units = self._serial_units
        falls += [units.T @ image for image in structure.correlation.derivatives(units)]
        falls.append(np.eye(k) - self._taken)
        return self.root @ np.tensordot(directions, np.array(falls), (0, 0)) @ self.root.T


class RestrictedIntegral(GaussianIntegral):
    """The integral of a `Restricted`."""

    fit: Restricted
    step = 1e-5  # the gradient is exact

    def __init__(self, fit: Normal, previous: Integral | None, with_df: bool) -> None:
        """The average information steers the fit, since a refit of this q(b) costs much more.

        Satterthwaite's df take the observed one at this very point, unless the data are large.
        """
        super().__init__(fit, None)
        self.observed, self.is_accurate = False, self.is_large or not with_df
        if isinstance(previous, RestrictedIntegral):
            # With few groups the average information can be half the observed one, and its steps
            # then go back and forth for ever.
            shift = self.point.fixed - previous.point.fixed
            move = self.point.nuisance - previous.point.nuisance
            before, after = (end.score @ shift + end.gradient @ move for end in (previous, self))
            if after < -_OVERSHOT * abs(before):
                self.observed = self.is_accurate = True
