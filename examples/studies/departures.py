"""The evidence for each departure from the article, and for the limits of a Gaussian q(b).

Run ``python -m examples.studies.departures [--skin-cancer PATH]``. It prints the figures of
docs/validation/departures.md and docs/validation/accuracy.md.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from examples.studies.common import header, row
from glmmvb import BayesAdaptiveLassoGLMM, Priors, datasets, updaters

ALL = "y ~ . + (1 | group)"
build = BayesAdaptiveLassoGLMM.from_formula


def drift(models, checkpoints):
    header("data, model", "estimate", "intercept", "variance of the random intercept")
    for label, model in models.items():
        fits = {
            "maximum likelihood": model.fit(penalized=False),
            "Gaussian q(b)": model.fit(penalized=False, updaters=[updaters.GaussianEffects()]),
        }
        for maxiter in checkpoints[label]:
            fits[f"printed, iteration {maxiter}"] = model.fit(method="paper", maxiter=maxiter)
        for name, results in fits.items():
            row(
                label,
                name,
                f"{results.params['Intercept']:.2f}",
                f"{results.cov_re.iloc[0, 0]:.3g}",
            )


def flat_prior_on_r():
    header("p", "threshold, flat prior", "true terms kept", "threshold, default", "true terms kept")
    for p in (5, 50, 1000):
        data = datasets.simulate(
            [0.6, -0.6, *[0] * (p - 2)], n_groups=200, family="binomial", seed=0
        )
        cells = []
        for priors in (Priors(r_prior=(1, 1e-3), s=1e-5), Priors()):
            results = build(ALL, data, family="binomial", priors=priors).fit()
            threshold = 2 * np.sqrt(results.posterior.shape.mean + 1)
            cells += [
                f"{threshold:.1f}" if threshold < 100 else "over 100",
                f"{len({'x1', 'x2'} & set(results.selected))} of 2",
            ]
        row(p, *cells)


def alternation(model):
    steps = [updaters.CoordinateDescent(order=4), updaters.WishartPrecision()]
    plain = model.fit(
        penalized=False, method="paper", updaters=[*steps, updaters.QuadratureEffects()]
    )
    results = model.fit(penalized=False)
    mean = results.fittedvalues.to_numpy()
    conditional = np.linalg.inv(model.exog.T * (mean * (1 - mean)) @ model.exog)[2, 2] ** 0.5
    header("six cities, random intercept", "at fixed q(b)", "with b profiled out")
    row("iterations", plain.n_iter, f"{results.n_iter}, after the start")
    row("standard error of smoke", f"{conditional:.3f}", f"{results.bse['smoke']:.3f}")


def units():
    header("unit of y", "variance / unit², printed", "default")
    data = datasets.simulate([1.0, 0.0], seed=0)
    for unit in (1, 1e-3, 1e-5):
        model = build(ALL, data.assign(y=data["y"] * unit))
        row(
            unit,
            *(f"{model.fit(method=m).cov_re.iloc[0, 0] / unit**2:.3g}" for m in ("paper", "auto")),
        )


def gaussian_accuracy():
    header("family", "rows in a group", "error at variance 1: variance, slope", "at variance 4")
    for family in ("binomial", "poisson"):
        for size in (2, 5, 20):
            cells = []
            for variance in (1, 4):
                data = datasets.simulate(
                    [0.5],
                    n_groups=20_000 // size,
                    group_size=size,
                    family=family,
                    variance=variance,
                    seed=0,
                )
                model = build(ALL, data, family=family)
                exact = model.fit(penalized=False)
                normal = model.fit(penalized=False, updaters=[updaters.GaussianEffects()])
                errors = (
                    normal.cov_re.iloc[0, 0] / exact.cov_re.iloc[0, 0],
                    normal.params["x1"] / exact.params["x1"],
                )
                cells.append(", ".join(f"{ratio - 1:+.1%}" for ratio in errors))
            row(family, size, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skin-cancer", help="the path of that data")
    path = parser.parse_args().skin_cancer
    warnings.simplefilter("ignore", ModelWarning)  # the drifting fits are the point
    six = datasets.load_six_cities()
    models = {
        f"six cities, ({effects})": build(
            f"wheeze ~ age + smoke + ({effects} | id)", six, family="binomial"
        )
        for effects in ("1 + age", "1")
    }
    if path:
        formula = "y ~ age + skin + gender + exposure + treatment + year + (1 | id)"
        models["skin cancer"] = build(formula, pd.read_csv(path), family="poisson")
    drift(models, dict(zip(models, [(30, 55, 300), (), (10, 30, 35)])))
    flat_prior_on_r()
    alternation(models["six cities, (1)"])
    units()
    gaussian_accuracy()


if __name__ == "__main__":
    main()
