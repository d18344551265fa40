"""An updater of q(Q) of your own: compound symmetry, by an EM step."""

import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import PrecisionUpdater


class CompoundSymmetry(PrecisionUpdater):
    def update(self, state):
        (moments,) = state.second_moments
        diagonal = np.eye(len(moments), dtype=bool)
        cov = np.where(diagonal, moments[diagonal].mean(), moments[~diagonal].mean())
        return state.precision_from([cov], n_params=2)


if __name__ == "__main__":
    data = datasets.simulate([0.5], group_size=9, seed=1)
    data["task"] = np.resize(["a", "b", "c"], len(data))
    data["y"] += np.random.default_rng(2).normal(size=(100, 3))[data.group, data.index % 3]
    model = BayesAdaptiveLassoGLMM.from_formula("y ~ x1 + (0 + task | group)", data)
    free, symmetric = (model.fit(penalized=False, updaters=u) for u in ([], [CompoundSymmetry()]))
    print(symmetric.cov_re.round(2), free.compare_lr_test(symmetric), sep="\n")
