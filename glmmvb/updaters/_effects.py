"""Updaters of q(b)."""

from .._hermite import LADDER
from .._integrate.gaussian import GaussianIntegral, ModeIntegral
from .._integrate.integral import Effects, Grid, Integral
from .._integrate.normal import best_normal
from .._integrate.quadrature import Quadrature
from .._integrate.refinement import FIRST_NODES, MAX_POINTS
from ._base import EffectsUpdater
from ._state import State

_MAX_ASKED = 20 * MAX_POINTS  # points for one cluster, when the user chooses the grid


class _OnGrid(EffectsUpdater):
    """What the updaters with a number of nodes share."""

    def __init__(self, nodes: int | None = None) -> None:
        if nodes is not None and not 2 <= nodes <= LADDER[-1]:
            raise ValueError(f"nodes must be between 2 and {LADDER[-1]}, not {nodes}.")
        self.nodes = nodes

    def _nodes(self, state: State) -> int:
        return self.nodes or state.effects.nodes or FIRST_NODES

    def _result(self, state: State, integral: Integral) -> Effects:
        """Return q(b), with what was last found out about its grid."""
        last = state.effects
        grid = Grid(adaptive=self.nodes is None, checked_at=last.grid and last.grid.checked_at)
        return integral.effects(integral.bound, last.error, grid)


class QuadratureEffects(_OnGrid):
    """The free-form optimum q(b_i) ∝ p(y_i | b_i) p(b_i) on an adaptive Gauss-Hermite grid.

    It is exact up to the grid, and needs a single grouping factor.

    Parameters
    ----------
    nodes : int, optional
        Nodes per dimension. By default they are raised until the likelihood settles.
    """

    def check_compatible(self, state: State) -> None:
        (_, effects), *others = state.problem.structure.shapes
        if others:
            raise ValueError("QuadratureEffects needs a single grouping factor.")
        if self._nodes(state) ** effects > _MAX_ASKED:
            raise ValueError("The grid is too large for so many effects: use GaussianEffects.")

    def update(self, state: State) -> Effects:
        QuadratureEffects.check_compatible(self, state)  # another updater may have called this one
        previous = state.effects.integral
        integral = Quadrature(state.problem, state.point, self._nodes(state), previous)
        return self._result(state, integral)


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

    def update(self, state: State) -> Effects:
        previous = state.effects.integral
        sites = previous.sites if previous else None
        normal = best_normal(state.problem, state.point, self._nodes(state), sites)
        return self._result(state, GaussianIntegral(normal, previous))


class ModeEffects(EffectsUpdater):
    """The article's step: a normal q(b) at the mode b*, found by Newton's method.

    The covariance is inverse(Z' diag(ζ''(η*)) Z / φ + E[Q]). This does not maximize the
    bound, so with small clusters the loop can drift.
    """

    def update(self, state: State) -> Effects:
        integral = ModeIntegral(state.problem, state.point, state.effects.integral)
        return integral.effects(integral.bound)
