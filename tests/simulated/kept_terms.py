"""Effects near the threshold, and treatments without one, to check the printed table on."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from glmmvb import BayesAdaptiveLassoGLMM, families

from . import misfits

GROUPS, ROWS, CANDIDATES = 60, 8, 30


Z_SCORES = np.arange(1, 7)


NAMES = [f"x{j}" for j in range(CANDIDATES)]


ALL = "y ~ . + (1 | g)"


def build(data, formula=ALL, **settings):
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, **settings)


def table(panel, y):
    return panel.frame(y, None)[0]


def normal(panel, fixed, random):
    return build(table(panel, fixed + random + panel.noise))


def binary(panel, fixed, random):
    y = panel.rng.random(panel.n) < special.expit(fixed + random)
    return build(table(panel, 1 * y), family="binomial")


def overdispersed(panel, fixed, random):
    rate = np.exp(0.5 + fixed + random) * panel.rng.standard_exponential(panel.n)
    return build(table(panel, panel.rng.poisson(rate)), family="poisson")


def factors(panel, fixed, random):
    data = table(panel, fixed + random + panel.noise)
    data[NAMES] = np.array(["a", "b", "c"])[panel.x.astype(int)]
    return build(data)


def imputed(panel, fixed, random):
    data = table(panel, fixed + random + panel.noise)
    lost = panel.rng.random(panel.x.shape) < special.expit(data[["y"]].to_numpy() / 2 - 3)
    data[NAMES] = data[NAMES].mask(lost)
    return build(data, missing="impute")


def cox(panel, fixed, random):
    time = panel.rng.standard_exponential(panel.n) * np.exp(-fixed - random)
    end = panel.rng.uniform(0, 4, panel.n)
    data = table(panel, np.minimum(time, end)).assign(event=time < end)
    return build(data, "Surv(y, event) ~ . + (1 | g)", family="cox")


def zeros(panel, fixed, random):
    is_counted = panel.rng.random(panel.n) > special.expit(fixed - 0.5)
    data = table(panel, panel.rng.poisson(np.exp(1.5 + random)) * is_counted)
    family, terms = families.ZeroInflated("poisson"), " + ".join(NAMES)
    return build(data, "y ~ x0 + (1 | g)", family=family, zero_formula=f"~ {terms}")


def dispersion(panel, fixed, random):
    data = table(panel, random + panel.noise * np.exp(fixed / 2))
    return build(data, "y ~ x0 + (1 | g)", dispersion_formula="~ " + " + ".join(NAMES))


# The name of the column that has each candidate's effect goes with each kind.
KINDS = {
    "normal": (normal, "{}"),
    "correlated candidates": (normal, "{}"),
    "binary": (binary, "{}"),
    "serial correlation": (normal, "{}"),
    "overdispersed counts": (overdispersed, "{}"),
    "factors of three levels": (factors, "{}[T.b]"),
    "imputed": (imputed, "{}"),
    "Cox": (cox, "{}"),
    "`zero_formula`": (zeros, "zero~{}"),
    "`dispersion_formula`": (dispersion, "dispersion~{}"),
}


def draw(kind, effects, rng):
    """Return a model of data with these effects, and its true coefficients by name."""
    panel = misfits.Panel(rng, GROUPS, ROWS, CANDIDATES, 0.8 * kind.startswith("serial"))
    if kind.startswith("correlated"):
        panel.x = misfits.autoregressive(rng, panel.x.shape, 0.6)
    columns = panel.x
    if kind.startswith("factors"):
        panel.x = rng.integers(0, 3, panel.x.shape)
        columns = panel.x == 1
    model, pattern = KINDS[kind]
    built = model(panel, columns @ effects, misfits.GROUP_SD * panel.effects[panel.g])
    return built, pd.Series(effects, map(pattern.format, NAMES))


def standard_error(kind, rng):
    """Return that of one candidate, from data without any effect."""
    built, truth = draw(kind, np.zeros(CANDIDATES), rng)
    return built.fit().debias(list(truth.index[:8])).bse.mean()


def kept_run(kind, unit, rng):
    """Return figures for each kept column, and for each kept term."""
    effects = np.zeros(CANDIDATES)
    places = rng.choice(CANDIDATES, len(Z_SCORES), replace=False)
    effects[places] = unit * Z_SCORES * rng.choice([-1, 1], len(places))
    built, truth = draw(kind, effects, rng)
    results = built.fit()
    truth = truth.reindex(results.selected, fill_value=0.0)
    ours, refit = (fit.conf_int().loc[truth.index] for fit in (results, results.refit()))
    covered = [(ends[0] <= truth) & (truth <= ends[1]) for ends in (ours, refit)]
    is_real = (truth != 0).groupby(lambda name: name.partition("[")[0]).any()
    is_found = results.wald_test_terms().table["pvalue"][is_real.index] < 0.05
    return np.column_stack(covered), np.column_stack([is_real, is_found])


def confounded(rng):
    """Five candidates drive the treatment, and have effects near the threshold."""
    panel = misfits.Panel(rng, GROUPS, ROWS, CANDIDATES)
    total = panel.x[:, :5].sum(axis=1)
    data = table(panel, 0.14 * total + misfits.GROUP_SD * panel.effects[panel.g] + panel.noise)
    return data.assign(d=1 * (total / 2 + rng.standard_normal(panel.n) > 0)), "gaussian"


def cluster_trial(groups, family, rng):
    panel = misfits.Panel(rng, groups, 25, 4)
    data, _ = panel.binary() if family == "binomial" else panel.normal(panel.noise)
    return data.assign(d=panel.g % 2), family


TREATMENTS = {
    "five modest confounders": confounded,
    **{
        f"{groups} groups, {family}": partial(cluster_trial, groups, family)
        for groups in (6, 10)
        for family in ("gaussian", "binomial")
    },
}


def named_run(design, rng):
    data, family = design(rng)
    results = build(data, family=family, unpenalized="d").fit()
    return results.pvalues["d"] < 0.05, results.refit().pvalues["d"] < 0.05
