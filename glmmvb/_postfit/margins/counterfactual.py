"""The rows of the design that other values of the variables would give, and their means."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.frame import Frame, Source
from ..._formula.coding import Coding
from ..._formula.recipe import Recipe
from ..._formula.variables import inputs
from ..._util import Array, Cache
from ...families import CensoredGaussian
from ...families._base import is_survival, traits
from ..fit import Fit
from .covariates import Covariates, covariates_of

# --------------------------------------------------------------------------------------------------
# The rows of the design that other values of the variables would give.


class _Patch(NamedTuple):
    """What is added to some columns: `table[row]`. A factor of many levels has few such rows."""

    places: Array
    table: Array
    row: Array


class Block(NamedTuple):
    """Columns that are computed together from some variables."""

    coding: Coding
    variables: tuple[str, ...]
    wanted: Array  # those of its columns that are wanted
    places: Array  # and where they go

    def on(self, table: Mapping[str, Any]) -> Array:
        return self.coding.apply(Source(Frame(table)))[:, self.wanted]

    def patch(self, table: Mapping[str, pd.Series]) -> _Patch:
        """Compute the columns once for each distinct row of the variables."""
        index: Array = np.zeros((), dtype=np.int64)
        for values in table.values():
            codes, labels = pd.factorize(values)
            index = pd.factorize(index * (len(labels) + 1) + codes + 1)[0]
        first = np.unique(index, return_index=True)[1]
        if any(recipe.only_for is not None for recipe in self.coding.recipes):
            first = index = np.arange(len(index))  # a row's value depends on the others
        distinct = {
            name: values.iloc[first].reset_index(drop=True) for name, values in table.items()
        }
        return _Patch(self.places, self.on(distinct), index)


class ChangedRows(NamedTuple):
    """The fitted rows with some variables changed. The fixed columns X are never formed."""

    exog: Array
    patches: list[_Patch]
    effects: list[Array]

    def dot(self, coefficients: Array) -> Array:
        """Return X @ coefficients."""
        changes = ((table @ coefficients[places])[index] for places, table, index in self.patches)
        return sum(changes, self.exog @ coefficients)

    def project(self, vector: Array) -> Array:
        """Return vector @ X."""
        return vector @ self.exog + self.project_change(vector)

    def project_change(self, vector: Array) -> Array:
        """Return X' vector less that of the fitted rows, with all digits of a small change."""
        total = np.zeros(self.exog.shape[1])
        for places, table, index in self.patches:
            total[places] += np.bincount(index, vector, len(table)) @ table
        return total


class Counterfactual:
    """Some fixed columns of a design, and its random ones, as functions of the variables."""

    def __init__(self, covariates: Covariates, columns: Array) -> None:
        self.covariates = covariates
        self.design = covariates.design
        origins = covariates.origins
        self.columns = columns
        self.exog = self.design.dense(columns)
        self._places = {j: place for place, j in enumerate(columns.tolist())}
        names = tuple(self.design.names[j] for j in columns)
        self.fixed = list(self._blocks((origins.fixed,) if origins.fixed else (), names))
        codings = origins.effects or ((),) * len(self.design.groupings)
        self._random = [
            list(self._blocks(c, g.names)) for c, g in zip(codings, self.design.groupings)
        ]
        self._has_slopes = any(np.ptp(g.exog, axis=0).any() for g in self.design.groupings)
        self._cache = Cache()

    def _blocks(self, codings: tuple[Coding, ...], names: tuple[str, ...]) -> Iterator[Block]:
        places = {name: place for place, name in enumerate(names)}
        for part in (part for coding in codings for part in coding.blocks_with(places.keys())):
            variables = tuple(dict.fromkeys(n for recipe in part.recipes for n in inputs(recipe)))
            if self.covariates.transformed.intersection(variables):
                needed = [j for j, name in enumerate(part.names) if name in places]
                where = [places[part.names[j]] for j in needed]
                yield Block(part, variables, np.array(needed), np.array(where))

    def place_of(self, name: str) -> int | None:
        """Return the column that is this variable as it stands, if there is one."""
        return self._places.get(self.covariates.plain.get(name, -1))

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

    def _using(self, name: str) -> list[Block]:
        return [b for blocks in (self.fixed, *self._random) for b in blocks if name in b.variables]

    def depends_on(self, name: str) -> bool:
        """Say whether any of the columns changes with this variable."""
        return self.place_of(name) is not None or bool(self._using(name) or self._slopes_of(name))

    def _recipes(self, name: str) -> dict[Recipe, bool]:
        """Return the expressions of this variable, each with whether it gives a factor."""
        codings = (block.coding for block in self._using(name))
        pairs = (pair for coding in codings for pair in zip(coding.recipes, coding.levels))
        return {recipe: levels is not None for recipe, levels in pairs if name in inputs(recipe)}

    def is_cut(self, name: str) -> bool:
        """Say whether a factor is made from this variable, as in ``C(age > 50)``."""
        return any(self._recipes(name).values())

    def functions_of(self, name: str) -> list[Recipe]:
        """Return the numeric expressions of this variable, such as ``log(age)``."""
        return [r for r, is_factor in self._recipes(name).items() if r.code and not is_factor]

    def fitted_rows(self, changes: Mapping[str, pd.Series]) -> ChangedRows:
        """Return the fitted rows, with some variables changed.

        The change is added to the design, which holds any group means at their fitted values.
        """
        patches = []
        effects = [np.array(g.exog, float) for g in self.design.groupings]
        for name in changes.keys() & self.covariates.plain.keys():
            step = (changes[name] - self.covariates.column(name)).to_numpy()
            place = self.place_of(name)
            if place is not None:
                patches.append(_Patch(np.array([place]), step[:, None], np.arange(len(step))))
            for f, u in self._slopes_of(name):
                effects[f][:, u] += step
        patches += self._patches(self.fixed, changes)
        for matrix, blocks in zip(effects, self._random):
            for places, table, index in self._patches(blocks, changes):
                matrix[:, places] += table[index]
        return ChangedRows(self.exog, patches, effects)

    def _patches(self, blocks: list[Block], changes: Mapping[str, pd.Series]) -> Iterator[_Patch]:
        """Yield patches that take off each block's fitted columns, and that add its new ones."""
        for block in (block for block in blocks if changes.keys() & set(block.variables)):
            table = {name: self.covariates.column(name) for name in block.variables}

            def taken_off(block: Block = block, table: dict[str, pd.Series] = table) -> _Patch:
                fitted = block.patch(table)
                return fitted._replace(table=-fitted.table)

            yield self._cache.get(id(block), taken_off)
            yield block.patch({name: changes.get(name, values) for name, values in table.items()})


