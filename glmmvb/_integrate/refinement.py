"""Check whether a q(b) is fine enough, and choose a finer grid or a freer form."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics import NODE_COUNTS, definite, gram, grid, rule
from .._util import Array
from ..families._base import traits
from .gaussian import GaussianIntegral
from .hybrid import Hybrid
from .integral import Effects, Integral
from .likelihood import Likelihood
from .normal import Normal
from .quadrature import MULTIMODAL_NODES, MultimodalQuadrature, may_be_multimodal

# --------------------------------------------------------------------------------------------------
# Estimate the ELBO gap of a normal q(b): how far its bound lies below the marginal log-likelihood.
#
# The gap that belongs to one factor is the gain from making that factor free-form. Its gradient
# says how far the estimates are from the exact maximum.

# The mean posterior variance of a level's part in the predictor, in its units. Below this the
# posterior is normal to within a tenth of a percent of the factor's variance.
_SHARP = 0.02
_NODES = {1: 9, 2: 5, 3: 5}  # for each number of effects; the error need only be roughly known
_DRAWS, _WORK = 2048, 4e6  # for more effects: the most draws, and the most draws times rows
_SLIGHT_NOISE = 0.1  # a variance that three nodes average over well enough
_GAP_NODES = 9  # they integrate the square of a remainder of the fourth order
# Rows that share a level add to the joint gap of each other. That is not computed, and to err
# toward a warning it is taken to be as large as the rows' own.
_PAIRS = 2
_GAP_STEP, _GAP_SETTLED = 0.05, 1e-4  # of a gap's difference, in scales; and its decrement
_PROBES = 8  # the trace of thousands of effects is then right to a fraction of a percent
_AFFORDABLE = 5e6  # rows times the points of a grid


class ElboGap(NamedTuple):
    """The rise of the bound, and of its gradient, when one factor becomes free-form."""

    bound: float
    gradient: Array  # in the active coefficients and the nuisance parameters
    variance: Array  # the part of each row's variance that is no longer taken to be normal


def gradient_error(integral: GaussianIntegral) -> Array | None:
    """Return about the exact likelihood's gradient less the bound's, or None if they are the same.

    The entries are the active coefficients and then the nuisance parameters.
    """
    normal, gaps = elbo_gaps(integral)
    parts = [part.gradient for f, part in gaps.items() if f != integral.free]
    gain = sum(part.bound for part in gaps.values())
    if len(integral.point.roots) > 1 and gain > 0:
        # What no single factor shows is taken to pull the same way as what they do show.
        shown = np.sum([part.gradient for part in gaps.values()], axis=0)
        parts.append(_PAIRS * _joint_gain(normal, list(gaps.values())) / gain * shown)
    if not integral.fit.factorization.exact:
        parts.append(_independence(integral))
    if not traits(integral.likelihood.family).quadratic:
        parts += [_of_related(normal, f) for f in integral.likelihood.structure.priors]
    return np.sum(parts, axis=0) if parts else None


def elbo_gaps(integral: GaussianIntegral) -> tuple[Normal, dict[int, ElboGap]]:
    """Return the normal q(b), and the gap of each factor whose posterior may not be normal."""
    if traits(integral.likelihood.family).quadratic:
        return integral.fit, {}
    return integral.cache.get(ElboGap, lambda: _gaps_by_factor(integral))


def _gaps_by_factor(integral: GaussianIntegral) -> tuple[Normal, dict[int, ElboGap]]:
    normal = integral.fit
    fit = integral.fit
    gaps = {}
    if integral.free is not None:
        normal = Normal(
            fit.likelihood, fit.point, max(integral.counts), fit.factorization, fit.mean
        )
    base = _gradient(normal)
    for hybrid in _hybrids(integral):
        gain = hybrid.bound - normal.bound
        freed = normal.variance - hybrid.noise
        gaps[hybrid.factor] = ElboGap(gain, _gradient(hybrid) - base, freed)
    return normal, gaps


def grid_work(likelihood: Likelihood, factor: int) -> float:
    """Return the rows times the points of a factor's grid; infinite if it can have none."""
    u = likelihood.structure.shapes[factor][1]
    work = len(likelihood.y) * _NODES[u] ** u if u in _NODES else np.inf
    return work if work <= _AFFORDABLE and factor not in likelihood.structure.priors else np.inf


