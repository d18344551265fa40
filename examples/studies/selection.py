"""How often the true model is found: the article's 16 settings, and harder designs.

Run ``python -m examples.studies.selection``. It prints the tables of
docs/validation/simulations.md.
"""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd

from examples.studies.common import header, mean, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM, datasets, families

# Tung, Tran and Cuong, tables 1 and 2: percent correct and the MSE of beta, in the order of
# p = 5, 50; m = 50, 100; variance = 0.5, 1.
ARTICLE = {
    "poisson": (
        (100, 99, 100, 100, 85, 81, 89, 82),
        (0.091, 0.101, 0.079, 0.092, 0.528, 0.188, 0.481, 0.291),
    ),
    "binomial": (
        (98, 89, 100, 91, 72, 72, 74, 80),
        (0.580, 0.675, 0.541, 0.656, 1.118, 1.466, 0.796, 1.139),
    ),
}
FAMILIES = {
    "gaussian": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "negativebinomial": families.NegativeBinomial(),
}


def model(data, family, columns):
    exog = data[columns].assign(const=1.0)
    exog_re = data[["z"]] if "z" in data else None
    return BayesAdaptiveLassoGLMM(data["y"], exog, data["group"], exog_re, family=family)


def covariates(beta):
    names = np.array([f"x{j + 1}" for j in range(len(beta))])
    return list(names), list(names[beta != 0])


def article_run(family, p, m, variance, method, rng):
    beta = np.zeros(p)
    beta[[0, 3]] = -2.5, -2
    data = datasets.simulate(
        beta, n_groups=m, family=family, intercept=3, variance=variance, design="article", seed=rng
    )
    names, true = covariates(beta)
    if method == "true":
        results = model(data, family, true).fit(penalized=False)
    else:
        results = model(data, family, names).fit(method=method)
    estimate = results.params.reindex([*names, "const"], fill_value=0)
    return (
        results.selected == true,
        ((estimate - [*beta, 3]) ** 2).sum(),
        (results.cov_re.iloc[0, 0] - variance) ** 2,
        results.converged and np.isfinite(results.params).all(),
    )


def article(run, methods):
    for family, (rates, errors) in ARTICLE.items():
        names = [{"auto": "default", "true": "true model"}.get(m, m) for m in methods]
        header(
            f"{family}: p, m, σ²",
            *(f"exact %: {name}" for name in ["article", *names[:-1]]),
            *(f"error in β: {name}" for name in ["article", *names]),
            "default / true",
            *(f"not converged: {name}" for name in names[:-1]),
        )
        for place, setting in enumerate(itertools.product((5, 50), (50, 100), (0.5, 1))):
            label = ", ".join(map(str, setting))
            runs = {
                method: np.array(
                    run(partial(article_run, family, *setting, method), family + label)
                )
                for method in methods
            }
            row(
                label,
                rates[place],
                *(percent(runs[method][:, 0]) for method in methods[:-1]),
                f"{errors[place]:.3f}",
                *(mean(runs[method][:, 1], 3) for method in methods),
                f"{runs['auto'][:, 1].mean() / runs['true'][:, 1].mean():.2f}",
                *(int((runs[method][:, 3] == 0).sum()) for method in methods[:-1]),
            )


def signs(p, places):
    beta = np.zeros(p)
    beta[places] = (-1.0) ** np.arange(len(beta[places]))
    return beta


HARDER = {
    "n = 500, p = 2,000, 5 true": (signs(2000, slice(0, 2000, 400)), {}),
    "n = 1,000, p = 200, AR(0.8), 5 true, 3 apart": (
        signs(200, slice(10, 25, 3)),
        {"correlation": 0.8, "n_groups": 200},
    ),
    "n = 1,000, p = 200, AR(0.8), 5 true, adjacent": (
        signs(200, slice(10, 15)),
        {"correlation": 0.8, "n_groups": 200},
    ),
    "n = 2,000, 20 of 40 true": (signs(40, slice(0, 40, 2)), {"n_groups": 400}),
    "n = 500, p = 100, none true": (np.zeros(100), {}),
    "n = 600, 3 true, 20 null constant in 60 groups, σ² = 4": (
        signs(23, slice(0, 3)),
        {"n_groups": 60, "group_size": 10, "n_between": 20, "variance": 4},
    ),
}


