"""The effective degrees of freedom of the smooths."""

import pandas as pd

from .._specification.labels import plain_name
from .fit import Fit


def edf(fit: Fit) -> pd.Series:
    """Return those of each curve with its line: 0 if both are dropped, and 1 for a line alone.

    As in mgcv, a slope that varies with x also counts its constant part.
    """
    terms, kept, found = fit.labels.terms, set(fit.estimates.support.tolist()), {}
    for term in terms:
        own = [] if term.line is None else [terms[term.line]]
        if term.curves[:1] == (term.name,):  # and not a factor's level
            by = {name for name in plain_name(term.name) if not name.startswith("s(")}
            own += [terms[m] for m in term.margins if plain_name(terms[m].name) == by]
        for name in term.curves:
            straight = sum(not kept.isdisjoint(other.columns) for other in own)
            found[name] = straight + (fit.estimates.edf or {}).get(name, 0.0)
    return pd.Series(found, dtype=float, name="edf")
