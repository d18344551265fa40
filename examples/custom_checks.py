"""A family with every method, and the tests that it must pass. Run them with pytest."""

import numpy as np
from scipy import special, stats

from glmmvb.families import Family
from glmmvb.testing import FamilyChecks


class Geometric(Family):
    name, link = "geometric", "log"
    bounds = (0, np.inf)

    def mean(self, eta):
        return np.exp(eta)

    def log_density(self, y, eta, dispersion):
        share = special.expit(eta)
        value = y * eta - (y + 1) * np.logaddexp(0, eta)
        return value, y - (y + 1) * share, -(y + 1) * share * (1 - share)

    def variance(self, mean, dispersion):
        return mean * (1 + mean)

    def saturated(self, y, dispersion):
        return stats.geom.logpmf(y + 1, 1 / (1 + y))

    def cdf(self, y, mean, trials, dispersion):
        return stats.geom.cdf(y, 1 / (1 + mean)), stats.geom.cdf(y + 1, 1 / (1 + mean))

    def sample(self, rng, mean, trials, dispersion):
        return rng.geometric(1 / (1 + mean)) - 1.0


class TestGeometric(FamilyChecks):
    family, intercept, effect = Geometric(), 1.0, 0.8
