"""The formula route: from a formula and a table to a design, and later to new rows."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Source, to_pandas
from .._data.values import Values, as_numbers, classify
from .._design.design import Design, Term
from .._design.gaps import with_plain_means
from .._formula import coding
from .._formula.expression import make_recipe
from .._formula.parser import SPECIALS, Formula, RandomTerm, Sum, Variable, parse, parse_effects
from .._formula.recipe import Recipe
from .._formula.variables import Origins, Packed, inputs, keep_columns, refuse_response_in_terms
from .._util import Array, listing
from .._warnings import warn
from ..families import Family
from ..families._base import is_survival
from .assemble import (
    FactorEffects,
    SlopeRules,
    assemble,
    check_effects,
    with_candidates,
    with_unpenalized,
)
from .fields import read_fields, with_nondetects
from .new_rows import (
    Needed,
    NewRows,
    Remaining,
    given_groups,
    given_vector,
    group_codes,
    total_offset,
)
from .options import offset_table, with_parts
from .response import is_split_at_events
from .rows import WEIGHTS, Rows
from .series import Clock, with_series
from .specification import Labels


@dataclass(frozen=True, eq=False)
class FormulaReader:
    """Reads new tables as the training table was read."""

    formula: str
    fixed: coding.Coding
    # For each grouping factor, its effects, and its labels (None if they came as an array).
    effects: tuple[tuple[coding.Coding, ...], ...]
    groups: tuple[tuple[Recipe, ...] | None, ...]
    offsets: tuple[Recipe, ...]
    # "offset" and "exposure", if the fit had them: their column, or None for an array.
    vectors: dict[str, str | None]
    # None once the training rows are removed, and in files up to format 7.
    kept: dict[str, Packed] | None = None
    clock: Clock | None = None  # of the design's series
    part_offsets: tuple[tuple[Recipe, ...], ...] = ()  # of each further predictor

    def read(
        self,
        labels: Labels,
        data: Any,
        mode: str,
        groups: Any,
        exog_re: Any,
        needed: Needed,
        **vectors: Any,
    ) -> NewRows:
        """Return the rows of `data`, with as much of the random effects as `mode` needs.

        Of the fixed columns, only those `needed` are sure to be filled. Of the random effects,
        only those are returned.
        """
        if exog_re is not None:
            raise ValueError("A model from a formula reads exog_re from the data.")
        frame = Frame(data)
        source = Source(frame)
        n = len(frame)
        given: dict[str, Values | None] = {}
        for role, values in vectors.items():
            values = self.vectors.get(role) if values is None else values
            values = _beside(frame, values, role)
            given[role] = None if values is None else given_vector(values, frame.index, role)
        parts = [as_numbers(recipe.evaluate(source, labels=False)) for recipe in self.offsets]
        offset = total_offset(frame.index, tuple(self.vectors), given, parts)
        exog = self.fixed.apply(source, needed.columns)
        rows = NewRows(frame.index, exog, offset, [], [], np.isnan(exog.sum(axis=1)))
        if self.part_offsets:
            offsets_by_part = [
                [r.evaluate(source, labels=False) for r in part] for part in self.part_offsets
            ]
            rows.part_offsets = offset_table(offsets_by_part, n)
            rows.missing |= np.isnan(rows.part_offsets).any(axis=1)
        for f, recipes in enumerate(self.groups if mode != "zero" else ()):
            rows.exog_re.append(_effects(self.effects[f], source, needed.effects[f]))
            group_values = None
            if mode == "conditional" and f == 0 and groups is not None:
                group_values = given_groups(_beside(frame, groups, "groups"), frame.index)
            elif mode == "conditional" and recipes is None:
                raise ValueError("The groups came as an array: pass groups=, or effects='zero'.")
            elif mode == "conditional" and recipes:
                try:
                    group_values = [recipe.evaluate(source, labels=True) for recipe in recipes]
                except ValueError as error:
                    raise ValueError(
                        f"{error} To predict without groups, pass effects='zero'."
                    ) from None
            codes, missing = group_codes(labels, f, group_values, n)
            rows.codes.append(codes)
            rows.missing |= missing
        rows.times = self.clock.read(source) if self.clock else None
        return rows

    def factor(self, name: str) -> tuple[list[str], Array] | None:
        """Return the levels and the contrast of a factor that is a term by itself."""
        return self.fixed.factor(name)

    def origins(self) -> Origins:
        """Say how the columns of the design were made."""
        return Origins(self.fixed, self.effects, self.kept, self.groups)

    def reduced(self, remaining: Remaining) -> "FormulaReader":
        """Return the reader without what may hold training rows, or belongs to a dropped term."""
        rows = remaining.rows

        def stripped(recipes: Any) -> Any:
            return recipes and tuple(recipe.without_tables(rows) for recipe in recipes)

        effects = (
            tuple(coding.reduced(rows, names) for coding in codings)
            for codings, names in zip(self.effects, remaining.effects)
        )
        return replace(
            self,
            fixed=self.fixed.reduced(rows, remaining.names),
            effects=tuple(effects),
            groups=tuple(map(stripped, self.groups)),
            offsets=stripped(self.offsets),
            part_offsets=tuple(map(stripped, self.part_offsets)),
            kept=None,
            clock=self.clock and self.clock.reduced(rows, remaining.has_process),
        )

    def groups_of(
        self, labels: Labels, data: Any, index: Any, groups: Any
    ) -> list[list[Values] | None]:
        """Return each factor's labels, or None for one that the new rows do not have."""
        frame = Frame(data)
        group_values = []
        for recipes in self.groups:
            try:
                group_values.append(
                    recipes and [r.evaluate(Source(frame), labels=True) for r in recipes]
                )
            except ValueError:
                group_values.append(None)
        if groups is not None:
            group_values[0] = given_groups(_beside(frame, groups, "groups"), frame.index)
        return [part or None for part in group_values]


