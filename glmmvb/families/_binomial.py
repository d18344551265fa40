"""The binomial family and its links."""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from .._util import Array, check_choice
from ._base import EXP_CAP, Family, Triple, safe_exp


def _logit(y: Array, eta: Array) -> Triple:
    odds = safe_exp(eta)
    total = odds + 1
    softplus = np.log(total)
    if odds.max(initial=0.0) > 1e100:
        softplus = np.maximum(softplus, eta)
    value = y * eta
    value -= softplus
    odds /= total
    second = np.divide(odds, total, out=total)
    return value, np.subtract(y, odds, out=odds), np.negative(second, out=second)


def _probit(y: Array, eta: Array) -> Triple:
    log_pdf = -0.5 * (eta**2 + np.log(2 * np.pi))
    log_yes, log_no = special.log_ndtr(eta), special.log_ndtr(-eta)
    yes, no = np.exp(log_pdf - log_yes), np.exp(log_pdf - log_no)
    return (
        y * log_yes + (1 - y) * log_no,
        y * yes - (1 - y) * no,
        -y * yes * (yes + eta) - (1 - y) * no * (no - eta),
    )


def _cloglog(y: Array, eta: Array) -> Triple:
    hazard = safe_exp(eta)
    ratio = special.exprel(-hazard)  # P(success) / hazard, which does not underflow
    slope = np.exp(-hazard) / ratio
    return (
        y * (np.minimum(eta, EXP_CAP) + np.log(ratio)) - (1 - y) * hazard,
        y * slope - (1 - y) * hazard,
        y * slope * (1 - hazard - slope) - (1 - y) * hazard,
    )


_LINKS = {
    "logit": (_logit, special.expit, special.logit),
    "probit": (_probit, special.ndtr, special.ndtri),
    "cloglog": (
        _cloglog,
        lambda eta: -np.expm1(-safe_exp(eta)),
        lambda mean: np.log(-np.log1p(-mean)),
    ),
}


@cache
def _softplus_derivative(order: int) -> Any:
    """The derivative of log(1 + e^x) of this order, as a polynomial in expit(x)."""
    if order == 1:
        return Polynomial([0, 1])
    return _softplus_derivative(order - 1).deriv() * Polynomial([0, 1, -1])


class Binomial(Family):
    """The binomial family, for binary responses or successes and failures.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    name = "binomial"
    bounds = (0.0, 1.0)
    _trials = True

    def __init__(self, link: str = "logit") -> None:
        check_choice("The link of the binomial family", link, _LINKS)
        self.link = link

    @property
    def _cumulant(self) -> str:  # type: ignore[override]
        return "softplus" if self.link == "logit" else ""

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        return _LINKS[self.link][0](y, eta)

    def mean(self, eta: Array) -> Array:
        return _LINKS[self.link][1](eta)

    def log_constant(self, y: Array, trials: Array) -> Array:
        if trials.max() == 1:
            return np.zeros_like(y)
        return -np.log1p(trials) - special.betaln(y * trials + 1, (1 - y) * trials + 1)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        count, size = np.round(y * trials), trials.astype(int)
        below = np.where(count > 0, special.bdtr(np.maximum(count - 1, 0), size, mean), 0.0)
        return below, special.bdtr(count, size, mean)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.binomial(trials.astype(int), mean) / trials

    def _start_predictor(self, mean: float) -> float:
        return float(_LINKS[self.link][2](mean))

    def _conditional(self, variance: float) -> tuple[float, float]:
        # Exact for the probit; expit(x) is close to Φ(c x) with c² = 0.346.
        return (1 + {"logit": 0.346, "probit": 1.0}.get(self.link, 0.0) * variance) ** 0.5, 0.0

    def _expect_series(
        self, y: Array, mean: Array, variance: Array, dispersion: float, order: int
    ) -> Triple:
        """Appendix B: E h(x) ≈ Σ h^(k)(μ) σ^k (k - 1)!! / k! over even k up to `order`."""
        if self.link != "logit":
            return super()._expect_series(y, mean, variance, dispersion, order)
        parts = self.log_density(y, mean, dispersion)
        chance = special.expit(mean)
        for half in range(1, order // 2 + 1):
            weight = (variance / 2) ** half / factorial(half)
            for extra, part in enumerate(parts):
                part -= weight * np.polyval(
                    _softplus_derivative(2 * half + extra).coef[::-1], chance
                )
        return parts
