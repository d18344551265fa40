"""What a normal q(b) gets wrong on the data at hand, and which factor to free from it."""

from typing import NamedTuple

import numpy as np

from .._hermite import grid, rule
from .._linear import definite, gram
from .._util import Array
from ..families._base import traits
from .gaussian import GaussianIntegral
from .hybrid import Hybrid
from .integral import Integral
from .normal import Normal

MAX_FREE = 3  # effects of a factor that a product grid can span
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
_PROBES = 8  # the trace of thousands of effects is then right to a fraction of a percent
# A factor is freed for a gain in the bound that a comparison of models would notice, if that
# is cheap: up to this many rows times points.
_NOTICED, _CHEAP = 0.02, 1e5
# Otherwise only if the normal q(b) comes near a warning: by the error of a coefficient in its
# standard errors, or by that of a variance as a share.
_MOVED, _MOVED_SHARE = 0.2, 0.05
_AFFORDABLE = 5e6  # rows times points


class Shortfall(NamedTuple):
    """How the bound and its gradient would rise under a better q(b)."""

    bound: float
    gradient: Array  # in the active coefficients and the nuisance parameters
    variance: Array  # the part of each row's variance that is no longer taken to be normal


def remaining(integral: GaussianIntegral) -> Array | None:
    """Return about how far the gradient of the exact likelihood is from that of the bound."""
    normal, found = _shortfalls(integral)
    parts = [part.gradient for f, part in found.items() if f != integral.free]
    gain = sum(part.bound for part in found.values())
    if len(integral.point.roots) > 1 and gain > 0:
        # What no single factor shows is taken to pull the same way as what they do show.
        shown = np.sum([part.gradient for part in found.values()], axis=0)
        parts.append(_PAIRS * _joint_gain(normal, list(found.values())) / gain * shown)
    if not integral.fit.factorization.exact:
        parts.append(_independence(integral))
    return np.sum(parts, axis=0) if parts else None


def _shortfalls(integral: GaussianIntegral) -> tuple[Normal, dict[int, Shortfall]]:
    """Return the normal q(b), and what freeing each factor whose shape may matter would change."""
    if Shortfall in integral.memo:
        return integral.memo[Shortfall]
    likelihood, point, fit = integral.likelihood, integral.point, integral.fit
    structure, factorization, nodes = likelihood.structure, fit.factorization, max(integral.counts)
    if traits(likelihood.family).quadratic:
        return fit, {}
    normal = (
        fit if integral.free is None else Normal(likelihood, point, nodes, factorization, fit.mean)
    )
    variances = [
        np.einsum("nu,nuv,nv->", z, cov[codes], z, optimize=z.shape[1] > 2)
        / len(z)
        / likelihood.unit**2
        for z, cov, codes in zip(structure.exog, integral.moments[1], structure.codes)
    ]
    freed = {}
    for f, (m, u) in enumerate(structure.shapes):
        # A partial factorization keeps the full dependence of the innermost factor alone.
        if variances[f] < _SHARP or not (factorization.exact or f == structure.chain[0]):
            continue
        rest = sum(variances) - variances[f]
        noise_nodes = nodes if rest > _SLIGHT_NOISE else 3 if rest else 1
        points = grid(_NODES[u], u) if u in _NODES else _draws(m, u, len(likelihood.y))
        hybrid = (
            fit
            if f == integral.free
            else Hybrid(likelihood, point, noise_nodes, factorization, fit.mean, f, points)
        )
        assert isinstance(hybrid, Hybrid)
        freed[f] = hybrid.bound, _gradient(hybrid), normal.variance - hybrid.noise
    base = _gradient(normal) if freed else 0.0
    found = {f: Shortfall(b - normal.bound, g - base, v) for f, (b, g, v) in freed.items()}
    return integral.memo.setdefault(Shortfall, (normal, found))


def _gradient(fit: Normal) -> Array:
    score, nuisance = fit.gradient()
    return np.concatenate(
        [fit.likelihood.columns.subset(fit.point.active).project(score), nuisance]
    )


def _joint_gain(normal: Normal, singles: list[Shortfall]) -> float:
    """Estimate the part of the bound's gap that needs several factors to be free at once.

    A row's own gap is what a parabola misses of its log-density. It grows with the cube of the
    row's variance, and freeing one factor closes only the cube of that factor's share.
    """
    likelihood, (points, mass) = normal.likelihood, rule(_GAP_NODES)
    total, mean = np.zeros((2, len(normal.eta)))
    middle = normal.point.density.log_density(likelihood.y, normal.eta)[0]
    for point, share in zip(points, mass):
        step = point * np.sqrt(normal.variance)
        value = normal.point.density.log_density(likelihood.y, normal.eta + step)[0] - middle
        missed = likelihood.weights * value - normal.score * step + normal.curvature * step**2 / 2
        total += share * np.exp(missed)
        mean += share * missed
    closed = sum((part.variance / np.maximum(normal.variance, 1e-300)) ** 3 for part in singles)
    return float(np.nansum((np.log(total) - mean) * np.maximum(1 - closed, 0)))


def _draws(levels: int, u: int, rows: int) -> tuple[Array, Array]:
    """A fixed sample with the moments of the standard normal up to the third, as a grid.

    Each level has it turned another way, so that the errors of the levels average out.
    """
    rng, count = np.random.default_rng(0), int(np.clip(_WORK / rows, 4 * u, _DRAWS)) // 2
    half: Array = rng.standard_normal((u, count))
    half = np.linalg.solve(np.linalg.cholesky(gram(half, np.full(count, 1 / count))), half)
    points, turns = np.hstack([half, -half]), np.linalg.qr(rng.standard_normal((levels, u, u)))[0]
    return turns @ points, (points**2).sum(axis=0) / 2 - np.log(2 * count)


def _independence(integral: GaussianIntegral) -> Array:
    """What a partial factorization loses of the gradient, by its independent levels."""
    likelihood, factorization = integral.likelihood, integral.fit.factorization
    structure, thin = likelihood.structure, factorization.root().thin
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


def factor_to_free(integral: Integral) -> int | None:
    """Return the factor that gains most from a free form, if that is worth its cost."""
    assert isinstance(integral, GaussianIntegral)
    structure, rows = integral.likelihood.structure, len(integral.likelihood.y)
    work = {f: rows * _NODES[u] ** u for f, (_, u) in enumerate(structure.shapes) if u <= MAX_FREE}
    if min(work.values(), default=np.inf) > _AFFORDABLE:
        return None
    found = {
        f: s for f, s in _shortfalls(integral)[1].items() if work.get(f, np.inf) <= _AFFORDABLE
    }
    if not found:
        return None
    best = max(found, key=lambda f: found[f].bound)
    if not found[best].bound > _NOTICED:
        return None
    return best if work[best] <= _CHEAP or _moves_estimates(integral) else None


def _moves_estimates(integral: GaussianIntegral) -> bool:
    likelihood, point = integral.likelihood, integral.point
    k, cov = (
        len(point.active),
        np.linalg.inv(definite(integral.quadratic(point.active).information)),
    )
    gradient = remaining(integral)
    assert gradient is not None
    move = cov @ gradient
    moved = likelihood.unpack_roots(point.nuisance + move[k:])
    before, after = (
        np.array([(root**2).sum() for root in roots]) for roots in (point.roots, moved)
    )
    shifted = move[:k] ** 2 > _MOVED**2 * cov.diagonal()[:k]
    return bool(shifted.any() or (np.abs(after - before) > _MOVED_SHARE * before).any())
