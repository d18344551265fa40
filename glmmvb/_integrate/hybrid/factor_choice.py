"""Choose the factor in which q(b) is free-form, and no longer normal."""

import numpy as np

from ..._numerics.linear_algebra import definite
from ..gaussian.integral import GaussianIntegral
from ..integral import Integral
from .elbo_gap import elbo_gaps, gradient_error, grid_work

# A factor becomes free-form for a gain in the bound that a comparison of models would notice, if
# that is cheap: up to this many rows times points.
_NOTICED, _CHEAP = 0.02, 1e5
# Otherwise only if the normal q(b) comes near a warning: by the error of a coefficient in its
# standard errors, or by that of a variance as a share.
_MOVED, _MOVED_SHARE = 0.2, 0.05


def factor_to_free(integral: Integral) -> int | None:
    """Return the factor that gains most from a free form, if that is worth its cost."""
    assert isinstance(integral, GaussianIntegral)
    work = [grid_work(integral.likelihood, f) for f in range(len(integral.point.roots))]
    if np.isinf(work).all():
        return None
    gains = {f: part.bound for f, part in elbo_gaps(integral)[1].items() if work[f] < np.inf}
    best = max(gains, key=gains.__getitem__, default=None)
    if best is None or not gains[best] > _NOTICED:
        return None
    return best if work[best] <= _CHEAP or _moves_estimates(integral) else None


def _moves_estimates(integral: GaussianIntegral) -> bool:
    point, gradient = integral.point, gradient_error(integral)
    assert gradient is not None
    cov = np.linalg.inv(definite(integral.quadratic(point.active).information))
    move, k = cov @ gradient, len(point.active)
    before = np.array([(root**2).sum() for root in point.roots])
    moved = integral.likelihood.unpack_roots(point.nuisance + move[k:])
    after = np.array([(root**2).sum() for root in moved])
    shifted = move[:k] ** 2 > _MOVED**2 * cov.diagonal()[:k]
    return bool(shifted.any() or (np.abs(after - before) > _MOVED_SHARE * before).any())
