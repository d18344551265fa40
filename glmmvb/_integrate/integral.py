"""The contract of an integrator: a q(b), and the marginal likelihood and derivatives that go with
it.

The *bound* is the evidence lower bound (ELBO) in b, E log p(y, b) - E log q(b). It equals the
marginal log-likelihood where q(b) is the exact posterior. The *nuisance* parameters are Q and φ.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._design.subset import Subset
from .._numerics import is_definite, product
from .._random import Factorization, factorize
from .._random.correlation import INDEPENDENT
from .._util import Array, Cache
from ..families._base import Triple
from ..families._density import Density
from .likelihood import FurtherRows, Likelihood, Point

Moments = tuple[tuple[Array, ...], tuple[Array, ...]]


class Quadratic(NamedTuple):
    """The second-order Taylor expansion of the bound: gradient @ d - d @ information @ d / 2.

    d is the step from `origin`, where q(b) was fitted. The parameters are the coefficients of
    `columns`, then those of `Point.nuisance`.
    """

    columns: Array
    origin: Array
    gradient: Array
    information: Array


def _concave(quadratic: Quadratic) -> Quadratic:
    """Return the expansion with each curvature in the coefficients taken by its size.

    A mixture's likelihood, as under zero inflation, has saddles even close to its maximum.
    """
    k = len(quadratic.columns)
    information = quadratic.information.copy()
    block = information[:k, :k]
    if not np.isfinite(block).all() or is_definite(block):
        return quadratic
    values, vectors = np.linalg.eigh(block)
    block[:] = vectors * np.abs(values) @ vectors.T
    return quadratic._replace(information=information)


class Integral(ABC):
    """q(b) at one point, in internal units.

    It keeps arrays only, so that a fit holds on to no chain of earlier states.
    """

    label: str
    bound: float  # the marginal log-likelihood, or a lower bound on it
    moments: Moments  # the means and the covariances, as in `Effects`
    score: Array  # the gradient of the bound in each row's predictor
    curvature: Array  # the expected curvature of each row, but at least 0
    sites: tuple[Array, Array]  # weights and weighted working responses, for a warm start

    profiled = True  # the derivatives allow for how q(b) responds to the parameters
    observed = True  # those in Q are the true ones, and no stand-in that only steers the fit
    is_accurate = True  # they serve for standard errors too
    maximal = True  # the bound is maximized over q(b), so it can stand for the likelihood
    exact = False  # the bound is the likelihood itself
    normal = False  # q(b) is a normal distribution
    dimensions: tuple[int, ...] = (1,)  # of each grid whose nodes `counts` counts
    budget = 5e8  # rows times points, beyond which no finer grid is chosen
    variance: Array | None = None  # of each row's predictor, where factors are dependent
    shift: Array | float = 0.0  # what a fitted baseline hazard adds to each row's offset
    further: FurtherRows | None = None  # if the model has further predictors

    def __init__(self, likelihood: Likelihood, point: Point, counts: tuple[int, ...]) -> None:
        self.likelihood = likelihood
        self.point = point
        self.counts = counts
        self.nodes = counts[0]
        self.cache = Cache()

    @abstractmethod
    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        """Return the gradient and the information in these columns and the nuisance parameters.

        With `accurate`, the information is good enough for standard errors even without
        `is_accurate`.
        """

    @abstractmethod
    def average(self, fixed: Array, density: Density) -> Triple:
        """Average each row's log-density and its derivatives over q(b), at another β or φ."""

    @property
    def given_baseline(self) -> "Integral":
        """The integral at the fitted baseline hazard; itself in a model that has none."""
        return self

    @property
    def stacked_score(self) -> Array:
        """The gradient of the bound in all predictors of each row."""
        return self.score if self.further is None else np.append(self.score, self.further.score)

    def expand(self, columns: Array) -> Quadratic:
        """Compute `quadratic`."""
        subset = self.likelihood.columns.subset(columns)
        return Quadratic(columns, self.origin(columns), *self.along(subset))

    def bound_with(self, counts: tuple[int, ...]) -> float:
        """Return the bound with other numbers of nodes."""
        return self.bound

    def points(self, counts: tuple[int, ...]) -> int:
        """Return how many points each row is evaluated at."""
        return math.prod(count**dimension for count, dimension in zip(counts, self.dimensions))

    def quadratic(self, columns: Array) -> Quadratic:
        """Return the expansion in the coefficients of `columns` and the nuisance parameters."""
        key = columns.tobytes()
        expansion = self.cache.get(key, lambda: self.expand(columns))
        if self.further is None:
            return expansion
        return self.cache.get((_concave, key), lambda: _concave(expansion))

    def smoothed(self, columns: Array) -> Quadratic:
        """Return `quadratic` with the prior of any curves."""
        quadratic = self.quadratic(columns)
        k = len(columns)
        if self.likelihood.smoothing is None:
            return quadratic
        prior = np.pad(self.likelihood.roughness(columns), (0, len(quadratic.origin) - k))
        gradient = quadratic.gradient - prior @ quadratic.origin
        return quadratic._replace(gradient=gradient, information=quadratic.information + prior)

    def information(self, columns: Array) -> Array:
        """Return the information of `quadratic`, as accurately as standard errors need it."""
        if self.is_accurate:
            return self.quadratic(columns).information
        return self.along(self.likelihood.columns.subset(columns), accurate=True)[1]

    def origin(self, columns: Array) -> Array:
        """Return the point, as the parameters of a `Quadratic`."""
        return np.concatenate([self.point.coefficients[columns], self.point.nuisance])

    def cov_sum(self, factor: int) -> Array:
        """Return Σ inverse(K)[k, l] Cov(b_k, b_l) over a factor's levels, if those are independent
        under q(b). K is their correlation.
        """
        cov = self.moments[1][factor]
        prior = self.likelihood.structure.priors.get(factor)
        if prior is None:
            return cov.sum(axis=0)
        return np.tensordot(prior.precision_times(np.eye(len(cov))).diagonal(), cov, 1)

    def second_moments(self) -> list[Array]:
        """Return E[B' inverse(K) B] for each factor, whose effects B are levels by effects.

        This is all that q(b) says about their covariance.
        """
        priors = self.likelihood.structure.priors
        return [
            mean.T @ priors.get(f, INDEPENDENT).precision_times(mean) + self.cov_sum(f)
            for f, mean in enumerate(self.moments[0])
        ]

    @cached_property
    def scales(self) -> Array:
        """The trust region's scale for each nuisance parameter; see `Likelihood.scales`."""
        return self.likelihood.scales(self.point, self.curvature)

    def working_factorization(self) -> Factorization:
        """Return the posterior precision of the effects, at each row's expected curvature."""
        return self.factorization_at(self.point.roots)

    def factorization_at(self, roots: tuple[Array, ...]) -> Factorization:
        """Return the working model's factorization at other roots of the covariances."""
        structure = self.likelihood.structure_at(self.point)
        return factorize(structure, structure.load(roots), self.curvature)

    def effects(self, bound: float, error: float = 0.0, grid: "Grid | None" = None) -> "Effects":
        """Return q(b) as an updater returns it, with moments that the user is free to change."""
        mean, cov = (tuple(part.copy() for part in parts) for parts in self.moments)
        return Effects(mean, cov, bound, self.label, self.nodes, error, self, grid)


