"""Time Cox models beside coxph with a normal frailty, and against themselves on more rows.

Run ``python -m examples.studies.benchmarks.survival``. It prints tables of
docs/validation/performance.md. We select among all candidates, from the formula on. coxph only fits
them, and needs Rscript.
"""

import argparse
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import header, medians, row
from glmmvb import BayesAdaptiveLassoGLMM

PLAIN = "Surv(y, event) ~"
# Rows in a group, candidates, and the formula up to them.
CASES = {
    "groups of 10": (10, 50, PLAIN),
    "groups of 10, few candidates": (10, 5, PLAIN),
    "pairs": (2, 10, PLAIN),
    "groups of 250": (250, 50, PLAIN),
    "groups of 250, 20 candidates": (250, 20, PLAIN),
    "groups of 250, few candidates": (250, 5, PLAIN),
    "ties, late entry and 4 strata": (10, 20, "Surv(start, day, event) ~ strata(s) +"),
}


def draw(n, size, p):
    rng, g = np.random.default_rng(0), np.arange(n) // size
    x = rng.standard_normal((n, p))
    eta = x[:, :3] @ [0.5, -0.45, 0.4] + rng.normal(0, 0.7, g[-1] + 1)[g]
    time, end = (rng.exponential(size=n) * np.exp(-eta)) ** (1 / 1.5), rng.uniform(0, 3, n)
    data = pd.DataFrame(x).add_prefix("x").assign(y=np.minimum(time, end), event=1 * (time < end))
    day = np.ceil(100 * data.y)
    start = np.where(day > 10, rng.choice([0, 10], n), 0)
    return data.assign(g=g, day=day, start=start, s=np.arange(n) % 4)


def terms(start, p):
    return f"{start} {' + '.join(f'x{j}' for j in range(p))}"


def fit(formula, data):
    model = BayesAdaptiveLassoGLMM.from_formula(f"{formula} + (1 | g)", data, family="cox")
    if not model.fit(progress=False).converged:
        raise RuntimeError("The fit failed, so its time means nothing.")


def beside_coxph(sizes):
    header("design", "rows", "candidates", "glmmvb (s)", "coxph (s)", "ratio")
    for name, (size, p, start) in CASES.items():
        for n in sizes if size > 10 else sizes[:1]:  # coxph takes minutes for thousands of groups
            data, formula = draw(n, size, p), terms(start, p)
            call = f"coxph({formula} + frailty(g, dist = 'gaussian'), d)"
            timers = [
                partial(peers.seconds, partial(fit, formula, data)),
                partial(peers.in_r, "survival", "d$g <- factor(d$g)", call, data),
            ]
            own, peer = medians(timers, 3)
            row(name, f"{n:,}", p, own, peer, peer and own / peer)


def more_rows():
    header("design", "6,000 rows (s)", "60,000 rows (s)", "ratio", "ratio of peak memory")
    for name, (size, p, start) in CASES.items():
        fits = [partial(fit, terms(start, p), draw(n, size, p)) for n in (6000, 60_000)]
        (few, many), peaks = medians([partial(peers.seconds, each) for each in fits], 3), []
        for each in fits:
            tracemalloc.start()
            each()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        row(name, few, many, many / few, peaks[1] / peaks[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[5000, 20_000])
    args = parser.parse_args()
    warnings.simplefilter("ignore", SpecificationWarning)  # the late entries are not at random
    fit(terms(PLAIN, 5), draw(200, 10, 5))  # imports are not timed
    beside_coxph(args.rows)
    more_rows()


if __name__ == "__main__":
    main()
