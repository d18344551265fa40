"""Models of several completed tables: the user's own, or those of ``missing="impute"``."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

import numpy as np
import pandas as pd

from .._conflicts import FREQUENCIES, IMPUTE, READS_GAPS, conflict
from .._data.frame import Frame, Source
from .._data.values import Values, classify
from .._formula.coding import Coding
from .._formula.functions import HANDLE_MISSING
from .._formula.recipe import Recipe
from .._formula.variables import Packed, inputs, packed, unpacked
from .._impute.chained import impute
from .._impute.scales import NormalModel
from .._util import Array, listing, mean_of
from .._warnings import quietly
from .finishing import Given, with_final_columns
from .from_formula import FormulaTable
from .incomplete import (
    Completed,
    Covariate,
    ImputingReader,
    coded,
    evaluated,
    provisional_donors,
    read_codes,
    refuse_skip_patterns,
    undefined_error,
)
from .mundlak import WithinReader, check_same_means
from .outcome import ModelOutcome
from .specification import Imputations, Specification

# --------------------------------------------------------------------------------------------------
# Make one model of the models of several completed tables.


def together(models: Sequence[Specification], gaps: Any = None) -> Specification:
    """Return the first model, with the others as its imputations. None has its final columns."""
    differs = np.zeros(len(models[0].design.y), dtype=bool)
    for design in (model.design for model in models[1:]):
        differs |= (design.exog != models[0].design.exog).any(axis=1)
        differs |= design.y != models[0].design.y
    first, *others = models = [with_final_columns(model) for model in models]
    check_same_means([model.design for model in models])
    reader = first.reader
    if isinstance(reader, WithinReader):  # a known group's means, in a prediction
        center, means = mean_of([(model.reader.center, model.reader.means) for model in models])
        reader = replace(reader, center=center, means=means)
    tables = tuple((model.design, model.reader) for model in others)
    imputations = Imputations(len(models), int(differs.sum()), tables, gaps)
    return first._replace(reader=reader, imputations=imputations)


# --------------------------------------------------------------------------------------------------
# Compute the columns of one completed table with what another has learnt, such as its knots.
#
# Only then do the coefficients of all tables mean the same, so that they can be pooled.


def recoded(
    model: Specification,
    has_changed: Callable[[Recipe], bool],
    numbers: Mapping[str, Array],
    kept: dict[str, Packed],
) -> Specification:
    """Return the model with new columns in the blocks that hold a changed variable.

    The variables are computed from the `kept` columns, or are among the plain `numbers`.
    """
    design = model.design
    reader = model.reader
    n = len(model.design.y)

    def evaluate(recipe: Recipe, levels: tuple | None) -> Values:
        if levels is None and recipe.column is not None and recipe.column in numbers:
            return Values(recipe.name, numbers[recipe.column][:, None], np.zeros(n, dtype=bool))
        table = {name: unpacked(kept[name]) for name in inputs(recipe) if name in kept}
        return evaluated(recipe, levels, table)

    def patched(matrix: Array, codings: tuple[Coding, ...]) -> Array:
        matrix = np.array(matrix, order="F")
        start = 0
        for coding in codings:
            is_new = [has_changed(recipe) for recipe in coding.recipes]
            blocks = [any(is_new[index] for index, _ in block) for block in coding.blocks]
            used = {index for block, new in zip(coding.blocks, blocks) if new for index, _ in block}
            values = {i: evaluate(coding.recipes[i], coding.levels[i]) for i in sorted(used)}
            changed_columns = np.flatnonzero(np.repeat(blocks, coding.widths))
            matrix[:, start + changed_columns] = coding.matrix(values, slice(None), n)[
                :, changed_columns
            ]
            start += len(coding.names)
        matrix.flags.writeable = False
        return matrix

    groupings = (
        replace(g, exog=patched(g.exog, c)) for g, c in zip(design.groupings, reader.effects)
    )
    design = replace(design, exog=patched(design.exog, (reader.fixed,)), groupings=tuple(groupings))
    return model._replace(stored=design, reader=replace(reader, kept=kept))


# --------------------------------------------------------------------------------------------------
# The model of ``missing="impute"``: its incomplete covariates, and the imputations of those.

# The Monte Carlo error of an estimate is then a tenth of its standard error, where a fifth of the
# information is missing.
COUNT = 20
MAX_COLUMNS = 5_000  # working ones; their covariance matrix is held


@dataclass(frozen=True, eq=False)
class Gaps:
    """All that is needed to impute again."""

    base: Specification  # of one imputation, before its final columns
    covariates: tuple[Covariate, ...]
    codes: Array  # covariates by fitted rows, with -1 in the gaps
    drawn: Array  # imputations by gaps: their codes

    def completions(self) -> Iterable[Array]:
        """Yield the codes of each imputation."""
        for drawn in self.drawn:
            codes = self.codes.copy()
            codes[codes < 0] = drawn
            yield codes

    def frames(self) -> list[pd.DataFrame]:
        """Return the covariates of each imputation."""
        columns = (
            {
                c.name: c.column(covariate_codes)
                for c, covariate_codes in zip(self.covariates, codes)
            }
            for codes in self.completions()
        )
        return [pd.DataFrame(table).set_axis(self.base.labels.index) for table in columns]

    def model(self) -> Specification:
        """Return the model of all imputations, which also completes new rows."""
        if self.drawn.size:
            model = together([self._of(codes) for codes in self.completions()], self)
        else:
            model = with_final_columns(self.base)
        normal = NormalModel.of(
            [covariate.scale for covariate in self.covariates], self.completions()
        )
        covariates = tuple(covariate.for_new_rows() for covariate in self.covariates)
        return model._replace(reader=ImputingReader(model.reader, covariates, normal, COUNT))

    def _of(self, codes: Array) -> Specification:
        numbers = {}
        kept = dict(self.base.reader.kept)
        changed = set()
        for covariate, drawn, given in zip(self.covariates, codes, self.codes):
            if given.min() < 0:
                changed.add(covariate.name)
                if covariate.scale.numbers is not None:
                    numbers[covariate.name] = covariate.scale.numbers[drawn]
                if covariate.name in kept:
                    kept[covariate.name] = packed(covariate.column(drawn))
        return recoded(self.base, lambda r: not changed.isdisjoint(inputs(r)), numbers, kept)

    def again(self, seed: int) -> "Gaps":
        """Return the gaps with other imputations."""
        return replace(self, drawn=_drawn(self.base, self.covariates, self.codes, seed))

    def without_response(self, is_held: Array, seed: int) -> Specification:
        """Return the model in which the held-out rows have no part in any imputation, and are
        completed as new rows are.
        """
        rows = np.flatnonzero(~is_held)
        held = np.flatnonzero(is_held)
        for covariate, covariate_codes in zip(self.covariates, self.codes):
            if (covariate_codes[rows] < 0).all():
                raise ValueError(f"{covariate.name!r} is missing in all its training rows")
        drawn = _drawn(self.base, self.covariates, self.codes, seed, ~is_held)
        training = replace(self, codes=self.codes[:, rows], drawn=drawn)
        completed = np.tile(self.codes, (COUNT, 1, 1))
        completed[:, :, rows] = list(training.completions())
        scales = [covariate.scale for covariate in self.covariates]
        codes = self.codes[:, held]
        given = {j: covariate.working(codes[j]) for j, covariate in enumerate(self.covariates)}
        wanted = {
            j: np.flatnonzero(held_codes < 0)
            for j, held_codes in enumerate(codes)
            if (held_codes < 0).any()
        }
        normal = NormalModel.of(scales, training.completions())
        for j, draws in zip(wanted, normal.draws(scales, given, wanted, COUNT)):
            completed[:, j, held[wanted[j]]] = list(map(scales[j].pick, *draws))
        return together([self._of(codes) for codes in completed])


def _drawn(
    model: Specification,
    covariates: Sequence[Covariate],
    codes: Array,
    seed: int,
    stays: Array | None = None,
) -> Array:
    """Return `Gaps.drawn`, of all rows or of a mask of them."""
    stays = np.ones(codes.shape[1], dtype=bool) if stays is None else stays
    codes = codes[:, stays]
    is_gap = codes < 0
    if not is_gap.any():
        return np.zeros((COUNT, 0), dtype=int)
    scales = [covariate.scale for covariate in covariates]
    factors = [covariate.factor for covariate in covariates]
    outcome = ModelOutcome(model, covariates, codes, stays)
    completions = impute(outcome, scales, codes, factors, COUNT, np.random.default_rng(seed))
    return np.array([completed[is_gap] for completed in completions])


def with_imputations(source: Source, read: Callable[[Source], Given]) -> Specification:
    """Return the model of a table with gaps. `read` takes the terms from another source.

    A first model, on provisional values, shows the rows, the groups and the covariates. The
    transformations then learn from the first imputation.
    """
    values = cache(lambda name: read_codes(name, source[name]))
    provisional = cache(lambda name: provisional_donors(values(name)))
    with quietly():
        filled = Completed(source, provisional)
        given = read(filled)
        table = cast(FormulaTable, given.table)
        variables = _usable(table, source, values)
        _check_size(variables)
        _check_terms(table, filled, values)
        has_gaps = any(variable.missing.any() for variable in variables)
        pilot = replace(given, table=replace(table, tables=COUNT if has_gaps else 1)).model()
    if (pilot.design.frequency != 1).any():
        raise conflict(IMPUTE, FREQUENCIES)
    fitted = pilot.labels.fitted_rows
    groups = _groups(pilot, source, fitted)
    usable = [coded(source[v.name], v, groups, pilot.labels.factors, fitted) for v in variables]
    varying = [entry for entry in usable if len(entry[2]) > 1]
    covariates = tuple(entry[0] for entry in varying)
    codes = np.array([entry[1] for entry in varying], dtype=np.int32).reshape(-1, len(fitted))
    refuse_skip_patterns(covariates, codes, pilot.design.groupings)
    gaps = Gaps(pilot, covariates, codes, _drawn(pilot, covariates, codes, 0))

    first = dict(zip((covariate.name for covariate in covariates), next(iter(gaps.completions()))))
    donors = {covariate.name: rows[first.get(covariate.name, 0)] for covariate, _, rows in usable}

    def completed(name: str) -> Array | None:
        rows = provisional(name)
        if rows is not None and name in donors:
            rows[fitted] = donors[name]
        return rows

    base = read(Completed(source, completed)).model()
    if base.labels.left_out != pilot.labels.left_out:
        raise undefined_error("A term")
    return replace(gaps, base=base).model() if covariates else with_final_columns(base)


def _groups(model: Specification, source: Source, fitted: Array) -> list[Array]:
    """Return each factor's level in all rows of the table; -1 where that is not known."""
    groups = []
    labels = model.labels
    for grouping, recipes, levels in zip(
        model.design.groupings, model.reader.groups, labels.levels
    ):
        codes = np.full(len(source.frame), -1)
        if recipes and labels.left_out and all(recipe.column for recipe in recipes):
            codes = levels.find([recipe.evaluate(source, True) for recipe in recipes])
        codes[fitted] = grouping.codes
        groups.append(np.where(codes < grouping.n_levels, codes, -1))
    return groups


