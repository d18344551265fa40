"""The Markov chain over models around a fit.

The sampler works on a quadratic expansion of the likelihood. Between batches the variances are
fitted to its last draw, and the expansion is formed again about its mean. So it follows the terms
that the fit had left in the noise.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._design.terms import with_best
from ..._fit.options import Options
from ..._fit.restrictions import NOTABLE
from ..._optimize.control import Control
from ..._optimize.given_terms import fit_given_terms, start_on
from ..._select.quadratic.screening import marginal_statistics
from ..._select.rule import Rule, TermTests
from ..._util import Array
from ...updaters import State, Updater
from ...updaters._newton import distance
from ...updaters._updaters import Held, Updaters
from ...updaters._user_defined import length_of_update
from ..own_prior import extra_penalties
from .local_model import LocalModel, typical_error, units_of_parts
from .spike_slab import Sampler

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
    terms, kept = state.problem.terms, state.sizes > 0
    if terms.df[~kept].sum() <= _POOL:
        return np.ones(terms.count, dtype=bool)
    statistic = terms.total(marginal_statistics(state))
    own = with_best(kept | further, statistic, terms.df, _POOL, terms.df) & ~further
    if further.any():
        own |= with_best(~further, statistic, terms.df, _POOL, terms.df) & further
    return terms.closure(own)


class Chain:
    """The sampler, and the state that its quadratic model is formed at.

    `further` marks the terms that were added to the fit's candidates. Most of them may be null
    where the others are not, so they have their own prior share of real terms.
    """

    def __init__(
        self, state: State, updaters: Updaters, options: Options, seed: Any, further: Array
    ) -> None:
        self.state, self.rng, terms = state, np.random.default_rng(seed), state.problem.terms
        self.updaters = updaters
        self.prior_odds: list[Array] = []  # each batch's mean, by kind of term and size of effect
        # A penalty on the chi-squared is minus twice the prior log odds.
        self._own_odds = -extra_penalties(state, updaters, options) / 2
        self._correct(state, options.robust)
        chosen = _pool(state, further)
        self.pool, columns = np.flatnonzero(chosen), terms.columns(chosen)
        self.columns = columns[np.argsort(terms.owner[columns], kind="stable")]
        self.owner = np.append(np.cumsum(chosen) - 1, -1)[terms.owner[self.columns]]
        owner = self.owner[self.owner >= 0]
        self.units = np.ones(len(owner))
        if state.problem.columns.parts:
            part = state.problem.columns.part[self.columns[self.owner >= 0]]
            self.units = units_of_parts(self._expand().expansion.information, part)
        self.local, self.last = self._expand(), state.coefficients[self.columns]
        # Group means have far larger errors, which would leave no small size for other effects.
        own = ~further[self.pool][owner]
        information = self.local.expansion.information
        error = typical_error(information[np.ix_(own, own)] if own.any() else information)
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
        sampler, parts = self.sampler, []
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

    def check_draw(self, own: Updater) -> None:
        """Refuse a q(β) of the user's that leaves the maximum likelihood fit of the last draw.

        The sampler cannot call it, and so would not obey its restriction.
        """
        state = fit_given_terms(self.at(self.last), self.updaters, _TO_THE_MAXIMUM).state
        if length_of_update(state, self.updaters._replace(coefficients=own)) > NOTABLE:
            raise ValueError(
                "average() draws the coefficients without restriction, but the updater of q(β) "
                "restricts them. Use bootstrap()."
            )

    def follow(self, mean: Array) -> None:
        """Move the variances, and then the quadratic model, toward what the last batch found.

        At the mean, the terms would seem to explain more of the variance than they do.
        """
        old, problem = self.state.coefficients[self.columns], self.state.problem
        variances_only = self.updaters._replace(coefficients=Held("coefficients"))
        drawn = fit_given_terms(self.at(self.last), variances_only, _ONE_STEP).state
        if self.inflation > 1:
            # Real effects that the fit had left out have inflated the design effects.
            self._correct(drawn, True)
            self.sampler.log_odds = self.log_odds[self.pool]
        self.state = self.state.replace(precision=drawn.precision, dispersion=drawn.dispersion)
        reach = float(problem.largest_move(problem.columns.subset(self.columns).dot(mean - old)))
        self.state = self.at(old + (mean - old) * min(1.0, _FARTHEST / max(reach, 1e-300)))
        self.local = self._expand()
