"""What marginal means and effects say of the selection, and how they allow for it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._fit.estimates import Estimates
from ..._util import Array
from ..._vcov.truncation import SelectionEvent, Truncation
from ..._warnings import warn
from ..fit import Fit

_SHRUNK = "They rest on shrunk coefficients; call refit() first to remove the shrinkage."


class Debiasing(NamedTuple):
    """How to allow for the selection. Where it is None, the fit is taken as it is."""

    # For some variables, the fit of their terms: once for each kind of error.
    fits: Callable[[Sequence[str]], list[Fit]]
    errors: str
    columns: Sequence[str] | None  # those that the user named; None stands for the kept ones
    event: SelectionEvent | None = None  # by which those were kept


def truncation_of(
    event: SelectionEvent | None, estimates: Estimates, contrasts: Array, values: Array
) -> Truncation | None:
    """Return how far some `values` can move before a term would be dropped.

    Each rises or falls with its contrast of all columns, whose error is that of the estimates.
    """
    if event is None:
        return None
    fitted = contrasts[:, estimates.support]
    errors = np.linalg.norm(fitted @ estimates.uncertainty.coefficients, axis=1)
    down, up, share = event.truncation(contrasts[:, event.support], errors)
    falls = values * (fitted @ estimates.posterior.coefficients[estimates.support]) < 0
    return Truncation(np.where(falls, up, down), np.where(falls, down, up), share)


def caveats(fit: Fit, debiasing: Debiasing | None, refits: Sequence[Fit] = ()) -> list[str]:
    """Return the last notes of a table. The problems of the `refits` are new, so they also warn."""
    notes = [note for note in fit.estimates.notes if note.is_warning]
    if debiasing is None:
        return [_SHRUNK] * fit.estimates.penalized + [f"Warning: {n.message}" for n in notes]
    if debiasing.columns is not None:
        notes = []
    said = {note.kind for note in notes}
    new = [note for refit in refits for note in refit.estimates.notes if note.kind not in said]
    new = list(dict.fromkeys(new))
    for note in new:
        warn(note.message, EstimationWarning)
    lead = [f"They allow for the selection. Standard errors are {debiasing.errors}."]
    return lead + [f"Warning: {note.message}" for note in notes + new]
