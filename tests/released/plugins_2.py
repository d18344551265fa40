"""The family that the fixtures of format 2 name. It must never be edited."""

import numpy as np
from scipy import special

from glmmvb.families import Family, Parameter, Poisson


class ZeroInflatedPoisson(Family):
    name, link = "zero-inflated poisson", "log"
    bounds = (0, np.inf)
    zero = Parameter(0.2, low=0, high=1)

    def mean(self, eta):
        return (1 - self.zero) * np.exp(eta)

    def log_density(self, y, eta, dispersion):
        counts, first, second = Poisson().log_density(y, eta, 1.0)
        counts = counts + np.log1p(-self.zero)
        value = np.where(y == 0, np.logaddexp(np.log(self.zero), counts), counts)
        share = np.exp(counts - value)
        return value, share * first, share * (second + (1 - share) * first**2)

    def log_constant(self, y, trials):
        return -special.gammaln(y + 1)

    def sample(self, rng, mean, trials, dispersion):
        return rng.poisson(mean / (1 - self.zero)) * (rng.random(len(mean)) > self.zero) * 1.0
