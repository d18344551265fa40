"""The rows of the design that other values of the variables would give."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.frame import Frame, Source
from ..._formula.coding import Coding
from ..._formula.kept_columns import inputs
from ..._util import Array
from .covariates import Covariates

_LARGEST_GRID = 10**8  # entries, for the combinations of the levels in one term


class _Block(NamedTuple):
    """Columns that are computed together from some variables."""

    coding: Coding
    variables: tuple[str, ...]
    own: Array  # those of its columns that are wanted
    places: Array  # and where they go

    def on(self, table: Mapping[str, Any]) -> Array:
        return self.coding.apply(Source(Frame(table)))[:, self.own]


class Counterfactual:
    """Some fixed columns of a design, and its random ones, as functions of the variables."""

    def __init__(self, covariates: Covariates, columns: Array) -> None:
        self.covariates, self.design, origins = covariates, covariates.design, covariates.origins
        self.exog = self.design.dense(columns)
        self._places = {j: place for place, j in enumerate(columns.tolist())}
        names = tuple(self.design.names[j] for j in columns)
        self._fixed = list(self._blocks((origins.fixed,) if origins.fixed else (), names))
        codings = origins.effects or ((),) * len(self.design.groupings)
        self._random = [
            list(self._blocks(c, g.names)) for c, g in zip(codings, self.design.groupings)
        ]
        self._has_slopes = any(np.ptp(g.exog, axis=0).any() for g in self.design.groupings)

    def _blocks(self, codings: tuple[Coding, ...], names: tuple[str, ...]) -> Iterator[_Block]:
        places = {name: place for place, name in enumerate(names)}
        for part in (part for coding in codings for part in coding.blocks_with(places.keys())):
            variables = tuple(dict.fromkeys(n for recipe in part.recipes for n in inputs(recipe)))
            if self.covariates.transformed.intersection(variables):
                own = [j for j, name in enumerate(part.names) if name in places]
                where = [places[part.names[j]] for j in own]
                yield _Block(part, variables, np.array(own), np.array(where))

    def _slopes_of(self, name: str) -> list[tuple[int, int]]:
        """Return the factor and the place of each random slope that is this plain variable."""
        if name not in self.covariates.plain or not self._has_slopes:
            return []
        values = self.covariates.column(name).to_numpy()
        return [
            (f, int(u))
            for f, grouping in enumerate(self.design.groupings)
            for u in np.flatnonzero(
                np.isclose(grouping.exog.T, values, 1e-9, 1e-9 * values.std()).all(axis=1)
            )
        ]

    def _using(self, name: str) -> list[_Block]:
        return [b for blocks in (self._fixed, *self._random) for b in blocks if name in b.variables]

    def depends_on(self, name: str) -> bool:
        """Say whether any of the columns changes with this variable."""
        is_column = self.covariates.plain.get(name) in self._places
        return is_column or bool(self._using(name) or self._slopes_of(name))

    def has_steps(self, name: str) -> bool:
        """Say whether a factor is made from this variable, as in ``C(age > 50)``."""
        codings = (block.coding for block in self._using(name))
        pairs = (pair for coding in codings for pair in zip(coding.recipes, coding.levels))
        return any(levels is not None and name in inputs(recipe) for recipe, levels in pairs)

    def fitted_rows(self, changes: Mapping[str, pd.Series]) -> tuple[Array, list[Array]]:
        """Return the fixed and the random columns of the fitted rows, with some variables changed.

        The change is added to the design, which holds any group means at their fitted values.
        """
        exog, effects = self.exog.copy(), [np.array(g.exog, float) for g in self.design.groupings]
        for name in changes.keys() & self.covariates.plain.keys():
            step = (changes[name] - self.covariates.column(name)).to_numpy()
            if (place := self._places.get(self.covariates.plain[name])) is not None:
                exog[:, place] += step
            for f, u in self._slopes_of(name):
                effects[f][:, u] += step
        for matrix, blocks in zip((exog, *effects), (self._fixed, *self._random)):
            for block in (block for block in blocks if changes.keys() & set(block.variables)):
                table = {name: self.covariates.column(name) for name in block.variables}
                changed = {name: changes.get(name, values) for name, values in table.items()}
                matrix[:, block.places] += block.on(changed) - block.on(table)
        return exog, effects

    def reference_rows(self, name: str, values: pd.Series) -> Array:
        """Return the fixed columns for each value of one variable, with the others typical.

        Numeric variables stand at their means, and the levels of factors have equal weights.
        """
        means = np.average(self.exog, axis=0, weights=self.design.frequency)
        rows = np.tile(means, (len(values), 1))
        if (place := self._places.get(self.covariates.plain.get(name, -1))) is not None:
            rows[:, place] = values
        for block in self._fixed:
            axes = {name: values} if name in block.variables else {}
            axes |= {other: self._axis(other) for other in block.variables if other != name}
            shape = tuple(map(len, axes.values()))
            if math.prod(shape) * len(block.coding.names) > _LARGEST_GRID:
                raise ValueError(f"The levels of {list(axes)} have too many combinations.")
            cells = zip(axes.items(), np.indices(shape).reshape(len(shape), -1))
            grid = block.on({n: axis.iloc[at].reset_index(drop=True) for (n, axis), at in cells})
            count = len(values) if name in axes else 1
            rows[:, block.places] = grid.reshape(count, -1, len(block.own)).mean(axis=1)
        return rows

    def _axis(self, name: str) -> pd.Series:
        levels = self.covariates.levels(name)
        return pd.Series([self.covariates.typical(name)]) if levels is None else levels.values
