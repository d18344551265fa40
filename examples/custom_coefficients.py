"""An updater of q(β) of your own: one sweep of coordinate descent."""

import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb.updaters import CoefficientUpdater


class Coordinates(CoefficientUpdater):
    def check_compatible(self, state):
        if (state.term_df > 1).any():
            raise ValueError("Coordinates penalizes single columns: use select='columns'.")

    def update(self, state):
        beta, score, curvature = state.coefficients.copy(), state.score, state.curvature
        shrinkage = np.append(state.shrinkage.mean, 0)[state.column_terms]
        for j, x in enumerate(state.exog(range(len(beta))).T):
            bend = curvature @ x**2
            free = beta[j] + score @ x / bend
            new = np.sign(free) * max(abs(free) - shrinkage[j] / bend, 0)
            score = score - curvature * x * (new - beta[j])
            beta[j] = new
        return beta


if __name__ == "__main__":
    model = BayesAdaptiveLassoGLMM.from_formula(
        "wheeze ~ age + smoke + (1 | id)", datasets.load_six_cities(), family="binomial"
    )
    print(model.fit(penalized=False, updaters=[Coordinates()]).params.round(2).to_dict())
