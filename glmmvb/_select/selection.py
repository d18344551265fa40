"""The selection by the rule, and how it is handed to the loop."""

from .._optimize.loop import update_prior, with_penalty_factor
from .._optimize.step_control import before_last_step
from .._util import Array
from ..updaters import State
from ..updaters._updaters import Updaters
from .quadratic.penalties import is_adaptive
from .reentry import Reentry
from .rule import Rule, TermTests
from .term_search import TermSearch

_ADJUSTMENTS = 20  # of the penalty factors; more fail only if an updater of the user's objects


class Selection(Reentry):
    """Chooses the terms, and adjusts the penalty factors until the loop's fixed point has exactly
    those.
    """

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self.rule, self.adjustments = rule, 0
        self.tests: TermTests | None = None  # on which the terms were chosen

    def applies(self, state: State, updaters: Updaters) -> bool:
        """Say whether there are terms to choose, and q(λ) keeps a dropped one at zero."""
        if not state.problem.terms.count:
            return False
        adaptive = is_adaptive(update_prior(state, updaters), updaters)
        if not adaptive and self.rule.fdr is not None:
            raise ValueError(
                "fdr needs the adaptive lasso. Under a fixed shrinkage, a large s or this updater "
                "of q(λ), the penalty itself decides which terms are kept."
            )
        return adaptive

    def select(self, state: State, updaters: Updaters) -> State:
        """Search from a state's terms. Return the unpenalized fit, with the penalty factors."""
        search = TermSearch(state, updaters, self.rule)
        search.search()
        return self.adopt(search.kept, tests := search.current.tests, tests.penalty_factor())

    def adopt(self, kept: Array, tests: TermTests, factor: Array) -> State:
        """Take these terms as chosen. Return the fit of the tests, with these penalty factors."""
        self.kept, self.tests = kept, tests
        state = update_prior(before_last_step(tests.state), tests.updaters)
        return with_penalty_factor(state, factor)

    def __call__(self, state: State, updaters: Updaters) -> State | None:
        """Return the state to go on from once the loop has settled, or None if it is final."""
        factor = state.penalty_factor
        if factor is None:
            if not self.applies(state, updaters):
                return super().__call__(state, updaters)
            searching, start = updaters.for_search(state)
            factor = self.select(start, searching).penalty_factor
        else:
            # Shrinking a term moves the others and the variances, so the loop can lose one that
            # has just passed. It then starts again with half of that term's factor.
            surplus = 1.0 * (state.sizes > 0) - self.kept
            if not surplus.any() or self.adjustments == _ADJUSTMENTS:
                return None
            factor, self.adjustments = factor * 2**surplus, self.adjustments + 1
        # Only the search's q(b) may differ from the user's.
        assert self.tests is not None
        names = "coefficients", "precision", "dispersion"
        values = {name: getattr(self.tests.state, name) for name in names}
        return with_penalty_factor(state, factor).replace(**values)
