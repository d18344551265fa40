"""Time models with several grouping factors or many effects, beside lme4 and GPBoost.

Run ``python -m examples.studies.benchmarks.factors --corpus FOLDER``. It prints tables of
docs/validation/performance.md. The folder holds the tables that tests/reference/get_data.R writes.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning, PerfectSeparationWarning

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import (
    FAMILIES,
    Data,
    draw,
    fit,
    header,
    medians,
    ours,
    peak_memory,
    row,
)
from glmmvb import BayesAdaptiveLassoGLMM, families

CORPUS = Path(__file__).parents[3] / "tests" / "reference" / "corpus.json"


def respond(rng, family, eta):
    kind = FAMILIES.get(family, families.Gaussian())
    return kind.sample(rng, kind.mean(eta), np.ones(len(eta)), 1.0)


def real_models(folder, timeout):
    header("model", "rows", "glmmvb (s)", "lme4 (s)", "ratio")
    for case in json.loads(CORPUS.read_text(encoding="utf8")):
        path, family = folder / case["file"], case["family"]
        peer = peers.lme4_model(
            path, case["formula"], family, case["link"], case["offset"], timeout
        )
        if peer is not None and peer < 1:
            continue
        data, family = pd.read_csv(path), {"binomial": families.Binomial}.get(family, family)

        def run(case=case, data=data, family=family):
            built = BayesAdaptiveLassoGLMM.from_formula(
                case["formula"], data, family=family, offset=case["offset"]
            )
            return built.fit()

        (own,) = medians([lambda: peers.seconds(run)], 3)
        stopped = peer == timeout
        ratio = peer and f"{'under ' * stopped}{own / peer:.2g}"
        row(case["name"], len(data), own, f"over {timeout}" if stopped else peer, ratio)


def large_crossed(family, n=300_000, levels=(30_000, 15_000), variances=(1.0, 0.5), p=20):
    rng = np.random.default_rng(0)
    exog = np.c_[np.ones(n), rng.standard_normal((n, p))]
    groups = np.column_stack([rng.integers(m, size=n) for m in levels])
    eta = exog[:, 1:6] @ (0.5 * (-1) ** np.arange(5))
    for codes, m, variance in zip(groups.T, levels, variances):
        eta += rng.normal(0, np.sqrt(variance), m)[codes]
    return Data(family, respond(rng, family, eta), exog, groups, None)


def crossed(folder):
    header("work", "family", "glmmvb (s)", "GPBoost (s)", "ratio", "peak memory (MB)", "variances")
    work = [("30,000 by 15,000 levels", large_crossed(f)) for f in ("gaussian", "binomial")]
    if folder is not None:
        frame = pd.read_csv(folder / "InstEval.csv")
        exog = pd.get_dummies(frame[["service", "studage", "lectage"]], drop_first=True)
        exog = np.c_[np.ones(len(frame)), exog.astype(float)]
        groups = np.column_stack([pd.factorize(frame[name])[0] for name in ("s", "d", "dept")])
        work.insert(0, ("InstEval", Data("gaussian", frame["y"] * 1.0, exog, groups, None)))
    for label, data in work:
        found = []
        own, peer = peers.seconds(lambda d=data, f=found: f.append(fit(d))), peers.gpboost(data)
        variances = ", ".join(f"{t.cov.iloc[0, 0]:.3f}" for t in found[0].random_terms.values())
        row(
            label,
            data.family,
            own,
            peer,
            peer and own / peer,
            peak_memory(data) // 10**6,
            variances,
        )


def many_effects():
    header("correlated effects of 100 groups, n = 5,000", "family", "seconds")
    for family, u in [("binomial", 11), ("gaussian", 20)]:
        rng, groups = np.random.default_rng(0), np.arange(5000) // 50
        exog = np.c_[np.ones(5000), rng.standard_normal((5000, u - 1))]
        effects = 0.4 * rng.standard_normal((100, u))
        y = respond(rng, family, 0.5 * exog[:, 1] + (exog * effects[groups]).sum(axis=1))
        built = BayesAdaptiveLassoGLMM(y, exog, groups, exog, family=family)
        row(u, family, peers.seconds(built.fit))


def wide_factor():
    header("a fixed factor, n = 12,000", "60 levels (s)", "600 levels (s)", "ratio")
    for family in ("gaussian", "binomial"):
        timers = []
        for levels in (60, 600):
            rng, n = np.random.default_rng(0), 12_000
            data = pd.DataFrame({"g": np.arange(n) // 20, "x": rng.standard_normal(n)})
            data["f"] = rng.integers(levels, size=n)
            eta = 0.5 * data.x + rng.normal(size=levels)[data.f] + rng.normal(size=n)[data.g]
            data["y"] = respond(rng, family, eta.to_numpy())

            def run(data=data, family=family):
                formula = "y ~ x + C(f) + (1 | g)"
                return BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family).fit()

            timers.append(lambda run=run: peers.seconds(run))
        few, many = medians(timers, 3)
        row(family, few, many, many / few)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path)
    parser.add_argument("--timeout", type=int, default=30, help="for lme4, in seconds")
    parser.add_argument("--only", choices=["real_models", "crossed", "many_effects", "wide_factor"])
    args = parser.parse_args()
    for category in (EstimationWarning, PerfectSeparationWarning):  # these are finished fits
        warnings.simplefilter("ignore", category)
    ours(draw("binomial", 500, 100, 5))  # imports are not timed
    if args.corpus and args.only in (None, "real_models"):
        real_models(args.corpus, args.timeout)
    if args.only in (None, "crossed"):
        crossed(args.corpus)
    for part in (many_effects, wide_factor):
        if args.only in (None, part.__name__):
            part()


if __name__ == "__main__":
    main()
