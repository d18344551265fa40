"""The six factors of the variational posterior, and the state that holds them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._priors import Priors
from .._util import Array
from ..families import Family
from ._problem import Problem


class Quadratic(NamedTuple):
    """The marginal log-likelihood, to second order about the point where q(b) was fitted.

    The parameters are the coefficients of `columns`, the free entries of each
    covariance root, and the log dispersion if the family has one.
    """

    columns: Array
    origin: Array
    gradient: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Effects:
    """q(b), the posterior of the random effects.

    Attributes
    ----------
    mean, cov : tuple of ndarray
        For each grouping factor, the means (levels by effects) and the covariances
        (levels by effects by effects).
    bound : float
        E log p(y, b) - E log q(b): the marginal log-likelihood, or a lower bound on it.
    label : str
        The name of the approximation, for the summary.
    nodes : int
        Quadrature nodes per dimension.
    error : float
        The quadrature error in `bound`, as last measured.
    """

    mean: tuple[Array, ...]
    cov: tuple[Array, ...]
    bound: float
    label: str = "custom"
    nodes: int = 0
    error: float = 0.0
    # What the built-in updaters pass on to each other.
    _local: "Local | None" = field(default=None, repr=False)
    _checked: Array | None = field(default=None, repr=False)  # the variances where `error` holds


@dataclass(eq=False)
class Local:
    """The marginal log-likelihood near the point where q(b) was fitted, row by row."""

    score: Array  # its gradient in the linear predictor
    weights: Array  # the expected curvature of each row
    sites: tuple[Array, Array]  # weights and weighted working responses, for a warm start
    expand: Callable[[Array], Quadratic]
    integrate: Callable[[int], float]  # the bound with another number of nodes
    variance: Array | None = None  # of each row's predictor, where factors are dependent
    cache: dict[Any, Any] = field(default_factory=dict)

    def quadratic(self, columns: Array) -> Quadratic:
        key = columns.tobytes()
        if key not in self.cache:
            self.cache[key] = self.expand(columns)
        return self.cache[key]


@dataclass(frozen=True, eq=False)
class Precision:
    """q(Q), the posterior of the random effects' precision matrices.

    Attributes
    ----------
    roots : tuple of ndarray
        For each grouping factor, a square L with L L' = inverse(E[Q]). Updaters use
        the lower Cholesky factor.
    df : tuple of float, optional
        The Wishart degrees of freedom. None is a point mass.
    bound : float
        This factor's own part of the objective.
    """

    roots: tuple[Array, ...]
    df: tuple[float, ...] | None = None
    bound: float = 0.0

    @property
    def cov(self) -> tuple[Array, ...]:
        """The covariance matrices inverse(E[Q])."""
        return tuple(root @ root.T for root in self.roots)

    @property
    def _total_variance(self) -> float:
        return float(sum((root**2).sum() for root in self.roots))


@dataclass(frozen=True, eq=False)
class Dispersion:
    """q(φ), the posterior of the dispersion.

    Attributes
    ----------
    value : float
        1 / E[1/φ].
    shape : float, optional
        The inverse-Gamma shape. None is a point mass.
    bound : float
        This factor's own part of the objective.
    """

    value: float
    shape: float | None = None
    bound: float = 0.0


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """q(λ), the posterior of the terms' shrinkage parameters.

    Attributes
    ----------
    mean : ndarray
        E[λ], one for each penalized term. Zero leaves a term unpenalized.
    rate : ndarray, optional
        If q(λ) is Gamma with rate size + s, that rate.
    s : float
        The s in that rate. With a rate, the β step can foresee how E[λ] will
        respond to it, which saves iterations.
    log_s : float
        E[log s].
    bound : float
        The part of the objective that comes from q(s).
    """

    mean: Array
    rate: Array | None = None
    s: float = 0.0
    log_s: float = 0.0
    bound: float = 0.0

    def _take(self, terms: Array) -> "Shrinkage":
        return Shrinkage(self.mean[terms], None if self.rate is None else self.rate[terms], self.s)

    def _at(self, sizes: Array) -> tuple[Array, Array]:
        """Return E[λ] at other sizes, and its derivative."""
        if self.rate is None:
            return self.mean, np.zeros_like(sizes)
        mean = self.mean * self.rate / (sizes + self.s)
        return mean, -mean / (sizes + self.s)

    def _penalty(self, sizes: Array) -> float:
        """Return the integral of E[λ] from zero to the sizes."""
        if self.rate is None:
            return float(self.mean[sizes > 0] @ sizes[sizes > 0])
        return float((self.mean * self.rate) @ np.log1p(sizes / self.s))


@dataclass(frozen=True, eq=False)
class Shape:
    """q(r), the posterior of the shape of the prior on λ.

    Attributes
    ----------
    mean, variance : float
        The moments of r.
    bound : float
        The part of the objective that depends on r but not on β.
    """

    mean: float
    variance: float = 0.0
    bound: float = 0.0


@dataclass(frozen=True, eq=False)
class State:
    """The six factors at one point of the loop, in internal units. It is read-only.

    Attributes
    ----------
    coefficients : ndarray
        Where q(β) has its mass.
    effects : Effects
    precision : Precision
    shrinkage : Shrinkage
    dispersion : Dispersion
    shape : Shape
    """

    _problem: Problem = field(repr=False)
    coefficients: Array
    effects: Effects
    precision: Precision
    shrinkage: Shrinkage
    dispersion: Dispersion
    shape: Shape

    def _with(self, **factors: Any) -> "State":
        """Like dataclasses.replace, but faster, and keeping what was derived if it still holds."""
        state = object.__new__(State)
        vars(state).update(vars(self), **factors)
        if "coefficients" in factors:
            vars(state).pop("sizes", None)
        if "coefficients" in factors or "shrinkage" in factors:
            vars(state).pop("_active", None)
        return state

    @cached_property
    def sizes(self) -> Array:
        """The size of each penalized term: abs(β), or a norm for several columns."""
        return self._problem.terms.sizes(self.coefficients)

    @property
    def term_df(self) -> Array:
        """The number of columns of each penalized term."""
        return self._problem.terms.df

    @property
    def column_terms(self) -> Array:
        """The penalized term of each coefficient, or -1."""
        return self._problem.terms.owner

    @property
    def priors(self) -> Priors:
        """The hyperparameters."""
        return self._problem.priors

    @property
    def family(self) -> Family:
        """The family."""
        return self._problem.family

    @property
    def y(self) -> Array:
        """The response."""
        return self._problem.y

    @property
    def weights(self) -> Array:
        """The weight of each row: its trials times its frequency."""
        return self._problem.weights

    @property
    def objective(self) -> float:
        """The variational lower bound, up to a constant."""
        factors = self.effects, self.precision, self.dispersion, self.shrinkage, self.shape
        ridge = self._problem.ridge * float(self.sizes @ self.sizes) / 2
        return sum(f.bound for f in factors) - self.shrinkage._penalty(self.sizes) - ridge

    def exog(self, columns: Array) -> Array:
        """Return these columns of the internal design as a dense array."""
        return self._problem.columns.subset(np.asarray(columns, dtype=int)).rows(slice(None)).copy()

    def predictor(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's linear predictor under q(b)."""
        structure, effects = self._problem.structure, self.effects
        stacked = np.concatenate([mean.ravel() for mean in effects.mean])
        mean = self._fixed() + structure.dot(structure.exog, stacked)
        if effects._local is not None and effects._local.variance is not None:
            return mean, effects._local.variance
        parts = zip(structure.exog, effects.cov, structure.codes)
        return mean, np.sum(
            [np.einsum("nu,nuv,nv->n", z, cov[g], z) for z, cov, g in parts], axis=0
        )

    @cached_property
    def _active(self) -> Array:
        """The columns that are in the model."""
        terms = self._problem.terms
        return terms.columns(terms.closure((self.sizes > 0) | (self.shrinkage.mean == 0)))

    def _fixed(self) -> Array:
        problem, active = self._problem, self._active
        return problem.offset + problem.columns.subset(active).dot(self.coefficients[active])

    @property
    def _local(self) -> Local:
        if self.effects._local is None:
            raise TypeError(
                "The default updaters of β, Q and φ need the derivatives that QuadratureEffects "
                "and GaussianEffects provide. Subclass one of these, or use method='paper'."
            )
        return self.effects._local

    def _variances(self) -> Array:
        """The parameters that follow the coefficients in a `Quadratic`."""
        free = self._problem.structure.free
        parts = [root[where] for root, where in zip(self.precision.roots, free)]
        if self.family.has_dispersion:
            parts.append(np.log([self.dispersion.value]))
        return np.concatenate(parts)

    def _variance_scales(self, weights: Array) -> Array:
        """For each of `_variances`, the change over which a quadratic model can be trusted."""
        structure, parts = self._problem.structure, []
        for root, (m, _), (rows, _) in zip(self.precision.roots, structure.shapes, structure.free):
            # Below the noise of one group's estimate, the likelihood is quadratic in L.
            noise = min(np.sqrt(m / max(weights.sum(), 1e-300)), 2 * self._problem.unit)
            parts.append(np.sqrt((root**2).sum(axis=1) + noise**2)[rows])
        return np.concatenate([*parts, [3.0] * self.family.has_dispersion])
