"""Double selection: the fit of a term beside the kept columns and those that predict it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._design.basis import build_basis, stands_in
from ..._design.design import Term, constants, part_of, prefix
from ..._diagnostics.boundaries import separating
from ..._diagnostics.notes import approximation_notes, convergence_notes, separation_note
from ..._fit.fitting import Fitted, fit_tables
from ..._fit.parameterization import parameterized
from ..._fit.restrictions import restricted_factors
from ..._formula.variables import column_variables
from ..._integrate.likelihood import further_rows
from ..._integrate.working_model import WorkingModel
from ..._numerics import definite, inverse_cholesky
from ..._optimize.start import fit_null
from ..._random import Structure, factorize
from ..._refits.own_prior import banned_columns
from ..._util import Array, Cache, Note
from ..._vcov.clustering import Clustering, clustering, sampling_units
from ..._vcov.covariance import clustered_root, error_root
from ..._vcov.variance_parameters import variance_inflation
from ..._vcov.wald import is_wider
from ...families._density import Density, observations
from ..fit import Fit
from ..margins.counterfactual import columns_in_model
from .controls import Choice, Controls

# --------------------------------------------------------------------------------------------------
# The errors of debiased estimates: the model's, the cluster-robust ones, or the wider of both.

# Under serial correlation, CR2 keeps a relative bias of about this times the fraction of the df
# that is used, for each unit of the design effect over 1. More than the second has another cause.
_LEVERAGE_BIAS, _MOST_EXCESS = 2.0, 1.5


class Errors(NamedTuple):
    """One kind of error, for the columns of one term."""

    root: Array  # of their covariance
    df: Array
    # What each row and pseudo-row, or each cluster, adds to the estimates: (units, columns). Unlike
    # the root, it can be compared with that from another fit.
    influence: Array
    clustered: Array | bool  # whether the error is cluster-robust

    @property
    def error(self) -> Array:
        return np.linalg.norm(self.root, axis=1)


def whitened(working: WorkingModel, columns: Array) -> Array:
    """Return `Errors.influence` under the model."""
    return columns * np.sqrt(working.weights)[:, None]


def leverage_correction(model: Errors, robust: Errors, df_fraction: float) -> Array:
    """Return a factor on each robust error.

    CR2 restores what a fit takes from independent rows. From dependent ones it takes more.
    """
    excess = np.clip((robust.error / model.error) ** 2 - 1, 0, _MOST_EXCESS)
    return np.sqrt(1 + _LEVERAGE_BIAS * excess * df_fraction)


def wider(model: Errors, robust: Errors, df_fraction: float) -> Errors:
    """Give each column the error and the df that make its interval wider; keep the correlations."""
    other = robust.error * leverage_correction(model, robust, df_fraction)
    taken = is_wider(other, robust.df, model.error, model.df)
    root = model.root * np.where(taken, other / model.error, 1)[:, None]
    return Errors(root, np.where(taken, robust.df, model.df), model.influence, taken)


# --------------------------------------------------------------------------------------------------
# Double selection: the fit of a term beside the kept columns and those that predict it.

# A fit ends with a Newton step of at most so many standard errors, which leaves about its square.
_TOL = 0.03
_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Plan:
    """The raw columns that are estimated, and all that are fitted with them."""

    targets: Array
    barred: Array  # which may not be added as controls
    choice: Choice
    # The candidates that add up to a target, and so are barred.
    parts: Array = field(default_factory=_NONE.copy)


class Refit:
    """An unpenalized fit, which may serve several terms.

    Attributes
    ----------
    support : ndarray
        The raw columns that have a coefficient.
    matrix : ndarray
        From the coefficients of the active columns to those of the support.
    root : ndarray
        Of the covariance of the active coefficients and the variances, under the model.
    """

    def __init__(self, fitted: Fitted, cells: Clustering | None) -> None:
        self.design = fitted.design
        self.fitted = fitted
        self.working = working = fitted.working
        self.cells = cells and cells.of_entries(working)
        self.support, self.matrix = working.problem.columns.to_user(working.active)
        self.root = error_root(working)[0]
        self.subset = working.problem.columns.subset(working.active)

    @cached_property
    def clustered(self) -> tuple[Array, Callable[[Array], Array]]:
        """The `root` by CR2, and a function for the df of contrasts."""
        assert self.cells is not None
        return clustered_root(self.working, self.cells)

    @cached_property
    def working_root(self) -> Array:
        """A root of the active coefficients' covariance under the working model."""
        return inverse_cholesky(definite(self.working.information(self.subset)))

    @cached_property
    def inflation(self) -> Array:
        """Kenward and Roger's factor on the error of each column in the support."""
        return np.sqrt(variance_inflation(self.working))

    @cached_property
    def _separated(self) -> list[str]:
        return separating(self.design, self.working)

    @cached_property
    def _notes(self) -> list[Note]:
        notes = convergence_notes(self.fitted)
        if not notes and self.fitted.is_maximal:
            notes += approximation_notes(self.design, self.working)
        if {"coefficients", "effects"} & set(restricted_factors(self.fitted)):
            message = "An updater keeps the coefficients from the maximum, so no test is valid."
            notes.append(Note("updater", message))
        return notes

    def notes(self, names: Collection[str]) -> list[Note]:
        """Return what spoils the estimates of these columns and terms.

        A control that separates only takes its rows out of the comparison.
        """
        separated = [name for name in self._separated if name in names]
        return [*self._notes, separation_note(separated)] if separated else self._notes


