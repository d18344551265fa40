"""The selection and debias() when the model is wrong, with and without the robust default.

Run ``python -m examples.studies.robust --real FOLDER``. It prints tables of
docs/validation/selection.md and docs/validation/inference.md. The folder holds Grunfeld.csv,
ChickWeight.csv, sleepstudy.csv and Salamanders.csv, at any depth, as R's plm, datasets, lme4 and
glmmTMB have them.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from examples.studies.common import header, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM
from tests.simulated import misfits

ALL = "y ~ . + (1 | g)"
# The response, the strong real terms, the group, the family and the placebos' serial correlation.
REAL = {
    "Grunfeld": ("inv", ["value", "capital"], "firm", "gaussian", 0.9),
    "ChickWeight": ("weight", ["Time"], "Chick", "gaussian", 0.9),
    "sleepstudy": ("Reaction", ["Days"], "Subject", "gaussian", 0.9),
    "Salamanders": ("count", ["spp", "mined"], "site", "poisson", 0.0),
}


def kept(results):
    return set(results.evidence.index[results.evidence["selected"]])


def covers(results, **settings):
    return results.debias("x3", **settings).summary_frame().loc["x3", "pvalue"] > 0.05


def misfit_run(kind, sizes, rng):
    data, family = misfits.draw(rng, kind, *sizes)
    model = BayesAdaptiveLassoGLMM.from_formula(ALL, data, family=family)
    figures, fits = [], [model.fit(robust=False), model.fit()]
    for results in fits:
        figures += [bool(kept(results) - {"x1", "x2"}), len(kept(results) & {"x1", "x2"}) / 2]
    notes = " ".join(fits[1].summary().extra_txt)
    return *figures, "design effect" in notes or "mundlak" in notes


def coverage_run(kind, rng):
    data, family = misfits.draw(rng, kind)
    build = partial(BayesAdaptiveLassoGLMM.from_formula, ALL, data, family=family)
    results = build().fit()
    found = [covers(results, cov_type=choice) for choice in ("model", "cluster", None)]
    return [*found, covers(build(mundlak=True).fit())] if kind == "endogenous" else found


def few_run(groups, candidates, effect, rng):
    model = BayesAdaptiveLassoGLMM.from_formula(
        ALL, misfits.few_groups(rng, groups, candidates, effect)
    )
    outer = [f"x{6 + j}" for j in range(candidates)]
    true, figures = set(outer[-1:] if effect else []), []
    for robust in (False, True):
        found = kept(model.fit(robust=robust)) & set(outer)
        figures += [bool(found - true), bool(found & true)]
    return figures


def centres_run(rng):
    data, mean = misfits.centres(rng)
    results = BayesAdaptiveLassoGLMM.from_formula(ALL, data).fit()
    low, high = results.debias("x1").summary_frame().loc["x1", ["ci_lower", "ci_upper"]]
    return bool(kept(results) - {"x1", "x2"}), "x1" in kept(results), low < mean < high


def long_run(rng):
    found = kept(BayesAdaptiveLassoGLMM.from_formula(ALL, misfits.long_panel(rng)).fit())
    return bool(found - {"x1", "x2"}), len(found & {"x1", "x2"}) / 2


def real_run(data, response, terms, group, family, correlation, rng):
    data = misfits.with_placebos(rng, data[[response, *terms, group]], group, correlation)
    formula = f"{response} ~ . + (1 | {group})"
    model, figures = BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family), []
    for robust in (False, True):
        found = kept(model.fit(robust=robust))
        figures += [bool(found - set(terms)), len(found & set(terms)) / len(terms)]
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--real", type=Path, help="the folder of the real data")
    parser.add_argument("--only", choices=["misfit", "wide", "few", "real", "coverage"])
    args = parser.parse_args()

    def report(label, function):
        runs = replicate(function, args.replications, args.seed, label, args.jobs)
        row(label, *map(percent, np.array(runs, dtype=float).T))

    both = [f"{what}: {how}" for how in ("trusting", "default") for what in ("false", "true kept")]
    if args.only in (None, "misfit"):
        header("data", *both, "note")
        for kind in misfits.KINDS:
            report(kind, partial(misfit_run, kind, ()))
    if args.only in (None, "wide"):
        header("p = 1,000", *both, "note")
        for kind in ("serial, normal", "overdispersed, θ = 3"):
            report(kind, partial(misfit_run, kind, (40, 12, 1000)))
    if args.only in (None, "few"):
        header("groups, candidates between them, effect", *both)
        for sizes in [(10, 4, 0), (6, 4, 3), (10, 10, 3)]:
            report(", ".join(map(str, sizes)), partial(few_run, *sizes))
        header("four groups", "false", "true kept", "debias covers")
        report("a trial", centres_run)
        report("a long panel", long_run)
    if args.real and args.only in (None, "real"):
        header("data with 30 placebos", *both)
        for name, settings in REAL.items():
            data = pd.read_csv(next(args.real.rglob(f"{name}.csv")))
            report(name, partial(real_run, data, *settings))
    if args.only in (None, "coverage"):
        header("data", "model", "cluster", "default", "default, with mundlak")
        for kind in misfits.KINDS:
            report(kind, partial(coverage_run, kind))


if __name__ == "__main__":
    main()
