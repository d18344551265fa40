"""Time models with a formula for the zeros or the dispersion beside glmmTMB.

Run ``python -m examples.studies.benchmarks.parts``. It prints a table of
docs/validation/performance.md. We select among all candidates in both predictors, from the formula
on. glmmTMB only fits them.
"""

import argparse
from functools import partial

import numpy as np

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import header, medians, row
from tests.simulated.parts import MODELS, draw, model

IN_R = {
    "zero-inflated Poisson": "poisson",
    "zero-inflated negative binomial": "nbinom2",
    "hurdle Poisson": "truncated_poisson",
    "normal": "gaussian",
    "negative binomial": "nbinom2",
    "gamma": "Gamma('log')",
}
# Groups of ten rows, candidates, and the random terms.
DESIGNS = {
    "1,000 rows, 20 candidates": (100, 20, "(1 | g)"),
    "1,000 rows, 3": (100, 3, "(1 | g)"),
    "10,000 rows, 20": (1000, 20, "(1 | g)"),
    "1,000 rows, 20, crossed": (100, 20, "(1 | g) + (1 | item)"),
}


def fit(name, data, terms, random):
    if not model(name, data, terms, random).fit(progress=False).converged:
        raise RuntimeError("The fit failed, so its time means nothing.")


def times(name, groups, p, random, repeats):
    rng, terms = np.random.default_rng(0), " + ".join(f"x{j}" for j in range(p))
    data = draw(name, rng, groups, p).assign(item=rng.integers(30, size=10 * groups))
    keyword = {"zero": "ziformula", "dispersion": "dispformula"}[MODELS[name][1]]
    call = f"glmmTMB(y ~ {terms} + {random}, d, {IN_R[name]}, {keyword} = ~ {terms})"
    timers = [
        partial(peers.seconds, partial(fit, name, data, terms, random)),
        partial(peers.in_r, "glmmTMB", "d$g <- factor(d$g)", call, data),
    ]
    own, peer = medians(timers, repeats)
    return f"{own:.2f} s" + (f" ({own / peer:.2f})" if peer else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    # Imports are not timed.
    fit("normal", draw("normal", np.random.default_rng(0)), "x0", "(1 | g)")
    header("family", *DESIGNS)
    for name in MODELS:
        row(name, *(times(name, *design, args.repeats) for design in DESIGNS.values()))


if __name__ == "__main__":
    main()
