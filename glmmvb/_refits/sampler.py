"""A Gibbs sampler for a spike-and-slab prior, on a quadratic model of the likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from .._design.columns import with_best
from .._design.subset import Subset
from .._fit.options import Options
from .._fit.restrictions import NOTABLE
from .._numerics import definite, inverse_cholesky
from .._optimize.loop import Control, fit_given_terms, start_on
from .._select.rule import Rule, TermTests
from .._select.screening import marginal_statistics
from .._util import Array
from ..updaters import State, Updater
from ..updaters._newton import distance
from ..updaters._shrinkage import PRIOR_TERMS, PRIOR_TRUE
from ..updaters._updaters import Held, Updaters, length_of_update
from .own_prior import extra_penalties

# --------------------------------------------------------------------------------------------------
# A Gibbs sampler for a spike-and-slab prior, on a quadratic log-likelihood.
#
# Each term is out, or has normal coefficients. The slab is a scale mixture over a fixed grid of
# variances. Its weights have a Dirichlet prior, and the share of terms that are in has a beta
# prior.

# The deviations of an effect, in typical standard errors. A smaller one could not be told from
# none, and would make the share of real terms arbitrary.
_SIZES = 2.0 * 2.0 ** np.arange(12)
# A Dirichlet with the weight of one term. The least size can hardly be told from none either, so
# it gets little: where the data do not call for it, it would make all terms seem too probable.
_SIZE_PRIOR = np.append(0.05, 0.5 ** np.arange(1, len(_SIZES)))
_MOVES = 4  # effects in each sweep that may go to another term


class Expansion(NamedTuple):
    """The log-likelihood ``pull @ β - β @ information @ β / 2`` of the penalized columns.

    The information is diagonal within each term.
    """

    linear: Array
    information: Array


class Sampler:
    """One chain. `owner` has the term of each column, in order.

    `log_odds` is added to each term's prior. Each `kind` of term, numbered from 0, has its own
    share that is in. Of each, `others` more terms exist, and are taken to be out.
    """

    def __init__(
        self,
        owner: Array,
        log_odds: Array,
        kind: Array,
        others: Array,
        error: float,
        rng: np.random.Generator,
    ) -> None:
        self.owner = owner
        self.log_odds = log_odds
        self.kind = kind
        self.rng = rng
        self._totals = (np.bincount(kind, minlength=len(others)) + others).tolist()
        self.count = len(log_odds)
        self.error = error
        self.variances = (error * _SIZES) ** 2
        self.starts = np.searchsorted(owner, np.arange(self.count + 1))
        self.widths = np.diff(self.starts)
        self.beta = np.zeros(len(owner))
        self.inside = np.zeros(self.count, dtype=bool)
        self.shares = _SIZE_PRIOR / _SIZE_PRIOR.sum()
        self.size = np.zeros(self.count, dtype=int)  # each slab's place in the grid
        self._bounds: list[int] = self.starts.tolist()
        self._model: Expansion | None = None

    def start(self, beta: Array) -> None:
        """Go on from these coefficients."""
        self.inside = self._total(np.abs(beta)) > 0
        self.beta = beta.copy()
        self._model = None

    def sweep(self, model: Expansion) -> Array:
        """Update everything once, and return each term's chance to be in, given the others."""
        if model is not self._model:
            self._tabulate(model)
        self._draw_prior()
        self._draw_coefficients(model)
        gain = self._gain[self.size[self.owner], self._columns]
        prior = self._base[self.size, self._columns[: self.count]] + self._odds
        factors = self._log_factors(gain)
        chances = special.expit(factors + prior)

        # Most terms stay as they are, so the scan jumps from one change to the next.
        bars = self.rng.logistic(size=self.count) - prior
        term = -1
        while term + 1 < self.count:
            changes = ((factors > bars) != self.inside)[term + 1 :]
            step = int(changes.argmax())
            if not changes[step]:
                break
            term = term + 1 + step
            self._flip(model, term)
            factors = self._log_factors(gain)
        kept = self.inside.nonzero()[0].tolist()
        for which, where in self.rng.random((_MOVES if kept else 0, 2)).tolist():
            place = int(which * len(kept))
            kept[place] = self._move(model, kept[place], where)
        return chances

    def _tabulate(self, model: Expansion) -> None:
        """Find, for each size of slab, the a and c of the log posterior odds Σ a score² + c.

        The sum is over a term's columns, and the prior share of real terms is left out.
        """
        self._model = model
        self._diagonal = model.information.diagonal().copy()
        ratio = np.outer(self.variances, self._diagonal)
        self._columns = np.arange(len(self.owner))
        self._gain = self.variances[:, None] / (2 + 2 * ratio)
        self._base = self.log_odds - np.add.reduceat(np.log1p(ratio), self.starts[:-1], axis=1) / 2
        self._logs = np.array([-1 / self.variances, -np.log(self.variances)]) / 2

    def _total(self, values: Array) -> Array:
        return values if len(values) == self.count else np.add.reduceat(values, self.starts[:-1])

    def _log_factors(self, gain: Array) -> Array:
        return self._total(self.score * self.score * gain)

    def _draw_prior(self) -> None:
        rng = self.rng
        kept = self.inside.nonzero()[0]
        counts = np.bincount(self.kind[kept], minlength=len(self._totals)).tolist()
        real = [
            rng.beta(PRIOR_TRUE + count, PRIOR_TERMS - PRIOR_TRUE + total - count)
            for count, total in zip(counts, self._totals)
        ]
        self.odds = special.logit(real)  # by kind
        self._odds = self.odds[self.kind]
        squares = self._total(self.beta * self.beta)[kept]
        logs = np.array([squares, self.widths[kept]]).T @ self._logs + np.log(self.shares)
        sizes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        weights = rng.standard_gamma(_SIZE_PRIOR + np.bincount(sizes, minlength=len(_SIZES)))
        weights += 1e-300
        self.shares = weights / weights.sum()
        self.size = self.shares[:-1].cumsum().searchsorted(rng.random(self.count))
        self.size[kept] = sizes

    def _draw_coefficients(self, model: Expansion) -> None:
        """Also find each column's score as it would be without its own term."""
        columns = self.inside[self.owner].nonzero()[0]
        rows = model.information.take(columns, axis=0)
        if len(columns):
            precision = rows.take(columns, axis=1)
            precision.flat[:: len(columns) + 1] += (
                1 / self.variances[self.size[self.owner[columns]]]
            )
            root, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("The posterior precision is not positive definite.")
            half = blas.dtrsv(root, model.linear[columns], lower=1)
            half += self.rng.standard_normal(len(columns))
            self.beta[columns] = blas.dtrsv(root, half, lower=1, trans=1)
        self.score = model.linear - self.beta[columns] @ rows + self._diagonal * self.beta

    def _flip(self, model: Expansion, term: int) -> None:
        """Take a term out, or bring it in with coefficients from their posterior."""
        enters = self.inside[term] = not self.inside[term]
        for j in range(self._bounds[term], self._bounds[term + 1]):
            new = 0.0
            score = self.score.item(j)
            if enters:
                variance = 2 * self._gain.item(self.size.item(term), j)
                new = score * variance + self.rng.standard_normal() * variance**0.5
            blas.daxpy(model.information[j], self.score, len(self.score), self.beta.item(j) - new)
            self.beta[j] = new
            self.score[j] = score

    def _move(self, model: Expansion, old: int, uniform: float) -> int:
        """Take one effect out and give it to any free term, which lets correlated ones trade."""
        self._flip(model, old)
        size = self.size.item(old)
        logs = self._log_factors(self._gain[size]) + self._base[size] + self._odds
        logs[self.inside] = -np.inf
        mass = np.exp(logs - logs[logs.argmax()]).cumsum()
        new = int(mass.searchsorted(uniform * mass[-1], side="right"))
        self.size[old] = self.size[new]
        self.size[new] = size
        self._flip(model, new)
        return new


