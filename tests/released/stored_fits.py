"""A broad set of fits, whose outputs under release 0.1 are stored to catch any drift.

Run as a script, this writes those outputs and the pickles into a folder. It uses public
names alone, so that any release can run it.
"""

import json
import pickle
import sys
import warnings
from functools import partial
from inspect import signature
from pathlib import Path

import numpy as np
import plugins_0_1 as own
from scipy import sparse

from glmmvb import BayesAdaptiveLassoGLMM, Priors, datasets, families, updaters

# Release 0.1 had neither the robust selection nor REML, and so no way to turn them off.
TRUSTING = dict.fromkeys(
    {"robust", "reml"} & {*signature(BayesAdaptiveLassoGLMM.fit).parameters}, False
)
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
    if isinstance(family, own.TruncatedPoisson):
        data = data[data.y > 0]
    built = BayesAdaptiveLassoGLMM.from_formula(
        formula, data, family=family or FAMILIES[data_family], **(model or {})
    )
    return built.fit(**settings, **TRUSTING)


def fit_sparse():
    data = draw("poisson")
    noise = np.random.default_rng(0).random((len(data), 500)) < 0.05
    exog = sparse.csr_array(np.c_[np.ones(len(data)), data.filter(like="x"), noise])
    return BayesAdaptiveLassoGLMM(data.y, exog, data.group, family="poisson").fit(**TRUSTING)


def fit_six_cities(**settings):
    return BayesAdaptiveLassoGLMM.from_formula(
        "wheeze ~ age + smoke + (1 | id)", datasets.load_six_cities(), family="binomial"
    ).fit(**settings, **TRUSTING)


# The default of release 0.1 for several factors, which has since given way to more exact ones.
AS_RELEASED = dict.fromkeys(["nested", "crossed"], (updaters.GaussianEffects(),))
PRIORS = {
    "sparsity": Priors(sparsity=0.1),
    "r": Priors(r=1.0),
    "r_prior": Priors(r_prior=(2.0, 1.0)),
    "s_prior": Priors(s_prior=(1.0, 1.0)),
    "lasso": Priors(shrinkage=20.0),
    "wishart": Priors(wishart_df=5.0, wishart_scale=0.5),
    "scale_prior": Priors(scale_prior=(3.0, 2.0)),
}
INTERACTIONS = "y ~ (x1 + x2 + x3 + f)**2 + bs(x4, df=4) + (1 | group)"
FITS = {
    **{
        f"{family} {name}": partial(fit, family, formula, updaters=AS_RELEASED.get(name))
        for family in FAMILIES
        for name, formula in STRUCTURES.items()
        if name == "intercept" or family not in ("probit", "cloglog")
    },
    **{
        f"{family} {name}": partial(fit, family, **settings)
        for family in ("gaussian", "logit", "poisson")
        for name, settings in {
            "unpenalized": {"penalized": False},
            "wide": {"sizes": (700, 40)},
            "many columns": {"sizes": (450, 80)},
            "tall": {"sizes": (30, 1000)},
            "paper": {"method": "paper", "maxiter": 40},
            "start": {"start_params": np.zeros(11)},
            "heredity": {"formula": INTERACTIONS, "model": {"heredity": True}},
            "columns": {"model": {"select": "columns", "unpenalized": ["x8"]}},
        }.items()
    },
    **{
        f"prior {name}": partial(fit, "gaussian", model={"priors": priors})
        for name, priors in PRIORS.items()
    },
    "gamma paper": partial(fit, "gamma", method="paper", maxiter=40),
    "sparse": fit_sparse,
    "six cities": fit_six_cities,
    "six cities gaussian": partial(fit_six_cities, updaters=[updaters.GaussianEffects()]),
    "six cities nodes": partial(fit_six_cities, updaters=[updaters.QuadratureEffects(nodes=7)]),
    "own truncated": partial(fit, "poisson", family=own.TruncatedPoisson()),
    "own student": partial(fit, "gaussian", family=own.StudentT(), penalized=False),
    "own subclass": partial(fit, "gamma", family=own.ShiftedGamma()),
    "own shrinkage": partial(fit, "logit", updaters=[own.ScaledShrinkage(0.5)]),
    "own shape": partial(fit, "logit", updaters=[own.KnownShape()]),
    "own root": partial(fit, "gaussian", SLOPE, updaters=[own.KnownRoot()]),
    "own scale": partial(fit, "gaussian", updaters=[own.KnownScale()]),
    "own moments": partial(fit, "poisson", updaters=[own.MomentPrecision()]),
    "own half step": partial(fit, "poisson", updaters=[own.HalfStep()]),
    "own least squares": partial(fit, "gaussian", updaters=[own.LeastSquares()], penalized=False),
    "own effects": partial(fit, "gaussian", updaters=[own.BareMode()], method="paper"),
}


def outputs(results):
    """What a user would read off a fit."""
    predictions = [
        results.get_prediction(effects=effects).summary_frame()[:3]
        for effects in ("conditional", "marginal")
    ]
    # Release 0.1 printed the errors on which the predictions still rest.
    estimates = results._fit.estimates
    errors = np.linalg.norm(estimates.uncertainty.coefficients, axis=1)
    return {
        "converged": results.converged,
        "params": results.params[results.params != 0].to_dict(),
        "bse": errors[results.params.iloc[estimates.support] != 0].tolist(),
        "llf": results.llf,
        "dispersion": results.posterior.dispersion.value,
        "r": results.posterior.shape.mean,
        "cov": np.concatenate([np.ravel(t.cov) for t in results.random_terms.values()]).tolist(),
        "predictions": np.ravel(predictions).tolist(),
    }


def objects():
    """One of each kind that a user may have pickled."""
    small = {"sizes": (4, 20)}
    results = fit("negativebinomial", SLOPE, model={"priors": Priors(sparsity=0.5)}, **small)
    with_own = fit("gaussian", family=own.StudentT(), updaters=[own.ScaledShrinkage(0.5)], **small)
    without_data = fit("logit", STRUCTURES["crossed"], **small)
    without_data.remove_data()
    return {
        "results": results,
        "results_own": with_own,
        "results_paper": fit("gaussian", method="paper", **small),
        "results_without_data": without_data,
        "bootstrap": results.bootstrap(5, seed=0),
        "debias": results.debias(["x1", "f"], adjust="holm"),
        "priors": Priors(r=2.0, wishart_scale=np.eye(2)),
        "families": [*FAMILIES.values(), own.StudentT(5)],
        "updaters": [updaters.QuadratureEffects(7), updaters.CoordinateDescent(order=4)],
        "model": results.model,
        "posterior": results.posterior,
        "random_terms": results.random_terms,
        "prediction": results.get_prediction(effects="marginal"),
        "summary": results.summary(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = Path(sys.argv[1])
    lines = (f"{json.dumps(name)}: {json.dumps(outputs(run()))}" for name, run in FITS.items())
    (folder / "fits.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    made = objects()
    for name, value in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    shown = {n: str(value.summary()) for n, value in made.items() if hasattr(value, "summary")}
    (folder / "summaries.json").write_text(json.dumps(shown, indent=0) + "\n")
