"""Columns of noise, added to real survival data."""

import numpy as np
import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM

REAL = {
    "kidney": ("models/kidney.csv", "Surv(time, status) ~ . + (1 | id)", "id"),
    "rats": ("models/rats_female.csv", "Surv(time, status) ~ . + (1 | litter)", "litter"),
    "bladder": ("structures/bladder.csv", "Surv(start, stop, event) ~ . + (1 | id)", "id"),
}


def placebo_run(data, formula, group, rng):
    """Add ten columns of noise by row and ten by group, and say whether any is kept."""
    codes = pd.factorize(data[group])[0]
    noise = np.c_[rng.normal(size=(len(data), 10)), rng.normal(size=(codes.max() + 1, 10))[codes]]
    data = data.join(pd.DataFrame(noise, data.index).add_prefix("placebo"))
    results = BayesAdaptiveLassoGLMM.from_formula(formula, data, family="cox").fit(progress=False)
    return any(name.startswith("placebo") for name in results.selected)
