"""The marginal likelihood of a Cox model, at the baseline hazard that maximizes it.

Given the jumps h of the baseline, a row's event d has the likelihood of a Poisson count with the
offset log H, where H is its cumulative baseline hazard (Klein, 1992). So any integrator serves:

    log L = log L_Poisson + sum over events of (log h - log H).

Newton's method maximizes that over h at each point. The profile likelihood has the derivatives of
log L along the least favorable directions (Murphy and van der Vaart, 2000). The working model finds
those, and the integrator takes exact derivatives along them, so its error enters only squared.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._design.subset import Subset
from ..._random import Factorization
from ..._util import Array
from ...families._base import Triple
from ...families._density import Density
from ..integral import Integral
from ..likelihood import Likelihood, Point
from .factorization import BaselineFactorization, Hazard
from .working_model import BaselineWorkingModel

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
        self.point = point._replace(fixed=point.fixed + self.shift)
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
        self.factorization, self.gradient = factorization, (wanted - expected)[:, 0]
        # On the log scale, the step is exact at any distance where there are no random effects.
        self.step = factorization.solve_baseline(expected * np.log(wanted / expected), _ROUGH)[:, 0]
        self.decrement = float(self.step @ self.gradient)


class BaselineProfile(Integral):
    """Wraps the integral at the best baseline."""

    working_model = BaselineWorkingModel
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
        inner, self._best, self._integrate = best.integral, best, integrate
        super().__init__(likelihood, point, inner.counts)
        for name in _PASSED_ON:
            setattr(self, name, getattr(inner, name))
        self.bound, self.shift, self.hazard = best.bound, best.shift, best.hazard
        self.logs = best.logs + best.step
        moved = best.hazard.to_rows(best.step[:, None])[:, 0]
        self.score = inner.score - best.factorization.given.residual(moved)

    @property
    def given_baseline(self) -> Integral:
        return self._best.integral

    def along(self, subset: Subset, accurate: bool = False) -> tuple[Array, Array]:
        best, columns, k = self._best, subset.rows(slice(None)), subset.width
        factorization, in_nuisance = best.factorization, self._in_nuisance
        rhs = self.hazard.to_jumps(np.asfortranarray(factorization.given.residual(columns)))
        # Not roughly, since the baseline may absorb nearly all of a column.
        changes = np.hstack([factorization.solve_baseline(rhs), in_nuisance])
        rows, count = self.hazard.to_rows(changes), changes.shape[1]
        # The second derivative of the events' own term, and of log H.
        own = changes.T @ (factorization.expected * changes) - (rows.T * self.curvature) @ rows
        rows[:, :k] -= columns
        gradient, information = best.integral.along(Subset.of(-rows), accurate)
        information[:count, :count] += own
        # Each nuisance parameter moves together with its column.
        joined = np.hstack([np.eye(count), np.eye(count)[:, k:]])
        gradient = np.append(
            subset.project(self.score), gradient[count:] - best.gradient @ in_nuisance
        )
        return gradient, joined @ information @ joined.T

    @cached_property
    def _in_nuisance(self) -> Array:
        """How far the best baseline falls as each nuisance parameter rises."""
        best, likelihood, rises = self._best, self.likelihood, []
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
