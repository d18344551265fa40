"""A shrinkage updater of your own: select as usual, but leave large effects unshrunk."""

import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import Shrinkage, ShrinkageUpdater


class TaperedShrinkage(ShrinkageUpdater):
    def __init__(self, cutoff):
        self.cutoff = cutoff  # an effect per standard deviation of its column

    def update(self, state):
        adaptive = (state.shape.mean + state.term_df) / (state.sizes + 1e-10)
        return Shrinkage(mean=adaptive * np.exp(-((state.sizes / self.cutoff) ** 4)))


if __name__ == "__main__":
    data = datasets.simulate([0.8, -0.8, 0, 0, 0], family="binomial", seed=1)
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | group)", data, family="binomial")
    print("default", model.fit().params.round(2).to_dict())
    print("tapered", model.fit(updaters=[TaperedShrinkage(0.4)]).params.round(2).to_dict())
