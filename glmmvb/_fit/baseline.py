"""The fitted baseline hazard of a Cox model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.risk_sets import tolerance_of
from .._integrate.baseline.profile import BaselineProfile
from .._util import Array
from ..updaters import State


@dataclass(frozen=True, eq=False)
class Baseline:
    """The hazard at a linear predictor of 0. It jumps at the event times of each stratum."""

    strata: Array
    times: Array
    log_jumps: Array
    last: Array  # the end of the follow-up in each stratum
    log_expected: Array | None  # the events that each row was expected to have
    level: float = 0.0  # the intercept that stood for it in the fit

    @cached_property
    def tolerance(self) -> float:
        """The distance from an event's time that is only rounding."""
        return tolerance_of(self.times)

    def log_cumulative(self, stratum: int, times: Array) -> Array:
        """Return the logarithm of a stratum's cumulative hazard."""
        own = slice(*np.searchsorted(self.strata, [stratum, stratum + 1]))
        sums = np.append(-np.inf, np.logaddexp.accumulate(self.log_jumps[own]))
        return sums[np.searchsorted(self.times[own], times + self.tolerance, "right")]

    def without_rows(self) -> "Baseline":
        """Return it with each follow-up ended at the last event, and not at a censored row."""
        last = np.full(len(self.last), min(0, self.times.min()), dtype=float)
        np.maximum.at(last, self.strata, self.times)
        return replace(self, log_expected=None, last=last)


def baseline_of(state: State, fields: dict[str, Array]) -> Baseline | None:
    """Return a Cox model's, given the `fields` of its design. It lacks the intercept still."""
    if not isinstance(integral := state.integral, BaselineProfile):
        return None
    sets, stop = integral.hazard.sets, fields["stop"]
    strata = fields.get("strata", np.zeros(len(stop))).astype(int)
    last = np.full(strata.max() + 1, -np.inf)
    np.maximum.at(last, strata, stop)
    jumps = np.bincount(sets.time_of_jump, integral.hazard.jumps)
    expected = np.maximum(integral.curvature / state.weights, np.finfo(float).tiny)
    return Baseline(sets.strata, sets.times, np.log(jumps), last, np.log(expected))
