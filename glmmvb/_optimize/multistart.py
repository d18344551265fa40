"""Multistart for Q, after a singular covariance, one from few groups, or a ρ of doubtful sign.

A correlation of ±1 can be a local maximum, with a higher one inside or on the other side.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._util import Array
from ..updaters import Precision, Shrinkage, State
from ..updaters._updaters import Updaters
from .control import Control, Run
from .given_terms import fit_given_terms
from .loop import refresh, run, with_penalty_factor

_ZERO_DEVIATION = 1e-2  # of the noise in one group's estimate
_TOL = 0.05  # standard errors: such a step leaves about 0.001 of the objective to gain
_MAXITER = 30
# With so few groups even a regular fit can be a local maximum, and each effect is tried alone.
_FEW_GROUPS, _FEW_EFFECTS = 15, 3
_LARGE = 5.0  # sizes
_LEFT = 0.02  # of its size, which the other effects then keep so that they can come back
_SMALL = 0.2  # of a deviation that the data can tell from zero; from there it can still grow
_BETTER = 2e-3  # a gain in the objective beyond the grid's error and that tolerance


def singular_factors(state: State) -> list[int]:
    """Return the factors whose covariance is on the boundary."""
    information, shapes = state.integral.curvature.sum(), state.problem.structure.shapes
    singular_values = (np.linalg.svd(root, compute_uv=False) for root in state.precision.roots)
    least = (values.min(initial=np.inf) for values in singular_values)
    spreads = (value * np.sqrt(information / m) for value, (m, _) in zip(least, shapes))
    return [f for f, spread in enumerate(spreads) if spread < _ZERO_DEVIATION]


def multistart(first: Run, updaters: Updaters, control: Control, searched: bool) -> Run:
    """Return the run, continued from a higher maximum if another start for Q leads to one.

    If the slopes were `searched`, the models with fewer of them are known to be worse.
    """
    state = first.state
    if first.status != "converged" or "precision" not in state.joint or not state.integral.maximal:
        return first
    # With λ held, a term that a poor start pushes to zero comes back, and the objective does not
    # reward its loss. A gain is then one under the adaptive prior too.
    state = best = state.replace(shrinkage=Shrinkage(state.shrinkage.mean))
    quick = Control(_MAXITER, _TOL, control.distance, rough=True)
    for start in _restarts(state, searched):
        with suppress(np.linalg.LinAlgError):
            trial = fit_given_terms(updaters.update("effects", start), updaters, quick).state
            # Only a promising trial is worth a check of its grid.
            if _is_better(trial, best) and _is_better(trial := updaters.refit(trial), best):
                best = trial
    if best is state:
        return first
    # Without their penalty factors, the terms are chosen again beside the new covariances.
    return run(refresh(with_penalty_factor(best, None), updaters), updaters, control, first.history)


def _is_better(trial: State, best: State) -> bool:
    return trial.objective > best.objective + _BETTER + max(best.effects.error, trial.effects.error)


def _exchanged(state: State, factor: int, size: float) -> Array:
    """Return a root of this size in the directions of least variance, and small in the others."""
    directions, deviations, _ = np.linalg.svd(state.precision.roots[factor])
    vanished = deviations < max(_SMALL * size, deviations[-1] * (1 + _SMALL))
    root = directions * size * np.where(vanished, 1.0, _SMALL)
    return state.problem.structure.covariances[factor].root_of(root @ root.T)


def _restarts(state: State, searched: bool) -> Iterator[State]:
    """Yield the other starts: states with other covariances for the factors that may be at a local
    maximum.
    """
    structure = state.problem.structure
    for serial in structure.serial.other_starts(state.precision.serial) if structure.serial else ():
        yield state.replace(precision=Precision(state.precision.roots, serial=serial))
    if not (sloped := [f for f, (_, u) in enumerate(structure.shapes) if u > 1]):
        return
    singular = [f for f in singular_factors(state) if f in sloped]
    scales = state.problem.unpack_roots(state.integral.scales)
    sizes = [root.diagonal().max(initial=0.0) for root in scales]

    def with_roots(roots: dict[int, Array]) -> State:
        merged = tuple(roots.get(f, root) for f, root in enumerate(state.precision.roots))
        return state.replace(precision=Precision(merged, serial=state.precision.serial))

    def independent(f: int, shares: Array) -> Array:
        """Uncorrelated in the user's units; each effect adds this share of a size to a row."""
        covariance = structure.covariances[f]
        lengths = np.linalg.norm(np.linalg.inv(covariance.transform), axis=0)
        return covariance.from_user(np.diag((shares * sizes[f] / lengths) ** 2))

    if singular:
        # The effects that have vanished may explain what the others do now.
        yield with_roots({f: _exchanged(state, f, sizes[f]) for f in singular})
        # The model with the double bar.
        yield with_roots({f: independent(f, np.ones(structure.shapes[f][1])) for f in singular})
    for f in sloped:
        m, u = structure.shapes[f]
        if u <= _FEW_EFFECTS and m <= _FEW_GROUPS and not searched:
            # Each effect alone, and all of them so large that the groups are fitted freely.
            yield with_roots({f: independent(f, np.full(u, _LARGE))})
            yield from (
                with_roots({f: independent(f, np.maximum(one, _LEFT))}) for one in np.eye(u)
            )
