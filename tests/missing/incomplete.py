"""Tables with gaps, and mice's imputations of one."""

import numpy as np
import pandas as pd
from algorithms import forced
from helpers import reference_fits

from glmmvb import BayesAdaptiveLassoGLMM

REFERENCE = reference_fits("imputed")
TABLES = [pd.DataFrame(table) for table in REFERENCE["data"]["tables"]]
FORMULA = "y ~ f + x + (1 | g)"
ALL = "y ~ . + (1 | g)"


def model(data, formula=FORMULA, **settings):
    """A single table gets six imputations, which is quicker than twenty."""
    if not isinstance(data, list):
        settings.setdefault("missing", "impute")
    with forced("six imputations"):
        return BayesAdaptiveLassoGLMM.from_formula(formula, data, eval_env=1, **settings)


def whole(seed=0, groups=40, size=6, noise=2):
    """x, the level b of f, and u, which is constant in groups, have effects."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = pd.DataFrame(rng.standard_normal((len(g), noise))).add_prefix("n")
    data = data.assign(x=rng.standard_normal(len(g)), u=rng.standard_normal(groups)[g], g=g)
    data["f"] = rng.choice(list("abc"), len(g))
    eta = 0.8 * data.x + 1.2 * (data.f == "b") + data.u + rng.normal(0, 0.6, groups)[g]
    return data.assign(y=eta + rng.standard_normal(len(g)))


def blanked(data, share=0.1, seed=0, spared=("y", "g")):
    lost = np.random.default_rng(seed).random(data.shape) < share
    return data.mask(lost & ~data.columns.isin(spared))


def completed(built, data):
    """Return the whole tables of a model's imputations."""
    return [data.loc[own.index].assign(**own) for own in built.imputations]


def rubin(estimates, variances):
    """Return the pooled estimates and their errors."""
    between = np.var(estimates, axis=0, ddof=1) * (1 + 1 / len(estimates))
    return np.mean(estimates, axis=0), np.sqrt(np.mean(variances, axis=0) + between)
