"""Updaters of q(b)."""

from dataclasses import replace

import numpy as np

from .._hermite import LADDER
from .._integrate import gaussian
from .._integrate.quadrature import Quadrature
from ._base import EffectsUpdater
from ._state import Effects, State

_MAX_GRID = 5_000  # points for one cluster
_MAX_WORK = 5e8  # rows times points


class _Integrating(EffectsUpdater):
    """Chooses the number of nodes by comparing the bound with that on the next finer grid."""

    _maximizes = True

    def __init__(self, nodes: int | None = None) -> None:
        if nodes is not None and not 2 <= nodes <= LADDER[-1]:
            raise ValueError(f"nodes must be between 2 and {LADDER[-1]}, not {nodes}.")
        self.nodes = nodes

    def _nodes(self, state: State) -> int:
        return self.nodes or state.effects.nodes or 5

    def _dimension(self, state: State) -> int:
        return 1

    def _carry(self, state: State, effects: Effects) -> Effects:
        return replace(effects, error=state.effects.error, _checked=state.effects._checked)

    def refine(self, state: State) -> Effects:
        variances, checked = state._variances(), state.effects._checked
        scales = state._variance_scales(state._local.weights)
        if checked is not None and (np.abs(variances - checked) < 0.02 * scales).all():
            return state.effects
        rows, dimension = len(state.y), self._dimension(state)
        nodes, bound, error = state.effects.nodes, state.effects.bound, state.effects.error
        # The error grows with the rows, and what it does to an estimate falls with them.
        tol = 1e-4 + 2e-7 * state._problem.nobs
        for finer in (count for count in LADDER if count > state.effects.nodes):
            points = finer**dimension
            better = state._local.integrate(finer)
            error = abs(better - bound)
            # Where many nodes are needed the error oscillates, and two grids can agree by chance.
            enough = error <= (tol / 10 if dimension == 1 and finer >= 35 else tol)
            if enough or self.nodes or points > min(_MAX_GRID, _MAX_WORK / rows):
                break
            nodes, bound = finer, better
        else:
            # There is no finer grid, and the error oscillates, so two coarser ones must agree.
            error = max(abs(state._local.integrate(count) - bound) for count in LADDER[-3:-1])
        return replace(state.effects, nodes=nodes, error=error, _checked=variances)


class QuadratureEffects(_Integrating):
    """The free-form optimum q(b_i) ∝ p(y_i | b_i) p(b_i) on an adaptive Gauss-Hermite grid.

    It is exact up to the grid, and needs a single grouping factor.

    Parameters
    ----------
    nodes : int, optional
        Nodes per dimension. By default they are raised until the likelihood settles.
    """

    def _dimension(self, state: State) -> int:
        return state._problem.structure.shapes[0][1]

    def update(self, state: State) -> Effects:
        if len(state.precision.roots) > 1:
            raise ValueError("QuadratureEffects needs a single grouping factor.")
        if self._nodes(state) ** self._dimension(state) > 20 * _MAX_GRID:
            raise ValueError("The grid is too large for so many effects: use GaussianEffects.")
        effects = Quadrature(state, self._nodes(state)).effects(state._active)
        return self._carry(state, effects)


class GaussianEffects(_Integrating):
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
        label = "Gaussian (exact)" if state.family._quadratic else "Gaussian (approximate)"
        normal = gaussian.maximize(state, self._nodes(state))
        return self._carry(state, gaussian.gaussian_effects(state, normal, label))


class ModeEffects(EffectsUpdater):
    """The article's step: a normal q(b) at the mode b*, found by Newton's method.

    The covariance is inverse(Z' diag(ζ''(η*)) Z / φ + E[Q]). This does not maximize the
    bound, so with small clusters the loop can drift.
    """

    def update(self, state: State) -> Effects:
        return gaussian.gaussian_effects(state, gaussian.at_mode(state, 13, 1e-16), "mode")
