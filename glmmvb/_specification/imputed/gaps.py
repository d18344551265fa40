"""The model of ``missing="impute"``: its incomplete covariates, and the imputations of those."""

import ast
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..._data.frame import Source
from ..._data.values import Values, classify
from ..._design.design import Design
from ..._formula.functions import HANDLE_MISSING
from ..._formula.kept_columns import inputs, packed
from ..._impute.chained import impute
from ..._impute.normal import NormalModel
from ..._util import Array
from ..._warnings import quietly
from ..finishing import with_final_columns
from ..specification import Specification
from .covariates import Completed, Covariate, coded, provisional_donors, read_codes
from .new_rows import ImputingReader
from .recoding import codings_of, recoded, undefined_error
from .together import together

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
            {c.name: c.column(own) for c, own in zip(self.covariates, codes)}
            for codes in self.completions()
        )
        return [pd.DataFrame(own).set_axis(self.base.labels.index) for own in columns]

    def model(self) -> Specification:
        """Return the model of all imputations, which also completes new rows."""
        if self.drawn.size:
            model = together([self._of(codes) for codes in self.completions()], self)
        else:
            model = with_final_columns(self.base)
        normal = NormalModel.of([own.scale for own in self.covariates], self.completions())
        covariates = tuple(own.for_new_rows() for own in self.covariates)
        return model._replace(reader=ImputingReader(model.reader, covariates, normal, COUNT))

    def _of(self, codes: Array) -> Specification:
        numbers, kept, changed = {}, dict(self.base.reader.kept), set()
        for covariate, own, given in zip(self.covariates, codes, self.codes):
            if given.min() < 0:
                changed.add(covariate.name)
                if covariate.scale.numbers is not None:
                    numbers[covariate.name] = covariate.scale.numbers[own]
                if covariate.name in kept:
                    kept[covariate.name] = packed(covariate.column(own))
        return recoded(self.base, lambda r: not changed.isdisjoint(inputs(r)), numbers, kept)

    def again(self, seed: int) -> "Gaps":
        """Return the gaps with other imputations."""
        return replace(self, drawn=_drawn(self.base.design, self.covariates, self.codes, seed))

    def without_response(self, is_held: Array, seed: int) -> Specification:
        """Return the model in which the held-out rows have no part in any imputation, and are
        completed as new rows are.
        """
        rows, held = np.flatnonzero(~is_held), np.flatnonzero(is_held)
        design = self.base.design.take_rows(rows, lambda grouping: grouping.codes[rows])
        for covariate, own in zip(self.covariates, self.codes):
            if (own[rows] < 0).all():
                raise ValueError(f"{covariate.name!r} is missing in all its training rows")
        training = replace(self, codes=self.codes[:, rows])
        training = replace(training, drawn=_drawn(design, self.covariates, training.codes, seed))
        completed = np.tile(self.codes, (COUNT, 1, 1))
        completed[:, :, rows] = list(training.completions())
        scales, codes = [own.scale for own in self.covariates], self.codes[:, held]
        given = {j: own.working(codes[j]) for j, own in enumerate(self.covariates)}
        wanted = {j: np.flatnonzero(own < 0) for j, own in enumerate(codes) if (own < 0).any()}
        normal = NormalModel.of(scales, training.completions())
        for j, draws in zip(wanted, normal.draws(scales, given, wanted, COUNT)):
            completed[:, j, held[wanted[j]]] = list(map(scales[j].pick, *draws))
        return together([self._of(codes) for codes in completed])


def _drawn(design: Design, covariates: Sequence[Covariate], codes: Array, seed: int) -> Array:
    scales, factors = [own.scale for own in covariates], [own.factor for own in covariates]
    is_gap, rng = codes < 0, np.random.default_rng(seed)
    return np.array([own[is_gap] for own in impute(design, scales, codes, factors, COUNT, rng)])