def _hybrids(integral: GaussianIntegral) -> Iterator[Hybrid]:
    """Yield the hybrid q(b) for each such factor, at the present mean and weights."""
    likelihood = integral.likelihood
    fit = integral.fit
    structure = integral.likelihood.structure
    # The columns of a factor are standardized, which makes this about a mean over the rows.
    variances = [
        np.average(cov.trace(axis1=1, axis2=2), weights=np.bincount(codes)) / likelihood.unit**2
        for cov, codes in zip(integral.moments[1], structure.codes)
    ]
    for f, (m, u) in enumerate(structure.shapes):
        # A partial factorization keeps the full dependence of the innermost factor alone.
        possible = (
            f not in structure.priors if fit.factorization.exact else f == structure.nested[0]
        )
        possible &= not structure.series
        if isinstance(fit, Hybrid) and f == fit.factor:
            yield fit
        elif possible and variances[f] > _SHARP:
            rest = sum(variances) - variances[f]
            nodes = max(integral.counts) if rest > _SLIGHT_NOISE else 3 if rest else 1
            on_grid = u == 1 or grid_work(likelihood, f) < np.inf
            points = grid(_NODES[u], u) if on_grid else _draws(m, u, len(likelihood.y))
            yield Hybrid(likelihood, fit.point, nodes, fit.factorization, fit.mean, f, points)


def _gradient(fit: Normal) -> Array:
    score, nuisance = fit.gradient()
    subset = fit.likelihood.columns.subset(fit.point.active)
    return np.concatenate([subset.project(score), nuisance])


def _joint_gain(normal: Normal, singles: list[ElboGap]) -> float:
    """Estimate the part of the gap that closes only when several factors are free-form at once.

    A row's own gap grows with the cube of its predictor's variance. One free-form factor closes
    only the cube of its share of that variance.
    """
    closed = sum((part.variance / np.maximum(normal.variance, 1e-300)) ** 3 for part in singles)
    return float(np.nansum(_gaps(normal, np.arange(len(normal.eta))) * np.maximum(1 - closed, 0)))


def _of_related(normal: Normal, factor: int) -> Array:
    """Return the gradient of the gap of a factor with related levels: that of the sum of the
    levels' own gaps.
    """
    likelihood = normal.likelihood
    point = normal.point
    codes = likelihood.structure.codes[factor]
    scales = likelihood.scales(point, normal.curvature)
    here = _gaps(normal, codes).sum()
    gradients = []
    for step in _GAP_STEP * np.diag(np.abs(scales)):
        near = normal.moved(likelihood.moved(point, point.nuisance + step)).maximize(_GAP_SETTLED)
        gradients.append((_gaps(near, codes).sum() - here) / step.max())
    return np.concatenate([np.zeros(len(point.active)), gradients])


def _gaps(normal: Normal, codes: Array) -> Array:
    """Return log E exp(r) - E r for each set of rows in `codes`, whose predictors move together.

    r is the remainder of their log-likelihood beyond its quadratic expansion under q(b).
    """
    likelihood = normal.likelihood
    (points, mass) = rule(_GAP_NODES)
    total, mean = np.zeros((2, codes.max() + 1))
    middle = normal.point.density.log_density(likelihood.observed, normal.eta)[0]
    for point, share in zip(points, mass):
        step = point * np.sqrt(normal.variance)
        value = normal.point.density.log_density(likelihood.observed, normal.eta + step)[0] - middle
        missed = likelihood.weights * value - normal.score * step + normal.curvature * step**2 / 2
        missed = np.bincount(codes, missed)
        total += share * np.exp(missed)
        mean += share * missed
    return np.log(total) - mean


def _draws(levels: int, u: int, rows: int) -> tuple[Array, Array]:
    """Return a Monte Carlo rule in place of a grid: antithetic draws with the covariance I, and log
    weights.

    Each level has its own random rotation of them, so that the errors of the levels average out.
    """
    rng = np.random.default_rng(0)
    count = int(np.clip(_WORK / rows, 4 * u, _DRAWS)) // 2
    half: Array = rng.standard_normal((u, count))
    half = np.linalg.solve(np.linalg.cholesky(gram(half, np.full(count, 1 / count))), half)
    points = np.hstack([half, -half])
    turns = np.linalg.qr(rng.standard_normal((levels, u, u)))[0]
    return turns @ points, (points**2).sum(axis=0) / 2 - np.log(2 * count)


def _independence(integral: GaussianIntegral) -> Array:
    """Return the error in the gradient from a partial factorization, by Hutchinson's trace
    estimator.
    """
    likelihood = integral.likelihood
    factorization = integral.fit.factorization
    structure = likelihood.structure
    thin = factorization.root().thin
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (structure.starts[-1], _PROBES))
    missing = structure.split(factorization.solve(probes) - thin @ (thin.T @ probes))
    start = len(integral.point.active)
    gradient = np.zeros(start + len(integral.gradient))
    for covariance, root, lost, probe in zip(
        structure.covariances, integral.point.roots, missing, structure.split(probes)
    ):
        # The gradient in L is inverse(L)' (Σ E[a a'] - m I), and these are the lost parts of E.
        moment = np.einsum("mik,mjk->ij", lost, probe) / _PROBES
        slope = np.linalg.pinv(root).T @ (moment + moment.T) / 2
        gradient[start : (start := start + covariance.count)] = covariance.parameters(slope)
    return gradient


