"""The problem of a fit: what is integrated over the effects, its mode and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._design.columns import Columns, Terms
from .._design.design import Grouping
from .._design.risk_sets import RiskSets
from .._numerics import backtrack, no_worse
from .._priors import Priors
from .._random import Factorization, Structure, factorize
from .._random.layout import Blocks
from .._util import Array, Cache
from ..families import Family
from ..families._base import Triple, censoring, traits
from ..families._density import Density

# --------------------------------------------------------------------------------------------------
# What is integrated over the random effects, and at which values of the other parameters.

# The change in a family's free parameter, such as a log scale, that counts as large.
_FAMILY_SCALE = 3.0
_WIDEST_NOISE = 2.0  # units of the predictor; a group without information has no more effect


@dataclass(frozen=True, eq=False)
class Point:
    """Values of β, Q and φ.

    `nuisance` holds the last two as one vector without limits: the free entries of each
    covariance root, the parameters of any serial correlation, then the free ones of the density.
    The density holds any further predictors.
    """

    coefficients: Array
    active: Array  # the columns in the model
    fixed: Array  # the predictor without the random effects
    roots: tuple[Array, ...]
    serial: Array
    density: Density
    nuisance: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data and the model, in internal units."""

    y: Array
    observed: Array  # the same, as a density takes them
    weights: Array  # trials times frequency
    frequency: Array
    offset: Array
    family: Family
    columns: Columns
    structure: Structure
    log_constant: float
    nobs: float
    unit: float  # the size of an ordinary change in the linear predictor
    # The precision of each raw column's normal prior, once there are curves to smooth.
    smoothing: Array | None = field(default=None, kw_only=True)
    # In a Cox model the rows count events, and the offset holds a first guess of the baseline.
    risk_sets: RiskSets | None = field(default=None, kw_only=True)
    part_offsets: Array | None = field(default=None, kw_only=True)  # as in `Design`

    @property
    def is_quadratic(self) -> bool:
        """Whether the log-likelihood is quadratic in all coefficients."""
        return traits(self.family).quadratic and not self.columns.parts

    def largest_move(self, stacked: Array) -> Array:
        """Return the largest of some changes in the rows' predictors, each in its own unit."""
        sizes = np.abs(stacked)
        n = len(self.y)
        return np.maximum(sizes[:n].max(axis=0) / self.unit, sizes[n:].max(axis=0, initial=0.0))

    @cached_property
    def blocks(self) -> Blocks:
        """The rows grouped by the innermost factor, with the nested factors' columns, for
        quadrature.
        """
        structure = self.structure
        exog = np.hstack([structure.exog[f] for f in structure.nested])
        return Blocks(structure.codes[structure.nested[0]], self.observed, self.weights, exog)

    @cached_property
    def precise_weights(self) -> Array:
        """The weights, times any var_weights."""
        return self.weights / Density(self.family).on(self.observed)[2]

    @cached_property
    def uncensored(self) -> float:
        """The observations that bound how much can be estimated: for times, the events."""
        if self.risk_sets is not None:
            return float(self.weights @ self.y)
        family, y, _ = Density(self.family).on(self.observed)
        return float(self.frequency @ (censoring(family, y) == 0))

    @cached_property
    def intercepts_only(self) -> bool:
        """Whether every random effect is the same in all rows of its group."""
        return all(z.shape[1] == 1 and z.min() == z.max() for z in self.structure.exog)

    @cached_property
    def root_count(self) -> int:
        """How many of the nuisance parameters belong to the covariances."""
        return sum(covariance.count for covariance in self.structure.covariances)

    @cached_property
    def precision_count(self) -> int:
        """How many belong to Q: those, and the serial correlation's."""
        return self.root_count + (self.structure.serial.count if self.structure.serial else 0)

    @cached_property
    def is_deviation(self) -> Array:
        """Which of the covariances' parameters are on the diagonal of a root."""
        return np.concatenate([c.is_deviation for c in self.structure.covariances])

    def pack(self, roots: tuple[Array, ...], serial: Array, density: Density) -> Array:
        """Return the vector of nuisance parameters."""
        pairs = zip(self.structure.covariances, roots)
        return np.concatenate([*(c.parameters(root) for c, root in pairs), serial, density.free])

    def unpack_roots(self, nuisance: Array) -> tuple[Array, ...]:
        """Return the covariance roots in a vector of nuisance parameters."""
        roots = []
        start = 0
        for covariance in self.structure.covariances:
            roots.append(covariance.root(nuisance[start : start + covariance.count]))
            start += covariance.count
        return tuple(roots)

    def moved(self, point: Point, nuisance: Array) -> Point:
        """Return the point with other nuisance parameters."""
        return replace(
            point,
            roots=self.unpack_roots(nuisance),
            serial=nuisance[self.root_count : self.precision_count],
            density=point.density.at(nuisance[self.precision_count :]),
            nuisance=nuisance,
        )

    def roughness_root(self, columns: Array) -> Array:
        """Return R such that the coefficients of these columns have the prior precision R'R."""
        if self.smoothing is None:
            return np.zeros((0, len(columns)))
        raw, matrix = self.columns.to_user(columns)
        return (np.sqrt(self.smoothing[raw])[:, None] * matrix)[self.smoothing[raw] > 0]

    def roughness(self, columns: Array) -> Array:
        """Return the precision of the curves' prior on these columns."""
        root = self.roughness_root(columns)
        return root.T @ root

    def penalty(self, point: Point) -> float:
        """Return minus the logarithm of that prior, up to a constant."""
        along = self.roughness_root(point.active) @ point.coefficients[point.active]
        return float(along @ along) / 2

    def structure_at(self, point: Point) -> Structure:
        """Return the structure with the point's serial correlation."""
        return self.structure.at(point.serial)

    def scales(self, point: Point, curvature: Array) -> Array:
        """Return for each nuisance parameter the change over which a quadratic expansion can be
        trusted.

        For an entry of L it is sqrt(variance of that effect + sampling variance of one group's
        estimate).
        """
        structure = self.structure
        information = max(curvature.sum(), 1e-300)
        parts = []
        for root, covariance, (m, _) in zip(point.roots, structure.covariances, structure.shapes):
            # Below the noise of one group's estimate, the likelihood is quadratic in L.
            noise = min(np.sqrt(m / information), _WIDEST_NOISE * self.unit)
            parts.append(np.sqrt((root**2).sum(axis=1) + noise**2)[covariance.free[0]])
        if structure.serial:
            parts.append(structure.serial.scales(point.serial))
        return np.concatenate([*parts, np.full(len(point.density.free), _FAMILY_SCALE)])