def with_imputations(source: Source, read: Callable[[Source], Specification]) -> Specification:
    """Return the model of a table with gaps. `read` gives a model before its final columns, with
    the terms from another source.

    A first model, on provisional values, shows the rows, the groups and the covariates. The
    transformations then learn from the first imputation.
    """
    values = cache(lambda name: read_codes(name, source[name]))
    provisional = cache(lambda name: provisional_donors(values(name)))
    with quietly():
        pilot = read(filled := Completed(source, provisional))
        _check_terms(pilot, filled, values)
    if (pilot.design.frequency != 1).any():
        raise ValueError(
            "missing='impute' does not work with freq_weights, since each of the rows that one "
            "stands for needs its own value. Repeat the rows."
        )
    fitted = np.delete(np.arange(len(source.frame)), list(pilot.labels.left_out))
    groups = _groups(pilot, source, fitted)
    found = [coded(source[own.name], own, groups, fitted) for own in _usable(pilot, source, values)]
    varying = [own for own in found if len(own[2]) > 1]
    if (width := sum(own[0].scale.width for own in varying)) > MAX_COLUMNS:
        raise ValueError(f"missing='impute' takes up to {MAX_COLUMNS:,} columns, not {width:,}.")
    covariates = tuple(own[0] for own in varying)
    codes = np.array([own[1] for own in varying], dtype=np.int32).reshape(-1, len(fitted))
    has_gaps = bool((codes < 0).any())
    drawn = _drawn(pilot.design, covariates, codes, 0) if has_gaps else np.zeros((1, 0), int)
    gaps = Gaps(pilot, covariates, codes, drawn)

    first = dict(zip((own.name for own in covariates), next(iter(gaps.completions()))))
    donors = {covariate.name: rows[first.get(covariate.name, 0)] for covariate, _, rows in found}

    def completed(name: str) -> Array | None:
        if (rows := provisional(name)) is not None and name in donors:
            rows[fitted] = donors[name]
        return rows

    base = read(Completed(source, completed))
    if base.labels.left_out != pilot.labels.left_out:
        raise undefined_error("A term")
    return replace(gaps, base=base).model() if covariates else with_final_columns(base)


def _groups(model: Specification, source: Source, fitted: Array) -> list[Array]:
    """Return each factor's level in all rows of the table; -1 where that is not known."""
    found, labels = [], model.labels
    for grouping, recipes, levels in zip(
        model.design.groupings, model.reader.groups, labels.levels
    ):
        codes = np.full(len(source.frame), -1)
        if recipes and labels.left_out and all(recipe.column for recipe in recipes):
            codes = levels.find([recipe.evaluate(source, True) for recipe in recipes])
        codes[fitted] = grouping.codes
        found.append(np.where(codes < grouping.n_levels, codes, -1))
    return found


def _usable(model: Specification, source: Source, read: Callable[[str], Any]) -> list[Values]:
    """Return the columns that the terms are made from. A number that the formula makes a factor of
    is read as one.
    """
    found: dict[str, Values] = {}
    for coding in codings_of(model.reader):
        for recipe, levels in zip(coding.recipes, coding.levels):
            for name in inputs(recipe):
                if (values := found.get(name) or read(name)) is None:
                    continue
                if levels and values.levels is None and inputs(recipe) == [name]:
                    labels = read_codes(name, source[name], True)
                    if labels and len(np.unique(labels.data[~labels.missing])) <= len(levels[0]):
                        values = labels
                kinds = [kind for own, kind in recipe.columns.values() if own == name]
                if values.declared and ("numbers" in kinds or (recipe.column and not levels)):
                    classify(name, source[name])  # which refuses text that is nearly numbers
                found[name] = values
    return list(found.values())


def _check_terms(model: Specification, filled: Source, read: Callable[[str], Any]) -> None:
    """Refuse an expression that cannot be computed from imputed columns."""
    pairs = (pair for own in codings_of(model.reader) for pair in zip(own.recipes, own.levels))
    for recipe, levels in pairs:
        columns = (read(name) for name in inputs(recipe) if recipe.code)
        if not (gaps := [own for own in columns if own is not None and own.missing.any()]):
            continue
        nodes = ast.walk(ast.parse(str(recipe.code)))
        looks = HANDLE_MISSING & {getattr(node, "attr", getattr(node, "id", "")) for node in nodes}
        if looks or recipe.only_for is not None:
            raise ValueError(
                f"missing='impute' would fill {gaps[0].name!r}, but {recipe.name} "
                f"{'looks for its gaps' if looks else 'depends on its other rows'}. Compute that "
                "as a column of the data."
            )
        undefined = recipe.evaluate(filled, levels is not None).undefined
        if undefined is not None and any((undefined & own.missing).any() for own in gaps):
            raise undefined_error(recipe.name)