# --------------------------------------------------------------------------------------------------
# Choose the factor in which q(b) is free-form, and no longer normal.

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
    point = integral.point
    gradient = gradient_error(integral)
    assert gradient is not None
    cov = np.linalg.inv(definite(integral.quadratic(point.active).information))
    move = cov @ gradient
    k = len(point.active)
    before = np.array([(root**2).sum() for root in point.roots])
    moved = integral.likelihood.unpack_roots(point.nuisance + move[k:])
    after = np.array([(root**2).sum() for root in moved])
    shifted = move[:k] ** 2 > _MOVED**2 * cov.diagonal()[:k]
    return bool(shifted.any() or (np.abs(after - before) > _MOVED_SHARE * before).any())


# --------------------------------------------------------------------------------------------------
# Choose the number of nodes, by comparing the bound with that on the next finer grid.

FIRST_NODES = 5
MAX_POINTS = 5_000  # of one cluster's grid, when the nodes are chosen here
_FIRST_NOISE_NODES = 3
_SAME_PLACE = 0.02  # of `Integral.scales`; after a shorter move, the last check still holds
# The error in the log-likelihood that is aimed for. It may grow with the rows, since what it
# does to an estimate falls with them.
_ERROR, _ERROR_PER_ROW = 1e-4, 2e-7
_MISSED = 10  # times that error: a difference from the wide grid that shows a further peak
_OSCILLATING = 25  # from this many nodes the error oscillates, and two grids can agree by chance


def refined(effects: Effects) -> Effects:
    """Return q(b) with its error measured, and with the nodes that it should have."""
    integral = effects.integral
    grid = effects.grid
    if integral is None or grid is None:
        return effects
    nuisance = integral.point.nuisance
    moves = np.inf if grid.checked_at is None else np.abs(nuisance - grid.checked_at)
    if (moves < _SAME_PLACE * integral.scales).all():
        return effects
    if grid.may_free and (free := factor_to_free(integral.given_baseline)) is not None:
        freed = replace(grid, checked_at=None, further=(_FIRST_NOISE_NODES,), free=free)
        return replace(effects, nodes=FIRST_NODES, grid=freed)
    counts = integral.counts
    bound = integral.bound
    error = 0.0
    for axis in range(len(counts)):
        counts, bound, axis_error = _raised(integral, counts, bound, axis, grid.adaptive)
        error += axis_error
    if may_be_multimodal(integral):
        missed = abs(MultimodalQuadrature.bound_at(integral) - bound)
        if grid.adaptive and (
            missed > _MISSED * _tolerance(integral) or counts[0] >= MULTIMODAL_NODES
        ):
            return replace(
                effects,
                nodes=MULTIMODAL_NODES,
                grid=replace(grid, checked_at=None, multimodal=True),
            )
        error = max(error, missed)
    checked = replace(grid, checked_at=nuisance, further=counts[1:])
    return replace(effects, nodes=counts[0], error=error, grid=checked)


def _tolerance(integral: Integral) -> float:
    return _ERROR + _ERROR_PER_ROW * integral.likelihood.nobs


def _raised(
    integral: Integral, counts: tuple[int, ...], bound: float, axis: int, adaptive: bool
) -> tuple[tuple[int, ...], float, float]:
    """Raise one of the counts as far as is needed; return them, their bound and its error."""

    def using(nodes: int) -> tuple[int, ...]:
        return (*counts[:axis], nodes, *counts[axis + 1 :])

    likelihood = integral.likelihood
    nodes = counts[axis]
    tol = _tolerance(integral)
    affordable = min(MAX_POINTS, integral.budget / len(likelihood.y))
    for finer in [*(count for count in NODE_COUNTS if count > nodes), None]:
        better = integral.bound_with(using(finer or NODE_COUNTS[-2]))
        error = abs(better - bound)
        last = finer is None or not adaptive or integral.points(using(finer)) > affordable
        if nodes >= _OSCILLATING and (last or error <= tol):
            # The nodes of the next larger rule lie between these, so that an error which comes
            # from where the nodes happen to fall has the other sign.
            error = max(error, abs(integral.bound_with(using(nodes + 1)) - bound))
        if finer is None or last or error <= tol:
            break
        nodes = finer
        bound = better
    return using(nodes), bound, error
