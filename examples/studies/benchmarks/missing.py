"""Time the fits of a table with gaps beside a plain fit to the whole table.

Run ``python -m examples.studies.benchmarks.missing [FILE...]``. It prints a table of
docs/validation/performance.md. The files are those of planted.py, in which 5% of the cells
are blanked.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from examples.studies.benchmarks import peers
from examples.studies.benchmarks.speed import header, medians, row
from examples.studies.missing import ALL, draw
from glmmvb import BayesAdaptiveLassoGLMM

IMPUTATIONS = 20


def fit(data, family, missing):
    model = BayesAdaptiveLassoGLMM.from_formula(ALL, data, family=family, missing=missing)
    if not model.fit(progress=False).converged:
        raise RuntimeError("The fit failed, so its time means nothing.")


def compare(name, whole, data, family, repeats):
    calls = [partial(fit, whole, family, None)]
    calls += [partial(fit, data, family, missing) for missing in (None, "impute")]
    plain, default, imputed = medians([partial(peers.seconds, call) for call in calls], repeats)
    size = f"{len(data):,} × {data.shape[1] - 2:,}"
    ratios = default / plain, imputed / IMPUTATIONS / plain
    row(name, size, f"{plain:.3f}", *(f"{ratio:.1f}" for ratio in ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--repeats", type=int, default=3)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", ModelWarning)
    header("data", "rows × candidates", "plain (s)", "default, in plain fits", "each imputation")
    for family in ("gaussian", "binomial"):
        for groups in (100, 1000, 10_000):
            tables = draw(rng, groups)
            if family == "binomial":
                tables = [table.eval("y = y > 0") for table in tables]
            compare(f"simulated, {family}", *tables, family, args.repeats)
    for path in args.files:
        whole = pd.read_csv(path)
        blank = (rng.random(whole.shape) < 0.05) & ~whole.columns.isin(["y", "g"])
        compare(path.name.partition(".")[0], whole, whole.mask(blank), "gaussian", args.repeats)


if __name__ == "__main__":
    main()
