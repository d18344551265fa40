"""A draw of a model's parameters and random effects, and the likelihood of each row under it.

Imputations are drawn from that likelihood. So they agree with the model, whatever its family and
its terms (Bartlett, Seaman, White and Carpenter, 2015).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.basis import build_basis
from .._design.design import Design, part_of
from .._integrate.likelihood import CENTERING, find_mode
from .._optimize.start import RIDGE, coefficients, rough_fit, values_of
from .._priors import Priors
from .._random.structure import group_sums
from .._util import ROW, Array
from .._vcov.covariance import error_root
from ..updaters import State
from .estimates import evidence_table, final_tests
from .fitting import fit_tables, state_at
from .options import Options
from .parameterization import calibrated, parameterized

# The model of the imputations holds dropped terms too, up to these limits.
_OBSERVATIONS_PER_COLUMN, _MOST_DROPPED = 10, 30
_MAXITER = 15


class ImputationModel:
    """Fits the model to one completed table after another, each time from the last fit.

    A term outside the model would be imputed as if it had no effect, which pulls its test toward 0.
    So the model has the terms that a selection keeps, and the next best as far as the data allow.

    Attributes
    ----------
    kept, columns : ndarray
        The columns that the selection has kept, and all those of the model.
    """

    @np.errstate(all="ignore")
    def __init__(self, design: Design, options: Options) -> None:
        options = Options(options.family, Priors(), reml=False)
        self.options = calibrated(design, options, None)
        model = parameterized(design, self.options)
        (fitted,) = fit_tables([model.design], model.options)
        self.kept = self.columns = fitted.support[fitted.support < len(design.names)]
        self._values = fitted.values
        tests = final_tests(fitted)
        if tests is None:
            raise ValueError("Nothing can be imputed, since the model's fit diverges.")
        evidence = evidence_table(fitted, tests)
        pvalues = np.append(evidence["pvalue"], np.nan)[evidence["term"]]
        problem = fitted.working.problem
        room = min(problem.effective_size, problem.uncensored) / _OBSERVATIONS_PER_COLUMN
        room = min(room, len(self.kept) + _MOST_DROPPED)
        for term in sorted(
            design.terms, key=lambda t: np.fmin.reduce(pvalues[[*t.columns]], initial=1)
        ):
            terms = (term, *(design.terms[margin] for margin in term.margins))
            more = np.union1d(self.columns, [j for each in terms for j in each.columns])
            if len(more) <= room:
                self.columns = more

    @np.errstate(all="ignore")
    def draw(self, design: Design, rng: np.random.Generator, width: int) -> "Draw":
        """Fit a table, and draw from the normal approximation to its posterior.

        Any columns after the first `width` are group means, which are all in the model.
        """
        model = parameterized(design, self.options)
        others = np.setdiff1d(np.arange(width), self.columns).tolist()
        basis = build_basis(model.design, None, True, True, True, others)
        params = self._values.params
        added = np.zeros(len(model.design.names) - len(params))
        values = replace(self._values, params=np.insert(params, width, added))
        state, updaters = state_at(model.design, model.options, basis, values)
        every = np.ones(basis.terms.count, dtype=bool)
        # The ridge keeps a coefficient finite if its column separates the responses.
        state = rough_fit(state, every, updaters, RIDGE, _MAXITER)[1]
        self._values = values_of(state)
        return Draw(state, design, rng)


class Change(NamedTuple):
    """What some candidates add to some rows. The last two axes are candidates by rows."""

    predictors: Array  # the main one, and then each further one
    through_means: Array  # what the change in a row adds to all rows of its group


class Draw:
    """The parameters and the random effects, and the rows' predictors as the covariates change.

    Attributes
    ----------
    params : ndarray
        The coefficients, in the user's units.
    part : ndarray
        The predictor of each.
    """

    def __init__(self, state: State, design: Design, rng: np.random.Generator) -> None:
        self.problem = problem = state.problem
        k = len(state.active)
        root = np.nan_to_num(error_root(state.working)[0])
        step = root @ rng.standard_normal(root.shape[1])
        drawn = state.replace(
            coefficients=state.coefficients
            + np.bincount(state.active, step[:k], len(state.coefficients))
        )
        self.params = coefficients(drawn)[0]
        self.part = part_of(design.parts, np.arange(len(self.params)))
        point = problem.moved(drawn.point, state.nuisance + step[k:])
        point = replace(point, fixed=point.fixed + state.integral.shift)
        mode = find_mode(problem, point, state.integral.sites, CENTERING)
        self.factorization = mode.factorization
        self.structure = structure = mode.factorization.structure
        self.spherical = mode.effects + mode.factorization.root().draw(rng)
        self.roots = [c.to_user(root) for c, root in zip(structure.covariances, point.roots)]
        self.density = point.density
        main = point.fixed + structure.dot(mode.factorization.loaded, self.spherical)
        further = self.density.predictors
        self.predictors = main[None] if further is None else np.vstack([main, further])
        self.series = design.series if design.series and not design.series.latent else None

    def effects(self, factor: int) -> Array:
        """Return one factor's effects in the user's units, as levels by effects."""
        return self.structure.split(self.spherical)[factor] @ self.roots[factor].T

    def choose_by_row(
        self, rows: Array, change: Change, means_of: int | None, rng: np.random.Generator
    ) -> Array:
        """Let each row choose among its candidates by their likelihood, and return the choices.

        `means_of` is the factor whose group means are in the model. No two rows may share a group
        of that, unless it is large.
        """
        steps, shifts = change
        steps[0] += shifts
        log_weights = self._log_likelihood(rows, steps)
        if means_of is not None:
            groups = self.structure.codes[means_of]
            log_weights += self._of_the_others(rows, groups, shifts)
        chosen = _choice(log_weights, rng)
        every = np.arange(len(rows))
        self.predictors[:, rows] += steps[:, chosen, every]
        if means_of is not None:
            shifts = shifts[chosen, every]
            self.predictors[0] += np.bincount(groups[rows], shifts, groups.max() + 1)[groups]
            self.predictors[0, rows] -= shifts
        return chosen

    def choose_by_group(
        self,
        rows: Array,
        change: Change,
        factor: int,
        means_of: int | None,
        rng: np.random.Generator,
    ) -> Array:
        """Let some groups of a factor each make one choice for all their rows, and return it by
        row. Their random effects follow the candidates.
        """
        steps, shifts = change
        if means_of is not None:
            groups = self.structure.codes[means_of][rows]
            steps[0] += _sums(shifts, groups)[:, groups]
        levels, units = np.unique(self.structure.codes[factor][rows], return_inverse=True)
        moves = self._following(rows, steps[0], factor, units)
        steps[0] += (moves[:, units] * self.factorization.loaded[factor][rows]).sum(axis=2)
        effects = self.structure.split(self.spherical)[factor]
        log_prior = -((effects[levels] + moves) ** 2).sum(axis=2) / 2
        chosen = _choice(log_prior + _sums(self._log_likelihood(rows, steps), units), rng)
        self.predictors[:, rows] += steps[:, chosen[units], np.arange(len(rows))]
        effects[levels] += moves[chosen, np.arange(len(levels))]
        return chosen[units]

    def _following(self, rows: Array, steps: Array, factor: int, units: Array) -> Array:
        """Return how the spherical effects make up for some steps: candidates by groups by effects.

        Held fixed, they would let a large group keep no other value than its present one. Those of
        related levels stay, since their prior is not a product over the groups.
        """
        loaded = self.factorization.loaded[factor][rows]
        if factor in self.structure.priors or not loaded.shape[1]:
            return np.zeros((len(steps), units.max() + 1, loaded.shape[1]))
        weighted = loaded * self.factorization.weights[rows, None]
        information = _sums(weighted.T[:, None] * loaded.T, units).T + np.eye(loaded.shape[1])
        scores = _sums(weighted.T[:, None] * steps, units).T
        return -np.swapaxes(scores @ np.linalg.inv(information), 0, 1)

    def _of_the_others(self, rows: Array, groups: Array, shifts: Array) -> Array:
        """Return the log-likelihood of the other rows of each row's group, to the second order."""
        _, first, second = self._log_density(slice(None), self.predictors)
        score, curvature = (
            np.bincount(groups, values)[groups[rows]] - values[rows]
            for values in (first, np.minimum(second, 0))
        )
        return shifts * score + shifts**2 * curvature / 2

    def _log_likelihood(self, rows: Array, steps: Array) -> Array:
        """Return each row's part in the log-likelihood after some steps, up to a constant."""
        if self.series is None:
            predictors = (self.predictors[:, None, rows] + steps).reshape(len(steps), -1)
            every = np.tile(rows, len(steps[0]))
            return self._log_density(every, predictors)[0].reshape(steps[0].shape)
        errors = np.zeros((len(self.problem.y), len(steps[0])))
        errors[rows] = steps[0].T
        errors = (self.problem.y - self.predictors[0])[:, None] - errors / 2
        return (
            steps[0] * self.structure.rows.precision_times(errors)[rows].T / self.density.dispersion
        )

    def _log_density(self, rows: Array | slice, predictors: Array) -> list[Array]:
        """Return the weighted log-density of some rows, and its two derivatives."""
        observed = self.problem.observed[rows]
        density = self.density
        if len(predictors) > 1:
            density = density.with_predictors(predictors[1:])
            observed = observed.copy()
            observed[ROW] = np.arange(len(observed))
        with np.errstate(all="ignore"):
            triple = density.log_density(observed, predictors[0])
        return [self.problem.weights[rows] * values for values in triple]


def _choice(log_weights: Array, rng: np.random.Generator) -> Array:
    """Draw a row of each column, in proportion to the weights."""
    return (np.nan_to_num(log_weights, nan=-np.inf) + rng.gumbel(size=log_weights.shape)).argmax(0)


def _sums(values: Array, codes: Array) -> Array:
    """Add up the last axis by its codes."""
    count = codes.max() + 1
    flat = np.ascontiguousarray(values.reshape(-1, len(codes)).T)
    return group_sums(codes, count, flat).T.reshape(*values.shape[:-1], count)
