"""A family of your own: counts that cannot be zero, such as days in hospital."""

import numpy as np
from scipy.special import gammaln

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.families import Family


class TruncatedPoisson(Family):
    name, link = "truncated poisson", "log"
    bounds = (1, np.inf)

    def mean(self, eta):
        rate = np.exp(eta)
        return rate / -np.expm1(-rate)

    def log_density(self, y, eta, dispersion):
        eta = np.clip(eta, -100, 100)  # far quadrature nodes must stay finite
        rate, mean = np.exp(eta), self.mean(eta)
        value = (y - 1) * eta - rate + np.log(mean)
        return value, y - mean, -mean * (1 + rate - mean)

    def log_constant(self, y, trials):
        return -gammaln(y + 1)


if __name__ == "__main__":
    data = datasets.simulate([0.6, 0, 0], n_groups=400, family="poisson", variance=0.3, seed=1)
    positive = data[data["y"] > 0]
    for family in ("poisson", TruncatedPoisson()):
        model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", positive, family=family)
        print(model.family.name, model.fit().params.round(2).to_dict())