def _usable(table: FormulaTable, source: Source, read: Callable[[str], Any]) -> list[Values]:
    """Return the columns that the terms are made from. A number that the formula makes a factor of
    is read as one.
    """
    usable: dict[str, Values] = {}
    for variable in table.covariates:
        recipe = table.recipes[variable]
        levels = table.values[variable].levels
        for name in inputs(recipe):
            values = usable.get(name) or read(name)
            if values is None:
                continue
            if levels is not None and values.levels is None and inputs(recipe) == [name]:
                labels = read_codes(name, source[name], True)
                if labels and len(np.unique(labels.data[~labels.missing])) <= len(levels):
                    values = labels
            kinds = [kind for column, kind in recipe.columns.values() if column == name]
            if values.declared and ("numbers" in kinds or (recipe.column and levels is None)):
                classify(name, source[name])  # which refuses text that is nearly numbers
            usable[name] = values
    return list(usable.values())


def _check_size(variables: Sequence[Values]) -> None:
    width = sum(
        1 if v.levels is None else len(np.unique(v.data[~v.missing])) - 1 for v in variables
    )
    if width > MAX_COLUMNS:
        raise ValueError(f"missing='impute' takes up to {MAX_COLUMNS:,} columns, not {width:,}.")


def _check_terms(table: FormulaTable, filled: Source, read: Callable[[str], Any]) -> None:
    """Refuse an expression that cannot be computed from imputed columns."""
    for variable in table.covariates:
        recipe = table.recipes[variable]
        levels = table.values[variable].levels
        columns = (read(name) for name in inputs(recipe) if recipe.code)
        gaps = [column for column in columns if column is not None and column.missing.any()]
        if not gaps:
            continue
        nodes = ast.walk(ast.parse(str(recipe.code)))
        looks = HANDLE_MISSING & {getattr(node, "attr", getattr(node, "id", "")) for node in nodes}
        if looks or recipe.only_for is not None:
            how = "looks for its gaps" if looks else "depends on its other rows"
            raise conflict(IMPUTE, READS_GAPS, column=gaps[0].name, term=recipe.name, how=how)
        undefined = recipe.evaluate(filled, levels is not None).undefined
        if undefined is not None and any((undefined & column.missing).any() for column in gaps):
            raise undefined_error(recipe.name)


