"""The effective degrees of freedom of the smooths."""

import pandas as pd

from .fit import Fit


def edf(fit: Fit) -> pd.Series:
    """Return those of each curve with its line: 0 if both are dropped, and 1 for a line alone."""
    terms, kept, found = fit.labels.terms, set(fit.estimates.support.tolist()), {}
    for term in terms:
        for name in term.curves:
            has_line = term.line is not None and not kept.isdisjoint(terms[term.line].columns)
            found[name] = has_line + (fit.estimates.edf or {}).get(name, 0.0)
    return pd.Series(found, dtype=float, name="edf")
