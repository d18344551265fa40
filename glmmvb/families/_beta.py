"""Families for proportions whose chance has a beta distribution."""

import numpy as np
from scipy import special
from scipy.stats import betabinom

from .._util import Array
from ._base import Family, Traits, Triple, require
from ._binomial import ATTENUATION, Binomial
from ._field import Field
from ._parameter import Parameter
from ._parts import DISPERSION
from ._special import crossing, log_rising, trigamma

_FARTHEST = 100.0  # a predictor beyond which 1 / μ² could overflow; no mass is left there


class _BetaMixed(Family):
    """The logit link, and a beta distribution with the shapes μ phi and (1 - μ) phi."""

    link = "logit"
    bounds = (0.0, 1.0)
    phi = Parameter(10.0, low=0, predictor=DISPERSION)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def saturated(self, y: Array, dispersion: float) -> Array:
        best = crossing(lambda eta: -self.log_density(y, eta, dispersion)[1], 0 * y)
        return self.log_density(y, best, dispersion)[0]

    def start_predictor(self, mean: float) -> float | None:
        return float(special.logit(mean))

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(eta, -_FARTHEST, _FARTHEST))
        second = self.phi / (1 + odds)
        return odds * second, second

    def _in_predictor(self, a: Array, b: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Turn two derivatives in the first shape, at a fixed phi, into those in the predictor."""
        slope = a * b / self.phi
        return slope * first, slope * (slope * second + (b - a) / self.phi * first)


class Beta(_BetaMixed):
    """The beta family with the logit link, for proportions strictly between 0 and 1.

    The variance is μ (1 - μ) / (1 + phi), and the precision ``phi`` is estimated.
    """

    name = "beta"

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        (a, b), log_y, log_rest = self._shapes(eta), np.log(y), np.log1p(-y)
        value = special.gammaln(self.phi) - special.gammaln(a) - special.gammaln(b)
        value += (a - 1) * log_y + (b - 1) * log_rest
        first = log_y - log_rest - special.psi(a) + special.psi(b)
        return value, *self._in_predictor(a, b, first, -trigamma(a) - trigamma(b))

    def check(self, y: Array) -> None:
        require(self, y, (y >= 0) & (y <= 1), "proportions, not percentages")
        if (ends := (y == 0) | (y == 1)).any():
            raise ValueError(
                f"The beta family needs values strictly between 0 and 1, but {ends.sum()} are "
                "exactly 0 or 1. If they are counts out of a total, use family='betabinomial' with "
                "cbind(successes, failures). If they are rounded, move all values slightly inward, "
                "as by (y * (n - 1) + 0.5) / n for n rows. Else fit the 0s or 1s by themselves."
            )

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean) / (1 + self.phi)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        below = special.betainc(mean * self.phi, (1 - mean) * self.phi, y)
        return below, below

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        # Rounding must not put a draw on a limit.
        return _chances(rng, mean, self.phi).clip(np.finfo(float).tiny, np.nextafter(1, 0))

    def _traits(self) -> Traits:
        return Traits(attenuation=ATTENUATION["logit"])


class BetaBinomial(_BetaMixed):
    """The beta-binomial family with the logit link, for overdispersed successes and failures.

    Two trials of one row have the correlation 1 / (1 + phi), and ``phi`` is estimated.
    """

    name = "betabinomial"
    trials = Field(1.0)

    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        (a, b), n = self._shapes(eta), self.trials
        yes, no = y * n, (1 - y) * n
        value = yes * np.log(a / self.phi) + no * np.log(b / self.phi) - log_rising(n, self.phi)
        value += log_rising(yes, a) + log_rising(no, b)
        first = special.psi(a + yes) - special.psi(a) - (special.psi(b + no) - special.psi(b))
        second = trigamma(a + yes) - trigamma(a) + (trigamma(b + no) - trigamma(b))
        # The fit weighs each row by its trials.
        return value / n, *self._in_predictor(a, b, first / n, second / n)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return Binomial().log_constant(y, trials)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean) * (self.phi + self.trials) / (self.phi + 1)

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:

        count, law = np.round(y * trials), betabinom(trials, mean * self.phi, (1 - mean) * self.phi)
        return law.cdf(count - 1), law.cdf(count)

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        return rng.binomial(trials.astype(int), _chances(rng, mean, self.phi)) / trials

    def _traits(self) -> Traits:
        return Traits(trials=True, attenuation=ATTENUATION["logit"])


def _chances(rng: np.random.Generator, mean: Array, phi: float) -> Array:
    return rng.beta(*(np.maximum(share * phi, 1e-300) for share in (mean, 1 - mean)))
