"""The likelihood of a Cox model, profiled over its baseline hazard."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._design.risk_sets import RiskSets
from .._design.subset import Subset
from .._numerics import conjugate_gradients
from .._random import Factorization
from .._random.factorization import Root
from .._util import Array
from ..families._base import Triple
from ..families._density import Density
from .integral import Integral
from .likelihood import Likelihood, Point

# --------------------------------------------------------------------------------------------------
# The working model's precision once the baseline hazard is profiled out.
#
# Let u be a change in the logarithms of the jumps h. It adds B u to the rows' predictors, where row
# i of B holds each jump's share of that row's cumulative hazard. With D the expected events of each
# jump, the rows' weights W become W - W B C B' W, the Hessian of Cox's partial likelihood. C is the
# inverse of D on the changes that leave the level alone, since the intercept stands for that.

_TOL = 1e-4  # of a residual; what is found from it is right to about as many digits


def _as_columns(values: Array) -> Array:
    return values[:, None] if values.ndim == 1 else values


class Hazard(NamedTuple):
    """A baseline hazard. Its methods take and return matrices."""

    sets: RiskSets
    jumps: Array
    # One over each row's cumulative hazard; 0 for a row that is at risk at no event.
    inverse: Array

    @classmethod
    def of(cls, sets: RiskSets, jumps: Array) -> "Hazard":
        return cls(sets, jumps, 1 / np.where(sets.is_exposed, sets.exposure(jumps), np.inf))

    def to_rows(self, changes: Array) -> Array:
        """Return B @ changes."""
        return self.inverse[:, None] * self.sets.exposure(self.jumps[:, None] * changes)

    def to_jumps(self, values: Array) -> Array:
        """Return B' @ values."""
        return self.jumps[:, None] * self.sets.at_risk(self.inverse[:, None] * values)


class BaselineFactorization(Factorization):
    """Wraps the factorization at a `given` baseline, whose covariances it passes on as they are."""

    def __init__(self, given: Factorization, hazard: Hazard) -> None:
        super().__init__(given.structure, given.loaded, given.weights)
        self.given = given
        self.hazard = hazard
        self.exact = given.exact
        self.design = given.design
        self.transposed = given.transposed
        self._weights = given.weights[:, None]
        self.expected = hazard.to_jumps(self._weights)

    def _inverse(self, values: Array) -> Array:
        """Return C @ values."""
        return values / self.expected - values.sum(axis=0) / self.expected.sum()

    def explained(self, values: Array) -> Array:
        """Return C B'W values: the change of the baseline that best explains these row values."""
        return self._inverse(self.hazard.to_jumps(self._weights * values))

    def solve_baseline(self, rhs: Array, tol: float = _TOL) -> Array:
        """Solve with the information on u, in which the random effects are integrated out."""

        def times(changes: Array) -> Array:
            effects = self.given.solve(self.transposed @ self.hazard.to_rows(changes))
            return self.expected * changes - self.hazard.to_jumps(self.transposed.T @ effects)

        rhs = rhs - np.outer(rhs.sum(axis=0) / self.expected.sum(), self.expected).T
        return conjugate_gradients(times, self._inverse, rhs, tol)

    def solve(self, rhs: Array) -> Array:
        first = self.given.solve(_as_columns(rhs))
        changes = self.solve_baseline(self.hazard.to_jumps(self.transposed.T @ first))
        more = self.given.solve(self.transposed @ self.hazard.to_rows(changes))
        return (first + more).reshape(rhs.shape)

    def weigh(self, values: Array) -> Array:
        columns = _as_columns(values)
        left = columns - self.hazard.to_rows(self.explained(columns))
        return (self._weights * left).reshape(values.shape)

    def gram(self, subset: Subset) -> Array:
        changes = self.explained(subset.rows(slice(None)))
        return self.given.gram(subset) - changes.T @ (self.expected * changes)

    def against(self, subset: Subset) -> Array:
        return self.design.T @ self.weigh(subset.rows(slice(None)))

    def absorbed(self, values: Array) -> Array:
        return self.solve(self.design.T @ self.weigh(values))

    @property
    def log_det(self) -> float:
        return self.given.log_det

    def covariances(self) -> list[Array]:
        return self.given.covariances()

    @cached_property
    def row_covariances(self) -> list[Array]:
        return self.given.row_covariances

    def root(self) -> Root:
        return self.given.root()

    def serial_units(self, rows: Array, effects: Array) -> Array:
        return self.given.serial_units(rows, effects)

    def serial_rows(self, units: Array) -> Array:
        return self.given.serial_rows(units)


# --------------------------------------------------------------------------------------------------
# The marginal likelihood of a Cox model, at the baseline hazard that maximizes it.
#
# Given the jumps h of the baseline, a row's event d has the likelihood of a Poisson count with the
# offset log H, where H is its cumulative baseline hazard (Klein, 1992). So any integrator serves:
#
#     log L = log L_Poisson + sum over events of (log h - log H).
#
# Newton's method maximizes that over h at each point. The profile likelihood has the derivatives of
# log L along the least favorable directions (Murphy and van der Vaart, 2000). The working model
# finds those, and the integrator takes exact derivatives along them, so its error enters only
# squared.

# From a likelihood, a point and the keyword `previous`, the integral at a given baseline.
Integrate = Callable[..., Integral]

_SETTLED = 1e-5  # a Newton decrement; the score then takes the last step to first order
_STEPS = 30  # far more than a finite fit needs
_ROUGH = 0.03  # the error of a Newton step, and of a direction in which it counts only squared
_STEP = 0.01  # of the forward differences in Q, as a share of `Integral.scales`


