"""Predict the expected response of rows whose groups the fit may not have seen."""

from collections.abc import Sequence

import numpy as np

from ..._fit.estimates import Estimates
from ..._specification.new_rows import NewRows
from ..._util import Array
from ...families import Family
from ..fit import Fit
from ..pooled import Pooled
from .population import with_population
from .predictor import (
    Outcome,
    Predictor,
    averaged,
    mean_response,
    of_levels,
    population_nodes,
    row_variances,
)


class NewGroupPredictor(Predictor):
    """Uses the effects of the levels that had rows, and averages over those of any others.

    `counts` has the number of the former for each factor. A row that has no known group at all is
    left to `pooled`, if that is given. The errors and intervals stay those of the row's own group.
    """

    counts: Sequence[int] = ()

    def __init__(
        self,
        estimates: Estimates,
        family: Family,
        rows: NewRows,
        counts: Sequence[int],
        pooled: Pooled | None,
    ) -> None:
        super().__init__(estimates, family, rows, "conditional")
        self.counts, self.pooled = counts, pooled

    def prediction(self, outcome: Outcome = mean_response) -> Array:
        rows, is_new = self.rows, np.array(self.rows.codes) < 0
        variance = (is_new * row_variances(self.estimates, rows.exog_re)).sum(axis=0)
        factors = zip(self.counts, rows.codes, rows.exog_re, self.estimates.posterior.effects.cov)
        for count, codes, z, cov in factors:  # the further levels are known by their relatives
            variance += (codes >= count) * np.einsum("nu,nuv,nv->n", z, of_levels(cov, codes), z)
        unrelated = is_new.all(axis=0) & (self.pooled is not None)
        with np.errstate(invalid="ignore"):
            found = np.array(outcome(self.family, self.eta))
            if (some := (variance > 0) & ~unrelated).any():
                nodes = population_nodes(self.estimates, variance)
                found[some] = averaged(outcome, self.family, self.eta, variance, nodes)[some]
            if self.pooled is not None:
                eta = self.pooled.predictor(rows.exog, rows.offset) + 0 * self.eta
                found[unrelated] = outcome(self.pooled.fitted(self.family), eta[unrelated])
        return found


def predictor_of(fit: Fit, rows: NewRows, effects: str, pooled: Pooled | None = None) -> Predictor:
    """Return the predictor of the mean that a choice of ``effects`` stands for."""
    family = fit.density.family
    counts = [len(levels.codes) - levels.without_rows for levels in fit.labels.levels]
    unseen = (((codes < 0) | (codes >= count)).any() for codes, count in zip(rows.codes, counts))
    if effects == "conditional" and any(unseen):
        return NewGroupPredictor(with_population(fit), family, rows, counts, pooled)
    return Predictor(fit.estimates, family, rows, effects)
