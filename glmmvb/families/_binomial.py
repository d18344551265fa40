"""The binomial family and its links."""

import numpy as np
from scipy import special

from .._util import Array, check_choice
from ._base import EXP_CAP, Family, Traits, Triple, safe_exp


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
# Exact for the probit; expit(x) is close to Φ(c x) with c² = 0.346.
ATTENUATION = {"logit": 0.346, "probit": 1.0}


class Binomial(Family):
    """The binomial family, for binary responses or successes and failures.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
    """

    name = "binomial"
    bounds = (0.0, 1.0)

    def __init__(self, link: str = "logit") -> None:
        check_choice("The link of the binomial family", link, _LINKS)
        self.link = link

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

    def start_predictor(self, mean: float) -> float | None:
        return float(_LINKS[self.link][2](mean))

    def _traits(self) -> Traits:
        return Traits(
            Binomial.log_density,
            cumulant="softplus" if self.link == "logit" else "",
            trials=True,
            attenuation=ATTENUATION.get(self.link, 0.0),
        )
