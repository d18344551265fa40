"""The fitted rows as the user's variables, and the values at which those are set.

A variable is a column of the user's table. It may enter several columns of the design, as x
does in ``bs(x, 4) + x:f``, and random slopes too. From arrays, each column is a variable.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.column_types import is_date
from ..._data.frame import Frame, Source
from ..._data.values import classify, match, recode
from ..._design.design import Design
from ..._formula.coding import Coding
from ..._formula.variables import Origins, inputs, transformed_columns, unpacked
from ..._util import Array, Cache, suggest
from ..fit import Fit

# --------------------------------------------------------------------------------------------------
# The fitted rows as the user's variables.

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
        self.design = design
        self.origins = origins
        fixed = origins.fixed
        self.places = {name: j for j, name in enumerate(design.names)}
        self._codings = (
            [fixed, *(c for codings in origins.effects for c in codings)] if fixed else []
        )
        self.transformed = set(transformed_columns(self._codings))
        if origins.kept is None and self.transformed:
            raise ValueError(
                "These results were saved by an earlier release, without the values of their "
                "variables. Build the model again from its formula, and fit it."
            )
        self._columns = Cache()
        self._levels: dict[str, FactorLevels | None] = {}
        if fixed is None:
            given_names = design.names[: len(design.names) - len(origins.means)]
            is_intercept = (design.constant != 0) & (np.count_nonzero(design.constant) == 1)
            self.plain = {name: j for j, name in enumerate(given_names) if not is_intercept[j]}
            self.names = list(self.plain)
            return
        self.plain = {}
        names = []
        for recipe in (fixed.recipes[index] for block in fixed.blocks for index, _ in block):
            if recipe.column is None or recipe.column in self.transformed:
                names += inputs(recipe)
            elif recipe.name in self.places:
                names.append(recipe.column)
                self.plain[recipe.column] = self.places[recipe.name]
            else:  # each column of a matrix is a variable
                matrix = {n: j for n, j in self.places.items() if n.startswith(f"{recipe.name}[")}
                self.plain = self.plain | matrix
                names = [*names, *matrix]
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
        by_variable = {name: {j} for name, j in self.plain.items()}
        fixed = self.origins.fixed
        for part in fixed.blocks_with(self.places.keys()) if fixed else ():
            columns = {self.places[name] for name in part.names if name in self.places}
            for name in (name for recipe in part.recipes for name in inputs(recipe)):
                by_variable.setdefault(name, set()).update(columns)
        return by_variable

    def _read(self, name: str) -> pd.Series:
        if name in self.plain:
            place = self.plain[name]
            parts = [place, *(j for j, origin in self.origins.means if origin == place)]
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
        numbers = self.numbers(name)
        if numbers is None:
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
        classified = classify(name, column, labels=True)
        assert classified.levels is not None
        codes, first = np.unique(classified.data, return_index=True)
        labels = classified.levels[codes[codes >= 0]]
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
    """Return the variables of a fit that has one table."""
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


# --------------------------------------------------------------------------------------------------
# Read the variables at whose values means are taken.

_POINTS = 101  # of a curve
_FEW = 20  # values of a number, up to which it can be a visit or a subgroup

Settings = dict[str, pd.Series]  # each variable's values, by their labels


def categories(covariates: Covariates, name: str, most: int = 2) -> pd.Series | None:
    """Return a factor's values, or those of a number that has at `most` so many."""
    levels = covariates.levels(name)
    if levels is not None:
        return levels.values.set_axis(levels.labels)
    numbers = covariates.numbers(name)
    if numbers is None:
        dates = pd.Index(covariates.column(name).dropna().unique()).sort_values()
        return dates.to_series() if len(dates) <= most else None
    values = np.unique(rounded(numbers[~np.isnan(numbers)]))
    if len(values) > most:
        return None
    return pd.Series(values, values if (values % 1).any() else values.astype(int))


def curve(covariates: Covariates, name: str) -> pd.Series:
    """Return points along the range of a number."""
    numbers = covariates.numbers(name)
    if numbers is None:
        raise ValueError(
            f"{name!r} holds dates or a matrix. Make it a column of numbers to plot it."
        )
    points = np.linspace(np.nanmin(numbers), np.nanmax(numbers), _POINTS)
    return pd.Series(points, points)


def read_factors(covariates: Covariates, factor: Any) -> Settings:
    """Read the `factor` of ``marginal_means``."""
    settings = {}
    for name in _names(covariates, factor):
        values = categories(covariates, name)
        if values is None:
            raise ValueError(
                f"{name!r} is no factor and has more than two values. Use plot_effect or "
                "get_margeff for it, or make it a factor with C()."
            )
        settings[name] = values
    if not settings:
        raise ValueError("Name at least one factor.")
    return settings


def read_by(covariates: Covariates, by: Any, taken: Settings) -> Settings:
    """Read the argument `by`, beside the variables that are `taken`."""
    given = dict.fromkeys(_names(covariates, [] if by is None or isinstance(by, Mapping) else by))
    given |= {covariates.find(name): by[name] for name in by} if isinstance(by, Mapping) else {}
    settings = {}
    for name, wanted in given.items():
        if name in taken:
            raise ValueError(f"{name!r} is compared already, so it cannot be in by= too.")
        values = (
            categories(covariates, name, _FEW)
            if wanted is None
            else chosen(covariates, name, wanted)
        )
        if values is None:
            raise ValueError(
                f"{name!r} is no factor and has more than {_FEW} values. List some of them, in a "
                "dict from its name."
            )
        settings[name] = values
    return settings


def chosen(covariates: Covariates, name: str, wanted: Any) -> pd.Series:
    """Return the values of a variable that the user has named, by their labels."""
    labels = pd.Index(wanted if np.ndim(wanted) else [wanted]).unique()
    levels = covariates.levels(name)
    if levels is None:
        is_date = covariates.numbers(name) is None
        return pd.Series(pd.to_datetime(labels) if is_date else labels.to_numpy(float), labels)
    places = match(levels.labels, labels)
    unknown = labels[places < 0]
    if len(unknown):
        raise ValueError(f"{name!r} has no level {unknown.tolist()[0]!r}.")
    return levels.values.set_axis(levels.labels).iloc[places]


def _names(covariates: Covariates, given: Any) -> list[str]:
    """Return the variables of a name, of a list of names, or of a term such as ``a:b``."""
    if isinstance(given, str):
        parts = [given] if given in covariates.names else re.split(r":(?![^(]*\))", given)
        given = [part if part in covariates.names else part.strip() for part in parts]
    return list(dict.fromkeys(map(covariates.find, given)))


def variables_of(fit: Fit) -> Covariates:
    """Return the variables for their names and levels, which all tables share."""
    return covariates_of(fit.tables[0])