# --------------------------------------------------------------------------------------------------
# The quadratic model of the likelihood that the sampler works on.

_LEAST_LEFT = 0.05  # of a column's information, so that near copies still get ordinary effects


def typical_error(information: Array) -> float:
    """Return the median standard error of a column beside the one that is most like it.

    Several smaller effects of correlated columns could not be told from one larger effect.
    """
    squares = squared_correlations(information)
    np.fill_diagonal(squares, 0)
    left = np.maximum(1 - squares.max(axis=0), _LEAST_LEFT)
    return float(np.median(information.diagonal() * left)) ** -0.5


def units_of_parts(information: Array, part: Array) -> Array:
    """Return a unit for each column, in which all predictors have the same typical error.

    The effects share one prior of their sizes, which is laid out in standard errors.
    """
    parts, place = np.unique(part, return_inverse=True)
    errors = np.array([typical_error(information[np.ix_(part == k, part == k)]) for k in parts])
    return errors[place] / errors[0]


def squared_correlations(information: Array) -> Array:
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-300))
    return (information * scale * scale[:, None]) ** 2


def _information_and_score(state: State, subset: Subset, inflation: float) -> tuple[Array, Array]:
    """Return the columns' information and score, with the rows' part divided by `inflation`.

    Each is a sum over the rows and the random effects of the `WorkingModel`. The effects' part
    stays whole, since their variance has adapted to any misfit of the rows.
    """
    working = state.working
    score = subset.project(working.integral.stacked_score)
    if state.integral.further is None:
        information = working.information(subset)
    else:  # the working model would take the predictors to be orthogonal
        information = definite(state.integral.along(subset)[1][: subset.width, : subset.width])
    if inflation == 1:
        return information, score
    absorbed = working.absorbed(subset)
    whole = 1 - 1 / inflation
    return (
        information / inflation + whole * (absorbed.T @ absorbed),
        score / inflation + whole * (working.effect_scores @ absorbed),
    )


