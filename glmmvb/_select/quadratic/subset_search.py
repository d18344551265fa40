"""Best-subset selection on a quadratic log-likelihood, by local search.

The criterion is a set's chi-squared gain less the penalties of its terms. The moves are to add,
drop or swap a term, and to add a pair that matters only jointly.
"""

import weakref
from functools import cached_property

import numpy as np

from ..._design.terms import Terms
from ..._numerics.linear_algebra import definite
from ..._util import Array

_COLLINEAR = 1e-9  # share of a column's information that must be left for it to enter
_TIE = 1e-7  # of a gain: more than its rounding, and less than any real difference


class SubsetSearch:
    """The quadratic ``gradient @ d - d @ information @ d / 2`` in the step d from `origin`.

    If a residual variance is estimated, from `scale_df` observations, it is profiled out.
    """

    def __init__(
        self,
        information: Array,
        gradient: Array,
        origin: Array,
        terms: Terms,
        scale_df: float | None,
    ) -> None:
        self.information, self.gradient, self.origin = information, gradient, origin
        self.terms, self.scale_df = terms, scale_df
        self.owned = np.flatnonzero(terms.owner >= 0)
        self.first = np.zeros(terms.count, dtype=int)
        self.first[terms.owner[self.owned]] = self.owned
        self.groups = {
            int(t): np.flatnonzero(terms.owner == t) for t in np.flatnonzero(terms.df > 1)
        }
        # Terms of one column that neither need nor are needed by another.
        self.simple = terms.df == 1
        self.simple[terms.child] = self.simple[terms.parent] = False
        self._models: dict[bytes, SubsetFit] = {}

    def model(self, chosen: Array) -> "SubsetFit":
        """Return the fit of a mask of terms."""
        key = chosen.tobytes()
        if key not in self._models:
            if len(self._models) > 20:
                self._models.clear()
            self._models[key] = SubsetFit(self, chosen)
        return self._models[key]

    def likelihood_ratio(self, gain: Array) -> Array:
        """Turn a chi-squared gain into a likelihood ratio: -n log(1 - gain / n) if the scale is
        estimated.
        """
        if self.scale_df is None:
            return gain
        return -self.scale_df * np.log(np.maximum(1 - gain / self.scale_df, 1e-6))

    def local_search(
        self, chosen: Array, penalties: Array, limit: float
    ) -> tuple["SubsetFit", float]:
        """Improve a set until no move helps or it has `limit` columns; return it and its value."""
        model = self.model(chosen)
        for _ in range(4 * self.terms.count):
            better = model.drop(penalties)
            if better is None and len(model.columns) < limit:
                better = model.add(penalties)
            if better is None:
                better = model.exchange(penalties, pairs=len(model.columns) < limit)
            if better is None or self.model(better).value(penalties) <= model.value(penalties):
                break
            model = self.model(better)
        return model, model.value(penalties)

    def extend(self, chosen: Array, penalties: Array, steps: int) -> Array:
        """Take so many steps of forward selection, whether or not each term gains its penalty."""
        for _ in range(steps):
            if (larger := self.model(chosen).add(penalties, floor=-np.inf)) is None:
                break
            chosen = larger
        return chosen


