"""The stepwise search for the fixed terms, over unpenalized fits."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._optimize.loop import Control, fit_given_terms, start_on, update_prior
from .._util import Array
from .._vcov.clustering import clusters_of
from .._vcov.design_effects import Ratios
from .._vcov.rubin import barnard_rubin, between_root, fraction_missing
from .._vcov.wald import MOST_DF
from ..updaters import State
from ..updaters._newton import distance
from ..updaters._updaters import Updaters
from .proposals import backtrack_proposal, best_set, column_penalty
from .rule import Rule, TermTests
from .screening import has_few_candidates

# --------------------------------------------------------------------------------------------------
# The stepwise search, for fixed terms and random slopes alike.

_TRIES = 4  # dropped candidates that may fail their test before the search looks no further


class Stepwise(ABC):
    """Adds and drops candidates until each one that passes its test is kept, and no other.

    A candidate's *ratio* is its statistic over its critical value. A rough ratio comes from the fit
    of the kept set. If it lies within `retest_range`, or on the wrong side of 1, the candidate is
    tested by the fits with and without it.
    """

    kept: Array  # a mask
    retest_range: tuple[float, float]

    def search(self) -> None:
        """Move `kept` to such a set. No step is taken twice, which ends any cycle."""
        taken: set[bytes] = set()
        while True:
            for chosen in self._steps():
                key = self.kept.tobytes() + chosen.tobytes()
                if key not in taken and self.move_to(chosen):
                    taken.add(key)
                    break
            else:
                return

    def _steps(self) -> Iterator[Array]:
        """Yield better sets: after several changes, with a candidate more, or with one less."""
        yield from self.multi_term_steps()
        low, high = self.retest_range
        ratios = np.where(self.kept, 0, np.nan_to_num(self.rough_ratios(kept=False)))
        for j in np.argsort(-ratios, kind="stable")[:_TRIES].tolist():
            if (
                ratios[j] > low
                and self.has_room(larger := self._with(j))
                and self.test(j, larger) > 1
            ):
                yield larger
        ratios = np.where(self.kept, self.rough_ratios(kept=True), np.inf)
        for j in np.argsort(ratios, kind="stable").tolist():
            if not ratios[j] < high:
                break
            smaller = self.kept & (np.arange(len(ratios)) != j)
            if not self.closure(smaller)[j] and self.test(j, self.kept) <= 1:
                yield smaller

    def _with(self, candidate: int) -> Array:
        return self.closure(self.kept | (np.arange(len(self.kept)) == candidate))

    def multi_term_steps(self) -> Iterator[Array]:
        """Yield better sets that may be several steps away."""
        return iter(())

    @abstractmethod
    def rough_ratios(self, kept: bool) -> Array:
        """Return a ratio for each candidate. Only those of the kept, or the dropped, are read."""

    @abstractmethod
    def test(self, candidate: int, larger: Array) -> float:
        """Return the ratio of a candidate in a set that holds it, and record its figures."""

    @abstractmethod
    def closure(self, chosen: Array) -> Array:
        """Add to a set the candidates that its members need."""

    @abstractmethod
    def has_room(self, chosen: Array) -> bool:
        """Say whether a set is small enough to be fitted."""

    @abstractmethod
    def move_to(self, chosen: Array) -> bool:
        """Make a set the kept one, unless its fit fails."""


# --------------------------------------------------------------------------------------------------
# The search for the fixed terms, over unpenalized fits.

# A trial ends with a step that moves the variances by about this share. Its gain is known from the
# quadratic model, so q(b) need not follow.
_PRECISION = 0.02
_MAXITER = 30
_ROUGH = 0.1  # by which the quadratic model may miss a likelihood ratio near its threshold


class TermFit:
    """The unpenalized fit of a set of terms, from the values of `start`."""

    def __init__(self, start: State, chosen: Array, updaters: Updaters, rule: Rule) -> None:
        self.chosen = chosen
        self.updaters = updaters
        self.rule = rule
        start = start_on(start, chosen, updaters)
        tol = _PRECISION * np.sqrt(clusters_of(start.problem).fewest)  # in standard errors
        control = Control(_MAXITER, tol, distance, last_step=lambda _: tol)
        self.state = fit_given_terms(start, updaters, control).state
        self.deviance = -2 * self.state.effects.bound

    @cached_property
    def tests(self) -> TermTests:
        return TermTests(update_prior(self.state, self.updaters), self.updaters, self.rule)


class TermSearch(Stepwise):
    """The stepwise search from a state's terms. Its q(b) must be from `Updaters.for_search`."""

    def __init__(self, state: State, updaters: Updaters, rule: Rule) -> None:
        self.terms = state.problem.terms
        self.kept = state.sizes > 0
        self.current = TermFit(updaters.refine(state), self.kept, updaters, rule)
        # A kept term has also taken some of the dependence from the residuals: at the most, its
        # chi-squared over the number of clusters.
        taken = column_penalty(self.current.tests.state) / clusters_of(state.problem).fewest
        self.retest_range = 1 - _ROUGH, 1 + _ROUGH + taken
        self._other = self.current  # one more fit is kept, since each holds arrays of all rows
        # Where the first fit held all terms, the start has already searched from several sets.
        self._restarts = not has_few_candidates(state.problem)
        self._visited = {self.kept.tobytes()}

    def multi_term_steps(self) -> Iterator[Array]:
        """Yield the best set on the quadratic model, if the fits confirm that it is better."""
        tests = self.current.tests
        penalties = tests.penalties(tests)
        proposal = best_set(tests.state, tests.updaters, tests.quadratic, penalties, self._restarts)
        chosen = self.terms.sizes(proposal) > 0
        if chosen.tobytes() in self._visited:
            return
        trial = self._fit(chosen, proposal)
        gain = self.current.deviance - trial.deviance + penalties[self.kept & ~chosen].sum()
        entering = chosen & ~self.kept
        if entering.any() and gain > 0:
            gain -= trial.tests.penalties(tests)[entering].sum()
        if gain > 0:
            yield chosen

    def rough_ratios(self, kept: bool) -> Array:
        tests = self.current.tests
        ratios = tests.statistic / tests.threshold
        if kept or tests.state.problem.is_quadratic:
            return ratios
        # A term's design effect is taken after one Newton step, which a large effect defeats.
        plain = ratios * tests.evidence.design_effect[: len(ratios)]
        held_back = np.flatnonzero(~self.kept & (ratios < 1) & (plain > 1))
        far = held_back[tests.step_size(held_back) > 1]
        ratios[far] = 1 - _ROUGH * (1 - ratios[far])  # to be tested, still in their order
        return ratios

    def test(self, candidate: int, larger: Array) -> float:
        tests = self.current.tests
        smaller = larger & (np.arange(len(larger)) != candidate)
        lacking = self._fit(smaller)
        holding = self._fit(larger)
        ratio = lacking.deviance - holding.deviance
        if not np.isfinite(ratio):
            return np.nan
        tests.set_test(candidate, max(ratio, 0.0), holding.tests, lacking.tests)
        return tests.statistic[candidate] / tests.threshold[candidate]

    def closure(self, chosen: Array) -> Array:
        return self.terms.closure(chosen)

    def has_room(self, chosen: Array) -> bool:
        return bool(self.terms.df[self.kept].sum() < self.current.state.problem.capacity)

    def can_fit(self, chosen: Array) -> bool:
        return bool(np.isfinite(self._fit(chosen).deviance))

    def move_to(self, chosen: Array) -> bool:
        if not self.can_fit(chosen):
            return False
        self.kept, self.current, self._other = chosen, self._fit(chosen), self.current
        self._visited.add(chosen.tobytes())
        return True

    def _fit(self, chosen: Array, start: Array | None = None) -> TermFit:
        for trial in (self.current, self._other):
            if np.array_equal(trial.chosen, chosen):
                return trial
        state = self.current.state
        updaters = self.current.updaters
        rule = self.current.rule
        start = backtrack_proposal(
            state, self._one_step(chosen) if start is None else start, updaters
        )
        self._other = self.current  # which frees the last one
        self._other = TermFit(state.replace(coefficients=start), chosen, updaters, rule)
        return self._other

    def _one_step(self, chosen: Array) -> Array:
        """Return the coefficients after each term that comes or goes has made its Newton step."""
        tests = self.current.tests
        coefficients = self.current.state.coefficients.copy()
        efficient = tests.evidence.efficient
        present = tests.evidence.present
        change = np.zeros(len(tests.evidence.rank))
        change[: len(chosen)] = 1.0 * chosen - self.kept
        lengths = change[present] * np.sqrt(efficient.statistic)
        coefficients[tests.quadratic.columns] += efficient.direction @ lengths
        return coefficients * np.append(chosen, True)[self.terms.owner]


