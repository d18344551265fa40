"""The stepwise search, for fixed terms and random slopes alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .._util import Array

_TRIES = 4  # dropped candidates that may fail their test before the search looks no further


class Stepwise(ABC):
    """Adds and drops candidates until each one that passes its test is kept, and no other.

    A candidate's *ratio* is its statistic over its critical value. A rough ratio comes from the fit
    of the kept set. If it lies within `retest_range`, or on the wrong side of 1, the candidate is
    tested by the fits with and without it.
    """

    kept: Array  # a mask
    retest_range: tuple[float, float]

    def search(self) -> None:
        """Move `kept` to such a set. No step is taken twice, which ends any cycle."""
        taken: set[bytes] = set()
        while True:
            for chosen in self._steps():
                key = self.kept.tobytes() + chosen.tobytes()
                if key not in taken and self.move_to(chosen):
                    taken.add(key)
                    break
            else:
                return

    def _steps(self) -> Iterator[Array]:
        """Yield better sets: after several changes, with a candidate more, or with one less."""
        yield from self.multi_term_steps()
        low, high = self.retest_range
        ratios = np.where(self.kept, 0, np.nan_to_num(self.rough_ratios(kept=False)))
        for j in np.argsort(-ratios, kind="stable")[:_TRIES].tolist():
            if (
                ratios[j] > low
                and self.has_room(larger := self._with(j))
                and self.test(j, larger) > 1
            ):
                yield larger
        ratios = np.where(self.kept, self.rough_ratios(kept=True), np.inf)
        for j in np.argsort(ratios, kind="stable").tolist():
            if not ratios[j] < high:
                break
            smaller = self.kept & (np.arange(len(ratios)) != j)
            if not self.closure(smaller)[j] and self.test(j, self.kept) <= 1:
                yield smaller

    def _with(self, candidate: int) -> Array:
        return self.closure(self.kept | (np.arange(len(self.kept)) == candidate))

    def multi_term_steps(self) -> Iterator[Array]:
        """Yield better sets that may be several steps away."""
        return iter(())

    @abstractmethod
    def rough_ratios(self, kept: bool) -> Array:
        """Return a ratio for each candidate. Only those of the kept, or the dropped, are read."""

    @abstractmethod
    def test(self, candidate: int, larger: Array) -> float:
        """Return the ratio of a candidate in a set that holds it, and record its figures."""

    @abstractmethod
    def closure(self, chosen: Array) -> Array:
        """Add to a set the candidates that its members need."""

    @abstractmethod
    def has_room(self, chosen: Array) -> bool:
        """Say whether a set is small enough to be fitted."""

    @abstractmethod
    def move_to(self, chosen: Array) -> bool:
        """Make a set the kept one, unless its fit fails."""
