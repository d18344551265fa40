"""Time the default fit beside its peers, and against itself at other sizes.

Run ``python -m examples.studies.benchmarks.speed``. It prints the tables of
docs/validation/performance.md. Our time covers the model's construction, the start, the selection
and the standard errors. GPBoost (from PyPI) and lme4 (Rscript with r-cran-lme4) are used if they
are installed.
"""

import argparse
import cProfile
import pstats
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from scipy import sparse
from statsmodels.tools.sm_exceptions import EstimationWarning

from examples.studies.benchmarks import peers
from glmmvb import BayesAdaptiveLassoGLMM, families

FAMILIES = {"binomial": families.Binomial(), "poisson": families.Poisson()}
# The function that stands for each step in the profile.
STEPS = {
    "input": [("from_arrays", "from_arrays")],
    "standardizing": [("basis", "build_basis"), ("fitting", "prepare")],
    "GLM start": [("start", "glm_state")],
    "q(b)": [("_effects", "update")],
    "grid check": [("refinement", "refined")],
    "q(Q), q(β), q(φ)": [(name, "update") for name in ("_variances", "_coefficients")],
    "q(λ), q(r)": [("loop", "update_prior")],
    "term search": [
        ("proposals", "search_from_rough_fit"),
        ("proposals", "best_set"),
        ("rule", "__init__"),
    ],
    "results": [("estimates", "collect"), ("notes", "all_notes")],
}


class Data(NamedTuple):
    family: str
    y: np.ndarray
    exog: Any
    groups: np.ndarray
    slope: np.ndarray | None


def draw(family, n, m, p, true=5, extra=None, density=None, seed=0):
    rng = np.random.default_rng(seed)
    if density is None:
        exog = rng.standard_normal((n, p + 1))
        exog[:, 0] = 1
    else:
        x = sparse.random_array((n, p), density=density, rng=rng, data_sampler=rng.standard_normal)
        exog = sparse.hstack([np.ones((n, 1)), x], format="csc")
    groups, slope = np.arange(n) // (n // m), None
    eta = exog[:, 1 : true + 1] @ (0.5 * (-1) ** np.arange(true)) + rng.normal(0, 0.8, m)[groups]
    if extra == "article":  # its covariates and coefficients, with a random intercept
        exog[:, 1:] = rng.random((n, p))
        eta = 3 - 2.5 * exog[:, 1] - 2 * exog[:, 4] + rng.normal(0, 1, m)[groups]
    elif extra == "slope":
        slope = rng.standard_normal(n)
        eta += slope * rng.normal(0, 0.4, m)[groups]
    elif extra == "crossed":
        groups = np.column_stack([groups, rng.integers(100, size=n)])
        eta += rng.normal(0, 0.4, 100)[groups[:, 1]]
    kind = FAMILIES.get(family, families.Gaussian())
    return Data(family, kind.sample(rng, kind.mean(eta), np.ones(n), 1.0), exog, groups, slope)


def fit(data):
    exog_re = None if data.slope is None else np.column_stack([np.ones(len(data.y)), data.slope])
    results = BayesAdaptiveLassoGLMM(
        data.y, data.exog, data.groups, exog_re, family=data.family
    ).fit()
    if not (results.converged and np.isfinite(results.llf)):
        raise RuntimeError("The fit failed, so its time means nothing.")
    return results


def ours(data):
    return peers.seconds(lambda: fit(data))


def medians(timers, repeats):
    """Time them in turn, so that a busy machine slows all alike."""
    rounds = []
    for _ in range(repeats):
        rounds.append([])
        for timer in timers:
            time.sleep(0.2)  # lets the last one's idle threads stop spinning
            rounds[-1].append(timer())
    return [None if None in times else float(np.median(times)) for times in zip(*rounds)]


