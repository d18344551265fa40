"""Warn where the normal parts of q(b) may have moved the estimates."""

import numpy as np

from .._design.design import Design
from .._fit.estimates import Note
from .._integrate.gaussian.integral import GaussianIntegral
from .._integrate.hybrid.elbo_gap import gradient_error
from .._vcov.covariance import error_root
from ..updaters import State

# Errors from which a conclusion may change: in standard errors, and as a share of a variance.
_COEFFICIENT, _VARIANCE = 0.3, 0.15
# The estimate is one Newton step, on a likelihood that flattens as a variance grows. So it
# falls short, by up to about this factor where it matters.
_MARGIN = 1.25
_NEAR_ZERO = 0.1  # standard errors; a smaller move of a variance is a large share only of nothing


def approximation_notes(design: Design, state: State) -> list[Note]:
    """Estimate where the exact likelihood has its maximum, and return a note if that is far."""
    integral, problem = state.integral.given_baseline, state.problem
    if not isinstance(integral, GaussianIntegral) or not integral.maximal:
        return []
    if (gradient := gradient_error(integral)) is None:
        return []
    root, k = error_root(state)[0], len(state.active)
    move = _MARGIN * root @ (gradient @ root)
    found = []

    support, matrix = problem.columns.to_user(state.active)
    shifts = np.abs(matrix @ move[:k]) / np.sqrt(((matrix @ root[:k]) ** 2).sum(axis=1))
    if shifts.max(initial=0.0) > _COEFFICIENT:
        name = design.names[support[shifts.argmax()]]
        found.append(f"the coefficient of {name!r} by {shifts.max():.1f} standard errors")

    changes, errors = problem.unpack_roots(move[k:]), problem.unpack_roots(root[k:])
    for f, (grouping, covariance) in enumerate(
        zip(design.groupings, problem.structure.covariances)
    ):
        now = covariance.to_user(state.precision.roots[f])
        variance = (now**2).sum(axis=1)
        change = 2 * (now * covariance.to_user(changes[f])).sum(axis=1)
        gradients = 2 * np.einsum("ij,ik,kjl->il", now, covariance.transform, errors[f])
        real = np.abs(change) > _NEAR_ZERO * np.sqrt((gradients**2).sum(axis=1))
        shares = np.where(real & (variance > 0), np.abs(change) / variance, 0)
        if shares.max(initial=0.0) > _VARIANCE:
            name = grouping.names[shares.argmax()]
            found.append(f"the variance of {name!r} in {grouping.name!r} by {shares.max():.0%}")
    if not found:
        return []
    message = f"q(b) is approximate, and may have moved {', and '.join(found)}, or more. "
    if design.series:
        message += "A latent process needs more data at each time than a few binary rows or zeros."
    else:
        message += "Fewer random effects, or only nested ones, are fitted exactly."
    return [Note("approximation", message)]