def _effects(codings: tuple[coding.Coding, ...], source: Source, needed: Array) -> Array:
    """Return these columns of one factor's effects, which may come from several random terms.

    A latent process has no term of its own, and is a column of ones.
    """
    parts = [np.ones((len(source.frame), 0 if codings else len(needed)))]
    start = 0
    for part in codings:
        part_columns = needed[(needed >= start) & (needed < start + len(part.names))] - start
        parts.append(part.apply(source, part_columns)[:, part_columns])
        start += len(part.names)
    return np.hstack(parts)


def _beside(frame: Frame, values: Any, role: str) -> Any:
    """Return an argument in the table's order: a column by its name, values, or one number."""
    if isinstance(values, str):
        return frame[values]
    return frame.align(values, role) if np.ndim(values) else values


def _split_groups(frame: Frame, groups: Any) -> tuple[Any, list[str]]:
    """Return the first factor of a list of names or a table, and the names of any others."""
    names = isinstance(groups, list | tuple) and all(isinstance(g, str) for g in groups)
    if names and 0 < len(groups) != len(frame) and not frame.is_per_row(groups):
        return groups[0], list(groups[1:])
    groups = to_pandas(groups)
    if np.ndim(groups) != 2:
        return groups, []
    table = groups if isinstance(groups, pd.DataFrame) else pd.DataFrame(groups)
    first, *others = (column for _, column in table.items())
    further = [frame.column_of(column, "groups") for column in others]
    if None in further:
        raise ValueError("Further factors in groups must be columns of the data: add them to it.")
    return first if table is groups else first.to_numpy(), list(map(str, further))