# --------------------------------------------------------------------------------------------------
# One search for all imputations, on tests that are pooled by Rubin's rules.
#
# In each imputation a term has a vector z whose squared length is its statistic, and which points
# where its estimate does. For one column that is the signed root. The pooled statistic is the
# squared length of the mean z, and the variance of z between the imputations raises the design
# effect.
#
# Each z is first multiplied by its standard error over their root mean square, so that it is the
# estimates that are pooled. Near separation those say little. So a term is also pooled without that
# factor, and takes whichever gives the larger F.


def _signed_roots(tests: TermTests) -> tuple[Array, Array]:
    """Return the entries of all terms' z, and their terms' standard errors, by internal column."""
    problem = tests.state.problem
    evidence = tests.evidence
    columns = tests.quadratic.columns
    efficient = evidence.efficient
    z = np.zeros(problem.columns.width)
    if len(columns) < len(z):  # a term that the screen has passed over follows its score
        z = problem.columns.project_stacked(tests.state.integral.stacked_score)
    tested = np.flatnonzero(efficient.owner >= 0)
    estimates = np.zeros(len(columns))
    sizes = np.full(len(z), np.nan)
    sizes[columns] = efficient.basis.diagonal()
    estimates[tested] = efficient.direction[tested, efficient.owner[tested]]
    for term in np.flatnonzero(efficient.total(np.ones(len(columns))) > 1):
        in_term = np.flatnonzero(efficient.owner == term)
        axes, errors, _ = np.linalg.svd(efficient.basis[np.ix_(in_term, in_term)])
        known = errors > 1e-8 * errors[0]
        sizes[columns[in_term]] = errors.mean()
        estimates[in_term] = axes[:, known] @ (estimates[in_term] @ axes[:, known] / errors[known])
    z[columns] = estimates
    owner = problem.reported + 1
    squares = np.maximum(np.bincount(owner, z**2), 1e-300)
    return z * np.sqrt(np.append(0.0, evidence.statistic.clip(0)) / squares)[owner], sizes


