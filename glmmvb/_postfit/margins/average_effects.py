"""The effect of each variable on the mean response, averaged over the fitted rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..._data.frame import Frame, Source
from ..._design.design import part_of
from ..._fit.estimates import Estimates
from ..._formula.variables import inputs
from ..._progress import tick
from ..._specification.new_rows import NewRows, known_fields
from ..._util import Array, Cache
from ..._vcov.truncation import SelectionEvent
from ...families import Family
from ...families._base import traits
from ...families._binomial import Ordinal, chance
from ..fit import Fit
from ..prediction.new_groups import RowPosterior, row_posterior, with_population
from ..prediction.predictor import (
    Nodes,
    Outcome,
    Predictor,
    error_of_effects,
    mean_response,
    need_fields,
    population_nodes,
)
from .counterfactual import ChangedRows, Counterfactual, counterfactual_of, origin
from .covariates import chosen
from .debiasing import truncation_of

# --------------------------------------------------------------------------------------------------
# Differentiate the expressions of a formula in one variable, or find that they have steps.
#
# An expression may call any function, so both are done numerically.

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
        covariates = counterfactual.covariates
        self._name = name
        self._recipes = counterfactual.functions_of(name)
        others = {other for recipe in self._recipes for other in inputs(recipe)} - {name}
        self._others = {n: held[n] if n in held else covariates.column(n) for n in others}
        fitted = covariates.numbers(name)
        assert fitted is not None
        self._fitted = fitted
        self._range = (np.nanmin(fitted), np.nanmax(fitted))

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
            changes = change(*values)
            left = (changes > _SMALLEST_JUMP) & (changes <= 2)
            rows = rows[left]
            ends = ends[:, left]
            values = values[:, left]
            middle = ends.mean(axis=0)
            if not len(rows) or (middle == ends).any():
                break
            between = self._at(middle, rows)
            moved = (
                (change(values[0], between) > change(between, values[1])) * 1,
                np.arange(len(rows)),
            )
            ends[moved] = middle
            values[moved] = between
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
            usual = np.array(
                [np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0 for sizes in usual.T]
            )
            quotient = self._quotient(values, steps, rows)
        for _ in range(_CUTS):
            if not len(rows):
                break
            finer = self._quotient(values, steps / 10, rows)
            agree = np.abs(finer - quotient) <= _TOLERANCE * (
                np.minimum(np.abs(quotient), np.abs(finer)) + usual
            )
            rows = rows[~agree.all(axis=1)]
            quotient = finer[~agree.all(axis=1)]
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


# --------------------------------------------------------------------------------------------------
# What a marginal effect compares: two values of one variable in every fitted row.


class EffectOptions(NamedTuple):
    """The arguments of ``get_margeff``."""

    at: str
    method: str
    atexog: Mapping[object, object]
    dummy: bool
    count: bool  # type: ignore[assignment]
    effects: str
    which: str


class Change(NamedTuple):
    """One row of the table of effects."""

    name: str
    low: pd.Series
    high: pd.Series
    # For a derivative, each row's value and the width of its step. A jump has neither.
    value: Array | None = None
    width: Array | None = None
    is_defined: bool = True


def changes_of(
    counterfactual: Counterfactual, name: str, held: Mapping[str, pd.Series], options: EffectOptions
) -> Iterator[Change]:
    """Yield a factor's jumps from its reference level, or a number's small step.

    `held` has the variables that do not take their fitted values.
    """
    covariates = counterfactual.covariates
    n = len(counterfactual.exog)
    in_logs = options.method.endswith("ex")
    levels = covariates.levels(name)
    if levels is not None:
        reference = repeated(levels.values, levels.reference, n)
        for place, label in enumerate(levels.labels):
            if place != levels.reference:
                level = repeated(levels.values, place, n)
                yield Change(f"{levels.term}[T.{label}]", reference, level, is_defined=not in_logs)
        return
    fitted = covariates.numbers(name)
    assert fitted is not None
    known = fitted[~np.isnan(fitted)]
    expressions = Expressions(counterfactual, name, held)
    values = held[name].to_numpy(float) if name in held else fitted
    is_binary = np.isin(known, (0, 1)).all()
    is_cut = counterfactual.is_cut(name)
    if is_binary and (options.dummy or is_cut or expressions.have_jumps()):
        yield Change(name, pd.Series(np.zeros(n)), pd.Series(np.ones(n)), is_defined=not in_logs)
        return
    if options.count and not is_binary and not (known % 1).any():
        low = values - 1
        high = values + 1
        is_defined = not is_cut
    elif is_cut or expressions.have_jumps():
        low = values
        high = values
        is_defined = False
    else:
        low, high, failed = expressions.small_steps(values)
        # In its logarithm, a variable has no effect where it is 0.
        is_defined = not (failed & ~(in_logs & (values == 0))).any()
    width = np.nan_to_num(high - low, nan=np.inf)
    yield Change(name, pd.Series(low), pd.Series(high), np.nan_to_num(values), width, is_defined)


def repeated(values: pd.Series, place: int, n: int) -> pd.Series:
    """Return one of the values for each of n rows, with its type."""
    return values.iloc[np.full(n, place)].reset_index(drop=True)


# --------------------------------------------------------------------------------------------------
# Compute the effect of each variable on the mean response, averaged over rows and groups.


@dataclass(frozen=True, eq=False)
class Row:
    """One effect, with the room that the selection leaves it."""

    name: str  # of the change
    level: Any  # of an ordinal response
    effect: float
    error: float
    df: float = np.nan
    down: float = np.inf
    up: float = np.inf


class _Total(NamedTuple):
    """A weighted sum of an outcome over the rows."""

    value: float
    root: Array  # of its error through the estimates
    by_level: list[Array]  # its gradient in each factor's fitted effects, if it uses them


class _InNewGroup(Predictor):
    """Averages over the population of the fitted groups."""

    def nodes(self, variance: Array) -> Nodes:
        return population_nodes(self.estimates, variance)


class _InOwnGroups(Predictor):
    """Averages each fitted row over the posterior of its own groups.

    The groups stand for their population, so the errors are those of marginal rows: the intercept
    and the variances move them all. `fitted` has the random columns that the rows had in the fit.
    """

    def __init__(
        self,
        estimates: Estimates,
        family: Family,
        rows: NewRows,
        posterior: RowPosterior | None,
        fitted: list[Array],
    ) -> None:
        super().__init__(estimates, family, rows, "conditional")
        self.mode = "marginal"
        self.posterior = posterior
        if posterior is None:
            return
        variance = posterior.variance.copy()
        for z, before, codes, cov in zip(
            rows.exog_re, fitted, rows.codes, estimates.posterior.effects.cov
        ):
            variance += np.einsum("nu,nuv,nv->n", z - before, cov[codes], z + before)
        self.variance = np.maximum(variance, 0)

    def nodes(self, variance: Array) -> Nodes:
        assert self.posterior is not None
        return self.posterior.skewed(super().nodes(variance))


class AverageEffects:
    """The marginal effects of one fit."""

    def __init__(self, fit: Fit, options: EffectOptions, event: SelectionEvent | None) -> None:
        self.fit = fit
        self.options = options
        self.design = fit.design
        self.event = event
        self.counterfactual, self.estimable = counterfactual_of(fit)
        self.shares = self.design.frequency / self.design.frequency.sum()
        # Of the counterfactual's columns, the redundant ones come last.
        support = fit.estimates.support
        width = self.counterfactual.exog.shape[1]
        self.coefficients = np.pad(fit.posterior.coefficients[support], (0, width - len(support)))
        self.root = np.pad(
            fit.estimates.uncertainty.coefficients, ((0, width - len(support)), (0, 0))
        )
        self.part = np.pad(part_of(self.design.parts, support), (0, width - len(support)))
        self.origin = origin(fit, self.counterfactual.exog)
        average = self.shares @ self.counterfactual.exog - self.origin
        self.spread = float(np.linalg.norm(average * (self.part == 0) @ self.root))
        further = () if self.design.part_offsets is None else self.design.part_offsets.T
        self.offsets = np.column_stack([self.design.offset, *further])  # rows by predictors
        self.fields = known_fields(self.design.response) if options.at == "overall" else {}
        self.outcomes: dict[Any, Outcome] = {None: mean_response}
        if options.which == "linear":
            self.outcomes = {None: lambda family, eta: eta}
        elif (categories := fit.labels.categories) is not None:
            scores = cast(Ordinal, fit.density.family).scores
            self.outcomes = {k: partial(chance, score=s) for k, s in zip(categories, scores)}

    def rows(self, name: str) -> Iterator[Row]:
        """Yield a variable's effects: 0 if it was dropped, and NaN if the model defines none."""
        is_dropped = not self.counterfactual.depends_on(name)
        if is_dropped and self.counterfactual.covariates.levels(name) is None:
            yield from (Row(name, key, 0.0, 0.0) for key in self.outcomes)
            return
        shared = Cache()  # the levels of a factor are all compared with one
        for change in changes_of(self.counterfactual, name, self._held, self.options):
            if is_dropped:
                yield from (Row(change.name, key, 0.0, 0.0) for key in self.outcomes)
            else:
                yield from self._effects(name, change, shared)
                tick()

    @cached_property
    def _held(self) -> dict[str, pd.Series]:
        """The variables that have one value in every row."""
        covariates = self.counterfactual.covariates
        n = len(self.shares)
        held = {name: pd.Series(np.full(n, covariates.typical(name))) for name in self._at_means()}
        for key, value in self.options.atexog.items():
            name = covariates.find(self.design.names[key] if isinstance(key, int) else str(key))
            held[name] = repeated(chosen(covariates, name, [value]), 0, n)
        return held

    def _at_means(self) -> Iterator[str]:
        """Name the numbers that are set to their means before the formula transforms them.

        Those that it cuts into steps stand, as factors do, at the shares of their levels.
        """
        counterfactual = self.counterfactual
        covariates = self.counterfactual.covariates
        for name in covariates.transformed if self.options.at == "mean" else ():
            is_number = counterfactual.depends_on(name) and covariates.numbers(name) is not None
            if is_number and not (
                counterfactual.is_cut(name) or Expressions(counterfactual, name, {}).have_jumps()
            ):
                yield name

    def _effects(self, name: str, change: Change, shared: Cache) -> Iterator[Row]:
        undefined = (Row(change.name, key, np.nan, np.nan) for key in self.outcomes)
        if not change.is_defined:
            yield from undefined
            return
        rows = self.counterfactual.fitted_rows
        low = shared.get(ChangedRows, lambda: rows(self._held | {name: change.low}))
        high = rows(self._held | {name: change.high})
        weights = self.shares if change.width is None else self.shares / change.width
        step = high.project_change(weights) - low.project_change(weights)
        size = 1.0 if change.value is None else self._size(step, change.value)
        if not (np.isfinite(step).all() and self.estimable(size * step[None])[0]):
            yield from undefined
            return
        factor: Any = change.value if self.options.method.endswith("ex") else 1.0
        offset = self.offsets
        support = self.fit.estimates.support
        contrast = np.bincount(support, step[: len(support)], len(self.design.names))[None]
        df = self.fit.test_df(contrast)
        if self.options.at == "mean":
            low, high = self._mean_rows(low, high, weights / weights.sum())
            weights = np.array([weights.sum() * (self.shares * factor).sum()])
            offset = np.array([self.shares @ offset])
        else:
            weights = weights * factor
        for key, outcome in self.outcomes.items():
            before = shared.get(key, partial(self._total, low, offset, outcome, weights))
            after = self._total(high, offset, outcome, weights)
            row = Row(change.name, key, after.value - before.value, self._error(before, after))
            if df is not None:
                row = replace(row, df=float(df[0]))
            effect = np.array([row.effect])
            room = truncation_of(self.event, self.fit.estimates, contrast, effect)
            if room:
                row = replace(row, down=float(room.down[0]), up=float(room.up[0]))
            yield row

    def _size(self, step: Array, values: Array) -> float:
        """Return the change in a variable that moves its columns by about their own size."""
        columns = np.sqrt(self.shares @ self.counterfactual.exog**2)
        moves = np.abs(step) / np.where(columns > 0, columns, 1)
        return min(float(np.ptp(values)) or 1.0, 1 / (moves.max(initial=0.0) or 1.0))

    def _mean_rows(self, low: ChangedRows, high: ChangedRows, weights: Array) -> list[ChangedRows]:
        """Return two rows about the mean one, which differ by the weighted mean change."""

        def averages(shares: Array, rows: ChangedRows) -> list[Array]:
            return [rows.project(shares), *(shares @ part for part in rows.effects)]

        ends = []
        for sign in (-1, 1):
            first = averages((self.shares - sign * weights) / 2, low)
            second = averages((self.shares + sign * weights) / 2, high)
            exog, *effects = ((one + other)[None] for one, other in zip(first, second))
            ends.append(ChangedRows(exog, [], effects))
        return ends

    def _total(self, rows: ChangedRows, offset: Array, outcome: Outcome, weights: Array) -> _Total:
        """Sum an outcome, or its logarithm."""
        n = len(offset)
        codes = [grouping.codes for grouping in self.design.groupings]
        masks = self.part == np.arange(offset.shape[1])[:, None]
        eta, *further = offset.T + [rows.dot(self.coefficients * mask) for mask in masks]
        eta -= self.origin @ self.coefficients
        none = np.empty((n, 0))
        missing = np.zeros(n, bool)
        new = NewRows(pd.RangeIndex(n), none, eta, rows.effects, codes, missing, self.fields)
        new.part_offsets = np.transpose(further)
        predictor = self._predictor(new)
        if outcome is mean_response:
            need_fields(predictor, lambda name: "use at='overall'")
        values = predictor.mean(0.0, outcome)
        value = weights @ values
        if self.options.method.startswith("ey"):
            if not (values > 0).all():
                raise ValueError(
                    f"method={self.options.method!r} needs a mean that is positive in every row."
                )
            value = weights @ np.log(values)
            weights = weights / values
        gradient, root, by_level = predictor.gradient_of_sum(outcome, weights, self.spread)
        gradients = [gradient, *(weights * predictor.further_slopes(outcome) if further else ())]
        in_columns = sum(rows.project(slope) * mask for slope, mask in zip(gradients, masks))
        in_columns = in_columns - gradient.sum() * self.origin
        return _Total(float(value), root + in_columns @ self.root, by_level)

    def _predictor(self, rows: NewRows) -> Predictor:
        """Return the `Predictor` of rows whose offset is the fixed part of their predictor."""
        fit = self.fit
        effects = self.options.effects
        is_mean_row = effects == "posterior" and self.options.at == "mean"
        estimates = with_population(fit) if is_mean_row else fit.estimates
        parts = replace(estimates, support=np.zeros(0, dtype=int)), fit.density.family, rows
        if effects != "posterior":
            return Predictor(*parts, effects)
        if is_mean_row:
            return _InNewGroup(*parts, "marginal")
        return _InOwnGroups(*parts, self._posterior, [g.exog for g in self.design.groupings])

    @cached_property
    def _posterior(self) -> RowPosterior | None:
        """None if the outcome is linear in the effects, so that their means are enough."""
        fit = self.fit
        if traits(fit.options.family).quadratic or self.options.which == "linear":
            return None
        return row_posterior(self.design, fit.options, fit.estimates)

    def _error(self, before: _Total, after: _Total) -> float:
        root = after.root - before.root
        rest = 0.0
        by_level = [high - low for low, high in zip(before.by_level, after.by_level)]
        if by_level:
            more, rest = error_of_effects(self.fit.estimates, by_level)
            root = root + more
        return float(np.sqrt(root @ root + rest))
