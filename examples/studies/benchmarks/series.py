"""Time series and smooths beside nlme, glmmTMB and mgcv, and against themselves on longer series.

Run ``python -m examples.studies.benchmarks.series``. It prints tables of
docs/validation/performance.md. We select among all candidates, from the formula on. The peers only
fit them, and need Rscript.
"""

import argparse
import tracemalloc
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal
from statsmodels.tools.sm_exceptions import EstimationWarning

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import header, medians, row
from glmmvb import BayesAdaptiveLassoGLMM, families

CANDIDATES = [f"x{j}" for j in range(20)]
LINES = " + ".join(CANDIDATES)
FAMILIES = {"poisson": families.Poisson(), "binomial": families.Binomial()}


class Case(NamedTuple):
    name: str
    times: int
    family: str
    formula: str
    residual: str | None
    package: str
    call: str


def _latent(family):
    call = f"glmmTMB(y ~ {LINES} + ar1(0 + visit | g), d, family = {family})"
    return Case(f"latent, {family}", 10, family, f"{LINES} + ar1(0 + t | g)", None, "glmmTMB", call)


def _smooth(family, curves=20):
    terms = " + ".join(f"s({x})" if curves > 1 or x == "x3" else x for x in CANDIDATES)
    # With many groups bam is much faster than gam, and most of all with discrete = TRUE.
    call = f"bam(y ~ {terms} + s(g, bs = 're'), {family}, d, discrete = TRUE)"
    name = f"{curves} in s(), {family}"
    return Case(name, 50, family, f"{terms} + (1 | g)", None, "mgcv", call)


CASES = [
    Case("ar1", 20, "gaussian", f"{LINES} + (1 | g)", "ar1(t | g)", "nlme",
         f"lme(y ~ {LINES}, d, ~ 1 | g, corAR1(form = ~ t | g), method = 'ML')"),
    Case("cs", 5, "gaussian", LINES, "cs(t | g)", "nlme",
         f"gls(y ~ {LINES}, d, corCompSymm(form = ~ 1 | g), method = 'ML')"),
    Case("us, 5 visits", 5, "gaussian", LINES, "us(t | g)", "nlme",
         f"gls(y ~ {LINES}, d, corSymm(form = ~ t | g), varIdent(form = ~ 1 | t), method = 'ML')"),
    *map(_latent, ["gaussian", "poisson", "binomial"]),
    *map(_smooth, ["gaussian", "poisson", "binomial"]),
    _smooth("gaussian", 1), _smooth("poisson", 1),
]  # fmt: skip


def draw(case, groups, times):
    rng, n = np.random.default_rng(0), groups * times
    data = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, len(CANDIDATES))), columns=CANDIDATES)
    data = data.assign(g=np.arange(n) // times, t=np.arange(n) % times + 1)
    eta = 0.4 * (data.x0 - data.x1 + data.x2).to_numpy()
    if case.package == "mgcv":
        eta = eta + 0.5 * np.sin(3 * data.x3.to_numpy()) + rng.normal(0, 0.7, groups)[data.g]
    else:
        shocks = rng.standard_normal((groups, times)) * np.where(np.arange(times), 0.6, 1)
        eta = eta + signal.lfilter([1], [1, -0.8], shocks).ravel()
        eta += ("(1 | g)" in case.formula) * rng.normal(0, 0.7, groups)[data.g]
    kind = FAMILIES.get(case.family, families.Gaussian())
    return data.assign(y=eta if case.residual else kind.sample(rng, kind.mean(eta), np.ones(n), 1))


def fit(case, data):
    results = BayesAdaptiveLassoGLMM.from_formula(
        f"y ~ {case.formula}", data, family=case.family, residual=case.residual
    ).fit(progress=False)
    if not results.converged:
        raise RuntimeError("The fit failed, so its time means nothing.")


def beside_peers(sizes):
    header("model", "rows", "glmmvb (s)", "peer", "its time (s)", "ratio")
    for case in CASES:
        for n in sizes:
            data = draw(case, n // case.times, case.times)
            prepare = "d$g <- factor(d$g); d$visit <- factor(d$t)"
            timers = [
                partial(peers.seconds, partial(fit, case, data)),
                partial(peers.in_r, case.package, prepare, case.call, data),
            ]
            own, peer = medians(timers, 3)
            row(case.name, f"{n:,}", own, case.package, peer, peer and own / peer)


def longer_series():
    header("30 series", "of 300 rows (s)", "of 3,000 rows (s)", "ratio", "ratio of peak memory")
    for case in (case for case in CASES if "ar1" in f"{case.formula} {case.residual}"):
        tables, peaks = [draw(case, 30, times) for times in (300, 3000)], []
        short, long = medians([partial(peers.seconds, partial(fit, case, d)) for d in tables], 3)
        for data in tables:
            tracemalloc.start()
            fit(case, data)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        row(case.name, short, long, long / short, peaks[1] / peaks[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[5000, 20_000])
    args = parser.parse_args()
    warnings.simplefilter("ignore", EstimationWarning)  # these are finished fits
    fit(CASES[0], draw(CASES[0], 20, 10))  # imports are not timed
    beside_peers(args.rows)
    longer_series()


if __name__ == "__main__":
    main()