@dataclass(frozen=True, eq=False)
class TermEstimate:
    """The estimable columns of a term."""

    columns: Array
    coef: Array
    model: Errors
    robust: Errors | None
    cov_type: str
    df_fraction: float
    support: Array
    fit_key: bytes  # equal for terms whose roots are rows of one root
    notes: list[Note]

    @cached_property
    def errors(self) -> Errors:
        """The errors that are reported."""
        if self.robust is None:
            return self.model
        if self.cov_type == "cluster":
            return self.robust
        return wider(self.model, self.robust, self.df_fraction)


def _weighted(weights: Array, columns: Array) -> Array:
    return (columns.T * weights).T


class TermFits:
    """The fits for one model and its selection.

    Attributes
    ----------
    selected : Estimates
        The fit that chose the terms, in the parameters in which the model is fitted.
    banned : ndarray
        The columns that a q(λ) of the user's keeps out of the model. They are no controls.
    """

    def __init__(self, selected: Fit, cov_type: str) -> None:
        self.parameterization = model = parameterized(selected.design, selected.options)
        options = model.options
        self.selected = fit = model.to_internal(selected.estimates)
        # The errors are corrected for the df that a fit uses, so REML adds nothing.
        self.options = replace(options.for_refit(), reml=False, cov_type="model", tol=_TOL)
        # A test of a curve is valid only if that is not smoothed, and so is its use as a control.
        self.design = design = model.design.unsmoothed()
        self.cov_type = cov_type
        self.banned = banned_columns(design, options, fit)
        self.kept = fit.support
        self.whole_terms = options.whole_terms
        assert fit.predictor is not None
        observed = observations(options.family, design.response)
        density = fit.density(options.family)
        weights = design.trials * design.frequency
        density = density.with_predictors(design.further_predictors(fit.posterior.coefficients))
        at_the_fit = partial(Density.log_density, observed=observed, eta=fit.predictor)
        curvature = np.maximum(-weights * at_the_fit(density)[2], 1e-300)
        structure = Structure(design.groupings, design.frequency, False, design.series)
        structure = structure.at(fit.posterior.precision.serial)
        factorization = factorize(
            structure, structure.load(fit.posterior.precision.roots), curvature
        )
        units = design.clusters
        if cov_type == "cluster":
            units = sampling_units(design.groupings, units)
        self.cells: Clustering | None = None
        if cov_type != "model":
            self.cells = clustering(structure, units)
        size = fit_null(design, options.family).effective_size
        metrics: list[Callable[[Array], Array]] = [factorization.residual]
        if design.parts:
            further = further_rows(density, weights, at_the_fit).weights
            metrics += [
                partial(_weighted, np.maximum(part_weights, 1e-300)) for part_weights in further
            ]
        self._part = part_of(design.parts, np.arange(len(design.names)))
        self.controls = {
            part: Controls(design, part, self.kept, metrics[part], size)
            for part in np.unique(self._part).tolist()
        }
        usable = np.concatenate([controls.columns.source for controls in self.controls.values()])
        # Where kept terms overlap, the fit has settled which column gives way.
        self.usable = np.setdiff1d(
            usable, np.intersect1d(fit.redundant, columns_in_model(selected))
        )
        self.term_of = {j: term for term in design.terms for j in term.columns}
        self._constants = constants(design.parts, design.constant)
        self._variables = column_variables(selected.specification.reader.origins().fixed)
        self._dependencies = Cache()
        self._last: tuple[bytes, Refit] | None = None

    def plan(self, columns: Collection[int], barred: Array = _NONE) -> Plan:
        """Choose the controls of these columns, but none of `barred`."""
        targets = np.intersect1d(np.array(columns, dtype=int), self.usable)
        barred = np.setdiff1d(barred, self._in_other_parts(targets))
        redefining = self._redefining(self._defining(targets))
        return self._with_controls(
            targets, np.concatenate([targets, barred, redefining, self.banned])
        )

    def _defining(self, targets: Array) -> Array:
        """Return the columns that give the targets their meaning: for an intercept, the kept."""
        return np.union1d(self.kept, targets) if self._constants[targets].any() else targets

    def _redefining(self, columns: Array) -> Array:
        """Return the columns that are no confounders of these, but would change what they mean.

        Those are their interactions, and for a kept column all other functions of its variables.
        """
        their_terms = {self.term_of[j] for j in columns.tolist()}
        terms = self.design.terms
        redefining = [
            j
            for term in terms
            if term.margins and any(terms[m] in their_terms for m in term.margins)
            for j in term.columns
        ]
        names = self.design.names
        variables = self._variables
        kept = {variables.get(names[j]) for j in np.intersect1d(columns, self.kept)} - {None}
        if kept:
            held = ((j, variables.get(name, frozenset())) for j, name in enumerate(names))
            redefining += [j for j, theirs in held if any(ours <= theirs for ours in kept if ours)]
        return np.array(redefining, dtype=int)

    def _completed(self, columns: Array) -> Array:
        """Add the rest of each column's term, and the terms that it contains."""
        terms: set[Term] = {self.term_of[j] for j in columns.tolist()}
        terms |= {self.design.terms[m] for term in terms for m in term.margins}
        whole = [j for term in terms for j in term.columns]
        return np.intersect1d(np.array(whole, dtype=int), self.usable)

    def _in_other_parts(self, columns: Array) -> Array:
        """Return the same columns of the other predictors.

        A weak effect that is left out of one, as of the zeros, can pass for an effect in another.
        """
        names = self.design.names
        leads = ["", *(prefix(part.name) for part in self.design.parts)]
        plain_names = (names[j].removeprefix(leads[self._part[j]]) for j in columns)
        twins = {lead + name for name in plain_names for lead in leads}
        return np.flatnonzero([name in twins for name in names] if self.design.parts else [])

    def _with_controls(self, targets: Array, barred: Array) -> Plan:
        first = np.append(targets, np.setdiff1d(self._in_other_parts(targets), barred))
        given = np.union1d(self.kept, self._completed(first))
        figures = [(np.inf, 0.0, 0.0)]
        for target, part in zip(targets, self._part[targets]):
            choice = self.controls[part].choose(target, np.setdiff1d(given, targets), barred)
            added = np.setdiff1d(choice.columns, given)
            given = np.union1d(given, self._completed(added) if self.whole_terms else added)
            figures.append(choice[1:])
        sizes, *fractions = zip(*figures)
        return Plan(targets, barred, Choice(given, min(sizes), *map(max, fractions)))

    def identified(self, plan: Plan) -> Plan:
        """Return the plan without the candidates that add up to a target: they are no confounders.

        Nor are those that share no row with them. If the first names of one race add up to it,
        those of the other race would narrow the comparison to the one name that has no dummy.
        """
        parts = _NONE
        while True:
            controls = np.setdiff1d(plan.choice.columns, np.append(self.kept, plan.barred))
            more = np.intersect1d(self._aliased(plan), controls)
            parts = np.union1d(parts, more)
            if len(parts):
                in_parts = self.design.dense(parts).any(axis=1)
                shares_rows = self.design.dense(controls)[in_parts].any(axis=0)
                more = np.union1d(more, controls[~shares_rows])
            if not len(more):
                return plan if self._constants[plan.targets].any() else replace(plan, parts=parts)
            plan = self._with_controls(plan.targets, np.append(plan.barred, more))

    def _aliased(self, plan: Plan) -> Array:
        """Return the columns of each linear dependence in which a target has a part."""
        columns = plan.choice.columns

        def dependencies() -> list[Array]:
            lost = build_basis(self.design, columns, False, False, True).redundant
            if not len(lost):
                return []
            others = np.setdiff1d(columns, lost)
            marks = stands_in(self.design, others, lost).T
            sets = (np.append(j, others[mark]) for j, mark in zip(lost, marks))
            return [
                dependence[self._constants[dependence] == 0] for dependence in sets
            ]  # a constant never gives way

        every = self._dependencies.get(columns.tobytes(), dependencies)
        targets = self._defining(plan.targets)
        return np.concatenate(
            [_NONE, *(dependence for dependence in every if np.isin(targets, dependence).any())]
        )

    def _ordered(self, plan: Plan) -> Array:
        """Return the plan's columns, with the targets last if they are still aliased.

        They then give way and get no estimate, since they would have another meaning.
        """
        columns = plan.choice.columns
        if not len(self._aliased(plan)):
            return columns
        return np.append(np.setdiff1d(columns, plan.targets), plan.targets)

    def refit(self, columns: Array, smoothed: Collection[int] = ()) -> Refit:
        """Fit these columns. The last fit is remembered, since the next term may need the same.

        The curves of the columns `smoothed` are smoothed.
        """
        key = np.append(columns, sorted(smoothed)).tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None  # free the old one first
            design = self.parameterization.design.unsmoothed(smoothed) if smoothed else self.design
            near = self.selected.values if self.selected.status == "converged" else None
            (fitted,) = fit_tables([design], self.options, columns, near=near)
            self._last = key, Refit(fitted, self.cells)
        return self._last[1]

    def contrasts(self, targets: Array, support: Array, matrix: Array) -> Array:
        """Return the targets' rows of `Refit.matrix`.

        An intercept is taken with the controls at their means, so that they do not redefine it.
        """
        rows = matrix[np.searchsorted(support, targets)]
        is_control = ~np.isin(support, np.append(self.kept, targets))
        for row, target in zip(rows, targets):
            if self._constants[target]:
                part = self._part[target]
                means = self.controls[part].columns.center[support] * (self._part[support] == part)
                row += self._constants[target] * (means * is_control) @ matrix
        return rows

    def estimate(self, plan: Plan, smoothed: Collection[int] = ()) -> tuple[TermEstimate, Refit]:
        """Return the maximum likelihood estimates of an `identified` plan, and their fit."""
        refit = self.refit(self._ordered(plan), smoothed)
        working = refit.working
        k = len(refit.working.active)
        _, size, df_fraction, _ = plan.choice
        targets = np.intersect1d(plan.targets, refit.support)
        contrasts = self.contrasts(targets, refit.support, refit.matrix)
        influence = working.influence(refit.subset, refit.working_root, contrasts)
        inflated = contrasts * refit.inflation[np.searchsorted(refit.support, targets), None]
        # Maximum likelihood makes no correction for the coefficients that it has fitted.
        df = np.full(len(targets), max(size * (1 - df_fraction), 1.0))
        root = inflated @ refit.root[:k] / np.sqrt(1 - df_fraction)
        model = Errors(root, df, whitened(working, influence), clustered=False)
        robust = None
        if refit.cells is not None:
            root, df_of = refit.clustered
            scores = refit.cells.weighted(working.scores) @ influence
            robust = Errors(inflated @ root[:k], df_of(contrasts), scores, clustered=True)
        names = {name for j in targets for name in (self.design.names[j], self.term_of[j].name)}
        estimate = TermEstimate(
            targets, contrasts @ working.coefficients[working.active], model, robust, self.cov_type,
            df_fraction, refit.support, refit.support.tobytes(), refit.notes(names),
        )  # fmt: skip
        return estimate, refit