class _AtBaseline:
    """The likelihood at one baseline, with the Newton step from there."""

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        integrate: Integrate,
        logs: Array,
        start: Integral | None,
    ) -> None:
        sets = likelihood.risk_sets
        assert sets is not None
        counts = sets.counts
        # The logarithms of the jumps over Nelson and Aalen's. The intercept has their level.
        self.logs = logs - counts @ logs / counts.sum()
        self.hazard = Hazard.of(sets, sets.nelson_aalen * np.exp(self.logs))
        self.shift = -np.log(
            np.where(sets.is_exposed, sets.first_exposure * self.hazard.inverse, 1)
        )
        self.point = replace(point, fixed=point.fixed + self.shift)
        self.integral = integrate(likelihood, self.point, previous=start)
        # With this constant it is the partial likelihood if there are no random effects.
        self.bound = self.integral.bound + float(
            counts @ (np.log(self.hazard.jumps / counts) + 1)
            + sets.frequency[sets.events] @ np.log(self.hazard.inverse[sets.events])
        )

        factorization = BaselineFactorization(self.integral.working_factorization(), self.hazard)
        expected = self.hazard.to_jumps(
            (likelihood.weights * likelihood.y - self.integral.score)[:, None]
        )
        wanted = counts[:, None] * (expected.sum() / counts.sum())
        self.factorization = factorization
        self.gradient = (wanted - expected)[:, 0]
        # On the log scale, the step is exact at any distance where there are no random effects.
        self.step = factorization.solve_baseline(expected * np.log(wanted / expected), _ROUGH)[:, 0]
        self.decrement = float(self.step @ self.gradient)


class BaselineProfile(Integral):
    """Wraps the integral at the best baseline."""

    logs: Array  # as in `_AtBaseline`, after its last step

    def __init__(
        self, likelihood: Likelihood, point: Point, integrate: Integrate, previous: Integral | None
    ) -> None:
        assert likelihood.risk_sets is not None
        logs = np.zeros(len(likelihood.risk_sets.counts))
        if isinstance(previous, BaselineProfile):
            logs = previous.logs
        start = previous and previous.given_baseline
        best = _AtBaseline(likelihood, point, integrate, logs, start)
        for _ in range(_STEPS):
            if not best.decrement > _SETTLED:
                break
            best = _AtBaseline(likelihood, point, integrate, best.logs + best.step, best.integral)
        inner = best.integral
        self._best = best
        self._integrate = integrate
        super().__init__(likelihood, point, inner.counts)
        for name in _PASSED_ON:
            setattr(self, name, getattr(inner, name))
        self.bound = best.bound
        self.shift = best.shift
        self.hazard = best.hazard
        self.logs = best.logs + best.step
        moved = best.hazard.to_rows(best.step[:, None])[:, 0]
        self.score = inner.score - best.factorization.given.residual(moved)

    @property
    def given_baseline(self) -> Integral:
        return self._best.integral

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        best = self._best
        columns = subset.rows(slice(None))
        k = subset.width
        factorization = best.factorization
        in_nuisance = self._in_nuisance
        rhs = self.hazard.to_jumps(np.asfortranarray(factorization.given.residual(columns)))
        # Not roughly, since the baseline may absorb nearly all of a column.
        changes = np.hstack([factorization.solve_baseline(rhs), in_nuisance])
        rows = self.hazard.to_rows(changes)
        count = changes.shape[1]
        # The second derivative of the events' own term, and of log H.
        through_baseline = (
            changes.T @ (factorization.expected * changes) - (rows.T * self.curvature) @ rows
        )
        rows[:, :k] -= columns
        gradient, information = best.integral.along(Subset.of(-rows), accurate)
        information[:count, :count] += through_baseline
        # Each nuisance parameter moves together with its column.
        joined = np.hstack([np.eye(count), np.eye(count)[:, k:]])
        gradient = np.append(
            subset.project(self.score), gradient[count:] - best.gradient @ in_nuisance
        )
        return gradient, joined @ information @ joined.T

    @cached_property
    def _in_nuisance(self) -> Array:
        """How far the best baseline falls as each nuisance parameter rises."""
        best = self._best
        likelihood = self.likelihood
        rises = []
        for step in _STEP * np.diag(self.scales):
            near = likelihood.moved(best.point, best.point.nuisance + step)
            score = self._integrate(likelihood, near, previous=best.integral).score
            rises.append((best.integral.score - score) / step.max())
        return best.factorization.solve_baseline(self.hazard.to_jumps(np.transpose(rises)), _ROUGH)

    def average(self, fixed: Array, density: Density) -> Triple:
        return self.given_baseline.average(fixed + self.shift, density)

    def bound_with(self, counts: tuple[int, ...]) -> float:
        return self.bound + self.given_baseline.bound_with(counts) - self.given_baseline.bound

    def cov_sum(self, factor: int) -> Array:
        return self.given_baseline.cov_sum(factor)

    def working_factorization(self) -> Factorization:
        return self._best.factorization

    def factorization_at(self, roots: tuple[Array, ...]) -> Factorization:
        return BaselineFactorization(super().factorization_at(roots), self.hazard)


# What describes q(b), and so does not depend on whether the baseline is given.
_PASSED_ON = (
    "label", "moments", "curvature", "sites", "observed", "is_accurate", "exact", "normal",
    "dimensions", "budget", "variance",
)  # fmt: skip
