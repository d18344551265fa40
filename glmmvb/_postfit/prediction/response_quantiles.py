"""Quantiles of a new response, whose linear predictor is itself uncertain."""

import numpy as np
from scipy import special

from ..._numerics.roots import bisect
from ..._util import Array
from ...families import CensoredGaussian
from ...families._base import pieces, traits
from ...families._density import Density, observations

# Grids of the predictor, in its standard deviations. The coarse one is as good as exact unless the
# response has much less noise than that, which the second shows. Without any noise, the fine one
# errs by half of its spacing.
_COARSE, _CHECKING, _FINE, _REACH = 0.4, 0.13, 0.02, 6.0
_TOLERANCE = 1e-3  # of a tail's probability
_HALVINGS, _DOUBLINGS = 40, 200  # of a bracket


def response_quantile(
    density: Density, eta: Array, spread: Array, fields: dict[str, Array], probability: float
) -> Array:
    """Return a quantile of y in each row, where η is normal with this mean and deviation.

    With trials among the `fields`, y is their share.
    """
    if traits(family := density.of_rows({})[0]).quadratic:
        deviation = np.sqrt(spread**2 + density.by_row[0] / fields.get("var_weights", 1.0))
        return family.mean(eta) + special.ndtri(probability) * deviation
    if isinstance(family, CensoredGaussian):
        latent = eta + special.ndtri(probability) * np.sqrt(spread**2 + family.scale)
        return np.clip(latent, family.lower, family.upper)
    out = np.full(len(eta), np.nan)
    known = np.flatnonzero(~np.isnan([eta + spread, *fields.values()]).any(axis=0))
    slack = _TOLERANCE * min(probability, 1 - probability)

    def mixture(rows: Array, spacing: float) -> _Mixture:
        own = {name: values[rows] for name, values in fields.items()}
        return _Mixture(density, eta[rows], spread[rows], own, spacing)

    for some in pieces(len(known), int(_REACH / _COARSE)):
        rows = known[some]
        out[rows] = mixture(rows, _COARSE).quantile(probability)
        below, through = mixture(rows, _CHECKING).cdf(out[rows])
        if len(rows := rows[(below > probability + slack) | (through < probability - slack)]):
            out[rows] = mixture(rows, _FINE).quantile(probability)
    return out


class _Mixture:
    """The distribution of y in some rows, averaged over a grid of their predictors."""

    def __init__(
        self, density: Density, eta: Array, spread: Array, fields: dict[str, Array], spacing: float
    ) -> None:
        points = np.linspace(-_REACH, _REACH, round(2 * _REACH / spacing) + 1)
        self.density, self.weights = density, special.softmax(-(points**2) / 2)
        self.means = density.of_rows(fields)[0].mean(eta + points[:, None] * spread)
        self.trials = fields.get("trials", np.ones(len(eta)))
        self.fields = fields | {"trials": self.trials}

    def cdf(self, y: Array) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y)."""
        count = len(self.weights)
        record = {name: np.tile(own, count) for name, own in (self.fields | {"y": y}).items()}
        family, y, dispersion = self.density.on(observations(self.density.family, record))
        below, through = family.cdf(y, self.means.ravel(), record["trials"], dispersion)
        return self.weights @ below.reshape(count, -1), self.weights @ through.reshape(count, -1)

    def quantile(self, probability: float) -> Array:
        """Return the least y that reaches the probability, by bisection on y times the trials."""
        least, most = (bound * self.trials for bound in self.density.family.bounds)
        center = self.means[len(self.means) // 2] * self.trials
        below, through = self.cdf(np.clip(np.round(center), least + 1, most) / self.trials)
        is_count = bool((through > below).any())

        def reaches(count: Array) -> Array:
            return self.cdf(count / self.trials)[1] >= probability

        ends, center = [], np.round(center) if is_count else center
        for sign, bound in ((-1, least), (1, most)):
            step = np.ones(len(center)) if is_count else np.where(center, np.abs(center), 1.0)
            for _ in range(_DOUBLINGS):
                end = np.clip(center + sign * step, least, most)
                if not (short := (reaches(end) == (sign < 0)) & (end != bound)).any():
                    break
                step[short] *= 2
            ends.append(end)
        low, high = ends[0], np.where(reaches(ends[0]), *ends)
        return bisect(reaches, low, high, _HALVINGS, whole=is_count) / self.trials
