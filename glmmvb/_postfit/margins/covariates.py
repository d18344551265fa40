"""The fitted rows as the user's variables.

A variable is a column of the user's table. It may enter several columns of the design, as x
does in ``bs(x, 4) + x:f``, and random slopes too. From arrays, each column is a variable.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.column_types import is_date
from ..._data.frame import Frame, Source
from ..._data.values import classify, recode
from ..._design.design import Design
from ..._formula.coding import Coding
from ..._formula.kept_columns import Origins, inputs, transformed_columns, unpacked
from ..._util import Array, Cache, suggest
from ..fit import Fit

_DIGITS = 12  # that survive when a column is split and added up again


class FactorLevels(NamedTuple):
    """The values of a categorical variable."""

    term: str  # its name in the formula, such as C(year)
    labels: pd.Index
    values: pd.Series  # as the table had them
    reference: int


class Covariates:
    """The variables of a design.

    Attributes
    ----------
    names : list of str
        Those of the fixed effects.
    plain : dict
        The place of each that is a column of the design as it stands, and nothing else.
    """

    def __init__(self, design: Design, origins: Origins) -> None:
        self.design, self.origins, fixed = design, origins, origins.fixed
        self.places = {name: j for j, name in enumerate(design.names)}
        self._codings = [fixed, *(c for own in origins.effects for c in own)] if fixed else []
        self.transformed = set(transformed_columns(self._codings))
        if origins.kept is None and self.transformed:
            raise ValueError(
                "These results were saved by an earlier release, without the values of their "
                "variables. Build the model again from its formula, and fit it."
            )
        self._columns = Cache()
        self._levels: dict[str, FactorLevels | None] = {}
        if fixed is None:
            own = design.names[: len(design.names) - len(origins.means)]
            is_intercept = (design.constant != 0) & (np.count_nonzero(design.constant) == 1)
            self.plain = {name: j for j, name in enumerate(own) if not is_intercept[j]}
            self.names = list(self.plain)
            return
        self.plain, names = {}, []
        for recipe in (fixed.recipes[index] for block in fixed.blocks for index, _ in block):
            if recipe.column is None or recipe.column in self.transformed:
                names += inputs(recipe)
            elif recipe.name in self.places:
                names.append(recipe.column)
                self.plain[recipe.column] = self.places[recipe.name]
            else:  # each column of a matrix is a variable
                matrix = {n: j for n, j in self.places.items() if n.startswith(f"{recipe.name}[")}
                self.plain, names = self.plain | matrix, [*names, *matrix]
        self.names = list(dict.fromkeys(names))

    def find(self, name: str) -> str:
        """Return the variable of this name, or the only one of a term such as ``C(year)``."""
        if name in self.names:
            return name
        for recipe in self.origins.fixed.recipes if self.origins.fixed else ():
            if recipe.name == name and len(inputs(recipe)) == 1:
                return inputs(recipe)[0]
        hint = suggest(name, self.names)
        raise ValueError(f"{name!r} is not a variable of the fixed effects.{hint}")

    def column(self, name: str) -> pd.Series:
        """Return a variable's values in the fitted rows."""
        return self._columns.get(name, lambda: self._read(name))

    def is_column(self, name: str) -> bool:
        """Say whether a variable is a single column of the table, and no matrix."""
        return name in self.plain or name in (self.origins.kept or ())

    def codes(self, name: str, values: pd.Series) -> Array:
        """Return the place of each fitted row's value among these, or -1."""
        column = self.column(name)
        if self.levels(name) is None and (numbers := self.numbers(name)) is not None:
            column = pd.Series(rounded(numbers))
        codes, labels = pd.factorize(column, use_na_sentinel=False)
        return pd.Index(values, dtype=object).get_indexer(pd.Index(labels, dtype=object))[codes]

    def columns_of(self, variables: Iterable[str]) -> set[int]:
        """Return the columns of the design that hold any of these variables."""
        return set().union(*(self._columns_by_variable.get(name, ()) for name in variables))

    @cached_property
    def _columns_by_variable(self) -> dict[str, set[int]]:
        found, fixed = {name: {j} for name, j in self.plain.items()}, self.origins.fixed
        for part in fixed.blocks_with(self.places.keys()) if fixed else ():
            columns = {self.places[name] for name in part.names if name in self.places}
            for name in (name for recipe in part.recipes for name in inputs(recipe)):
                found.setdefault(name, set()).update(columns)
        return found

    def _read(self, name: str) -> pd.Series:
        if name in self.plain:
            own = self.plain[name]
            parts = [own, *(j for j, origin in self.origins.means if origin == own)]
            return pd.Series(self.design.dense(parts).sum(axis=1))
        if self.origins.kept is None or not self.is_column(name):
            raise ValueError(f"{name!r} is not a single column of numbers or labels.")
        return unpacked(self.origins.kept[name])

    def numbers(self, name: str) -> Array | None:
        """Return a variable as numbers, or None if it holds labels, dates or a matrix."""
        if name in self.plain:
            return self.column(name).to_numpy()
        if (
            not self.is_column(name)
            or self.levels(name) is not None
            or is_date(column := self.column(name))
        ):
            return None
        return classify(name, column).data[:, 0]

    def typical(self, name: str) -> object:
        """Return the mean of a numeric variable, or the middle one of dates."""
        if (numbers := self.numbers(name)) is None:
            dates = self.column(name).dropna().sort_values()
            return dates.iloc[len(dates) // 2]
        known = ~np.isnan(numbers)
        return float(np.average(numbers[known], weights=self.design.frequency[known]))

    def levels(self, name: str) -> FactorLevels | None:
        """Return the levels of a variable that holds labels, or that the formula makes a factor."""
        if name not in self._levels:
            self._levels[name] = None
            if name not in self.plain and self.is_column(name):
                self._levels[name] = self._find_levels(name)
        return self._levels[name]

    def _find_levels(self, name: str) -> FactorLevels | None:
        column = self.column(name)
        found = classify(name, column, labels=True)
        assert found.levels is not None
        codes, first = np.unique(found.data, return_index=True)
        labels = found.levels[codes[codes >= 0]]
        if codes[0] < 0:  # the formula fills the gaps, which makes them a level
            labels = labels.astype(object).insert(0, np.nan)
        values = column.iloc[first].reset_index(drop=True)
        source = Source(Frame({name: values}))
        for coding in self._codings:
            for index, (recipe, levels) in enumerate(zip(coding.recipes, coding.levels)):
                if levels and inputs(recipe) == [name] and levels[1].sum() >= len(values):
                    coded = recode(recipe.evaluate(source, labels=True), *levels).data
                    order = np.argsort(coded)
                    ordered = values.iloc[order].reset_index(drop=True)
                    reference = _reference(coding, index, coded[order])
                    return FactorLevels(recipe.name, labels[order], ordered, reference)
        if is_date(column) or classify(name, column).levels is None:
            return None
        return FactorLevels(name, labels, values, 0)


def covariates_of(fit: Fit) -> Covariates:
    """Return the variables of a fit's model."""
    return fit.cache.get(
        Covariates, lambda: Covariates(fit.design, fit.specification.reader.origins())
    )


def rounded(numbers: Array) -> Array:
    """Undo the rounding errors of a column that was split at its group means and added up again."""
    size = np.nanmax(np.abs(numbers)) or 1.0
    return np.round(numbers, _DIGITS - int(np.ceil(np.log10(size)))) + 0.0


def _reference(coding: Coding, index: int, codes: Array) -> int:
    """Return the level that has no dummy of its own, or else the first."""
    contrast = next(c for block in coding.blocks for i, c in block if i == index)
    assert contrast is not None
    return int(np.argmin(contrast[codes].any(axis=1)))