# --------------------------------------------------------------------------------------------------
# The mode of the random effects given everything else, by Newton's method (Appendix C).

CENTERING = 1e-2  # a tolerance that is enough to place a grid, or to start an optimization
# Multiples of the tolerance that the worst effect, and the average one, may be left with.
_WORST, _AVERAGE = 25, 0.1
_STEPS, _SHORTEST = 200, 2.0**-39  # far more than a finite mode needs


class Mode(NamedTuple):
    """The mode of the spherical effects, and the curvature there."""

    effects: Array
    factorization: Factorization
    sites: tuple[Array, Array]


def from_sites(likelihood: Likelihood, point: Point, sites: tuple[Array, Array] | None) -> Mode:
    """Return the mode of the linear mixed model with an earlier fit's weights and working
    responses.

    Those are the *sites*, as in expectation propagation: w and w z for each row. They make a better
    start than the old effects, since a well-determined predictor stays where it was when β or L
    moves.
    """
    if traits(likelihood.family).quadratic:  # its own are known, and spare a second factorization
        weights = likelihood.precise_weights / point.density.by_row[0]
        sites = weights, weights * likelihood.y
    assert sites is not None
    structure = likelihood.structure_at(point)
    (weights, responses) = sites
    loaded = structure.load(point.roots)
    factorization = factorize(structure, loaded, weights)
    left = structure.rows.precision_times(responses - weights * point.fixed)
    return Mode(factorization.solve(structure.project(loaded, left)), factorization, sites)


def find_mode(
    likelihood: Likelihood, point: Point, sites: tuple[Array, Array] | None, tol: float
) -> Mode:
    """Run penalized IRLS from `sites` until the effects' Newton decrements are of the order of
    `tol`.
    """
    if traits(likelihood.family).quadratic:
        return from_sites(likelihood, point, None)
    structure = likelihood.structure_at(point)
    weights = likelihood.weights
    loaded = structure.load(point.roots)

    def evaluate(effects: Array) -> tuple[float, Array, Array, Array]:
        eta = point.fixed + structure.dot(loaded, effects)
        value, first, second = point.density.log_density(likelihood.observed, eta)
        total = weights @ value - effects @ structure.precision_times(effects) / 2
        return total, eta, weights * first, np.maximum(-weights * second, 0)

    effects = np.zeros(structure.starts[-1])
    if sites is not None:
        if sites[0].min() < 0:  # such rows could leave the precision indefinite
            sites = np.maximum(sites[0], 0), np.where(sites[0] < 0, 0, sites[1])
        effects = from_sites(likelihood, point, sites).effects
    total, eta, score, curvature = evaluate(effects)
    for _ in range(_STEPS):
        factorization = factorize(structure, loaded, curvature)
        gradient = structure.project(loaded, score) - structure.precision_times(effects)
        step = factorization.solve(gradient)
        decrements = np.abs(step * gradient)
        if not (decrements.max() > _WORST * tol or decrements.mean() > _AVERAGE * tol):
            effects = effects + step
            break
        accepted = backtrack(
            lambda length: evaluate(effects + length * step),
            lambda trial, _: no_worse(trial[0], total),
            _SHORTEST,
        )
        if accepted is None:
            break
        (total, eta, score, curvature), length = accepted
        effects = effects + length * step
    return Mode(effects, factorization, (curvature, score + curvature * eta))


