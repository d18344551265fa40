"""What marginal means and effects say of the selection, and how they can allow for it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._warnings import warn
from ..fit import Fit

_SHRUNK = "They rest on shrunk coefficients; call refit() first to remove the shrinkage."


class Debiasing(NamedTuple):
    """How to allow for the selection. Where it is None, the fit is taken as it is."""

    # For some variables, the fit of all their terms: once for each kind of error.
    fits: Callable[[Sequence[str]], list[Fit]]
    errors: str
    columns: Sequence[str]  # those that were debiased


def caveats(fit: Fit, debiasing: Debiasing | None) -> list[str]:
    """Return the last notes of a table. A debiased fit is new, so its problems also warn."""
    warned = [f"Warning: {note.message}" for note in fit.estimates.notes if note.is_warning]
    if debiasing is None:
        return [_SHRUNK] * fit.estimates.penalized + warned
    for note in fit.estimates.notes:
        warn(note.message, EstimationWarning)
    return [f"They allow for the selection. Standard errors are {debiasing.errors}.", *warned]