def pooled_tests(each: Sequence[TermTests]) -> TermTests:
    """Return the tests of all tables together. What is not pooled is the first's."""
    if len(each) == 1:
        return each[0]
    first = each[0]
    (z, errors) = np.array([_signed_roots(tests) for tests in each]).swapaxes(0, 1)
    owner = first.state.problem.reported + 1
    every = [tests.evidence for tests in each]
    rank = np.max([evidence.rank for evidence in every], axis=0)
    within = np.mean([evidence.design_effect for evidence in every], axis=0)

    def moments(values: Array) -> Array:
        squares = values.mean(axis=0) ** 2, (between_root(values) ** 2).sum(axis=1)
        statistic, between = (np.bincount(owner, by_column)[1:] for by_column in squares)
        return np.array([statistic, between / np.maximum(rank, 1)])

    scaled = moments(z * errors / np.sqrt((errors**2).mean(axis=0)))
    plain = moments(z)
    is_larger = scaled[0] / (within + scaled[1]) > plain[0] / (within + plain[1])
    statistic, between = np.where(is_larger, scaled, plain)
    complete_df = 1 / np.mean([1 / evidence.df_denom for evidence in every], axis=0)
    share = between / (within + between)
    df = barnard_rubin(share, len(each), complete_df, np.maximum(rank, 1))
    pooled = copy.copy(first)
    none = Ratios(np.ones(len(df)), np.full(len(df), MOST_DF))
    pooled.evidence = replace(
        first.evidence, statistic=statistic, rank=rank, variance=Ratios(within + between, df),
        dependence=none, df_resid=none.df, missing_information=fraction_missing(share, df),
    )  # fmt: skip
    pooled.set_thresholds()
    return pooled


class PooledSearch(Stepwise):
    """Moves the searches of all imputations together. They must begin at the same terms."""

    def __init__(self, searches: Sequence[TermSearch]) -> None:
        self.searches = searches
        self.kept = searches[0].kept
        self.retest_range = searches[0].retest_range

    def rough_ratios(self, kept: bool) -> Array:
        tests = pooled_tests([search.current.tests for search in self.searches])
        return tests.statistic / tests.threshold

    def test(self, candidate: int, larger: Array) -> float:
        if np.isnan([search.test(candidate, larger) for search in self.searches]).any():
            return np.nan
        return self.rough_ratios(kept=True)[candidate]

    def closure(self, chosen: Array) -> Array:
        return self.searches[0].closure(chosen)

    def has_room(self, chosen: Array) -> bool:
        return self.searches[0].has_room(chosen)

    def move_to(self, chosen: Array) -> bool:
        if not all(search.can_fit(chosen) for search in self.searches):
            return False
        self.kept = chosen
        return all(search.move_to(chosen) for search in self.searches)