def calibrate(beta, family, settings, z_score, rng):
    """Scale the true effects to `z_score` standard errors, on pilot data 20 times as large."""
    true = covariates(beta)[1]
    last = np.flatnonzero(beta).max(initial=-1) + 1
    pilot = settings | {"n_groups": 20 * settings.get("n_groups", 100), "n_between": 0}
    beta = 0.2 * beta
    for _ in range(8 * bool(true)):
        data = datasets.simulate(beta[:last], family=family, seed=rng, **pilot)
        error = model(data, family, true).fit(penalized=False).bse[true].to_numpy()
        beta[beta != 0] = np.sign(beta[beta != 0]) * z_score * error * np.sqrt(20)
    return beta


def tally(results, true):
    kept = set(results.selected)
    found = len(kept & set(true)) / len(true) if true else 1
    return kept == set(true), found, len(kept - set(true)), results.converged


def harder_run(beta, family, settings, rng):
    names, true = covariates(beta)
    data = datasets.simulate(beta, family=family, seed=rng, **settings)
    return tally(model(data, family, names).fit(), true)


def terms_run(family, crossed, rng):
    """A six-level factor and two numbers matter, beside 10 such factors and 20 numbers."""
    n, family = 1000, FAMILIES[family]
    data = pd.DataFrame(rng.standard_normal((n, 22))).add_prefix("x")
    levels = rng.integers(6, size=(11, n))
    data = data.assign(**{f"f{j}": pd.Categorical(codes) for j, codes in enumerate(levels)})
    data = data.assign(group=np.arange(n) // 10, item=rng.integers(20, size=n))
    eta = 0.5 * (data.x0 - data.x1) + np.linspace(-0.9, 0.9, 6)[levels[0]]
    eta += rng.normal(0, 0.7, 100)[data.group] + crossed * rng.normal(0, 0.5, 20)[data.item]
    data["y"] = family.sample(rng, family.mean(eta.to_numpy()), np.ones(n), 1.0)
    formula = "y ~ . + (1 | group) + (1 | item)" if crossed else "y ~ . - item + (1 | group)"
    results = BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family).fit()
    return tally(results, ["x0", "x1", *(f"f0[T.{level}]" for level in range(1, 6))])


def report(label, family, runs):
    exact, found, false, converged = np.array(runs, dtype=float).T
    row(
        label,
        family,
        percent(exact),
        mean(found, 1, 100),
        mean(false, 2),
        int((converged == 0).sum()),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--z-score", type=float, default=6.5, help="of the harder designs' effects")
    parser.add_argument("--only", choices=["article", "harder", "terms"])
    parser.add_argument("--no-paper", action="store_true", help="skip the slow method='paper'")
    args = parser.parse_args()

    def run(function, label, count=args.replications):
        return replicate(function, count, args.seed, label, args.jobs)

    columns = "family", "exact %", "true kept %", "false columns", "not converged"
    if args.only in (None, "article"):
        article(run, ["paper", "auto", "true"][args.no_paper :])
    if args.only in (None, "harder"):
        header("design", *columns)
        for (label, (beta, settings)), family in itertools.product(
            HARDER.items(), list(FAMILIES)[:3]
        ):
            settings = {"variance": 0.5} | settings
            (scaled,) = run(
                partial(calibrate, beta, family, settings, args.z_score), f"pilot {label}", 1
            )
            report(
                label, family, run(partial(harder_run, scaled, family, settings), label + family)
            )
    if args.only in (None, "terms"):
        header("random effects", *columns)
        for crossed, family in itertools.product((False, True), FAMILIES):
            label = "crossed intercepts" if crossed else "one intercept"
            report(label, family, run(partial(terms_run, family, crossed), label + family))


if __name__ == "__main__":
    main()
