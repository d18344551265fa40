"""The adaptive group lasso on a quadratic log-likelihood, by an active-set Newton method."""

from typing import NamedTuple

import numpy as np

from .._numerics import backtrack, definite, is_definite
from .._util import ROUNDING, Array
from ._factors import Shrinkage

_SETTLED = 1e-7  # a Newton decrement: the square of the step, in standard errors
_SAFE_CHANGE = 0.1  # of a term's size; the penalty is nearly quadratic over less
_MOST_SHRINKING = 0.3  # of a term's size in one step, which then cannot jump a maximum
_SHORTEST = 1e-10  # of a step


class Penalty(NamedTuple):
    """The penalty on the terms' sizes x that a q(λ) implies. The fields are those of `Shrinkage`.

    Without a rate it is the lasso's, E[λ] x. With one, E[λ] falls as 1 / (x + s), and the penalty
    is its integral: E[λ] rate log(1 + x / s), which is concave.
    """

    mean: Array
    rate: Array | None
    s: float

    @classmethod
    def of(cls, shrinkage: Shrinkage, terms: Array | slice = slice(None)) -> "Penalty":
        """Return the penalty on these terms."""
        rate = None if shrinkage.rate is None else shrinkage.rate[terms]
        return cls(shrinkage.mean[terms], rate, shrinkage.s)

    def value(self, sizes: Array) -> float:
        """Return the integral of E[λ] from zero to the sizes."""
        if self.rate is None:
            return float(self.mean[sizes > 0] @ sizes[sizes > 0])
        return float((self.mean * self.rate) @ np.log1p(sizes / self.s))

    def derivatives(self, sizes: Array) -> tuple[Array, Array]:
        """Return E[λ] at these sizes, and its derivative."""
        if self.rate is None:
            return self.mean, np.zeros_like(sizes)
        mean = self.mean * self.rate / (sizes + self.s)
        return mean, -mean / (sizes + self.s)


class Solution(NamedTuple):
    """The coefficients, those not held at zero, and their curvature."""

    coefficients: Array
    free: Array
    curvature: Array


def maximize(
    information: Array, gradient: Array, origin: Array, cover: Array, penalty: Penalty
) -> Solution:
    """Find the local maximum, nearest `origin`, of gradient @ d - d @ information @ d / 2 -
    penalty.

    d is the step from `origin`, and `cover` is `Terms.cover` for the penalized terms.
    """

    def value(beta: Array) -> float:
        change = beta - origin
        gain = change @ (gradient - information @ change / 2)
        return gain - penalty.value(np.sqrt(cover @ beta**2))

    if not len(cover):
        curvature = definite(information)
        return Solution(
            origin + np.linalg.solve(curvature, gradient), np.arange(len(origin)), curvature
        )
    beta = origin
    for _ in range(200 + 20 * len(cover)):
        score = gradient - information @ (beta - origin)
        sizes = np.sqrt(cover @ beta**2)
        mean, slope = penalty.derivatives(sizes)
        dropped = (sizes == 0) & (mean > 0)
        free = np.flatnonzero(dropped @ cover == 0)
        kept = (sizes > 0) & (mean > 0)
        inside = cover[kept][:, free]
        at = beta[free]
        size = sizes[kept]

        # Newton's step on the kept terms, where the penalty is smooth.
        radial = inside * at / size[:, None]
        net_score = score[free] - mean[kept] @ radial
        tangential = mean[kept] / size * (inside.sum(axis=1) > 1)
        convex = information[free][:, free] + np.diag(tangential @ inside)
        convex -= (radial.T * tangential) @ radial
        curvature = convex + (radial.T * slope[kept]) @ radial
        failed = not (slope[kept].any() and is_definite(curvature))
        if failed:
            curvature = definite(convex)
        step = np.zeros(len(beta))
        step[free] = np.linalg.solve(curvature, net_score)
        decrement = step[free] @ net_score
        shrinking = -(radial @ step[free]) / size
        most = shrinking.max(initial=0.0)

        safe = np.abs(shrinking).max(initial=0.0) < _SAFE_CHANGE and not tangential.any()
        if _SETTLED < decrement < 1 and safe:
            beta = beta + step  # well within the reach of Newton's method
            continue
        if decrement > _SETTLED or most >= 1:
            # A concave penalty flattens the curvature, and a long step could jump a maximum.
            length = min(1.0, (1.0 if failed else _MOST_SHRINKING) / max(most, 1e-300))
            current = value(beta)
            floor = current - ROUNDING * (1 + abs(current))
            # The first trial takes a term that reaches zero exactly there.
            vanishing = cover[kept][shrinking.argmax()] > 0 if failed and most >= 1 else False
            first = np.where(vanishing, 0, beta + length * step)
            if length <= _SHORTEST and np.any(vanishing):
                beta = first
                continue
            accepted = backtrack(
                lambda shorter: first if shorter == length else beta + shorter * step,
                lambda trial, _: not value(trial) < floor,
                _SHORTEST,
                length,
            )
            if accepted is not None:
                beta = accepted[0]
                continue
        else:
            beta = beta + step
        if not dropped.any() or (entry := _entry(information, score, cover, mean, dropped)) is None:
            break
        beta = beta + entry
    return Solution(beta, free, curvature)


def _entry(
    information: Array, score: Array, cover: Array, mean: Array, dropped: Array
) -> Array | None:
    """Return a proximal-gradient step for the dropped terms whose score exceeds their E[λ], or
    None.
    """
    cover = cover[dropped]
    mean = mean[dropped]
    direction = score * cover.any(axis=0)
    for term in np.argsort(cover.sum(axis=1), kind="stable"):
        inside = cover[term] > 0
        norm = np.linalg.norm(direction[inside])
        direction[inside] *= 1 - mean[term] / norm if norm > mean[term] else 0.0
    sizes = np.sqrt(cover @ direction**2)
    slope = score @ direction - mean[sizes > 0] @ sizes[sizes > 0]
    curvature = direction @ information @ direction
    if not (slope > 0 and curvature > 0 and slope**2 > 1e-10 * curvature):
        return None
    return direction * slope / curvature
