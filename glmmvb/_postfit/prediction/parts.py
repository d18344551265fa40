"""Predict one part of a model with further predictors, such as the probability of a zero."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._design.parts import names_of
from ..._fit.estimates import Estimates
from ..._specification.new_rows import NewRows
from ..._util import Array
from ...families import Family
from ...families._parts import ZERO, inverse_link
from .predictor import Outcome, Predictor, mean_response

COUNT = "count"  # the choice of ``which`` for the mean without the part of the zeros


class PartPredictor(Predictor):
    """Its `eta` is a further predictor, and its mean the parameter that this gives."""

    def __init__(self, estimates: Estimates, family: Family, rows: NewRows, part: str) -> None:
        super().__init__(estimates, family, rows, "zero")
        assert self.further is not None
        self.part, self.place = part, names_of(estimates.parts).index(part)
        self.eta = np.where(rows.missing, np.nan, self.further[self.place])

    def mean(self, shift: Array | float = 0.0, outcome: Outcome = mean_response) -> Array:
        return inverse_link(self.family, self.part, self.eta + shift)

    def mean_at(self, multiple: Any) -> Array:
        return self.mean(multiple * np.linalg.norm(self._further_roots[self.place], axis=1))


def choices(estimates: Estimates) -> tuple[str, ...]:
    """Return what ``which`` can ask of these estimates, beside the mean and the main predictor."""
    names = names_of(estimates.parts)
    return (*names, *[COUNT] * (ZERO in names))


def without_zeros(estimates: Estimates, rows: NewRows) -> NewRows:
    """Return the rows with no probability of a zero, so that their mean is that of the counts."""
    assert rows.part_offsets is not None
    is_zero = np.array(names_of(estimates.parts)) == ZERO
    return replace(rows, part_offsets=np.where(is_zero, -np.inf, rows.part_offsets))