class LocalModel:
    """The quadratic log-likelihood at a state, with the rows' part divided by `inflation`, and
    the unpenalized columns integrated out. The sampler measures each other coefficient in its
    `units`.
    """

    def __init__(
        self, state: State, columns: Array, owner: Array, inflation: float, units: Array
    ) -> None:
        subset = state.problem.columns.subset(columns)
        self.free = np.count_nonzero(owner < 0)
        information, linear = _information_and_score(state, subset, inflation)
        linear += information @ state.coefficients[columns]
        free = slice(self.free)
        rest = slice(self.free, None)
        self.root = inverse_cholesky(definite(information[free, free]))
        self.free_mean = self.root.T @ linear[free]
        self.shared = self.root.T @ information[free, rest]
        linear = linear[rest] - self.free_mean @ self.shared
        information = information[rest, rest] - self.shared.T @ self.shared
        linear = linear * units
        information = information * np.outer(units, units)
        self.units = units

        self.rotations = []
        for term in np.flatnonzero(np.bincount(owner[rest]) > 1):
            in_term = slice(*np.searchsorted(owner[rest], [term, term + 1]))
            vectors = np.linalg.eigh(information[in_term, in_term])[1]
            information[in_term] = vectors.T @ information[in_term]
            information[:, in_term] = information[:, in_term] @ vectors
            linear[in_term] = linear[in_term] @ vectors
            self.rotations.append((in_term, vectors))
        np.fill_diagonal(information, np.maximum(information.diagonal(), 0))
        self.expansion = Expansion(linear, information)

    def to_sampler(self, beta: Array) -> Array:
        """Return the penalized part of the coefficients, in the sampler's basis."""
        beta = beta[self.free :] / self.units
        for in_term, vectors in self.rotations:
            beta[in_term] = beta[in_term] @ vectors
        return beta

    def completed(self, draws: Array, rng: np.random.Generator) -> Array:
        """Turn the sampler's draws into coefficients of all columns, by drawing the unpenalized
        ones given them.
        """
        for in_term, vectors in self.rotations:
            draws[:, in_term] = draws[:, in_term] @ vectors.T
        draws *= self.units
        # In pairs of opposite signs, the noise leaves the mean as it is.
        noise = rng.standard_normal((len(draws) // 2, self.free))
        noise = np.vstack([noise, -noise])
        return np.hstack([(self.free_mean - draws @ self.shared.T + noise) @ self.root.T, draws])


# --------------------------------------------------------------------------------------------------
# The Markov chain over models around a fit.
#
# The sampler works on a quadratic expansion of the likelihood. Between batches the variances are
# fitted to its last draw, and the expansion is formed again about its mean. So it follows the terms
# that the fit had left in the noise.

_POOL = 1000  # dropped columns that the sampler may visit
_ONE_STEP = Control(maxiter=1, tol=np.inf, distance=distance, rough=True)
_TO_THE_MAXIMUM = Control(maxiter=100, tol=0.01, distance=distance)
_FARTHEST = 3.0  # units of a row's predictor, by which one batch may move the quadratic model


class _Correction(NamedTuple):
    """How the sampler allows for a wrong model. The arrays are by term."""

    inflation: float  # of the rows' variance: the median design effect within groups
    implied: Array  # the design effect that this gives each term
    log_odds: Array


def _misfit_correction(state: State, updaters: Updaters, robust: bool) -> _Correction:
    """Inflate the rows' variance, and let each term's prior odds correct for the rest.

    Then a term at its own critical value is as probable as one at the plain chi-squared's would be
    under a right model.
    """
    count = state.problem.terms.count
    odds = np.full(count, -np.log(state.priors.sparsity))
    if not robust:
        return _Correction(1.0, np.ones(count), odds)
    tests = TermTests(state, updaters, Rule(robust=True))
    evidence = tests.evidence
    in_rows = np.ones(len(evidence.rank))
    if evidence.scores is not None:
        in_rows[evidence.present] = evidence.scores.in_rows
    within = evidence.design_effect[in_rows >= 1 / 2]
    inflation = float(np.median(within)) if len(within) else 1.0
    implied = 1 + (inflation - 1) * in_rows[:count]
    plain = special.chdtri(state.term_df, tests.level)
    shown = np.minimum(np.nan_to_num(tests.statistic), tests.threshold)
    odds -= shown * (1 / implied - plain / tests.threshold) / 2
    return _Correction(inflation, implied, odds)


def _pool(state: State, further: Array) -> Array:
    """Return a mask of the kept terms and the most promising others.

    The `further` terms have their own room, and so displace none of the fit's candidates.
    """
    terms = state.problem.terms
    kept = state.sizes > 0
    if terms.df[~kept].sum() <= _POOL:
        return np.ones(terms.count, dtype=bool)
    statistic = terms.total(marginal_statistics(state))
    promising = with_best(kept | further, statistic, terms.df, _POOL, terms.df) & ~further
    if further.any():
        promising |= with_best(~further, statistic, terms.df, _POOL, terms.df) & further
    return terms.closure(promising)


class Chain:
    """The sampler, and the state that its quadratic model is formed at.

    `further` marks the terms that were added to the fit's candidates. Most of them may be null
    where the others are not, so they have their own prior share of real terms.
    """

    def __init__(
        self, state: State, updaters: Updaters, options: Options, seed: Any, further: Array
    ) -> None:
        self.state = state
        self.rng = np.random.default_rng(seed)
        terms = state.problem.terms
        self.updaters = updaters
        self.prior_odds: list[Array] = []  # each batch's mean, by kind of term and size of effect
        # A penalty on the chi-squared is minus twice the prior log odds.
        self._own_odds = -extra_penalties(state, updaters, options) / 2
        self._correct(state, options.robust)
        chosen = _pool(state, further)
        self.pool = np.flatnonzero(chosen)
        columns = terms.columns(chosen)
        self.columns = columns[np.argsort(terms.owner[columns], kind="stable")]
        self.owner = np.append(np.cumsum(chosen) - 1, -1)[terms.owner[self.columns]]
        owner = self.owner[self.owner >= 0]
        self.units = np.ones(len(owner))
        if state.problem.columns.parts:
            part = state.problem.columns.part[self.columns[self.owner >= 0]]
            self.units = units_of_parts(self._expand().expansion.information, part)
        self.local = self._expand()
        self.last = state.coefficients[self.columns]
        # Group means have far larger errors, which would leave no small size for other effects.
        is_original = ~further[self.pool][owner]
        information = self.local.expansion.information
        error = typical_error(
            information[np.ix_(is_original, is_original)] if is_original.any() else information
        )
        self.kind = further.astype(int)
        others = np.bincount(self.kind[~chosen], minlength=self.kind.max() + 1)
        self.sampler = Sampler(
            owner, self.log_odds[self.pool], self.kind[self.pool], others, error, self.rng
        )

    def _correct(self, state: State, robust: bool) -> None:
        self.inflation, self.design_effects, odds = _misfit_correction(state, self.updaters, robust)
        self.log_odds = odds + self._own_odds

    def _expand(self) -> LocalModel:
        return LocalModel(self.state, self.columns, self.owner, self.inflation, self.units)

    def at(self, beta: Array) -> State:
        """Return the state with these coefficients of the pool, and q(b) fitted to them."""
        full = np.bincount(self.columns, beta, len(self.state.coefficients))
        state = self.state.replace(coefficients=full)
        return start_on(state, state.sizes > 0, self.updaters)

    def batch(self, size: int) -> tuple[Array, Array, Array]:
        """Return draws of the coefficients, of which terms are in, and of their chances."""
        sampler = self.sampler
        parts = []
        sampler.start(self.local.to_sampler(self.last))
        for _ in range(size):
            chances = sampler.sweep(self.local.expansion)
            parts.append(
                (sampler.beta.copy(), sampler.inside.copy(), chances, sampler.odds, sampler.shares)
            )
        draws, inside, chances, odds, shares = map(np.array, zip(*parts))
        self.prior_odds.append(np.exp(odds).T @ shares / size)
        draws = self.local.completed(draws, self.rng)
        self.last = draws[-1]
        return draws, inside, chances

    def check_draw(self, updater: Updater) -> None:
        """Refuse a q(β) of the user's that leaves the maximum likelihood fit of the last draw.

        The sampler cannot call it, and so would not obey its restriction.
        """
        state = fit_given_terms(self.at(self.last), self.updaters, _TO_THE_MAXIMUM).state
        if length_of_update(state, replace(self.updaters, coefficients=updater)) > NOTABLE:
            raise ValueError(
                "average() draws the coefficients without restriction, but the updater of q(β) "
                "restricts them. Use bootstrap()."
            )

    def follow(self, mean: Array) -> None:
        """Move the variances, and then the quadratic model, toward what the last batch found.

        At the mean, the terms would seem to explain more of the variance than they do.
        """
        old = self.state.coefficients[self.columns]
        problem = self.state.problem
        variances_only = replace(self.updaters, coefficients=Held("coefficients"))
        drawn = fit_given_terms(self.at(self.last), variances_only, _ONE_STEP).state
        if self.inflation > 1:
            # Real effects that the fit had left out have inflated the design effects.
            self._correct(drawn, True)
            self.sampler.log_odds = self.log_odds[self.pool]
        self.state = self.state.replace(precision=drawn.precision, dispersion=drawn.dispersion)
        reach = float(problem.largest_move(problem.columns.subset(self.columns).dot(mean - old)))
        self.state = self.at(old + (mean - old) * min(1.0, _FARTHEST / max(reach, 1e-300)))
        self.local = self._expand()


# --------------------------------------------------------------------------------------------------
# Sets of correlated terms of which at least one is real (Wang and others, 2020).

LEVEL = 0.95
_ALIKE = 0.5  # the least correlation within a set, as in that article
_LEADING = 0.05  # the least chance of a term that a set is grown from


def sets_of_draws(inside: Array, correlation: Array) -> Iterator[tuple[list[int], float]]:
    """Yield disjoint sets, each with the share of the draws in which one of its terms is in."""
    chances = inside.mean(axis=0)
    free = np.ones(inside.shape[1], dtype=bool)
    for first in np.argsort(-chances, kind="stable")[: np.count_nonzero(chances >= _LEADING)]:
        if not free[first]:
            continue
        members = [int(first)]
        covered = inside[:, first].copy()
        near = np.flatnonzero(free)
        while covered.mean() < LEVEL:
            near = near[correlation[members[-1], near] >= _ALIKE]
            gains = inside[:, near][~covered].sum(axis=0)
            if not gains.any():
                break
            members.append(int(near[gains.argmax()]))
            covered |= inside[:, members[-1]]
        else:
            free[members] = False
            yield members, float(covered.mean())
