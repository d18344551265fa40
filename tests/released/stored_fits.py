"""The data and the objects behind the files of release 0.1, which other tests use too."""

import numpy as np
import plugins_0_1 as own

from glmmvb import BayesAdaptiveLassoGLMM, Priors, datasets, families, updaters

ONE = "y ~ . - item - site + (1 | group)"
SLOPE = "y ~ . - item - site + (1 + x1 | group)"
STRUCTURES = {
    "intercept": ONE,
    "slope": SLOPE,
    "diagonal": "y ~ . - item - site + (1 + x1 || group)",
    "nested": "y ~ . - item + (1 | site/group)",
    "crossed": "y ~ . - site + (1 | group) + (1 | item)",
}
FAMILIES = {
    "gaussian": families.Gaussian(),
    "poisson": families.Poisson(),
    "logit": families.Binomial(),
    "probit": families.Binomial("probit"),
    "cloglog": families.Binomial("cloglog"),
    "gamma": families.Gamma(),
    "negativebinomial": families.NegativeBinomial(),
}


def draw(family, p=8, groups=60, seed=0):
    """Effects on both sides of the threshold, a factor, a varying slope and three groupings."""
    rng, kind = np.random.default_rng(seed), FAMILIES[family]
    data = datasets.simulate(np.zeros(p), n_groups=groups, group_size=8, correlation=0.5, seed=rng)
    n, group = len(data), data.group.to_numpy()
    data = data.assign(f=rng.choice(list("abc"), n), item=rng.integers(9, size=n), site=group // 5)
    eta = 0.7 * data.x1 - 0.45 * data.x2 + 0.25 * data.x3 + 0.12 * data.x4 + 0.6 * (data.f == "b")
    eta += rng.normal(0, 0.7, groups)[group] + data.x1 * rng.normal(0, 0.4, groups)[group]
    eta += rng.normal(0, 0.4, 9)[data.item] + rng.normal(0, 0.5, groups)[data.site]
    y = kind.sample(rng, kind.mean(eta.to_numpy()), np.ones(n), 0.5)
    return data.assign(y=y, x1=3 * data.x1 + 10)


def fit(data_family, formula=ONE, *, sizes=(), family=None, model=None, **settings):
    data = draw(data_family, *sizes)
    built = BayesAdaptiveLassoGLMM.from_formula(
        formula, data, family=family or FAMILIES[data_family], **(model or {})
    )
    return built.fit(**settings, robust=False, reml=False)


INTERACTIONS = "y ~ (x1 + x2 + x3 + f)**2 + bs(x4, df=4) + (1 | group)"


def objects():
    """Some of the objects that were pickled, as today's code makes them."""
    small = {"sizes": (4, 20)}
    results = fit("negativebinomial", SLOPE, model={"priors": Priors(sparsity=0.5)}, **small)
    return {
        "results": results,
        "priors": Priors(r=2.0, wishart_scale=np.eye(2)),
        "families": [*FAMILIES.values(), own.StudentT(5)],
        "updaters": [updaters.QuadratureEffects(7), updaters.CoordinateDescent(order=4)],
    }
