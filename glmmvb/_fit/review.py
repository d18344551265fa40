"""The robust selection: whenever the loop has settled, hold each term against its threshold."""

import numpy as np

from .._select.entry import Readmission
from .._select.judgement import Judgement
from .._select.pricing import is_adaptive, width_discount
from .._select.proposal import approach
from .._select.saturation import saturated
from .._util import Array
from ..updaters import State
from ..updaters._newton import distance
from ..updaters._six import Held, Updaters
from ..updaters._tempering import factors, tempered, untempered
from .control import Control
from .loop import run
from .start import only

_OWN_FIT = Control(maxiter=30, tol=0.05, distance=distance, rough=True)
_OWN_FITS = 4  # terms that are tried in one review
_SAME_TEMPERING = 0.01  # which moves a coefficient by at most 1% of its shrinkage
_REPEATS = 5  # of one move; each brings the tempering several times closer
# Shrinking a term inflates the variances, so the loop can lose one that has passed. It then
# comes back with half of its E[λ], down to this share.
_LEAST_RELIEF = 1 / 8


class Review(Readmission):
    """Drops the terms that fall short, lets in those that pass, and tempers E[λ]."""

    def __init__(self) -> None:
        super().__init__()
        self.offered: Array | None = None  # the set that the loop was last given
        self.relief: Array | float = 1.0
        self.own_fits: dict[bytes, Judgement | None] = {}
        self.repeats: dict[bytes, int] = {}
        self.accepted: tuple[State, Judgement] | None = None

    def __call__(self, state: State, updaters: Updaters) -> State | None:
        if not state.problem.terms.count or not is_adaptive(untempered(state), updaters):
            return super().__call__(state, updaters)
        judged = self.judge(state, updaters)
        if self.offered is not None:
            halved = np.maximum(self.relief / 2, _LEAST_RELIEF)
            self.relief = np.where(self.offered & ~judged.kept, halved, self.relief)
        moved, self.offered = self._move(judged, factors(state)), None
        if moved is None:
            self.accepted = state, judged
            return None
        if moved is not judged.state:
            self.offered = moved.sizes > 0
        # Only the search's q(b) may differ from the user's.
        changes = {
            name: getattr(moved, name) for name in ("coefficients", "precision", "dispersion")
        }
        return tempered(state, judged.tempering * self.relief).replace(**changes)

    def verdict_on(self, state: State) -> Judgement | None:
        return self.accepted[1] if self.accepted and self.accepted[0] is state else None

    def judge(self, state: State, updaters: Updaters) -> Judgement:
        """Weigh the evidence, and take that of a kept term that is in doubt from a refit."""
        updaters, state = updaters.for_search(state)
        judged = Judgement(state, updaters)
        steep = [
            t for t in saturated(state, np.flatnonzero(judged.failing)) if self._rescues(judged, t)
        ]
        for term in judged.hidden():
            if (
                judged.kept[term]
                and term not in steep
                and (own := self._own_fit(judged, term)) is not None
            ):
                judged.adopt(term, own)
        return judged

    def _rescues(self, judged: Judgement, term: int) -> bool:
        """Judge a saturated term from the fit without it, if that shows Wald's statistic to fail.

        The score there can be too large for a rare column, so the likelihood ratio bounds it.
        """
        state, others = judged.state, judged.kept & (np.arange(len(judged.kept)) != term)
        # What is left of saturated coefficients would be a wild start.
        start = state.replace(
            coefficients=state.problem.null_predictor * state.problem.columns.intercept
        )
        if (without := self._fit_of(others, start, judged.updaters)) is None:
            return False
        ratio = 2 * (state.integral.bound - without.state.integral.bound)
        statistic = min(ratio, without.statistic[term])
        if not statistic > max(judged.statistic[term], without.threshold[term]):
            return False
        judged.adopt(term, without)
        judged.statistic[term] = statistic
        return True

    def _move(self, judged: Judgement, tempering: Array) -> State | None:
        """Return the state to go on from, or None if the terms and their `tempering` are right."""
        state, kept = judged.state, judged.kept
        best = judged.best_set()
        chosen = state.problem.terms.sizes(best) > 0
        if (chosen != kept).any() and self._is_new(b"offer", chosen):
            return state.replace(coefficients=approach(state, best, judged.updaters))
        if judged.failing.any() and self._is_new(b"drop", kept, _REPEATS):
            return state.replace(coefficients=judged.without_weakest())
        if (bolder := judged.if_the_model_holds()) is not None:
            chosen = state.problem.terms.sizes(bolder) > 0
            if (chosen & ~kept).any() and self._is_new(b"offer", chosen):
                judged.tempering = width_discount(state)
                return state.replace(coefficients=approach(state, bolder, judged.updaters))
        # A term that seems to pass has been offered in vain by now. Its own fit may show why.
        doubtful = [*judged.passing, *(term for term in judged.hidden() if not kept[term])]
        for term in doubtful[:_OWN_FITS]:
            if (own := self._own_fit(judged, term)) is not None:
                judged.adopt(term, own)
                passes = judged.statistic[term] > judged.threshold[term]
                if passes and self._is_new(b"offer", own.kept):
                    return own.state
        change = np.abs(judged.tempering * self.relief / tempering - 1)[kept]
        if change.max(initial=0.0) > _SAME_TEMPERING and self._is_new(b"temper", kept, _REPEATS):
            return state
        return None

    def _is_new(self, move: bytes, chosen: Array, most: int = 1) -> bool:
        """Count a move, and say whether it may still be made. That ends every cycle."""
        key = move + chosen.tobytes() + (chosen * self.relief).tobytes()
        self.repeats[key] = self.repeats.get(key, 0) + 1
        return self.repeats[key] <= most

    def _own_fit(self, judged: Judgement, term: int) -> Judgement | None:
        """Judge an unpenalized fit of the kept terms and this one, if that converges."""
        terms = judged.state.problem.terms
        chosen = terms.closure(judged.kept | (np.arange(terms.count) == term))
        return self._fit_of(chosen, judged.state, judged.updaters)

    def _fit_of(self, chosen: Array, state: State, updaters: Updaters) -> Judgement | None:
        if (key := chosen.tobytes()) not in self.own_fits:
            held = updaters._replace(shrinkage=Held("shrinkage"), shape=Held("shape"))
            start = held.update("effects", untempered(state).replace(shrinkage=only(chosen)))
            end, _, status = run(start, held, _OWN_FIT)
            self.own_fits[key] = Judgement(end, updaters) if status == "converged" else None
        return self.own_fits[key]
