"""A family with two parameters of its own: counts with extra zeros and extra variance."""

import numpy as np
from scipy.special import gammaln

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.families import Family, NegativeBinomial, Parameter


class ZeroInflatedCounts(Family):
    name, link = "zero-inflated negative binomial", "log"
    bounds = (0, np.inf)
    zero = Parameter(0.2, low=0, high=1)
    theta = Parameter(1.0, low=0)

    def mean(self, eta):
        return (1 - self.zero) * np.exp(eta)

    def log_density(self, y, eta, dispersion):
        counts, first, second = NegativeBinomial().log_density(y, eta, 1 / self.theta)
        counts = counts + np.log1p(-self.zero)
        value = np.where(y == 0, np.logaddexp(np.log(self.zero), counts), counts)
        share = np.exp(counts - value)  # the chance that the row is no extra zero
        return value, share * first, share * (second + (1 - share) * first**2)

    def log_constant(self, y, trials):
        return -gammaln(y + 1)


if __name__ == "__main__":
    data = datasets.simulate(
        [0.5, 0, 0], n_groups=200, family="negativebinomial", intercept=1.5, dispersion=0.25, seed=1
    )
    data["y"] *= np.random.default_rng(2).random(len(data)) > 0.3
    family = ZeroInflatedCounts()
    results = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", data, family=family).fit()
    print(results.selected, results.family_params.round(2).to_dict())