@dataclass(frozen=True, eq=False)
class Grid:
    """How the number of nodes is chosen."""

    adaptive: bool  # it may be raised; otherwise its error is only measured
    checked_at: Array | None  # the nuisance parameters for which `Effects.error` holds
    further: tuple[int, ...] = ()  # the rest of `Integral.counts`, after `Effects.nodes`
    may_free: bool = False  # a factor of a normal q(b) may be given a free form
    free: int | None = None  # the factor that has been
    multimodal: bool = False  # Gauss-Hermite has failed, and the grid follows each peak


@dataclass(frozen=True, eq=False)
class Effects:
    """q(b), the posterior of the random effects.

    Given by its moments alone, it is taken to be normal, and independent between levels.
    For another shape, see `State.effects_from`.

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
    # Not public: what the built-in updaters pass on to each other.
    integral: Integral | None = field(default=None, repr=False)
    grid: Grid | None = field(default=None, repr=False)


def resolution(effects: Effects) -> tuple[object, ...]:
    """Return the settings of the grid. If `refine` changes them, q(b) is fitted again."""
    return effects.nodes, effects.grid and (
        effects.grid.further,
        effects.grid.free,
        effects.grid.multimodal,
    )


def transformed(moments: Moments, matrices: tuple[Array, ...]) -> Moments:
    """Return the moments of matrix @ effects, with one matrix for each factor."""
    mean = tuple(product(part, matrix.T) for part, matrix in zip(moments[0], matrices))
    cov = tuple(product(product(t, part), t.T) for part, t in zip(moments[1], matrices))
    return mean, cov


def in_user_units(effects: Effects, likelihood: Likelihood) -> Effects:
    """Return q(b) as the results keep it."""
    transforms = tuple(covariance.transform for covariance in likelihood.structure.covariances)
    mean, cov = transformed((effects.mean, effects.cov), transforms)
    return replace(effects, mean=mean, cov=cov, integral=None, grid=None)
