"""How often select_random=True finds the true fixed terms and random slopes.

Run ``python -m examples.studies.slopes``. It prints a table of docs/validation/simulations.md. The
design is the logistic one of Heiling and others (The R Journal, 2023).
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from examples.studies.common import header, percent, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM

ROWS, TRUE = 500, ["x1", "x2"]
SIZES = [(10, 10), (50, 10), (50, 5)]  # candidates and groups


def draw(rng, candidates, groups, spread):
    """One group has a third of the rows. Both true terms have an average slope of 1."""
    others = np.sort(np.resize(np.arange(1, groups), ROWS - ROWS // 3))
    group = np.append(np.zeros(ROWS // 3, dtype=int), others)
    data = pd.DataFrame({f"x{j + 1}": rng.normal(size=ROWS) for j in range(candidates)})
    eta = rng.normal(size=groups)[group]
    for name in TRUE:
        eta = eta + rng.normal(1, spread, groups)[group] * data[name]
    return data.assign(y=rng.binomial(1, special.expit(eta)), g=group)


def timed(formula, data, **settings):
    start = time.process_time()
    model = BayesAdaptiveLassoGLMM.from_formula(formula, data, family="binomial", **settings)
    return model.fit(), time.process_time() - start


def run(bar, candidates, groups, rng):
    formula, data = f"y ~ . + (1 + . {bar} g)", draw(rng, candidates, groups, 1.0)
    results, seconds = timed(formula, data, select_random=True)
    null = timed(formula, draw(rng, candidates, groups, 0.0), select_random=True)[0]
    slopes = set(results.selected_random["g"])
    return (
        results.selected == TRUE and slopes == set(TRUE),
        len(slopes & set(TRUE)) / len(TRUE),
        bool(slopes - set(TRUE)),
        bool(null.selected_random["g"]),
        seconds / timed("y ~ . + (1 | g)", data)[1],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    rates = "both sets exact", "true slopes kept", "a false slope", "a slope where none varies"
    header("slopes, candidates, groups", *rates, "time / intercept alone: median, largest")
    for kind, bar in ("independent", "||"), ("correlated", "|"):
        for sizes in SIZES:
            label, function = ", ".join(map(str, [kind, *sizes])), partial(run, bar, *sizes)
            runs = replicate(function, args.replications, args.seed, label, args.jobs)
            *shares, times = np.array(runs, dtype=float).T
            row(label, *map(percent, shares), f"{np.median(times):.0f}, {times.max():.0f}")


if __name__ == "__main__":
    main()
