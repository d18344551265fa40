"""The working model of a Cox fit, in which a column is also regressed on the baseline.

What a row adds to a column's score is then its score residual (Lin and Wei, 1989). That is its
martingale residual times the column less B u, and for an event also B u less the u at its own time.
The second part is one more pseudo-row for each event, after those of the random effects.
"""

from functools import cached_property

import numpy as np

from ..._util import Array
from ..working_model import WorkingModel
from .factorization import BaselineFactorization


class BaselineWorkingModel(WorkingModel):
    """The notation is that of `BaselineFactorization`."""

    factorization: BaselineFactorization

    @cached_property
    def weights(self) -> Array:
        sets, effects = self.factorization.hazard.sets, np.ones(self.structure.starts[-1])
        return np.concatenate([self.factorization.weights, effects, sets.frequency[sets.events]])

    def residualize(self, columns: Array, absorbed: Array) -> Array:
        hazard, stacked = self.factorization.hazard, super().residualize(columns, absorbed)
        changes = self.factorization.explained(stacked[: len(columns)])
        stacked[: len(columns)] -= (means := hazard.to_rows(changes))
        return np.vstack([stacked, means[hazard.sets.events] - hazard.sets.at_events(changes)])

    def scores(self, shift: Array) -> Array:
        absorbed = self.structure.whiten(self.factorization.absorbed(shift[:, None]))
        before = super().scores(0 * shift)
        before = np.append(before, self.weights[len(before) :])
        return before - self.weights * self.residualize(shift[:, None], absorbed)[:, 0]