# --------------------------------------------------------------------------------------------------
# Read the user's own imputations: a list of tables that differ only in their imputed values.


def read_tables(data: Any, subset: Any) -> list[Frame]:
    """Return the one table of `data`, or each of a list."""
    is_list = isinstance(data, list | tuple) and not any(map(_is_a_row, data))
    if is_list and len(data) < 2:
        raise ValueError("A list as data holds imputations, and needs at least two tables.")
    first, *others = frames = [Frame(table) for table in (data if is_list else [data])]
    for number, frame in enumerate(others, 1):
        for one, other, verb in ((first, frame, "lacks"), (frame, first, "has")):
            names = [name for name in one.names if name not in other]
            if names:
                raise _unlike(number, f"it {verb} the column {listing(names)}")
        if len(frame) != len(first):
            raise _unlike(number, f"it has {len(frame):,} rows and not {len(first):,}")
        # The pieces of one long table have no label in common, and are paired by position.
        if not frame.index.equals(first.index) and frame.index.isin(first.index).any():
            place = int(np.argmax(frame.index.to_flat_index() != first.index.to_flat_index()))
            labels = frame.index.tolist()[place], first.index.tolist()[place]
            raise _unlike(number, "its index has {!r} where that has {!r}".format(*labels))
        table = frame.as_pandas()
        if frame.names != first.names:  # a dot takes the columns in their order
            table = pd.concat([frame[name] for name in first.names], axis=1)
        frames[number] = first.with_table(table)
    for frame in frames if subset is not None else ():
        frame.restrict(subset)
    return frames


