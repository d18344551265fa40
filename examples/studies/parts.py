"""Selection and coverage with a formula for the zeros or for the dispersion.

Run ``python -m examples.studies.parts``. It prints the tables of docs/validation/parts.md.
"""

import argparse
from functools import partial

import numpy as np

from examples.studies.common import header, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM
from tests.simulated.parts import (
    MODELS,
    draw,
    model,
)


def selection_run(name, kind, rng):
    _, part, _, *effects = MODELS[name]
    results = model(name, draw(name, rng, kind=kind)).fit(progress=False)
    real = ["x0", f"{part}~x1"][: 1 if kind == "no extra zeros" else 2]
    found = np.isin(real, results.selected)
    figures = found.mean(), len(results.selected) > found.sum(), results.converged
    if kind:
        return figures
    debiased = results.debias([*real, "x1", f"{part}~x0"])
    (low, high), truth = debiased.conf_int().to_numpy().T, np.array([*effects, 0, 0])
    return *figures, np.mean((low < truth) & (truth < high)), *(effects / debiased.bse[real])


def warning_run(name, depends, rng):
    """Fit one probability of a zero, where that is right or where x0 moves it a little."""
    family, _, response, main, _ = MODELS[name]
    data = draw(name, rng, p=5)
    eta = main * (data.x0 + data.x1) + rng.normal(0, 0.5, 100)[data.g]
    data["y"] = response(rng, eta.to_numpy(), depends * data.x0.to_numpy())
    results = BayesAdaptiveLassoGLMM.from_formula("y ~ . + (1 | g)", data, family=family).fit()
    return results.diagnostics["remedy"].str.startswith("zero_formula").any()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def runs(function, *arguments):
        one, label = partial(function, *arguments), " ".join(map(str, arguments))
        return np.transpose(replicate(one, args.replications, args.seed, label, args.jobs))

    shares = "effects found (%)", "runs with a false term (%)", "converged (%)"
    header("family", "effects in errors", *shares, "debias covers (%)")
    for name in MODELS:
        *found, first, second = runs(selection_run, name, "")
        row(name, f"{first.mean():.1f}, {second.mean():.1f}", *map(percent, found))
    header("family", "departure", *shares)
    for name, kind in (
        ("normal", "heavy tails"),
        ("normal", "varies between groups"),
        ("hurdle Poisson", "varies between groups"),
        ("zero-inflated Poisson", "no extra zeros"),
    ):
        row(name, kind, *map(percent, runs(selection_run, name, kind)))
    header("family", "warned without an effect (%)", "with an effect of 0.5 (%)")
    for name in list(MODELS)[:3]:
        row(name, *(percent(runs(warning_run, name, depends)) for depends in (0, 0.5)))


if __name__ == "__main__":
    main()
