"""Differentiate the expressions of a formula in one variable, or find that they have steps.

An expression may call any function, so both are done numerically.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.frame import Frame, Source
from ..._formula.kept_columns import inputs
from ..._util import Array
from .counterfactual import Counterfactual

_FIRST_STEP = 1e-4  # of a variable's deviation; it balances a difference's error against rounding
_TOLERANCE = 1e-4  # of a derivative, by which it may change when its step is cut to a tenth
_CUTS = 40  # of a step to a tenth; the range of a skewed variable spans fewer powers of ten
_SMALLEST_JUMP = 1e-6  # of an expression's range
_INTERVALS, _HALVINGS = 1000, 200  # in which a jump is looked for, and of each


class Expressions:
    """The numeric expressions of one variable, with the other variables `held` or as fitted."""

    def __init__(
        self, counterfactual: Counterfactual, name: str, held: Mapping[str, pd.Series]
    ) -> None:
        covariates, self._name = counterfactual.covariates, name
        self._recipes = counterfactual.functions_of(name)
        others = {other for recipe in self._recipes for other in inputs(recipe)} - {name}
        self._others = {n: held[n] if n in held else covariates.column(n) for n in others}
        fitted = covariates.numbers(name)
        assert fitted is not None
        self._fitted, self._range = fitted, (np.nanmin(fitted), np.nanmax(fitted))

    def _at(self, values: Array, rows: Array) -> Array:
        """Return the expressions' columns, where the variable has these values in these rows."""
        table: dict[str, Any] = {
            n: v.iloc[rows].reset_index(drop=True) for n, v in self._others.items()
        }
        source = Source(Frame(table | {self._name: pd.Series(values)}))
        return np.hstack([recipe.evaluate(source, labels=False).data for recipe in self._recipes])

    @np.errstate(all="ignore")
    def have_jumps(self) -> bool:
        """Say whether an expression jumps anywhere within the variable's range.

        Intervals are halved toward their larger change, which vanishes unless there is a jump.
        """
        known = np.flatnonzero(~np.isnan(self._fitted))
        if not self._recipes or self._range[0] == self._range[1]:
            return False
        # From each value to the next, and since a jump may lie elsewhere in each row, to any other.
        distinct = known[np.unique(self._fitted[known], return_index=True)[1]]
        ordered = distinct[np.unique(np.linspace(0, len(distinct) - 1, _INTERVALS).astype(int))]
        some, other = np.random.default_rng(0).choice(known, (2, _INTERVALS))
        rows = np.append(ordered[:-1], some)
        ends = np.array([self._fitted[rows], self._fitted[np.append(ordered[1:], other)]])
        values = np.array([self._at(end, rows) for end in ends])
        finite = np.where(np.isfinite(values), values, np.nan).reshape(-1, values.shape[-1])
        size = np.fmax.reduce(finite) - np.fmin.reduce(finite)

        def change(first: Array, second: Array) -> Array:
            return np.nan_to_num(np.abs(second - first) / size, posinf=np.inf).max(axis=1)

        for _ in range(_HALVINGS):
            # A change that outgrows the range is a pole, which no row lies on.
            left = ((found := change(*values)) > _SMALLEST_JUMP) & (found <= 2)
            rows, ends, values = rows[left], ends[:, left], values[:, left]
            middle = ends.mean(axis=0)
            if not len(rows) or (middle == ends).any():
                break
            between = self._at(middle, rows)
            moved = (
                (change(values[0], between) > change(between, values[1])) * 1,
                np.arange(len(rows)),
            )
            ends[moved], values[moved] = middle, between
        return bool(len(rows))

    @np.errstate(all="ignore")
    def small_steps(self, values: Array) -> tuple[Array, Array, Array]:
        """Return for each row two values whose difference quotient is the derivative there, and
        whether none was found, as for a root at 0.
        """
        steps = np.full(len(values), _FIRST_STEP * (np.nanstd(self._fitted) or 1.0))
        rows = np.flatnonzero(~np.isnan(values) & bool(self._recipes))
        if len(rows):
            # A derivative of 0 is measured against the usual one.
            usual = np.abs(self._quotient(self._fitted, steps, np.arange(len(values))))
            usual = np.array([np.median(own[own > 0]) if (own > 0).any() else 0 for own in usual.T])
            quotient = self._quotient(values, steps, rows)
        for _ in range(_CUTS):
            if not len(rows):
                break
            finer = self._quotient(values, steps / 10, rows)
            agree = np.abs(finer - quotient) <= _TOLERANCE * (
                np.minimum(np.abs(quotient), np.abs(finer)) + usual
            )
            rows, quotient = rows[~agree.all(axis=1)], finer[~agree.all(axis=1)]
            steps[rows] /= 10
        return *self._ends(values, steps), np.isin(np.arange(len(values)), rows)

    def _ends(self, values: Array, steps: Array) -> tuple[Array, Array]:
        """Stay within the range, where a logarithm or a spline is sure to be defined."""
        least, most = self._range
        if least == most:
            return values - steps, values + steps
        low = np.maximum(values - steps, np.fmin(least, values))
        return low, np.minimum(values + steps, np.fmax(most, values))

    def _quotient(self, values: Array, steps: Array, rows: Array) -> Array:
        low, high = self._ends(values[rows], steps[rows])
        return (self._at(high, rows) - self._at(low, rows)) / (high - low)[:, None]