def _random_terms(
    formula: Formula, groups: Variable | None, re_formula: str | None, columns: list[str]
) -> list[list[RandomTerm]]:
    """Return the random terms, collected by grouping factor."""
    terms = list(formula.random)
    if groups is not None:
        terms.insert(
            0,
            RandomTerm(
                Sum()
                if re_formula is None
                else parse_effects(re_formula, columns, formula.random_dot),
                (groups,),
            ),
        )
    elif re_formula is not None:
        raise ValueError("re_formula needs groups.")
    factors: dict[frozenset[Variable], list[RandomTerm]] = {}
    for term in terms:
        factors.setdefault(frozenset(term.groups), []).append(term)
    serial = formula.serial
    if serial:  # its groups are a factor, if only one without effects
        factors.setdefault(frozenset(serial.groups), [RandomTerm(Sum({}, False), serial.groups)])
    return list(factors.values())


def read_formula(
    text: str,
    source: Source,
    family: Family,
    *,
    groups: Any,
    re_formula: str | None,
    vectors: dict[str, Any],
    fields: dict[str, Any],
    unpenalized: Any,
    slopes: SlopeRules | None,
    residual: str | None,
    parts: dict[str, str],
    completed: Source | None = None,
) -> "FormulaTable":
    """Evaluate the variables. `vectors` holds the offset, the exposure and the weights, and `parts`
    the formula of each further predictor. The terms are read from `completed`, if that is given.
    """
    frame = source.frame
    groups, further = _split_groups(frame, groups)
    columns = {role: frame.column_of(v, role) for role, v in (vectors | {"groups": groups}).items()}
    named = {name: frame.column_of(values, name) for name, values in fields.items()}
    reserved = [*filter(None, [*columns.values(), *named.values()]), *further]
    shadowed = [name for name in SPECIALS if callable(source.environment.get(name))]
    empty = frame.empty_columns()
    formula = parse(
        text, frame.names, reserved, slopes is not None, residual, shadowed, parts, empty
    )
    if formula.left_out:
        warn(f"The dot leaves out {listing(formula.left_out)}, which has no value in any row.")
    formula.random[:0] = [RandomTerm(Sum(), (Variable(name, name),)) for name in further]

    # Labels that came as an array get a variable that no formula can spell.
    passed = Variable(columns["groups"] or "Group", columns["groups"])
    factors = _random_terms(formula, None if groups is None else passed, re_formula, frame.names)
    sums = [formula.fixed, *(term.effects for terms in factors for term in terms)]
    sums += [part.terms for part in formula.parts.values()]
    part_offsets = [v for part in formula.parts.values() for v in part.offsets]
    covariates = _variables(sums)
    variables = dict.fromkeys(formula.response + covariates + formula.offsets + part_offsets)
    completed = completed or source
    sources = dict.fromkeys(covariates, completed)
    sources |= dict.fromkeys(formula.response + formula.offsets + part_offsets, source)
    recipes = {variable: make_recipe(variable, sources[variable]) for variable in variables}
    if not factors:  # only now, since what was meant as one may have been taken for a function
        raise ValueError("The model has no random effects: pass groups=, or add '+ (1 | group)'.")
    everywhere = np.ones(len(frame), dtype=bool)
    times = formula.response if is_survival(family) else ()
    values = {
        v: recipe.evaluate(sources[v], learn_from=everywhere, durations=v in times)
        for v, recipe in recipes.items()
    }

    labelled: list[list[Values]] = []
    readers: list[tuple[Recipe, ...] | None] = []
    for terms in factors:
        if terms[0].groups == (Variable(""),):
            readers.append(None)
            labelled.append([classify("Group", frame.align(groups, "groups"), labels=True)])
        else:
            group_recipes = tuple(make_recipe(variable, source) for variable in terms[0].groups)
            readers.append(group_recipes)
            labelled.append([recipe.evaluate(source, True, everywhere) for recipe in group_recipes])
    for part in (part for parts in labelled for part in parts if part.levels is None):
        raise ValueError(f"The grouping factor {part.name!r} must be a single column.")

    given = {
        role: given_vector(_beside(frame, v, role), frame.index, columns[role] or role)
        for role, v in vectors.items()
        if v is not None
    }
    offsets = [as_numbers(values[v]) for v in formula.offsets]
    offsets += [given["offset"]] if "offset" in given else []
    response = [values[variable] for variable in formula.response]
    rows = Rows(frame.index, response, offsets, given.get("exposure"), *map(given.get, WEIGHTS))
    rows.fields, field_recipes = read_fields(formula, source, fields, named)
    if rows.fields.keys() & {"lower", "upper"} and len(response) == 1:
        rows.response = [with_nondetects(recipes[formula.response[0]], source, rows)]
    in_effects = _variables(term.effects for terms in factors for term in terms)
    rows.candidates = [values[v] for v in covariates if v not in in_effects]
    rows.needed = [values[v] for v in in_effects] + [v for parts in labelled for v in parts]
    rows.needed += [as_numbers(values[v]) for v in part_offsets]
    time = None
    if formula.serial:
        time_recipe = make_recipe(formula.serial.time, source)
        time = time_recipe, time_recipe.evaluate(source, True, everywhere)
        rows.needed.append(time[1])
    counts = tuple(recipes[variable] for variable in formula.response)
    field_recipes["trials"] = () if any(recipe.constants for recipe in counts) else counts
    field_recipes["var_weights"] = tuple(Recipe(c, c) for c in [columns["var_weights"]] if c)
    return FormulaTable(
        text, formula, completed, covariates, recipes, values, rows, factors, labelled, readers,
        time, field_recipes, {role: columns[role] for role in given if role not in WEIGHTS},
        family, unpenalized, slopes,
    )  # fmt: skip


