"""An updater of q(Q) of your own: a covariance that is known from an earlier study."""

import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import PrecisionUpdater


class KnownCovariance(PrecisionUpdater):
    def __init__(self, cov):
        self.cov = cov

    def update(self, state):
        return state.precision_from([self.cov], n_params=0)


if __name__ == "__main__":
    data = datasets.simulate([0.5, 0], seed=1)
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ x1 + x2 + (1 + x1 | group)", data)
    print(model.fit(updaters=[KnownCovariance(np.diag([0.5, 0.1]))]).cov_re.round(2))
