"""How near the selection came to another result, on the quadratic model of the fit.

That gives the event on which the intervals are conditioned, and the credible sets. A candidate has
the weight (1 + D / (κ ν))^(-(ν + 1) / 2) of taking a kept term's place, where D is the chi-squared
that the exchange loses. κ and ν are the kept term's design effect and degrees of freedom. For large
ν that is exp(-D / 2κ), the ratio of the two models' likelihoods.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._design.basis import build_basis, multiples_of
from ..._design.design import part_of
from ..._fit.fitting import working_at
from ..._numerics import definite, inverse_cholesky
from ..._refits.sampler import LEVEL
from ..._util import Array
from ..._vcov.truncation import SelectionEvent
from ..._vcov.wald import MOST_DF, two_sided
from ..fit import Fit
from ..tables import selectable_terms
from .controls import Controls
from .term_fits import TermFits

# The least partial correlation of a substitute. Without it, the set of a term near its threshold
# fills up with noise that has nothing to do with that term.
_RELATED = 0.2
_DEPENDENT = 1e-8  # of a column's information; with less left, the other columns determine it
_USUAL_LEVEL = 0.05  # at which terms of different widths are compared, if the fit has no threshold


class Selected(NamedTuple):
    """The kept terms that were candidates, with their rows of the evidence."""

    names: list[str]
    columns: list[Array]
    figures: dict[str, Array]
    needs: Array  # pairs of one of these terms and another that stays while it does
    share: float  # of the candidates


def _needs(fit: Fit) -> Iterator[tuple[int, int]]:
    """Yield the pairs of a column and another that the selection keeps with it."""
    terms = fit.labels.terms
    options = fit.options
    for term in terms:
        for margin in term.needed_margins(options.whole_terms, options.keeps_margins):
            yield from product(term.columns, terms[margin].columns)


def selected_terms(fit: Fit) -> Selected:
    """Return the terms that the selection chose. The fit must have its evidence."""
    evidence = fit.estimates.evidence
    support = fit.estimates.support
    options = fit.options
    assert evidence is not None
    is_candidate = evidence["threshold"] != 0
    kept = set(support.tolist())
    names = []
    columns = []
    rows = []
    for name, term_columns in selectable_terms(fit.labels, options.whole_terms).items():
        term_columns = [j for j in term_columns if j in kept and is_candidate[evidence["term"][j]]]
        if term_columns:
            names.append(name)
            columns.append(np.array(term_columns))
            rows.append(evidence["term"][term_columns[0]])

    place = {
        j: number for number, term_columns in enumerate(columns) for j in term_columns.tolist()
    }
    needs = {(place[j], place[k]) for j, k in _needs(fit) if j in place and k in place}
    return Selected(
        names,
        columns,
        {name: values[rows] for name, values in evidence.items() if name != "term"},
        np.array(sorted(needs), dtype=int).reshape(-1, 2),
        len(rows) / max(int(is_candidate.sum()), 1),
    )


class _Quadratic:
    """The log-likelihood β' linear - β' H β / 2 in the columns of one predictor.

    `score` is that of the rows, at the user's coefficients `params`.
    """

    def __init__(self, controls: Controls, score: Array, params: Array) -> None:
        self.controls = controls
        self.columns = controls.columns
        self.kept = controls.kept
        self.products = controls.products(self.kept)  # the kept rows of H
        coefficients = self.columns.from_user(params)[self.kept]
        self.linear = self.columns.project(score) + coefficients @ self.products
        self.root = self._root(np.ones(len(self.kept), dtype=bool))
        self.shared = self.root.T @ self.products  # with an orthonormal basis of the kept columns

    def _root(self, some: Array) -> Array:
        """Return a root of the inverse information on some kept columns, and 0 for the rest."""
        root = np.zeros((len(some), np.count_nonzero(some)))
        root[some] = inverse_cholesky(definite(self.products[some][:, self.kept[some]]))
        return root

    def efficient(self, raw: Array, without: Array) -> Array:
        """Return an orthonormal basis of what a kept term adds to the others, but for `without`.

        It is given as combinations of the kept columns.
        """
        source = self.columns.source[self.kept]
        root = self._root(~np.isin(source, without)) if len(without) else self.root
        term_rows = root[np.isin(source, raw)]
        return root @ np.linalg.qr(term_rows.T)[0]

    def exchanges(self, raw: Array, places: Array, owner: Array, count: int) -> Array:
        """Return the chi-squared of each of `count` rivals in a kept term's place, and below those
        their partial correlations with it. The kept term itself comes first.

        `places` are the rivals' columns, and `owner` numbers their terms from 1.
        """
        efficient = self.efficient(raw, raw[:0])
        z = self.linear[self.kept] @ efficient
        along = efficient.T @ self.products[:, places]
        shared = self.shared[:, places]
        whole = self.controls.profiles[0, places]
        score = self.linear[places] - (self.linear[self.kept] @ self.root) @ shared + z @ along
        left = whole - (shared**2).sum(axis=0) + (along**2).sum(axis=0)
        scale = (left > _DEPENDENT * whole) / np.sqrt(np.abs(left) + 1e-300)
        figures = np.array([score, z @ along / np.linalg.norm(z)]) * scale
        squares = np.zeros((2, 1 + count))
        squares[:, owner] = figures**2
        squares[:, 0] = z @ z, 1.0
        for term in np.flatnonzero(np.bincount(owner) > 1):
            in_term = np.flatnonzero(owner == term)
            block = self.controls.products(places[in_term])[:, places[in_term]]
            block += (
                along[:, in_term].T @ along[:, in_term] - shared[:, in_term].T @ shared[:, in_term]
            )
            values, vectors = np.linalg.eigh(block * scale[in_term] * scale[in_term, None])
            known = values > _DEPENDENT
            squares[:, term] = (figures[:, in_term] @ vectors[:, known]) ** 2 @ (1 / values[known])
        return np.array([squares[0], np.sqrt(squares[1])])


class Expansion:
    """The quadratic model of one table, for each predictor."""

    def __init__(self, fits: TermFits) -> None:
        self.design = design = fits.design
        basis = build_basis(design, fits.kept, False, False, True)
        working = working_at(design, fits.options, basis, fits.selected.values)
        scores = working.integral.stacked_score.reshape(1 + len(design.parts), -1)
        params = fits.selected.posterior.coefficients
        self._parts = {
            part: _Quadratic(controls, scores[part], params)
            for part, controls in fits.controls.items()
        }

    def _of(self, columns: Array) -> _Quadratic:
        return self._parts[part_of(self.design.parts, columns[:1])[0]]

    def event(self, selected: Selected, support: Array) -> SelectionEvent:
        """Return what had to hold for the selected terms to be kept.

        Each term's z-scores point as in this table, and have the length of its test statistic.
        """
        figures = selected.figures
        term = np.full(len(support), -1)
        vectors = []
        covariances = []
        for number, columns in enumerate(selected.columns):
            term[np.isin(support, columns)] = number
            # The test of a main effect leaves out its interactions.
            above = selected.needs[selected.needs[:, 1] == number, 0]
            without = np.array([j for other in above for j in selected.columns[other]])
            quadratic = self._of(columns)
            efficient = quadratic.efficient(columns, without)
            z = quadratic.linear[quadratic.kept] @ efficient
            effect = figures["design_effect"][number]
            vectors.append(z * np.sqrt(figures["statistic"][number] / effect / (z @ z)))
            raw, matrix = quadratic.columns.to_user(quadratic.kept)
            covariances.append(np.sqrt(effect) * (matrix @ efficient).T @ (raw[:, None] == support))
        starts = np.cumsum([0, *map(len, vectors[:-1])])
        threshold = figures["threshold"] / figures["design_effect"]
        z = np.concatenate(vectors)
        covariance = np.vstack(covariances)
        return SelectionEvent(
            support, term, z, starts, covariance, threshold, selected.needs, selected.share
        )

    def exchanges(self, selected: Selected, dropped: Sequence[list[int]]) -> Iterator[Array]:
        """Yield `_Quadratic.exchanges` of each term; 0 for the candidates of other predictors."""
        raw = np.fromiter(chain.from_iterable(dropped), int)
        owner = np.repeat(np.arange(1, 1 + len(dropped)), list(map(len, dropped)))
        places = self._places()[raw]
        parts = part_of(self.design.parts, raw)
        for columns in selected.columns:
            rivals = (places >= 0) & (parts == part_of(self.design.parts, columns[:1]))
            yield self._of(columns).exchanges(columns, places[rivals], owner[rivals], len(dropped))

    def _places(self) -> Array:
        """Return each raw column's place in its predictor, or that of its copy, or -1."""
        places = np.full(len(self.design.names), -1)
        parts = part_of(self.design.parts, np.arange(len(places)))
        for part, quadratic in self._parts.items():
            source = quadratic.columns.source
            places[source] = np.arange(len(source))
            lost = np.flatnonzero((places < 0) & (parts == part))
            if len(lost) and len(source):
                copies = multiples_of(self.design, source, lost, quadratic.columns.center)[0]
                places[lost] = np.where(copies < 0, -1, places[copies])
        return places


