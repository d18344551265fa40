"""Check that the mean over normal group effects is near the mean of the data.

Under a log link that mean rests on the far tail of the normal distribution. If the groups' effects
are skewed, it can be several times the mean that any set of these groups has.
"""

import numpy as np

from ..._specification.new_rows import NewRows
from ...families._field import is_survival
from ..fit import Fit
from .predictor import Predictor

_FAR = 1.5  # a ratio of two means that a reader would not put down to chance


def population_notes(fit: Fit) -> list[str]:
    """Return a warning if it is far. That cannot be known once the training rows are removed."""
    return [] if fit.candidates.stored is None else fit.cache.get(_notes, lambda: _notes(fit))


def _notes(fit: Fit) -> list[str]:
    design, family = fit.design, fit.density.family
    # The mean of censored times says nothing of the model's.
    if is_survival(family) or not (bounds := [b for b in family.bounds if np.isfinite(b)]):
        return []
    rows = NewRows.from_design(design, fit.labels.index)
    means = [Predictor(fit.estimates, family, rows, "marginal").mean(), design.y]
    model, data = np.average(means, axis=1, weights=design.frequency * design.trials)
    if all(1 / _FAR < (model - bound) / (data - bound) < _FAR for bound in bounds):
        return []
    return [
        f"Over normal group effects the mean of the fitted rows is {model:.3g}, but that of the "
        f"data is {data:.3g}: the groups' effects are not normal, or too few to show their tails. "
        "To average over their fitted effects, pass effects='conditional'."
    ]
