"""The formula route: from a formula and a table to a design, and later to new rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, Source, to_pandas
from .._data.values import Values, as_numbers, classify
from .._design.design import Design, Term
from .._formula import coding
from .._formula.expression import make_recipe
from .._formula.parser import SPECIALS, Formula, RandomTerm, Sum, Variable, parse, parse_effects
from .._formula.recipe import Recipe
from .._formula.variables import Origins, Packed, keep_columns, refuse_response_in_terms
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


def from_formula(
    text: str,
    source: Source,
    family: Family,
    *,
    groups: Any,
    re_formula: str | None,
    vectors: dict[str, Any],
    fields: dict[str, Any],
    unpenalized: Any,
    missing: str,
    slopes: SlopeRules | None,
    residual: str | None,
    parts: dict[str, str],
    completed: Source | None = None,
) -> tuple[Design, Labels, FormulaReader]:
    """Build the design. `vectors` holds the offset, the exposure and the weights, and `parts`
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
    covariates = [v for part in sums for product in part.terms.values() for v in product]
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
    others = [values[v] for v in dict.fromkeys(covariates)] + [
        v for parts in labelled for v in parts
    ]
    others += [as_numbers(values[v]) for v in part_offsets]
    serial = formula.serial
    if serial:
        time_recipe = make_recipe(serial.time, source)
        time = time_recipe.evaluate(source, True, everywhere)
        others.append(time)
    keep, n_missing = rows.keep(others, missing)
    # As in mgcv a smooth learns from the fitted rows, and as in R all else from all rows.
    for curve in dict.fromkeys(v for v in covariates if v.line and not keep.all()):
        values[curve] = recipes[curve].evaluate(sources[curve], learn_from=keep)
    values |= {v: coding.fitted_levels(values[v], keep) for v in dict.fromkeys(covariates)}

    fixed, fixed_terms, exog = coding.build(formula.fixed, recipes, values, keep)
    effects = []
    codings = []
    for terms, own_labels in zip(factors, labelled):
        name = ":".join(v.column or v.name for v in terms[0].groups)
        check = partial(check_effects, name, are_candidates=slopes is not None)
        built = [coding.build(term.effects, recipes, values, keep, check) for term in terms]
        codings.append(tuple(part[0] for part in built))
        blocks: list[int] = []
        own_terms: list[Term] = []
        for term, (coded, found_terms, _) in zip(terms, built):
            start = len(blocks)
            own_terms += [term.shifted(start, len(own_terms)) for term in found_terms]
            blocks += [start + (0 if term.correlated else j) for j in range(len(coded.names))]
        names = tuple(name for part in codings[-1] for name in part.names)
        check(len(names))
        matrix = np.hstack([part[2] for part in built])
        effects.append(
            FactorEffects(name, own_labels, matrix, names, tuple(blocks), tuple(own_terms))
        )

    design, labels = assemble(
        rows, keep, n_missing, exog, fixed.names, fixed_terms, effects, family
    )
    right_side = [*covariates, *formula.offsets, *part_offsets, *formula.fields.get("strata", ())]
    right_side += [v for terms in factors for v in terms[0].groups]
    refuse_response_in_terms(
        formula, right_side, source, partial(is_split_at_events, design, family)
    )
    design, labels, clock = *with_candidates(design, labels, effects, slopes), None
    for name, own_formula in formula.parts.items():
        coded, found_terms, matrix = coding.build(own_formula.terms, recipes, values, keep)
        offset = offset_table([[values[v] for v in own_formula.offsets]], len(frame))[keep]
        fixed = fixed.with_part(name, coded)
        design = design.with_part(name, coded.names, found_terms, matrix, offset)
    design, labels = with_unpenalized(design, with_parts(labels, design), unpenalized)
    if serial:
        factor = [set(terms[0].groups) for terms in factors].index(set(serial.groups))
        design, labels, clock = with_series(design, labels, serial, factor, time_recipe, time)
        codings += [()] * serial.latent
        readers += [()] * serial.latent
    counts = tuple(recipes[variable] for variable in formula.response)
    field_recipes["trials"] = () if any(recipe.constants for recipe in counts) else counts
    field_recipes["var_weights"] = tuple(Recipe(c, c) for c in [columns["var_weights"]] if c)
    labels = replace(
        labels,
        response=formula.response_name or labels.response,
        fields={name: field_recipes[name] for name in labels.fields},
    )
    reader = FormulaReader(
        text,
        fixed,
        tuple(codings),
        tuple(readers),
        tuple(recipes[variable] for variable in formula.offsets),
        {role: columns[role] for role in given if role not in WEIGHTS},
        keep_columns(
            [fixed, *(part for factor_codings in codings for part in factor_codings)],
            completed,
            keep,
        ),
        clock,
        tuple(tuple(recipes[v] for v in part.offsets) for part in formula.parts.values()),
    )
    return design, labels, reader
