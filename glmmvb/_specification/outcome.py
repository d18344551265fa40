"""The model of the response, as the imputations see it: from covariates to a likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.values import Values
from .._design.design import MAX_VISITS, Design
from .._design.gaps import filled
from .._fit.draws import Change, ImputationModel
from .._formula.coding import Coding
from .._formula.recipe import Recipe
from .._formula.variables import inputs, unpacked
from .._impute.chained import group_means
from .._util import Array
from .finishing import with_final_columns
from .incomplete import Covariate, evaluated
from .mundlak import Means, find_means, with_means
from .specification import Specification


class _Block(NamedTuple):
    """Columns that are computed together from incomplete covariates."""

    coding: Coding
    covariates: frozenset[int]
    factor: int | None  # whose effects they are; None for fixed columns
    columns: list[int]


class ModelOutcome:
    """The `Outcome` of a model before its final columns, on a mask of its rows.

    `codes` has the covariates in those rows, with -1 in the gaps.
    """

    def __init__(
        self, model: Specification, covariates: Sequence[Covariate], codes: Array, stays: Array
    ) -> None:
        self.covariates = covariates
        self._places = {covariate.name: j for j, covariate in enumerate(covariates)}
        self._incomplete = {c.name for c, its in zip(covariates, codes) if its.min() < 0}
        self._kept = model.reader.kept
        self._rows = np.flatnonzero(stays)
        self._complete: dict[Recipe, Values] = {}
        plain = with_final_columns(model._replace(options=replace(model.options, mundlak=False)))
        design = plain.design.on_rows(stays).unsmoothed()
        fixed = model.reader.fixed
        missing = {
            recipe: (codes[places] < 0).any(axis=0)
            for recipe in fixed.recipes
            if (places := self._sources(recipe))
        }
        self._model = ImputationModel(
            filled(replace(design, gaps=fixed.gaps(missing)), ()), plain.options
        )
        groupings = tuple(replace(g, exog=np.array(g.exog)) for g in design.groupings)
        self.design: Design = replace(design, exog=np.array(design.exog), groupings=groupings)

        columns = self._model.columns
        self._blocks = self._blocks_of(fixed, design.names, columns, None)
        for f, codings in enumerate(model.reader.effects):
            names = design.groupings[f].names
            for coding in codings:
                self._blocks += self._blocks_of(coding, names, np.arange(len(names)), f)
        self.held = frozenset().union(*(block.covariates for block in self._blocks))
        kept = [*fixed.blocks_with({design.names[j] for j in self._model.kept})]
        kept += [coding for codings in model.reader.effects for coding in codings]
        used = (name for block in kept for recipe in block.recipes for name in inputs(recipe))
        self.kept = [self._places[name] for name in dict.fromkeys(used) if name in self._places]
        self._means = None
        for means in find_means(design)[1][-1:] if model.options.mundlak else ():
            self._means = means._replace(columns=np.intersect1d(means.columns, columns))

    def _sources(self, recipe: Recipe) -> list[int]:
        """Return the incomplete covariates that a variable is computed from."""
        return [self._places[name] for name in inputs(recipe) if name in self._incomplete]

    def _blocks_of(
        self, coding: Coding, names: Sequence[str], columns: Array, factor: int | None
    ) -> list[_Block]:
        places = {name: j for j, name in enumerate(names)}
        blocks = []
        for block in coding.blocks_with({names[j] for j in columns}):
            sources = frozenset(j for recipe in block.recipes for j in self._sources(recipe))
            if sources:
                blocks.append(_Block(block, sources, factor, [places[n] for n in block.names]))
        return blocks

    def update(self, codes: Array, rng: np.random.Generator) -> None:
        """Fit the model to these completed covariates, and draw its parameters."""
        design = self.design
        every = np.arange(len(design.y))
        for block in self._blocks:
            self._matrix(block)[:, block.columns] = self._columns(block, codes, every, {})
        if self._means:
            factor, columns, _ = self._means
            values = group_means(design.exog[:, columns], design.groupings[factor].codes)
            design = with_means(design, (Means(factor, columns, values),))
        self._draw = self._model.draw(design, rng, len(self.design.names))

    def turns(self, rows: Array) -> Array:
        """Number these rows so that those with the same number can choose at the same time."""
        series = self._draw.series
        factor = series.factor if series else self._means.factor if self._means else None
        if factor is None:
            return np.zeros(len(rows), dtype=int)
        times = pd.Series(series.times[rows] if series else rows)
        ranks = times.groupby(self.design.groupings[factor].codes[rows]).rank("first")
        # Under ar1 only neighbors depend on each other. Else the dependence is weak in long series.
        is_chain = series and series.kind == "ar1" and not self._means
        return ranks.to_numpy(dtype=int) % (2 if is_chain else MAX_VISITS)

    def choose(
        self,
        codes: Array,
        rows: Array,
        candidates: Mapping[int, Array],
        factor: int | None,
        rng: np.random.Generator,
    ) -> Array:
        """Choose among other codes for some covariates, as `Outcome` says."""
        draw = self._draw
        count = len(next(iter(candidates.values())))
        change = Change(
            np.zeros((len(draw.predictors), count, len(rows))), np.zeros((count, len(rows)))
        )
        between = np.zeros(len(self.design.names))
        means_of = self._means.factor if self._means else None
        if self._means:
            between[self._means.columns] = draw.params[len(between) :][: len(self._means.columns)]
            groups = self.design.groupings[self._means.factor].codes
            sizes = np.bincount(groups)[groups[rows]]
        for block in self._blocks:
            if block.covariates.isdisjoint(candidates):
                continue
            columns = self._columns(block, codes, np.tile(rows, count), candidates)
            columns = columns.reshape(count, len(rows), -1)
            columns = columns - columns[0]
            if block.factor is None:
                change.predictors[draw.part[block.columns[0]]] += (
                    columns @ draw.params[block.columns]
                )
                if self._means:
                    change.through_means[:] += columns @ between[block.columns] / sizes
            else:
                levels = self.design.groupings[block.factor].codes[rows]
                effects = draw.effects(block.factor)[levels][:, block.columns]
                change.predictors[0] += (columns * effects).sum(axis=2)
        if factor is None:
            return draw.choose_by_row(rows, change, means_of, rng)
        return draw.choose_by_group(rows, change, factor, means_of, rng)

    def _matrix(self, block: _Block) -> Array:
        return (
            self.design.exog if block.factor is None else self.design.groupings[block.factor].exog
        )

    def _columns(
        self, block: _Block, codes: Array, rows: Array, candidates: Mapping[int, Array]
    ) -> Array:
        """Return a block in some rows, in which the `candidates` stand for the present codes."""

        def codes_of(name: str) -> Array:
            j = self._places[name]
            return candidates[j].ravel() if j in candidates else codes[j, rows]

        def column(name: str) -> pd.Series:
            if name in self._incomplete:
                return self.covariates[self._places[name]].column(codes_of(name))
            return unpacked(self._kept[name]).iloc[self._rows[rows]].reset_index(drop=True)

        def variable(recipe: Recipe, levels: tuple | None) -> Values:
            if not self._sources(recipe):
                if recipe not in self._complete:  # on all rows, since it may depend on them
                    table = {name: unpacked(self._kept[name]) for name in inputs(recipe)}
                    self._complete[recipe] = evaluated(recipe, levels, table)
                whole = self._complete[recipe]
                return replace(whole, data=whole.data[self._rows[rows]])
            if levels is None and recipe.column is not None:
                numbers = self.covariates[self._places[recipe.column]].scale.numbers
                assert numbers is not None
                return Values(recipe.name, numbers[codes_of(recipe.column), None], rows < 0)
            return evaluated(recipe, levels, {name: column(name) for name in inputs(recipe)})

        values = map(variable, block.coding.recipes, block.coding.levels)
        return block.coding.matrix(dict(enumerate(values)), slice(None), len(rows))
