"""Decide which rows are fitted: those with all their values and a positive weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._data.values import Values
from .._util import Array
from .._warnings import warn

WEIGHTS = "freq_weights", "var_weights"  # which new rows do not need
_MANY_LOST = 0.2  # of the rows; those that are left may then be unlike the others


@dataclass
class Rows:
    """The response, and the vectors that go with it."""

    index: pd.Index
    response: list[Values]
    offsets: list[Values]
    exposure: Values | None
    frequency: Values | None
    precision: Values | None
    fields: dict[str, list[Values]] = field(default_factory=dict, init=False)

    # The other variables: those that every fit needs, and those of the fixed terms alone.
    needed: list[Values] = field(default_factory=list, init=False)
    candidates: list[Values] = field(default_factory=list, init=False)

    def keep(self, missing: str | None, spared: Sequence[Values] = ()) -> tuple[Array, int]:
        """Return the mask of the rows to fit, and how many were lost to missing values.

        A gap in one of the `spared` candidates costs no row.
        """
        others = self.candidates + self.needed
        are_spared = set(map(id, spared))
        extras = [v for v in (self.exposure, self.frequency, self.precision) if v is not None]
        everything = [*self.response, *others, *self.offsets, *extras]
        # A field may be infinite, as a limit is in a row that has none.
        finite = everything
        everything = sum(self.fields.values(), everything)
        if not len(self.index):
            raise ValueError("There are no rows to fit.")
        lost = np.zeros(len(self.index), dtype=bool)
        for values in everything:
            count = np.count_nonzero(values.missing)
            if not count:
                continue
            if count == len(lost):
                raise ValueError(f"{values.name!r} is missing (NaN) in every row.")
            if missing == "raise":
                raise ValueError(
                    f"{values.name!r} is missing (NaN) in {count} rows, first at "
                    f"{self.index[values.missing.argmax()]}. With missing='drop' they are left out."
                )
            if id(values) not in are_spared:
                lost |= values.missing
        keep = ~lost
        for role, weights in zip(WEIGHTS, (self.frequency, self.precision)):
            if weights is not None:
                _require(weights, keep, weights.data[:, 0] >= 0, role, "0 or more")
                keep &= weights.data[:, 0] > 0
        if self.frequency is not None:
            _warn_of_fractions(self.frequency.data[keep, 0])
        if self.exposure is not None:
            _require(self.exposure, keep, self.exposure.data[:, 0] > 0, "exposure", "positive")
        counts = [values.data for values in self.response if values.levels is None]
        if sum(data.shape[1] for data in counts) == 2:
            keep &= np.hstack(counts).any(axis=1)
        costly = [values for values in everything if id(values) not in are_spared]
        could_impute = missing != "impute" and any(
            values.missing.any() for values in self.candidates if id(values) not in are_spared
        )
        advice = " from_formula(..., missing='impute') keeps rows that lack covariates."
        if not keep.any():
            worst = max(costly, key=lambda values: values.missing.sum())
            raise ValueError(
                "No rows are left after dropping those with missing values or no weight; "
                f"{worst.name!r} is missing most often." + advice * could_impute
            )
        for values in finite:
            if values.levels is None and values.data.size and np.isinf(values.data).any():
                rows = keep & np.isinf(values.data).any(axis=1)
                if rows.any():
                    where = self.index[rows.argmax()]
                    raise ValueError(
                        f"{values.name!r} has an infinite value, first in row {where}."
                    )
        _warn_of_undefined(everything)
        _warn_of_losses(costly, lost, advice * could_impute)
        return keep, int(lost.sum())


def _warn_of_undefined(everything: list[Values]) -> None:
    for values in everything:
        if values.undefined is not None and values.undefined.any():
            warn(
                f"{values.name} is not defined in {values.undefined.sum()} of the rows, though "
                "none of its columns is missing there. They are left out of any fit with it."
            )


def _warn_of_losses(variables: list[Values], lost: Array, advice: str) -> None:
    if lost.mean() > _MANY_LOST:
        worst = sorted((v for v in variables if v.missing.any()), key=lambda v: -v.missing.sum())
        counts = ", ".join(f"{v.name!r} in {v.missing.sum()}" for v in worst[:5])
        warn(
            f"{lost.sum()} of the {len(lost)} rows are left out, since they miss a value: "
            f"{counts}. Note that pandas reads the labels 'None' and 'NA' as missing.{advice}"
        )


def _warn_of_fractions(counts: Array) -> None:
    for value in counts[~np.isclose(counts, counts.round())][:1]:
        warn(
            f"freq_weights holds {value:g}, but these weights count identical rows. They are no "
            "sampling weights: the standard errors and the selection depend on their total."
        )


def _require(values: Values, keep: Array, valid: Array, role: str, what: str) -> None:
    wrong = values.data[keep & ~valid]
    if len(wrong):
        raise ValueError(f"{role} must be {what}, but {values.name!r} holds {wrong[0, 0]:g}.")
