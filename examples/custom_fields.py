"""A family that knows more of a row than its response: log-logistic times, some censored."""

import numpy as np
from scipy.special import expit, log_expit

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.families import Family, Field, Parameter


class LogLogistic(Family):
    name, link = "log-logistic", "log"
    shape, event = Parameter(1.0, low=0), Field(default=1.0)

    def mean(self, eta):
        return np.exp(eta)  # the median, since the mean can be infinite

    def log_density(self, y, eta, dispersion):
        z = self.shape * (np.log(y) - eta)
        value = log_expit(-z) + self.event * (log_expit(z) + np.log(self.shape / y))
        weight = (1 + self.event) * expit(z)
        return value, self.shape * (weight - self.event), -(self.shape**2) * weight * expit(-z)

    def cdf(self, y, mean, trials, dispersion):
        below = 1 - 1 / (1 + (y / mean) ** self.shape)
        return below, np.where(self.event, below, 1)


if __name__ == "__main__":
    data = datasets.simulate([0.6, 0, 0], n_groups=100, seed=0)
    data["died"], data["y"] = data["y"] < 1, np.exp(data["y"].clip(upper=1))
    formula = "Surv(y, died) ~ . + (1 | group)"
    results = BayesAdaptiveLassoGLMM.from_formula(formula, data, family=LogLogistic()).fit()
    print(results.selected, results.predict_survival(data.head(3), [1, 2]))
