"""The state: all that an updater gets to see."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._integrate.em import EMIntegral, completed, on_points
from .._integrate.integral import Effects, Integral
from .._integrate.likelihood import USUAL_SIZE, Point, Problem
from .._integrate.working_model import WorkingModel
from .._priors import Priors
from .._util import Array
from ..families import Family
from ..families._base import Triple
from ..families._density import Density
from ._factors import Dispersion, Precision, Shape, Shrinkage
from ._lasso import Penalty

# The factors that can take a Newton step together, in the order of their updates.
MOVING = ("precision", "coefficients", "dispersion")
# For each field, the cached properties that depend on it.
_DERIVED = {
    "coefficients": ("sizes", "active", "_stacked", "fixed_predictor", "point", "_rows"),
    "effects": ("integral", "_rows"),
    "precision": ("nuisance", "point"),
    "shrinkage": ("active", "point"),
    "dispersion": ("density", "nuisance", "point", "_rows"),
    "shape": (),
    "joint": (),
    "ridge": (),
    "penalty_factor": (),
}


@dataclass(frozen=True, eq=False)
class State:
    """The six factors at one point of the loop. It is read-only.

    Coefficients, random effects and their columns are in internal units, in which the
    columns are centered and scaled. `covariances`, `second_moments` and `precision_from` use
    your units.

    Attributes
    ----------
    coefficients : ndarray
        Where q(β) has its mass.
    effects : Effects
        ``effects.mean[f][i, j]`` is the mean of effect j in level i of grouping factor f, and
        ``effects.cov[f][i]`` that level's covariance. Factors are in the order of
        ``results.random_terms``, levels as in `groups`, and effects as in `exog_re`: row n's random
        part is ``exog_re[f][n] @ effects.mean[f][groups[f][n]]``, summed over the factors.
    precision : Precision
    shrinkage : Shrinkage
    dispersion : Dispersion
    shape : Shape

    Notes
    -----
    ``problem``, ``joint``, ``ridge``, ``penalty_factor``, ``active``, ``density``,
    ``nuisance``, ``point``, ``integral`` and ``working`` serve the package itself. They are not
    public, and may change.
    """

    problem: Problem = field(repr=False)
    coefficients: Array
    effects: Effects
    precision: Precision
    shrinkage: Shrinkage
    dispersion: Dispersion
    shape: Shape
    # The factors whose updaters were last seen to take their part of the Newton step.
    joint: frozenset[str] = field(default=frozenset(MOVING), repr=False)
    # The precision of a normal prior that keeps the start finite; 0 in the fit itself.
    ridge: float = field(default=0.0, repr=False)
    # The selection's factor on each term's E[λ], which `shrinkage` already includes.
    penalty_factor: Array | None = field(default=None, repr=False)

    def replace(self, **factors: Any) -> "State":
        """Return a copy with other factors, to see how a quantity depends on them.

        Parameters
        ----------
        **factors
            New values, such as ``coefficients=beta``.
        """
        unknown = factors.keys() - _DERIVED.keys()
        if unknown:
            raise TypeError(f"A State has no factor {min(unknown)!r}.")
        # Unlike dataclasses.replace, this keeps what was derived if it still holds.
        state = object.__new__(State)
        fields = vars(self) | factors
        for factor in factors:
            for name in _DERIVED[factor]:
                fields.pop(name, None)
        fields.pop("objective", None)
        fields.pop("working", None)
        object.__setattr__(state, "__dict__", fields)
        return state

    # The data and the model

    @property
    def y(self) -> Array:
        """The response."""
        return self.problem.y

    @property
    def weights(self) -> Array:
        """The weight of each row: its trials times its frequency."""
        return self.problem.weights

    def exog(self, columns: Array) -> Array:
        """Return these columns of the internal design as a dense array."""
        return self.problem.columns.subset(np.asarray(columns, dtype=int)).rows(slice(None)).copy()

    @property
    def exog_re(self) -> tuple[Array, ...]:
        """For each grouping factor, the internal columns of its effects: rows by effects."""
        return tuple(z.copy() for z in self.problem.structure.exog)

    @property
    def groups(self) -> tuple[Array, ...]:
        """For each grouping factor, the level of each row, counted from 0."""
        return tuple(self.problem.structure.codes)

    @property
    def family(self) -> Family:
        """The family, with its parameters where q(φ) has them."""
        return self.density.family

    @property
    def priors(self) -> Priors:
        """The hyperparameters."""
        return self.problem.priors

    # The terms

    @cached_property
    def sizes(self) -> Array:
        """The size of each penalized term: abs(β), or a norm for several columns."""
        return self.problem.terms.sizes(self.coefficients)

    @property
    def term_df(self) -> Array:
        """The number of columns of each penalized term."""
        return self.problem.terms.df

    @property
    def column_terms(self) -> Array:
        """The penalized term of each coefficient, or -1."""
        return self.problem.terms.owner

    # The rows under q(b)

    @cached_property
    def _stacked(self) -> Array:
        return self.problem.columns.subset(self.active).dot(self.coefficients[self.active])

    @cached_property
    def fixed_predictor(self) -> Array:
        """The linear predictor without the random effects: the offset plus Xβ."""
        predictor = self.problem.offset + self._stacked[: len(self.y)]
        predictor.flags.writeable = False
        return predictor

    def predictor(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's linear predictor under q(b).

        They describe it fully only if q(b) is normal, which by default it is not. For
        averages over q(b), use `score`, `curvature` and `expected_log_likelihood`.
        """
        return self.working.predictor()

    @cached_property
    def _rows(self) -> Triple:
        return self.integral.average(self.fixed_predictor, self.point.density)

    @property
    def expected_log_likelihood(self) -> float:
        """E log p(y | β, b, φ) under q(b)."""
        return float(self.weights @ self._rows[0]) + self.problem.log_constant

    @property
    def score(self) -> Array:
        """The derivative of `expected_log_likelihood` in each row's linear predictor."""
        return self.weights * self._rows[1]

    @property
    def curvature(self) -> Array:
        """Minus its second derivative; negative only where the density is not log-concave."""
        return -self.weights * self._rows[2]

    @cached_property
    def objective(self) -> float:
        """The variational lower bound, up to a constant."""
        factors = self.effects, self.precision, self.dispersion, self.shrinkage, self.shape
        ridge = self.ridge * float(self.sizes @ self.sizes) / 2
        penalty = Penalty.of(self.shrinkage).value(self.sizes)
        if self.penalty_factor is not None and self.shrinkage.rate is not None:
            # The factor acts on how the penalty grows with a term's size. If it also acted on the
            # large constant log(1 / s), the update of r could lower the objective.
            added = self.shrinkage.mean * (1 - 1 / self.penalty_factor)
            usual = (self.sizes > 0) * USUAL_SIZE * self.problem.typical_error
            penalty -= Penalty(added, self.shrinkage.rate, self.shrinkage.s).value(usual)
        if self.problem.smoothing is not None:
            penalty += self.problem.penalty(self.point)
        return sum(f.bound for f in factors) - penalty - ridge

    # Reading and making factors

    @property
    def covariances(self) -> tuple[Array, ...]:
        """For each grouping factor, the covariance of its effects in your units."""
        pairs = zip(self.problem.structure.covariances, self.precision.roots)
        return Precision(tuple(covariance.to_user(root) for covariance, root in pairs)).cov

    @property
    def second_moments(self) -> tuple[Array, ...]:
        """For each grouping factor, the mean of E[b b'] over its levels, in your units.

        An EM step for a restricted covariance maximizes -log|Σ| - tr(inverse(Σ) S) at this S.
        Related levels are whitened first, so that this holds for them too.
        """
        structure = self.problem.structure
        parts = zip(structure.covariances, self.integral.second_moments(), structure.shapes)
        return tuple(c.transform @ total @ c.transform.T / m for c, total, (m, _) in parts)

    def precision_from(self, covariances: Sequence[Any], n_params: int | None = None) -> Precision:
        """Return the q(Q) that is a point mass at these covariances.

        Parameters
        ----------
        covariances : sequence of array_like
            One matrix for each grouping factor, in your units, as the results report it.
            It may be singular.
        n_params : int, optional
            How many parameters the updater estimates; see `Precision`.
        """
        known = self.problem.structure.covariances
        if len(covariances) != len(known):
            raise ValueError(
                f"covariances must be a list with one matrix for each of the {len(known)} "
                f"grouping factors, but has the length {len(covariances)}."
            )
        roots = tuple(c.from_user(matrix) for c, matrix in zip(known, covariances))
        return Precision(roots, n_params=n_params, serial=self.precision.serial)

    def effects_from(self, points: Array, mass: Array, bound: float) -> Effects:
        """Return a q(b) of any shape, for a model with one grouping factor.

        Parameters
        ----------
        points : ndarray
            Nodes or draws of the internal effects, as levels by points by effects. If the
            levels share them, the first axis may be left out.
        mass : ndarray
            Their probabilities, as levels by points. Each level's are scaled to sum to 1.
        bound : float
            E log p(y, b) - E log q(b), for the history of the fit.
        """
        (m, u), *others = self.problem.structure.shapes
        if others:
            raise ValueError("effects_from needs a single grouping factor.")
        points = np.array(points, dtype=float)
        mass = np.asarray(mass, dtype=float)
        shape = m, mass.shape[-1] if mass.ndim else 0, u
        if mass.shape != shape[:2] or points.shape not in (shape, shape[1:]) or (mass < 0).any():
            raise ValueError(
                f"effects_from needs a mass of 0 or more with the shape ({m}, k), and points with "
                f"the shape ({m}, k, {u}) or (k, {u}), not {mass.shape} and {points.shape}."
            )
        shares = mass / mass.sum(axis=1, keepdims=True)
        distribution = on_points(self.problem, np.broadcast_to(points, shape), shares)
        integral = EMIntegral(self.problem, self.point, distribution)
        return integral.effects(float(bound))

    # Not public

    @cached_property
    def active(self) -> Array:
        """The columns that are in the model."""
        terms = self.problem.terms
        return terms.columns(terms.closure((self.sizes > 0) | (self.shrinkage.mean == 0)))

    @cached_property
    def density(self) -> Density:
        """The family at q(φ). That of `point` also has the further predictors."""
        problem = self.problem
        dispersion = self.dispersion
        return Density(
            problem.family, dispersion.value, dispersion.parameters, problem.null_density.parts
        )

    @cached_property
    def nuisance(self) -> Array:
        """Q and φ as one vector; see `Point`."""
        return self.problem.pack(self.precision.roots, self.precision.serial, self.density)

    @cached_property
    def point(self) -> Point:
        """Where q(b) would be fitted now."""
        density = self.density
        offsets = self.problem.part_offsets
        if offsets is not None:
            further = self._stacked[len(self.y) :].reshape(-1, len(self.y))
            density = density.with_predictors(further + offsets.T)
        nuisance = self.precision.roots, self.precision.serial, density, self.nuisance
        return Point(self.coefficients, self.active, self.fixed_predictor, *nuisance)

    @cached_property
    def integral(self) -> Integral:
        """q(b) with its derivatives, at the point where it was fitted."""
        known = self.effects.integral
        integral = completed(self.effects, self.problem, (known or self).point).integral
        assert integral is not None
        return integral

    @cached_property
    def working(self) -> WorkingModel:
        """What inference reads in place of this state."""
        is_estimated = self.precision.n_params != 0, self.dispersion.n_params != 0
        return WorkingModel(
            self.problem, self.point, self.density, self.effects, self.integral, is_estimated
        )