def _variables(sums: Iterable[Sum]) -> list[Variable]:
    products = (product for part in sums for product in part.terms.values())
    return list(dict.fromkeys(variable for product in products for variable in product))


@dataclass(frozen=True, eq=False)
class FormulaTable:
    """The variables of a formula, in all the rows that were given."""

    text: str
    formula: Formula
    source: Source  # of the covariates
    covariates: list[Variable]
    recipes: dict[Variable, Recipe]
    values: dict[Variable, Values]
    rows: Rows
    # For each grouping factor: its random terms, its labels, and how those are read from new rows.
    factors: list[list[RandomTerm]]
    groups: list[list[Values]]
    group_recipes: list[tuple[Recipe, ...] | None]
    time: tuple[Recipe, Values] | None  # of a series
    field_recipes: dict[str, tuple[Recipe, ...]]
    vectors: dict[str, str | None]  # as in `FormulaReader`
    family: Family
    unpenalized: Any
    slopes: SlopeRules | None
    tables: int = 1  # how many such designs the model is to hold

    def detached(self) -> "FormulaTable":
        """Return a copy that no later edit of the user's table can reach."""
        names = (name for v in self.covariates for name in inputs(self.recipes[v]))
        columns = {name: self.source[name].copy() for name in dict.fromkeys(names)}
        source = Source(Frame(pd.DataFrame(index=self.rows.index)), columns)
        fields = "values", "rows", "groups", "time", "unpenalized"
        return replace(self, source=source, **copy.deepcopy({f: vars(self)[f] for f in fields}))

    def build(self, keep: Array, n_missing: int) -> tuple[Design, Labels, FormulaReader]:
        """Return the design of a mask of the rows."""
        formula = self.formula
        recipes, values = self._variables_on(keep)
        masks = ((recipes[v], values[v].missing[keep]) for v in self.covariates)
        missing = {recipe: is_gap for recipe, is_gap in masks if is_gap.any()}
        code = partial(coding.build, recipes=recipes, values=values, keep=keep, tables=self.tables)

        fixed, terms, exog = code(formula.fixed)
        built = [self._effects(f, code) for f in range(len(self.factors))]
        effects = [factor for factor, _ in built]
        codings = [factor_codings for _, factor_codings in built]
        design, labels = assemble(
            self.rows, keep, n_missing, exog, fixed.names, terms, effects, self.family,
            fixed.gaps(missing),
        )  # fmt: skip
        self._refuse_response_in_terms(design)
        design, labels = with_candidates(design, labels, effects, self.slopes)
        for name, part in formula.parts.items():
            coded, terms, exog = code(part.terms)
            exog = with_plain_means(exog, coded.names, coded.gaps(missing))
            offset = offset_table([[values[v] for v in part.offsets]], len(keep))[keep]
            fixed = fixed.with_part(name, coded)
            design = design.with_part(name, coded.names, terms, exog, offset)
            design = replace(design, gaps=fixed.gaps(missing))
        design, labels = with_unpenalized(design, with_parts(labels, design), self.unpenalized)

        clock = None
        group_recipes = list(self.group_recipes)
        if formula.serial and self.time:
            serial = formula.serial
            factor = [set(terms[0].groups) for terms in self.factors].index(set(serial.groups))
            design, labels, clock = with_series(design, labels, serial, factor, *self.time)
            codings += [()] * serial.latent
            group_recipes += [()] * serial.latent
        labels = replace(
            labels,
            response=formula.response_name or labels.response,
            fields={name: self.field_recipes[name] for name in labels.fields},
        )
        reader = FormulaReader(
            self.text,
            fixed,
            tuple(codings),
            tuple(group_recipes),
            tuple(recipes[variable] for variable in formula.offsets),
            self.vectors,
            keep_columns(sum(codings, (fixed,)), self.source, keep, missing),
            clock,
            tuple(tuple(recipes[v] for v in part.offsets) for part in formula.parts.values()),
        )
        return design, labels, reader

    def _variables_on(self, keep: Array) -> tuple[dict[Variable, Recipe], dict[Variable, Values]]:
        """As in mgcv a smooth learns from the fitted rows, and as in R all else from all rows."""
        recipes = dict(self.recipes)
        values = dict(self.values)
        for curve in (v for v in self.covariates if v.line and not keep.all()):
            recipes[curve] = replace(recipes[curve], transforms=dict(recipes[curve].transforms))
            values[curve] = recipes[curve].evaluate(self.source, learn_from=keep)
        return recipes, values | {v: coding.fitted_levels(values[v], keep) for v in self.covariates}

    def _effects(
        self, factor: int, code: Callable[..., tuple[coding.Coding, tuple[Term, ...], Array]]
    ) -> tuple[FactorEffects, tuple[coding.Coding, ...]]:
        """Return the random effects of one factor, and the coding of each of its random terms."""
        random_terms = self.factors[factor]
        name = ":".join(v.column or v.name for v in random_terms[0].groups)
        check = partial(check_effects, name, are_candidates=self.slopes is not None)
        codings, each, matrices = zip(*(code(term.effects, check=check) for term in random_terms))
        blocks: list[int] = []
        terms: list[Term] = []
        for random_term, coded, its_terms in zip(random_terms, codings, each):
            start = len(blocks)
            terms += [term.shifted(start, len(terms)) for term in its_terms]
            blocks += [start + j * (not random_term.correlated) for j in range(len(coded.names))]
        names = tuple(name for coded in codings for name in coded.names)
        check(len(names))
        effects = FactorEffects(
            name, self.groups[factor], np.hstack(matrices), names, tuple(blocks), tuple(terms)
        )
        return effects, codings

    def _refuse_response_in_terms(self, design: Design) -> None:
        formula = self.formula
        right_side = [*self.covariates, *formula.offsets, *formula.fields.get("strata", ())]
        right_side += [v for part in formula.parts.values() for v in part.offsets]
        right_side += [v for terms in self.factors for v in terms[0].groups]
        is_split = partial(is_split_at_events, design, self.family)
        refuse_response_in_terms(formula, right_side, self.source, is_split)
