"""What each term must show under the robust selection, and the best set at those thresholds."""

import numpy as np

from .._integrate.integral import Quadratic
from .._util import Array
from ..updaters import State
from ..updaters._six import Updaters
from ..updaters._tempering import untempered
from .evidence import FEW_DF, Evidence, trusting, weigh
from .explore import overdispersion
from .pricing import PricedSearch, all_prices, share_of_usual, single_price, width_discount
from .survey import survey

# A dropped effect hides in the variance. How much of it does is known only roughly, so a term is
# tried in a fit of its own if it would pass with this many times as much.
_OPTIMISM = 1.3
_HIDDEN = 0.05  # of the variance; with less, the quadratic model is right as it is
_HOLDS = 1.2  # a design effect that chance can give
_LARGE = 0.1  # of the residuals' sum of squares


class Judgement:
    """The evidence at a settled state, beside the thresholds. Arrays are by penalized term.

    Attributes
    ----------
    threshold : ndarray
        What a term's statistic must exceed.
    tempering : ndarray
        The multiple of its E[λ] that shrinks it as much as its design effect calls for.
    """

    def __init__(self, state: State, updaters: Updaters, robust: bool = True) -> None:
        self.state, self.updaters = untempered(state), updaters
        self.kept, own = state.sizes > 0, slice(state.problem.terms.count)

        def search(rough: Quadratic, discount: float) -> Array:
            return self._climb(rough, discount * width_discount(state) if robust else discount)

        self.quadratic = survey(state, search)
        self.evidence: Evidence = (weigh if robust else trusting)(state, self.quadratic)
        self.design_effect = np.maximum(self.evidence.misfit.effect, 1)
        self.statistic = self.evidence.statistic[own].copy()
        self.prices = all_prices(self.state, updaters)
        self.factors, self.tempering = np.ones((2, len(self.prices)))
        if robust:
            threshold, sure = self.evidence.allowance(single_price(state))
            self.factors, self.tempering = (share_of_usual(state, x) for x in (threshold, sure))

    @property
    def threshold(self) -> Array:
        return self.prices * self.factors

    @property
    def failing(self) -> Array:
        """The kept terms that fall short, and that no other needs."""
        terms, failing = self.state.problem.terms, self.kept & (self.statistic < self.threshold)
        failing[terms.parent[self.kept[terms.child]]] = False
        return failing

    @property
    def passing(self) -> Array:
        """The dropped terms that seem to deserve a place, the best first."""
        found = np.flatnonzero(~self.kept & (self.statistic > self.threshold))
        return found[np.argsort(-(self.statistic / self.threshold)[found])]

    def hidden(self) -> Array:
        """Return the terms that fall short here but may pass in a fit of their own, best first.

        The variances then give up what they have absorbed of the term, or of the shrinkage.
        """
        statistic, scores = self.statistic, self.evidence.scores
        short, noise = statistic < self.threshold, self.evidence.noise[: len(statistic)]
        if scores is None or not short.any():
            return np.zeros(0, dtype=int)
        share = noise * (self.evidence.efficient.gain + np.where(self.kept, 0, statistic))
        absorbed = (share > _HIDDEN) & (statistic > self.threshold * (1 - _OPTIMISM * share))
        # A large effect that is left out also inflates its own design effect.
        large = ~self.kept & (statistic > self.prices) & (self.tempering > 1)
        if large.any():
            large &= statistic > _LARGE * overdispersion(self.state) * self.state.problem.nobs
        doubtful = np.flatnonzero(short & (absorbed | large))
        return doubtful[np.argsort(-(statistic / self.prices)[doubtful])]

    def adopt(self, term: int, other: "Judgement") -> None:
        """Take a term's figures from a fit of its own."""
        self.statistic[term] = other.statistic[term]
        self.design_effect[term] = other.design_effect[term]
        self.factors[term] = other.threshold[term] / self.prices[term]
        self.tempering[term] = other.tempering[term]

    def best_set(self) -> Array:
        """Return unpenalized coefficients for the best set near the kept one."""
        here = self.evidence.statistic[: len(self.kept)]
        factors = np.nan_to_num(self.factors * np.where(self.kept, here / self.statistic, 1), nan=1)
        # Terms that share a variance of few degrees of freedom go one at a time.
        short = np.flatnonzero(self.failing & (self.evidence.noise[: len(here)] > 1 / FEW_DF))
        factors[short[np.argsort((self.statistic / self.prices)[short])[1:]]] = 0
        return self._climb(self.quadratic, factors)

    def if_the_model_holds(self) -> Array | None:
        """Return the best set at the plain thresholds, if its terms would explain the misfit.

        Without a scale, real effects that are left out look like overdispersion, and so would
        keep each other out.
        """
        problem, plain = self.state.problem, self.prices * width_discount(self.state)
        held_back = ~self.kept & (self.statistic > plain) & (self.tempering > 1)
        if problem.has_scale or not held_back.any():
            return None
        thinning = max(self.evidence.misfit.thinning.max(), 1 / problem.nobs)
        left = np.median(self.design_effect) - thinning * self.statistic[held_back].sum()
        return self._climb(self.quadratic, plain / self.prices) if left < _HOLDS else None

    def without_weakest(self) -> Array:
        """Return the state's coefficients, less the term that falls shortest."""
        weakest = np.where(self.failing, self.statistic / self.threshold, np.inf).argmin()
        return np.where(self.state.column_terms == weakest, 0, self.state.coefficients)

    def _climb(self, quadratic: Quadratic, factors: Array | float) -> Array:
        return PricedSearch(self.state, self.updaters, quadratic, factors).from_current()
