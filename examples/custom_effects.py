"""An updater of q(b) of your own: one random effect on an evenly spaced grid."""

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import EffectsUpdater


class EvenGrid(EffectsUpdater):
    def update(self, state):
        (z,), (groups,), (root,) = state.exog_re, state.groups, state.precision.roots
        standard = np.linspace(-6, 6, 61)
        points = standard[:, None] @ root
        eta = state.fixed_predictor[:, None] + z @ points.T
        rows = state.family.log_density(state.y[:, None], eta, state.dispersion.value)[0]
        joint = np.tile(log_softmax(-(standard**2) / 2), (groups.max() + 1, 1))
        np.add.at(joint, groups, state.weights[:, None] * rows)
        return state.effects_from(points, softmax(joint, axis=1), logsumexp(joint, axis=1).sum())


if __name__ == "__main__":
    model = BayesAdaptiveLassoGLMM.from_formula(
        "wheeze ~ age + smoke + (1 | id)", datasets.load_six_cities(), family="binomial"
    )
    print(model.fit(penalized=False, updaters=[EvenGrid()]).cov_re.round(2))