def _is_a_row(entry: Any) -> bool:
    if isinstance(entry, dict):
        return not any(map(np.ndim, entry.values()))
    return not (isinstance(entry, pd.DataFrame | np.ndarray) or hasattr(entry, "to_pandas"))


def _unlike(number: int, how: str) -> ValueError:
    return ValueError(
        f"data[{number}] differs from data[0]: {how}. Imputations must have the same rows in the "
        "same order, and the same columns."
    )


def of_given_tables(
    given: Given, others: Sequence[Frame], read: Callable[[Frame], Given]
) -> Specification:
    """Return the model of all tables, of which the first is `given`."""
    first = given.model()
    models = [first]
    for number, frame in enumerate(others, 1):
        try:
            with quietly():  # the first has said it
                model = read(frame).model()
        except ValueError as error:
            raise ValueError(f"In data[{number}]: {error}") from error
        _check(first, model, number, frame.index)
        pairs = zip(first.design.groupings, model.design.groupings)
        design = replace(
            model.design, groupings=tuple(replace(g, exog=other.exog) for g, other in pairs)
        )
        models.append(recoded(first.with_designs([design]), _has_learnt, {}, model.reader.kept))
    return together(models)


def _has_learnt(recipe: Recipe) -> bool:
    return recipe.only_for is None and bool(recipe.transforms or recipe.constants)


def _check(first: Specification, model: Specification, number: int, index: pd.Index) -> None:
    """Refuse a model whose coefficients would not mean what those of the first do."""
    ours = first.labels
    theirs = model.labels
    for row in sorted(set(ours.left_out).symmetric_difference(theirs.left_out))[:1]:
        raise _unlike(number, f"row {index.tolist()[row]!r} misses a value in only one of them")
    names = [(*labels.columns, *sum(labels.effects, ())) for labels in (ours, theirs)]
    if names[0] != names[1]:
        odd = set(names[0]).symmetric_difference(names[1]) or {a for a, b in zip(*names) if a != b}
        raise _unlike(number, f"the two give other levels or types to {listing(sorted(odd), 4)}")
    levels = [
        (labels.success, None if labels.categories is None else list(labels.categories))
        for labels in (ours, theirs)
    ]
    if levels[0] != levels[1]:
        raise _unlike(number, f"{ours.response!r} has other levels")
    for (name, one), other in zip(_fixed(first).items(), _fixed(model).values()):
        for row in np.flatnonzero(one != other)[:1]:
            assert ours.index is not None
            raise _unlike(number, f"row {ours.index.tolist()[row]!r} has another {name}")


def _fixed(model: Specification) -> dict[str, Array]:
    """Return what no imputation may change."""
    design = model.design
    labels = model.labels
    fixed = {
        f"group of {g.name!r}": levels.labels().to_numpy()[g.codes]
        for g, levels in zip(design.groupings, labels.levels)
    }
    fixed["frequency weight"] = design.frequency
    if "event" in design.fields:
        fixed |= {"survival time": design.y, **design.fields}
    return fixed | ({"time": design.series.times} if design.series else {})
