"""Predict the expected response of rows whose groups the fit may not have seen."""

import numpy as np

from ..._fit.estimates import Estimates
from ..._specification.new_rows import NewRows
from ..._util import ROW, Array
from ...families import Family
from ..pooled import Pooled
from .predictor import Outcome, Predictor, averaged, mean_response


class NewGroupPredictor(Predictor):
    """Uses the effects of known groups, and averages over those of new ones.

    A row that has no known group at all is left to `pooled`, if that is given. The errors and
    intervals stay those of the mixed model.
    """

    def __init__(
        self, estimates: Estimates, family: Family, rows: NewRows, pooled: Pooled | None
    ) -> None:
        super().__init__(estimates, family, rows, "conditional")
        self.pooled = pooled

    def prediction(self, outcome: Outcome = mean_response) -> Array:
        is_new = np.array(self.rows.codes) < 0
        spreads = [k * (z**2).sum(axis=1) for k, z in zip(self.typical, self.loaded)]
        variance = (is_new * spreads).sum(axis=0)
        with np.errstate(invalid="ignore"):
            found = np.array(outcome(self.family, self.eta))
            unrelated = is_new.all(axis=0) & (self.pooled is not None)
            if (some := is_new.any(axis=0) & ~unrelated).any():
                fields = {k: v[some] for k, v in self.rows.fields.items()} | {ROW: some}
                own = self._density.of_rows(fields)[0]
                found[some] = averaged(outcome, own, self.eta[some], variance[some])
            if self.pooled is not None:
                eta = self.pooled.predictor(self.rows.exog, self.rows.offset) + 0 * self.eta
                found[unrelated] = outcome(self.pooled.fitted(self.family), eta[unrelated])
        return found
