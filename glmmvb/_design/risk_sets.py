"""Who is at risk at each event of a Cox model, as sums that take linear time.

The baseline hazard is a set of *jumps* at the event times of each stratum. A is the matrix of rows
by jumps that says how much of each jump a row is exposed to. It is never formed.

Efron's (1977) treatment of d tied events gives their time d jumps, and exposes each of the d rows
to the share 1 - r / d of jump r. Breslow's has one jump for them all.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from .._util import Array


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
        stop, strata = response["y"], response.get("strata", np.zeros(1)).astype(np.int64)
        start = response.get("start", np.full(len(stop), -np.inf))
        distinct, ranks = np.unique([start, stop], return_inverse=True)
        begins, ends = strata * len(distinct) + ranks.reshape(2, -1)
        self.events, self.frequency = np.flatnonzero(response["event"]), frequency
        keys = np.unique(ends[self.events])
        self.strata, self.times = keys // len(distinct), distinct[keys % len(distinct)]
        self.first, self.last = (np.searchsorted(keys, key, "right") for key in (begins, ends))
        self.is_exposed = self.last > self.first

        tied = np.bincount(self.last[self.events] - 1, frequency[self.events])
        self._jumps = np.maximum(np.round(tied * efron), 1).astype(int)
        self.time_of_jump = np.repeat(np.arange(len(keys)), self._jumps)
        self.counts = (tied / self._jumps)[self.time_of_jump]

    @cached_property
    def _time_means(self) -> sparse.csr_array:
        """The matrix that averages the jumps of each time."""
        shares, starts = 1 / self._jumps[self.time_of_jump], np.append(0, np.cumsum(self._jumps))
        return sparse.csr_array((shares, np.arange(len(shares)), starts))

    @cached_property
    def _factors(self) -> tuple[sparse.csr_array, ...]:
        """Two matrices whose product, times the cumulative sum, is A; and their transposes.

        The second gives the sum through each time, and then for each tied time the mean of the sums
        through its jumps. The first takes the difference of a row's two ends.
        """
        count, tied = len(self.times), np.flatnonzero(self._jumps > 1)
        parts = np.ones(count), np.cumsum(self._jumps) - 1, np.arange(count + 1)
        sums = sparse.vstack([sparse.csr_array(parts), self._time_means[tied]])
        end, at = self.last - 1, self.last[self.events] - 1
        end[self.events] = np.where(self._jumps[at] > 1, count + np.searchsorted(tied, at), at)
        rows = np.flatnonzero(self.is_exposed)
        late = rows[self.first[rows] > 0]
        places = np.append(rows, late), np.append(end[rows], self.first[late] - 1)
        signs = np.repeat([1.0, -1.0], [len(rows), len(late)])
        ends = sparse.csr_array((signs, places), (len(end), sums.shape[0]))
        return tuple(sparse.csr_array(part) for part in (ends, sums, ends.T, sums.T))

    def exposure(self, values: Array) -> Array:
        """Return A @ values: the sum over the jumps that each row is at risk for."""
        return self._factors[0] @ (self._factors[1] @ np.cumsum(values, axis=0))

    def at_risk(self, values: Array) -> Array:
        """Return A' @ values: the sum over the rows that are at risk for each jump."""
        return np.cumsum((self._factors[3] @ (self._factors[2] @ values))[::-1], axis=0)[::-1]

    def at_events(self, values: Array) -> Array:
        """Return for each of the `events` the mean of the values of its time's jumps."""
        return (self._time_means @ values)[self.last[self.events] - 1]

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
        first, last, count = (
            self.first[self.is_exposed],
            self.last[self.is_exposed],
            len(self.times),
        )
        bridges = np.cumsum(np.bincount(first, None, count) - np.bincount(last - 1, None, count))
        return np.append(0, np.cumsum(bridges[:-1] == 0))