def credible_sets(
    fit: Fit, selected: Selected, expansions: Sequence[Expansion], banned: Array
) -> dict[str, list[str]]:
    """Return for each kept term the fewest terms, with itself first, that hold 95% of the weight.

    A term that was not selected, or that another one needs, stands alone.
    """
    terms = selectable_terms(fit.labels, fit.options.whole_terms)
    kept = set(fit.estimates.support.tolist())
    barred = set(banned.tolist())
    sets = {name: [name] for name, columns in terms.items() if not kept.isdisjoint(columns)}
    dropped = [
        name for name, columns in terms.items() if name not in sets and barred.isdisjoint(columns)
    ]
    if not (dropped and selected.names):
        return sets
    columns = [terms[name] for name in dropped]
    level = two_sided(fit.estimates.threshold) if fit.estimates.threshold else _USUAL_LEVEL
    counts = np.array([*map(len, selected.columns), *map(len, columns)])
    widths, width = np.unique(counts, return_inverse=True)
    own_costs, costs = np.split(special.chdtri(widths, level)[width], [len(selected.columns)])
    figures = selected.figures
    needs = list(_needs(fit))
    firsts = np.array([term_columns[0] for term_columns in columns])
    for number, tables in enumerate(zip(*(e.exchanges(selected, columns) for e in expansions))):
        if number in selected.needs[:, 1]:
            continue
        statistics, correlations = np.mean(tables, axis=0)
        # An interaction cannot take the place of a term that it needs.
        first = selected.columns[number][0]
        needing = [column for column, needed in needs if needed == first]
        correlations[1:][np.isin(firsts, needing)] = 0
        related = np.flatnonzero(correlations >= _RELATED)
        # On the scale of the kept term's own test, and less what each term's columns cost.
        tested = figures["statistic"][number] / figures["design_effect"][number]
        statistics *= tested / statistics[0]
        gains = (statistics - np.append(own_costs[number], costs))[related]
        df = min(figures["df_denom"][number], MOST_DF)
        weights = special.softmax(-(df + 1) / 2 * np.log1p((gains.max() - gains) / df))
        order = np.append(0, 1 + np.argsort(-weights[1:], kind="stable"))
        members = related[order[1 : 1 + np.searchsorted(np.cumsum(weights[order]), LEVEL)]]
        sets[selected.names[number]] += [dropped[member - 1] for member in members.tolist()]
    return sets