class SubsetFit:
    """The maximum of the quadratic over one set of terms, and the moves from it."""

    def __init__(self, search: SubsetSearch, chosen: Array) -> None:
        # The search keeps its models. A circle would keep a whole state alive after it has ended.
        self.search, self.chosen = weakref.proxy(search), chosen
        information, columns = search.information, search.terms.columns(chosen)
        self.columns, self._rows = columns, information[columns]
        self.inverse = np.linalg.inv(definite(self._rows[:, columns]))
        step = -search.origin
        step[columns] = 0
        step[columns] = self.inverse @ (search.gradient[columns] - self._rows @ step)
        self.coefficients = search.origin + step
        self.score = search.gradient - information @ step
        self.gain = np.float64(step @ (search.gradient + self.score))
        self.place = np.full(len(step), -1)
        self.place[columns] = np.arange(len(columns))

    def value(self, penalties: Array) -> float:
        return float(
            self.search.likelihood_ratio(np.asarray(self.gain)) - penalties[self.chosen].sum()
        )

    def _change(self, gain: Array) -> Array:
        if self.search.scale_df is None:
            return gain
        return self.search.likelihood_ratio(self.gain + gain) - self.search.likelihood_ratio(
            np.asarray(self.gain)
        )

    @cached_property
    def _regression(self) -> Array:
        return self.inverse @ self._rows

    @cached_property
    def _left(self) -> Array:
        """The information on each column, given the chosen ones; inf if none is left."""
        whole = np.diag(self.search.information)
        left = whole - np.einsum("ij,ij->j", self._rows, self._regression)
        return np.where((left > _COLLINEAR * np.abs(whole)) & (self.place < 0), left, np.inf)

    def _left_block(self, columns: Array) -> Array:
        block = self.search.information[columns][:, columns]
        return block - self._rows[:, columns].T @ self._regression[:, columns]

    @cached_property
    def wald(self) -> Array:
        """The chi-squared loss from dropping each chosen term."""
        search, loss = self.search, np.full(len(self.chosen), np.inf)
        columns = search.first[self.chosen]
        loss[self.chosen] = (
            self.coefficients[columns] ** 2 / np.diag(self.inverse)[self.place[columns]]
        )
        for term, columns in search.groups.items():
            if self.chosen[term]:
                block = self.inverse[self.place[columns]][:, self.place[columns]]
                beta = self.coefficients[columns]
                loss[term] = beta @ np.linalg.solve(definite(block), beta)
        return loss

    def _with(self, add: Array | list[int], drop: list[int]) -> Array:
        chosen = self.chosen.copy()
        chosen[add], chosen[drop] = True, False
        return self.search.terms.closure(chosen)

    def drop(self, penalties: Array) -> Array | None:
        """Return the set without its weakest term, if that is better."""
        terms = self.search.terms
        change = np.where(self.chosen, penalties, 0) + self._change(-self.wald)
        change[terms.parent[self.chosen[terms.child]]] = -np.inf
        best = int(change.argmax())
        return self._with([], [best]) if change[best] > 0 else None

    def add(self, penalties: Array, floor: float = 0.0) -> Array | None:
        """Return the set with the best further term and its parents, if that gains `floor`."""
        search, terms = self.search, self.search.terms
        gains = self.score[search.first] ** 2 / self._left[search.first]
        bundle_penalties = penalties.copy()
        for term in {*search.groups, *terms.ancestors}:
            if not self.chosen[term]:
                bundle = [term, *(t for t in terms.ancestors.get(term, []) if not self.chosen[t])]
                columns = np.concatenate([search.groups.get(t, search.first[[t]]) for t in bundle])
                columns = columns[np.isfinite(self._left[columns])]
                score = self.score[columns]
                gains[term] = score @ np.linalg.solve(definite(self._left_block(columns)), score)
                bundle_penalties[term] = penalties[bundle].sum()
        change = np.where(
            self.chosen | (gains == 0), -np.inf, self._change(gains) - bundle_penalties
        )
        # Of columns that would add the same, that is taken which the chosen ones explain least.
        unexplained = (self._left / np.diag(search.information))[search.first]
        best = int((change + _TIE * gains * np.nan_to_num(unexplained, posinf=0)).argmax())
        return self._with([best], []) if change[best] > floor else None

    def exchange(self, penalties: Array, pairs: bool) -> Array | None:
        """Return the set after the best swap or added pair, if that is better."""
        search = self.search
        inside = np.flatnonzero(self.chosen & search.simple)
        outside = np.flatnonzero(np.isfinite(self._left[search.first]) & search.simple)
        if not len(outside):
            return None
        new = search.first[outside]
        score, left = self.score[new], self._left[new]
        best, move = 1e-6, None
        if len(inside):
            old = self.place[search.first[inside]]
            shared, variance = self._regression[old][:, new], np.diag(self.inverse)[old, None]
            beta = self.coefficients[search.first[inside], None]
            gains = (score + shared * beta / variance) ** 2 / (left + shared**2 / variance)
            change = (
                self._change(gains - beta**2 / variance)
                + penalties[inside, None]
                - penalties[outside]
            )
            i, j = np.unravel_index(change.argmax(), change.shape)
            if change[i, j] > best:
                best, move = change[i, j], self._with([int(outside[j])], [int(inside[i])])
        if pairs:
            z = score / np.sqrt(left)
            correlation = self._left_block(new) / np.sqrt(left * left[:, None])
            rest = 1 - correlation**2
            rest[rest < np.sqrt(_COLLINEAR)] = np.inf
            gains = z[:, None] ** 2 + (z - correlation * z[:, None]) ** 2 / rest
            change = self._change(gains) - penalties[outside, None] - penalties[outside]
            i, j = np.unravel_index(change.argmax(), change.shape)
            if change[i, j] > best:
                move = self._with(outside[[i, j]], [])
        return move
