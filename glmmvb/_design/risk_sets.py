"""Who is at risk at each event of a Cox model, as sums that take linear time.

The baseline hazard is a set of *jumps* at the event times of each stratum. A is the matrix of rows
by jumps that says how much of each jump a row is exposed to. It is never formed.

Efron's (1977) treatment of d tied events gives their time d jumps, and exposes each of the d rows
to the share 1 - r / d of jump r. Breslow's has one jump for them all.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from .._util import Array


def tolerance_of(times: Array) -> float:
    """Return the distance up to which two of these times differ only by rounding.

    It is that of R's timefix, but relative to the median: the mean of skewed times would tie the
    shortest.
    """
    return float(np.sqrt(np.finfo(float).eps) * np.median(np.abs(times)))


class RiskSets:
    """The risk sets of a response's record, with its fields event, and maybe start and strata.

    Attributes
    ----------
    times, strata : ndarray
        The distinct event times, in order within each stratum.
    first, last : ndarray
        A row is at risk at ``times[first:last]``.
    events : ndarray
        The rows that end in an event.
    time_of_jump, counts : ndarray
        For each jump its place among the times, and the events that it stands for.
    """

    def __init__(self, response: Mapping[str, Array], frequency: Array, efron: bool) -> None:
        stop = response["y"]
        strata = response.get("strata", np.zeros(1)).astype(np.int64)
        start = response.get("start", np.full(len(stop), -np.inf))
        distinct, ranks = np.unique([start, stop], return_inverse=True)
        begins, ends = strata * len(distinct) + ranks.reshape(2, -1)
        self.events = np.flatnonzero(response["event"])
        self.frequency = frequency
        keys = np.unique(ends[self.events])
        self.strata = keys // len(distinct)
        self.times = distinct[keys % len(distinct)]
        self.first, self.last = (np.searchsorted(keys, key, "right") for key in (begins, ends))
        self.is_exposed = self.last > self.first

        tied = np.bincount(self.last[self.events] - 1, frequency[self.events])
        self._jumps = np.maximum(np.round(tied * efron), 1).astype(int)
        self.time_of_jump = np.repeat(np.arange(len(keys)), self._jumps)
        self.counts = (tied / self._jumps)[self.time_of_jump]
        self._starts = np.append(0, np.cumsum(self._jumps))  # of each time's jumps
        self._tied = np.flatnonzero(self._jumps > 1)

    @cached_property
    def _ends(self) -> tuple[Array, Array | None]:
        """Where each row's exposure ends and begins, among the cumulative sums of the jumps.

        Those sums start with 0. After them comes, for each tied time, the mean of the sums through
        its jumps, which is where its events end.
        """
        end = self._starts[self.last]
        times = self.last[self.events] - 1
        is_tied = self._jumps[times] > 1
        end[self.events[is_tied]] = (
            len(self.counts) + 1 + np.searchsorted(self._tied, times[is_tied])
        )
        return end, self._starts[self.first] if self.first.any() else None

    # The next three work on transposes, since NumPy is slow along a short last axis.

    def _time_means(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts[:-1], axis=-1) / self._jumps

    def exposure(self, values: Array) -> Array:
        """Return A @ values: the sum over the jumps that each row is at risk for."""
        (end, begin) = self._ends
        count = len(values) + 1
        sums = np.zeros((*values.shape[1:], count + len(self._tied)))
        np.cumsum(values.T, axis=-1, out=sums[..., 1:count])
        if len(self._tied):
            sums[..., count:] = self._time_means(sums[..., 1:count])[..., self._tied]
        exposures = sums.take(end, axis=-1)
        return (exposures if begin is None else exposures - sums.take(begin, axis=-1)).T

    def at_risk(self, values: Array) -> Array:
        """Return A' @ values: the sum over the rows that are at risk for each jump."""
        (end, begin) = self._ends
        count = len(self.counts) + 1
        columns = np.atleast_2d(values.T)
        size = count + len(self._tied)
        sums = np.empty((len(columns), size))
        for column_sums, column in zip(sums, columns):
            column_sums[:] = np.bincount(end, column, size)
            if begin is not None:
                column_sums -= np.bincount(begin, column, size)
        if len(self._tied):
            shares = np.zeros((len(columns), len(self.times)))
            shares[:, self._tied] = sums[:, count:] / self._jumps[self._tied]
            sums[:, 1:count] += np.repeat(shares, self._jumps, axis=1)
        totals = np.cumsum(sums[:, count - 1 : 0 : -1], axis=1)[:, ::-1]
        return totals.T if values.ndim > 1 else totals[0]

    def at_events(self, values: Array) -> Array:
        """Return for each of the `events` the mean of the values of its time's jumps."""
        return self._time_means(values.T).take(self.last[self.events] - 1, axis=-1).T

    @cached_property
    def nelson_aalen(self) -> Array:
        """The jumps of a model without covariates."""
        return self.counts / self.at_risk(self.frequency)

    @cached_property
    def first_exposure(self) -> Array:
        """Each row's cumulative hazard under those jumps."""
        return self.exposure(self.nelson_aalen)

    @cached_property
    def periods(self) -> Array:
        """Number the times, so that no row is at risk in two periods and none can be divided.

        Usually the periods are the strata. A column that is constant in each cannot be told from
        the baseline.
        """
        first = self.first[self.is_exposed]
        last = self.last[self.is_exposed]
        count = len(self.times)
        bridges = np.cumsum(np.bincount(first, None, count) - np.bincount(last - 1, None, count))
        return np.append(0, np.cumsum(bridges[:-1] == 0))