# --------------------------------------------------------------------------------------------------
# The derivatives of the rows' log-likelihood in the further predictors, averaged over q(b).
#
# By Fisher's identity, the score is also that of the marginal likelihood. The second derivatives
# are the complete-data ones, from which each integrator takes what the random effects explain.


class FurtherRows(NamedTuple):
    """The last axis is the rows, and any others are the parts."""

    score: Array
    curvature: Array  # minus the second derivatives, in each pair of parts
    cross: Array  # the same in each part and the main predictor

    @property
    def weights(self) -> Array:
        """The curvature in each part by itself, but at least 0."""
        return np.maximum(self.curvature.diagonal().T, 0)


def further_rows(
    density: Density, weights: Array, average: Callable[[Density], Triple]
) -> FurtherRows:
    """Return each row's derivatives in the further predictors. `average` is over q(b)."""
    derivatives = density.derivatives(average, average(density)[0], free=False, further=True)
    return FurtherRows(
        weights * derivatives.first, -weights * derivatives.second, -weights * derivatives.mixed
    )


# --------------------------------------------------------------------------------------------------
# What does not change during a fit.

USUAL_SIZE = 4.0  # standard errors, of a kept term

# How far a free parameter of the family may go from the null fit: a factor of 1e14 in a scale,
# beyond which what is left of the residuals is rounding.
MAX_LOG_CHANGE = float(np.log(1e14))
_MARGIN = 2.0  # on the df at which Student's likelihood neither rises nor falls as sigma goes to 0
_USUAL_DF = 4.0  # the common choice where they are not estimated, which is never ruled out


@dataclass(frozen=True, eq=False)
class Problem(Likelihood):
    """The likelihood, the penalized terms and the priors."""

    terms: Terms
    reported: Array  # as in `Basis`
    priors: Priors
    # The intercept-only fit: its predictor, its density, and the Fisher information on a
    # change of one unit in the predictor.
    null_predictor: float
    null_density: Density
    effective_size: float
    seed: int
    clusters: tuple[Grouping, ...] = ()  # as in `Design`
    cache: Cache = field(default_factory=Cache)

    @property
    def typical_error(self) -> float:
        """Roughly the standard error of a standardized coefficient."""
        return self.unit / float(np.sqrt(self.effective_size))

    @cached_property
    def reported_parts(self) -> Array:
        """The predictor of each of the `reported` terms."""
        parts = np.zeros(self.reported.max(initial=-1) + 2, dtype=int)
        parts[self.reported] = self.columns.part
        return parts[:-1]

    @property
    def fewest_df(self) -> float:
        """With so many columns, a fit may leave some visit of a series without any variance."""
        return self.structure.serial.fewest_df if self.structure.serial else np.inf

    @cached_property
    def capacity(self) -> int:
        """The most penalized columns that a search may choose.

        With k chosen among p, noise alone explains most of the variance once 2 k log(p/k)
        passes n. An estimated scale then collapses, and every further column looks real.
        """
        p = int(self.terms.df.sum())
        k = np.arange(1, p + 1)
        safe = k < min(self.uncensored / 2, self.fewest_df)
        if self.has_scale:
            safe &= 2 * k * np.log(p / k) < self.uncensored
        return p if safe.all() else max(int(safe.argmin()), 1)

    def least_tail_df(self, columns: int) -> float:
        """Return the least df of Student's t that leave a fit of so many columns a maximum.

        The coefficients and the random effects can fit as many rows exactly. As sigma goes to 0,
        each of their observations then gains a power of 1 / sigma, each effect loses one, and each
        other observation loses df of them (Fernández and Steel, 1999).
        """
        effects = self.structure.starts[-1]
        exact = np.sort(self.frequency)[::-1][: columns + effects].sum()
        if exact >= self.nobs:  # the effects then take the place of the noise
            return 0.0
        return min(_MARGIN * float((exact - effects) / (self.nobs - exact)), _USUAL_DF)

    def lower_limits(self, columns: int) -> Array:
        """Return the least value of each of `Density.free` in a fit of so many columns."""
        limits = np.full(len(self.null_density.free), -np.inf)
        name = traits(self.family).tail_df
        if name and (least := self.least_tail_df(columns)):
            limits[list(self.null_density.named()).index(name)] = np.log(least)
        return limits

    @property
    def has_parameters(self) -> bool:
        """Whether q(φ) has anything to estimate."""
        return len(self.null_density.free) > 0

    @property
    def has_scale(self) -> bool:
        """Whether a parameter of the family frees the variance of a row."""
        return (self.has_parameters or bool(self.columns.parts)) and traits(self.family).scaled

    @property
    def max_grid_error(self) -> float:
        """The error in the log-likelihood beyond which a fit does not count as converged."""
        return 0.05 + 1e-6 * self.nobs

    @property
    def min_dispersion(self) -> float:
        """The dispersion at which the model fits the response exactly."""
        return self.null_density.dispersion * float(np.exp(-MAX_LOG_CHANGE))
