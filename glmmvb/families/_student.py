"""The Student t family."""

import numpy as np
from scipy import special

from .._util import Array
from ._base import Family, Traits, Triple
from ._parameter import Parameter
from ._special import log_rising

_QUARTILE = 0.727  # of the t distribution at the first guess of df


class Student(Family):
    """The Student t family with the identity link, for measurements with outliers.

    ``(y - η) / sigma`` has a t distribution with ``df`` degrees of freedom. Both are estimated,
    and φ is sigma². If df is 2 or less there is no variance, and Pearson residuals use sigma².
    """

    name = "student"
    link = "identity"
    has_dispersion = True
    df = Parameter(5.0, low=0)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        residual, width = y - eta, self.df * dispersion
        ratio = residual * residual / width
        level = log_rising(0.5, self.df / 2) - np.log(2 * np.pi * dispersion) / 2
        damping = 1 / (1 + ratio)
        weight = (self.df + 1) / width * damping
        value = level - (self.df + 1) / 2 * np.log1p(ratio)
        return value, weight * residual, weight * (1 - 2 * damping)

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.full_like(mean, dispersion * (self.df / (self.df - 2) if self.df > 2 else 1))

    def saturated(self, y: Array, dispersion: float) -> Array:
        return self.log_density(y, y, dispersion)[0]

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.stdtr(self.df, (y - mean) / np.sqrt(dispersion))
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return mean + np.sqrt(dispersion) * rng.standard_t(self.df, np.shape(mean))

    def start_predictor(self, mean: float) -> float | None:
        return mean

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        typical = np.median(np.abs(y - mean)) or np.abs(y - mean).mean()
        return float(typical / _QUARTILE) ** 2

    def _traits(self) -> Traits:
        # A subclass may have fixed the df, or given it other limits.
        tail_df = "df" * (type(self).df is Student.df)
        return Traits(
            Student.log_density,
            shown=("sigma", 0.5),
            precision=True,
            multimodal=True,
            tail_df=tail_df,
        )
