"""Select among the genetic markers of related individuals, with and without their kinship.

Run ``python -m examples.studies.genetics``. It prints a table of docs/validation/simulations.md.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from examples.studies.common import header, mean, replicate, row
from glmmvb import BayesAdaptiveLassoGLMM

POPULATIONS, SIBLINGS, FST = 10, 4, 0.05
TRUE, Z_SCORE = 5, 8
CHUNK = 2_000  # markers that are made at once


def genotypes(rng, people, markers):
    """Return the counts of full siblings in drifted populations (Balding and Nichols, 1995)."""
    common, families = rng.uniform(0.1, 0.9, markers), people // SIBLINGS
    shapes = np.array([common, 1 - common]) * (1 - FST) / FST
    shares = rng.beta(*shapes, (POPULATIONS, markers))[np.arange(families) % POPULATIONS]
    counts = np.zeros((people, markers), dtype=np.int8)
    for _ in range(2):  # parents
        first, second = ((rng.random(shares.shape) < shares).repeat(SIBLINGS, 0) for _ in range(2))
        counts += np.where(rng.integers(2, size=counts.shape, dtype=bool), first, second)
    return counts


def draw(rng, people, markers):
    """Return the markers, their kinship, and a background of variance 1 to which all add."""
    exog = np.ones((people, markers + 1), dtype=np.int8)
    kinship, background = np.zeros((people, people)), np.zeros(people)
    for start in range(0, markers, CHUNK):
        counts = genotypes(rng, people, min(CHUNK, markers - start))
        exog[:, start : start + counts.shape[1]] = counts
        scaled = (counts - counts.mean(axis=0)) / counts.std(axis=0) / np.sqrt(markers)
        kinship += scaled @ scaled.T
        background += scaled @ rng.standard_normal(scaled.shape[1])
    return exog, kinship, background


def respond(rng, family, columns, kinship, background):
    """Draw a response on which each column has an effect of so many standard errors."""
    columns, noise = columns - columns.mean(axis=0), 1.0
    for _ in range(5 if family == "binomial" else 1):
        information = columns.T @ np.linalg.solve(kinship + noise * np.eye(len(kinship)), columns)
        eta = background + columns @ (Z_SCORE * np.sqrt(np.diag(np.linalg.inv(information))))
        chance = special.expit(eta)
        noise = 1 / np.mean(chance * (1 - chance))
    return rng.binomial(1, chance) if family == "binomial" else rng.normal(eta)


def yardstick(kinship, exog):
    """Return the seconds for an eigendecomposition of the kinship and a rotation of the markers."""
    start, vectors = time.perf_counter(), np.linalg.eigh(kinship)[1]
    for first in range(0, exog.shape[1], CHUNK):
        vectors.T @ exog[:, first : first + CHUNK]
    return time.perf_counter() - start


def run(family, people, markers, rng):
    exog, kinship, background = draw(rng, people, markers)
    true, person = rng.choice(markers, TRUE, replace=False), pd.Series(range(people), name="person")
    y = respond(rng, family, exog[:, true], kinship, background)
    build = partial(BayesAdaptiveLassoGLMM, y, exog, person, family=family)
    related = partial(build, relatedness={"person": pd.DataFrame(kinship)})

    start, results = time.perf_counter(), related().fit()
    ratio = (time.perf_counter() - start) / yardstick(kinship, exog)
    tracemalloc.start()
    related().fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with warnings.catch_warnings():
        # Without K, one row for each person says nothing about their variance.
        warnings.filterwarnings("ignore", "Every level of 'person' has a single observation")
        unrelated = build().fit()
    counts = []
    for fitted in (results, unrelated):
        kept = fitted.params.to_numpy()[:markers] != 0
        counts += [kept[true].sum(), kept.sum() - kept[true].sum()]
    variances = (fitted.cov_re.iloc[0, 0] for fitted in (results, results.refit()))
    return *counts, *variances, ratio, peak / (8 * exog.size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--people", type=int, default=2_000)
    parser.add_argument("--markers", type=int, default=50_000)
    args = parser.parse_args()

    counts = "found", "false", "found without K", "false without K", "variance", "refitted"
    header("response", *counts, "time: median, largest", "memory / X as float64")
    for family in ("gaussian", "binomial"):
        function = partial(run, family, args.people, args.markers)
        runs = replicate(function, args.replications, args.seed, family, args.jobs)
        *counts, times, memory = np.array(runs, dtype=float).T
        ratios = f"{np.median(times):.1f}, {times.max():.1f}", f"{memory.max():.2f}"
        row(family, *(mean(values, 2) for values in counts), *ratios)


if __name__ == "__main__":
    main()
