"""An updater of q(φ) of your own: the default, but with a least residual variance."""

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import Dispersion, DispersionUpdater, NewtonDispersion


class ScaleAtLeast(DispersionUpdater):
    def __init__(self, least):
        self.least = least  # such as the known error variance of the instrument

    def update(self, state):
        return Dispersion(max(NewtonDispersion().update(state).value, self.least))


if __name__ == "__main__":
    data = datasets.simulate([0.5, 0], seed=1)
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ x1 + x2 + (1 | group)", data)
    print([round(model.fit(updaters=[ScaleAtLeast(least)]).scale, 2) for least in (0.1, 1.5)])
