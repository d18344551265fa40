"""A treatment with five modest confounders, among many candidates."""

import numpy as np
import pandas as pd

GROUPS, SIZE, COVARIATES = 200, 5, 199


CONFOUNDERS, STRONG = [f"x{j}" for j in range(5)], ["x100", "x101"]


TRUE = ["treatment", *CONFOUNDERS, *STRONG]


def draw(rng, family, between, effects, n_groups=GROUPS):
    group = np.arange(n_groups * SIZE) // SIZE
    x, noise = rng.standard_normal((len(group), COVARIATES)), rng.standard_normal(len(group))
    if between:
        x[:, :100], noise = x[group * SIZE, :100], noise[group * SIZE]
    exog = pd.DataFrame(x).add_prefix("x")
    exog = exog.assign(treatment=0.4 * exog[CONFOUNDERS].sum(axis=1) + noise, const=1.0)
    eta = exog[TRUE].to_numpy() @ effects + rng.normal(0, np.sqrt(0.5), n_groups)[group]
    return family.sample(rng, family.mean(eta), np.ones(len(eta)), 1.0), exog, group