# --------------------------------------------------------------------------------------------------
# Which combinations of the coefficients the data determine, where columns are redundant.

_SAME = 1e-6  # of a column's root mean square; a smaller difference is rounding


class Estimable:
    """Checks rows of a design whose first `kept` columns were fitted, and the rest redundant.

    A row is estimable if it obeys the relations that made those columns redundant. One for an
    empty cell of an interaction does not.
    """

    def __init__(self, exog: Array, kept: int) -> None:
        self.kept = kept
        self._relations = None
        if exog.shape[1] > kept:
            size = np.sqrt((exog**2).mean(axis=0))
            self._size = np.where(size > 0, size, 1.0)
            fitted, redundant = np.split(exog / self._size, [kept], axis=1)
            self._relations = np.linalg.lstsq(fitted, redundant, rcond=None)[0]
            # A column that repeats a dropped one is in no relation to those that are left.
            self._holds = np.abs(redundant - fitted @ self._relations).max(axis=0) < _SAME

    def __call__(self, rows: Array) -> Array:
        if self._relations is None:
            return np.ones(len(rows), dtype=bool)
        fitted, redundant = np.split(rows / self._size, [self.kept], axis=1)
        misses = np.abs(redundant - fitted @ self._relations)[:, self._holds]
        return misses.max(axis=1, initial=0.0) < _SAME


def columns_in_model(fit: Fit) -> list[int]:
    """Return the columns of the kept terms, with those that are redundant."""
    kept = set(fit.estimates.support.tolist())
    terms = (term.columns for term in fit.labels.terms if not kept.isdisjoint(term.columns))
    return [j for columns in terms for j in columns]


def counterfactual_of(fit: Fit) -> tuple[Counterfactual, Estimable]:
    """Return the kept columns, followed by the redundant ones of the terms in the model."""
    support = fit.estimates.support
    redundant = fit.estimates.redundant
    if fit.after_selection and len(redundant):
        redundant = np.intersect1d(redundant, columns_in_model(fit))
    counterfactual = Counterfactual(covariates_of(fit), np.append(support, redundant).astype(int))
    return counterfactual, Estimable(counterfactual.exog, len(support))


# --------------------------------------------------------------------------------------------------
# What the mean of a marginal mean or effect is, where the family leaves a doubt.


def origin(fit: Fit, exog: Array) -> Array:
    """Return the row of these fitted columns at which the predictor is taken to be 0.

    A Cox model has no level of its own, and a row of zeros would make it depend on the coding.
    """
    if not traits(fit.options.family).baseline:
        return np.zeros(exog.shape[1])
    return np.average(exog, axis=0, weights=fit.layout.frequency)


def mean_label(fit: Fit) -> str:
    """Name the mean, for the axis of a plot."""
    if fit.labels.categories is not None:
        return "Probability"
    if traits(fit.options.family).baseline:
        return "Relative hazard"
    return "Mean time" if is_survival(fit.options.family) else f"Mean of {fit.labels.response}"


def scale_note(fit: Fit, which: str) -> str:
    """Return a sentence that follows another, or nothing."""
    if traits(fit.options.family).baseline:
        return " Hazards are relative to that of the average row."
    if isinstance(fit.options.family, CensoredGaussian):
        return f" The response is the {'observed' if which == 'mean' else 'latent'} one."
    return ""