def peak_memory(data):
    tracemalloc.start()
    fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(*cells):
    text = ("–" if c is None else f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def against_peers(repeats):
    header("work", "family", "glmmvb (s)", "GPBoost (s)", "ratio", "statsmodels (s)", "lme4 (s)")
    for n, m, p, extra in [
        (500, 100, 50, None),
        (500, 100, 50, "article"),
        (20_000, 2_000, 100, None),
        (100_000, 10_000, 20, None),
        (100_000, 10_000, 20, "slope"),
        (100_000, 5_000, 20, "crossed"),
    ]:
        small = n <= 500
        everyone = small and extra is None
        for family in [*FAMILIES, *["gaussian"] * everyone]:
            # A new data set in each round, since the number of iterations varies with the data.
            count = repeats * 5 if small else min(repeats, 3) if extra else repeats
            sets = [draw(family, n, m, p, extra=extra, seed=seed) for seed in range(count)]
            timers = [map(timer, sets).__next__ for timer in (ours, peers.gpboost)]
            own, peer = medians(timers, count)
            others = [f(sets[0]) if everyone else None for f in (peers.statsmodels, peers.lme4)]
            label = f"n = {n:,}, m = {m:,}, p = {p}" + f", {extra}" * bool(extra)
            row(label, family, own, peer, peer and own / peer, *others)


def scaling(repeats):
    header("work", "family", "smaller (s)", "larger (s)", "ratio", "peak memory / size of X")
    for label, sizes in {
        "n = 2,000; p = 2,000 to 20,000": [(2000, 200, p, 10) for p in (2_000, 20_000)],
        "p = 50; n = 100,000 to 1,000,000": [(n, n // 10, 50) for n in (100_000, 1_000_000)],
    }.items():
        for family in FAMILIES:
            pair = [draw(family, *size) for size in sizes]
            small, large = medians([lambda data=data: ours(data) for data in pair], repeats)
            row(
                label,
                family,
                small,
                large,
                large / small,
                peak_memory(pair[1]) / pair[1].exog.nbytes,
            )


def inputs(repeats):
    header("work", "family", "seconds", "beside")
    for family in FAMILIES:
        data = draw(family, 1000, 100, 5000)
        frame = pd.DataFrame(data.exog[:, 1:]).add_prefix("x")
        formula = f"y ~ {' + '.join(frame)} + (1 | g)"
        frame = pd.concat([frame, pd.DataFrame({"y": data.y, "g": data.groups})], axis=1)

        def build(arguments=(formula, frame), family=family):
            return peers.seconds(
                lambda: BayesAdaptiveLassoGLMM.from_formula(*arguments, family=family)
            )

        built, fitted = medians([build, lambda data=data: ours(data)], repeats)
        row("from_formula, 5,000 terms, n = 1,000", family, built, f"the fit: {fitted:.2g} s")
    for family in FAMILIES:
        data = draw(family, 100_000, 10_000, 10_000, 10, density=0.005)
        memory = f"peak memory {peak_memory(data) / 1e6:.0f} MB; dense, X would take 8,000 MB"
        row("sparse, n = 100,000, p = 10,000, 0.5% filled", family, ours(data), memory)


def shares(repeats):
    header("percent of the time, logistic", *STEPS, "other")
    for n, m, p in [(500, 100, 50), (100_000, 10_000, 20), (2000, 200, 20_000)]:
        data, profile = draw("binomial", n, m, p), cProfile.Profile()
        for _ in range(repeats):
            profile.runcall(fit, data)
        stats = pstats.Stats(profile)
        spent = dict.fromkeys(STEPS, 0.0)
        for (file, _, function), (_, _, _, total, _) in stats.stats.items():
            for step, functions in STEPS.items():
                spent[step] += total * ((Path(file).stem, function) in functions)
        percent = [100 * value / stats.total_tt for value in spent.values()]
        row(f"n = {n:,}, p = {p:,}", *map(round, percent), round(100 - sum(percent)))


def inference(repeats):
    header("work", "family", "fit (s)", "debias of one term (s)", "ratio")
    for family in ["gaussian", *FAMILIES]:
        data = draw(family, 1000, 200, 200)
        results = fit(data)

        def debias(results=results):
            return peers.seconds(lambda: results.debias("x1"))

        fitted, debiased = medians([lambda data=data: ours(data), debias], repeats)
        row("n = 1,000, m = 200, p = 200", family, fitted, debiased, debiased / fitted)


def bootstrap(path, repeats):
    formula = "y ~ age + skin + gender + exposure + treatment + year + (1 | id)"
    results = BayesAdaptiveLassoGLMM.from_formula(
        formula, pd.read_csv(path), family="poisson"
    ).fit()

    def run(jobs, restart=False):
        if restart:
            get_reusable_executor().shutdown()
        return peers.seconds(lambda: results.bootstrap(200, seed=0, n_jobs=jobs))

    one, *two = medians([lambda: run(1), lambda: run(2, restart=True), lambda: run(2)], repeats)
    header("200 bootstrap replicates, skin cancer", "one process (s)", "two (s)", "speed-up")
    for label, seconds in zip(["with the workers' start-up", "workers already running"], two):
        row(label, one, seconds, one / seconds)


def main():
    parts = {f.__name__: f for f in (against_peers, scaling, inputs, shares, inference)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", choices=[*parts, "bootstrap"])
    parser.add_argument("--skin-cancer", help="the path of that data, to time the bootstrap")
    args = parser.parse_args()
    warnings.simplefilter("ignore", EstimationWarning)  # a variance of zero is a finished fit
    fit(draw("binomial", 500, 100, 5))  # imports are not timed
    for name, part in parts.items():
        if args.only in (None, name):
            part(args.repeats)
    if args.skin_cancer and args.only in (None, "bootstrap"):
        bootstrap(args.skin_cancer, args.repeats)


if __name__ == "__main__":
    main()
