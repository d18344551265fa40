"""A covariate as standardized working columns, and the way back to the values that it can take."""

from typing import NamedTuple

import numpy as np

from .._util import Array


class Scale(NamedTuple):
    """A covariate's distinct values are numbered by *codes*, in which -1 is missing.

    A number has one working column. A factor has a dummy for each level but the first.
    """

    numbers: Array | None  # the distinct ones in order, or None for a factor
    center: Array
    spread: Array
    is_binary: bool = False

    @classmethod
    def of(cls, codes: Array, numbers: Array | None) -> "Scale":
        """Return the scale of a covariate, each of whose codes occurs."""
        shares = np.bincount(codes[codes >= 0]) / np.count_nonzero(codes >= 0)
        if numbers is None:
            return cls(None, shares[1:], np.sqrt(shares * (1 - shares))[1:])
        center = np.array([shares @ numbers])
        return cls(numbers, center, np.sqrt([shares @ (numbers - center) ** 2]), len(numbers) == 2)

    @property
    def width(self) -> int:
        return len(self.center)

    @property
    def has_noise(self) -> bool:
        """Whether a draw is its mean plus a residual. If not, the mean gives its probabilities."""
        return self.numbers is not None and not self.is_binary

    def columns(self, codes: Array) -> Array:
        """Return the working columns, with 0 where a value is missing."""
        codes = codes[:, None]
        raw = codes == 1 + np.arange(self.width) if self.numbers is None else self.numbers[codes]
        return (raw - self.center) / self.spread * (codes >= 0)

    def pick(self, columns: Array, uniform: Array) -> Array:
        """Return random codes whose working columns have these means, as far as they can.

        A number is rounded up or down to the nearest ones, and so stays within their range.
        """
        raw = columns * self.spread + self.center
        if self.numbers is not None:
            place = np.interp(raw[:, 0], self.numbers, np.arange(len(self.numbers)))
            return (place + uniform).astype(int).clip(max=len(self.numbers) - 1)
        sums = np.cumsum(np.maximum(np.column_stack([1 - raw.sum(axis=1), raw]), 0), axis=1)
        return (sums[:, :-1] <= uniform[:, None] * sums[:, -1:]).sum(axis=1)
