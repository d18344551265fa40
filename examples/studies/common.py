"""What the simulation studies share: parallel replications and Markdown tables."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ModelWarning


def _quietly(function, seed):
    # Convergence is read from the results and counted, so its warnings add nothing here.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return function(np.random.default_rng(seed))


def replicate(function, count, seed, label, jobs):
    """Return function(rng) for `count` streams, which depend on the seed and the label alone."""
    seeds = np.random.SeedSequence([seed, *label.encode()]).spawn(count)
    return Parallel(jobs)(delayed(_quietly)(function, child) for child in seeds)


def mean(values, digits=0, factor=1):
    """Format a mean with its Monte Carlo standard error."""
    values = factor * np.asarray(values, dtype=float)
    error = values.std(ddof=1) / np.sqrt(len(values))
    return f"{values.mean():.{digits}f} ({error:.{digits if digits else 1}f})"


def percent(values):
    """Format a share with its Monte Carlo standard error."""
    return mean(values, factor=100)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
