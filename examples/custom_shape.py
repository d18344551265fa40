"""An updater of q(r) of your own: Bonferroni's threshold."""

from scipy.stats import norm

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import Shape, ShapeUpdater


class Bonferroni(ShapeUpdater):
    def __init__(self, alpha):
        self.alpha = alpha

    def update(self, state):
        threshold = norm.isf(self.alpha / 2 / max(len(state.sizes), 1))
        return Shape(mean=max(threshold**2 / 4 - 1, 0))


if __name__ == "__main__":
    data = datasets.simulate([0.5, 0.2, *[0] * 18], seed=1)
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", data)
    print(model.fit(updaters=[Bonferroni(0.05)]).selected)
