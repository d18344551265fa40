"""Do the intervals and p-values that summary() prints hold?

Run ``python -m examples.studies.summary``. It prints two tables of docs/validation/inference.md.

In the first, 60 groups of 8 rows have 30 candidates. Six have effects of 1 to 6 standard errors, so
that luck decides whether several of them are kept. In the second, a treatment without any effect is
named in ``unpenalized``.
"""

import argparse
from functools import partial

import numpy as np

from examples.studies.common import header, mean, percent, replicate, row
from tests.simulated.kept_terms import (
    KINDS,
    TREATMENTS,
    kept_run,
    named_run,
    standard_error,
)

# Each kind takes a panel, the effects' part in each row, and that of the groups. It gives a model.


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    def repeat(run, label, count=args.replications):
        return replicate(run, count, args.seed, label, args.jobs)

    columns = "intervals cover", "those of `refit`", "real terms with p < 0.05"
    header("data", *columns, "false among those with p < 0.05")
    for kind in KINDS:
        unit = np.mean(repeat(partial(standard_error, kind), f"pilot {kind}", 4))
        covered, terms = map(np.vstack, zip(*repeat(partial(kept_run, kind, unit), kind)))
        is_real, is_found = terms.astype(bool).T
        cells = *covered.T, is_found[is_real], ~is_real[is_found]
        row(kind, *map(percent, cells))

    header("data", "`summary()` rejects", "`refit()` rejects")
    for name, design in TREATMENTS.items():
        runs = repeat(partial(named_run, design), name, 4 * args.replications)
        row(name, *(mean(rejected, 1, 100) for rejected in np.transpose(runs)))


if __name__ == "__main__":
    main()
