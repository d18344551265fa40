"""Updaters of q(b)."""

import math
from functools import partial
from typing import Any

from .._conflicts import CROSSED, QUADRATURE, conflict
from .._integrate.baseline import BaselineProfile, Integrate
from .._integrate.gaussian import GaussianIntegral, ModeIntegral, Restricted, RestrictedIntegral
from .._integrate.hybrid import HybridIntegral, best_hybrid
from .._integrate.integral import Effects, Grid, Integral
from .._integrate.likelihood import Likelihood, Point
from .._integrate.nested import NestedQuadrature
from .._integrate.normal import Normal, best_normal
from .._integrate.quadrature import MultimodalQuadrature, Quadrature
from .._integrate.refinement import FIRST_NODES, MAX_POINTS
from .._numerics import NODE_COUNTS
from ._base import EVERYTHING, EffectsUpdater
from ._state import State

_MAX_ASKED = 20 * MAX_POINTS  # points for one cluster, when the user chooses the grid


class _OnGrid(EffectsUpdater):
    """What the updaters with a number of nodes share."""

    handles = frozenset({"smooths", "parts", "cox"})

    def __init__(self, nodes: int | None = None) -> None:
        if nodes is not None and not 2 <= nodes <= NODE_COUNTS[-1]:
            raise ValueError(f"nodes must be between 2 and {NODE_COUNTS[-1]}, not {nodes}.")
        self.nodes = nodes

    def _counts(self, state: State, grids: int) -> tuple[int, ...]:
        """Return the nodes of each grid: those asked for, or those last found to be needed."""
        last = state.effects
        known = (last.nodes or FIRST_NODES, *(last.grid.further if last.grid else ()))
        return (self.nodes,) * grids if self.nodes else (*known, *[FIRST_NODES] * grids)[:grids]

    def _result(self, state: State, integrate: Integrate, **form: Any) -> Effects:
        """Return q(b), with what was last found out about its grid."""
        last = state.effects
        problem = state.problem
        if problem.risk_sets is None:
            integral = integrate(problem, state.point, previous=last.integral)
        else:
            integral = BaselineProfile(problem, state.point, integrate, last.integral)
        grid = Grid(
            self.nodes is None,
            last.grid.checked_at if last.grid else None,
            integral.counts[1:],
            **form,
        )
        return integral.effects(integral.bound, last.error, grid)


class QuadratureEffects(_OnGrid):
    """The free-form optimum q(b_i) ∝ p(y_i | b_i) p(b_i) on an adaptive Gauss-Hermite grid.

    It is exact up to the grid, and needs a single grouping factor or nested ones, which it
    integrates level by level.

    Parameters
    ----------
    nodes : int, optional
        Nodes per dimension. By default they are raised until the likelihood settles.
    """

    def check_compatible(self, state: State) -> None:
        structure = state.problem.structure
        if structure.crossed:
            raise conflict(QUADRATURE, CROSSED)
        counts = self._counts(state, len(structure.nested))
        if (
            math.prod(k ** structure.shapes[f][1] for k, f in zip(counts, structure.nested))
            > _MAX_ASKED
        ):
            raise ValueError("The grid is too large for so many effects: use GaussianEffects.")

    def update(self, state: State) -> Effects:
        QuadratureEffects.check_compatible(self, state)  # another updater may have called this one
        depth = len(state.problem.structure.nested)
        multimodal = bool(state.effects.grid and state.effects.grid.multimodal)
        kind = (
            MultimodalQuadrature if multimodal else Quadrature if depth == 1 else NestedQuadrature
        )
        integrate = partial(kind, counts=self._counts(state, depth))
        return self._result(state, integrate, multimodal=multimodal)


class GaussianEffects(_OnGrid):
    """The normal q(b) that maximizes the bound, with the full covariance.

    Its precision is Q + Z' diag(E[w]) Z, and its mean solves Z' E[score] = Q μ. It is
    exact for the normal family, and works for any grouping factors.

    Parameters
    ----------
    nodes : int, optional
        Nodes for each row's expectation, where the family has no closed form. By
        default they are raised until the bound settles.
    """

    handles = EVERYTHING

    def update(self, state: State) -> Effects:
        return self._result(state, partial(_gaussian, nodes=self._counts(state, 1)[0]))


def _gaussian(
    likelihood: Likelihood, point: Point, nodes: int, previous: Integral | None
) -> Integral:
    at = partial(Normal.at, likelihood, point, nodes)
    sites = previous.sites if previous else None
    return GaussianIntegral(best_normal(likelihood, point, sites, at), previous)


def _hybrid(
    likelihood: Likelihood,
    point: Point,
    counts: tuple[int, ...],
    free: int,
    previous: Integral | None,
) -> Integral:
    fit = best_hybrid(likelihood, point, counts, free, previous.sites if previous else None)
    return HybridIntegral(fit, counts, previous)


class RestrictedEffects(EffectsUpdater):
    """The normal family's exact q(b), with the restricted likelihood as its bound."""

    def update(self, state: State) -> Effects:
        problem = state.problem
        point = state.point
        previous = state.effects.integral
        at = partial(Restricted.at, problem, point, FIRST_NODES)
        fit = best_normal(problem, point, previous.sites if previous else None, at)
        integral = RestrictedIntegral(fit, previous, with_df=not problem.terms.count)
        return integral.effects(integral.bound)


class HybridEffects(_OnGrid):
    """A normal q(b) in which one factor has a free form, for crossed factors.

    It starts as `GaussianEffects`. Once the loop has settled, it frees the factor that gains
    most, which is the one with the least data in each group, unless the gain is negligible.
    That factor still depends on the others as under the normal q(b), so the bound is never lower.

    Parameters
    ----------
    nodes : int, optional
        Nodes per dimension. By default they are raised until the bound settles.
    """

    def update(self, state: State) -> Effects:
        grid = state.effects.grid
        if grid is None or grid.free is None:
            integrate = partial(_gaussian, nodes=self._counts(state, 1)[0])
            return self._result(state, integrate, may_free=True)
        integrate = partial(_hybrid, counts=self._counts(state, 2), free=grid.free)
        return self._result(state, integrate, free=grid.free)


class ModeEffects(EffectsUpdater):
    """The article's step: a normal q(b) at the mode b*, found by Newton's method.

    The covariance is inverse(Z' diag(ζ''(η*)) Z / φ + E[Q]). This does not maximize the
    bound, so with small clusters the loop can drift.
    """

    def update(self, state: State) -> Effects:
        integral = ModeIntegral(state.problem, state.point, state.effects.integral)
        return integral.effects(integral.bound)
