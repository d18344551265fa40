"""The quasi-Poisson family."""

import numpy as np
from scipy import special

from .._util import Array
from ._base import Traits, Triple, require, safe_exp
from ._continuous import LogLink


class QuasiPoisson(LogLink):
    """Any response of at least 0, with the log link and the working variance φ μ.

    The coefficients solve the Poisson equations, and do not depend on the response's units.
    Standard errors are cluster-robust by default. There is no distribution, so there are no
    likelihood, simulation or prediction intervals.
    """

    name = "quasipoisson"
    has_dispersion = True
    # The mean deviance over φ: 1 for large counts, and less for sparse ones. See `_fit.quasi`.
    _deviance_ratio = 1.0

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return self.expect(y, eta, np.zeros(()), dispersion, 0)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        # The extended quasi-likelihood (Nelder and Pregibon, 1987).
        rate = safe_exp(mean + variance / 2)
        half_deviance = special.xlogy(y, y) - y - y * mean + rate
        value = -half_deviance / dispersion - self._deviance_ratio * np.log(dispersion) / 2
        return value, (y - rate) / dispersion, -rate / dispersion

    def check(self, y: Array) -> None:
        require(self, y, y >= 0, "values of 0 or more")

    def variance(self, mean: Array, dispersion: float) -> Array:
        return dispersion * mean

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        return float(2 * weights @ special.kl_div(y, mean) / weights.sum() / self._deviance_ratio)

    def _traits(self) -> Traits:
        own = super()._traits()
        return own._replace(log_density=QuasiPoisson.log_density, precision=True, quasi=True)

    def _missing(self, method: str, feature: str) -> NotImplementedError:
        return NotImplementedError(
            f"The quasipoisson family has no distribution, which {feature} need. For counts "
            "there is 'negativebinomial', and for amounts 'tweedie'."
        )
