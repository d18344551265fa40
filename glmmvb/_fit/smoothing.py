"""Estimate the smoothness of the curves that the selection has kept.

The coefficients of curve j are N(0, I / λ_j). Each time the loop has settled, λ moves to the
maximum of the restricted likelihood on the quadratic model (Wood, 2011). With information H, prior
precision S, and the maximum β of the penalized model, that is

    (β' (H + S) β + log|S| - log|H + S|) / 2.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._design.design import Design
from .._integrate.gaussian import RestrictedIntegral
from .._numerics import definite, inverse_cholesky
from .._util import Array
from ..updaters import Shrinkage, State
from ..updaters._updaters import Updaters

_SETTLED = 0.005  # a change in a curve's effective degrees of freedom
# Of the information on a curve's roughest column and on its smoothest: λ's range, beyond which the
# fit is the unpenalized one, or the line.
_LEAST, _MOST = 1e-4, 1e5


def curve_of_columns(design: Design) -> tuple[Array, list[str]]:
    """Return the curve of each raw column or -1, and the curves' names."""
    owner = np.full(len(design.names), -1)
    names = list[str]()
    for term in design.terms:
        if term.curves:
            curves, numbers = np.unique(term.curves, return_inverse=True)
            owner[list(term.columns)] = len(names) + numbers
            names += curves.tolist()
    return owner, names


class _Curves:
    """The kept curves of a state, on its quadratic model."""

    def __init__(self, state: State, owner: Array) -> None:
        raw, matrix = state.problem.columns.to_user(state.active)
        self.columns = raw[owner[raw] >= 0]
        self.matrix = matrix[owner[raw] >= 0]
        self.present, self.curve = np.unique(owner[self.columns], return_inverse=True)
        quadratic = state.integral.quadratic(state.active)
        k = len(state.active)
        self.information = definite(quadratic.information[:k, :k])
        self.linear = quadratic.gradient[:k] + self.information @ quadratic.origin[:k]

    def posterior(self, precision: Array) -> tuple[float, Array, Array]:
        """Return the criterion, and the mean and the variance of each column's coefficient."""
        root = inverse_cholesky(self.information + (self.matrix.T * precision) @ self.matrix)
        along = self.linear @ root
        raw_root = self.matrix @ root
        criterion = (along @ along + np.log(precision).sum()) / 2 + np.log(root.diagonal()).sum()
        return criterion, raw_root @ along, (raw_root**2).sum(axis=1)

    def edf(self, precision: Array) -> Array:
        """Return each curve's effective degrees of freedom beyond its line."""
        return np.bincount(self.curve, 1 - precision * self.posterior(precision)[2])

    def best(self) -> Array:
        """Return each column's precision at the maximum."""
        inverse = np.linalg.pinv(self.matrix)
        logs = np.log(np.einsum("kc,kc->c", inverse, self.information @ inverse))
        by_curve = [logs[self.curve == curve] for curve in range(len(self.present))]
        bounds = [(part.min() + np.log(_LEAST), part.max() + np.log(_MOST)) for part in by_curve]
        start = np.array([np.median(part) for part in by_curve])
        level = self.posterior(np.exp(start)[self.curve])[0]

        def loss(values: Array) -> tuple[float, Array]:
            precision = np.exp(values)[self.curve]
            criterion, mean, variance = self.posterior(precision)
            slopes = np.bincount(self.curve, 1 - precision * (mean**2 + variance)) / 2
            return level - criterion, -slopes

        # L-BFGS-B would wake the threads of SciPy's BLAS, which doubles the time of a small fit.
        optimum = optimize.minimize(loss, start, jac=True, bounds=bounds, method="TNC")
        best = optimum.x
        least = optimum.fun
        # The line is a maximum of its own, which can be the higher one.
        for curve, (_, most) in enumerate(bounds):
            trial = np.where(np.arange(len(best)) == curve, most, best)
            value = loss(trial)[0]
            if value < least:
                best = trial
                least = value
        return np.exp(best)[self.curve]


class Smoothing(NamedTuple):
    """Updates λ each time the loop has settled."""

    owner: Array  # of `curve_of_columns`

    @classmethod
    def of(cls, design: Design, state: State) -> "Smoothing | None":
        """Return the smoothing of a design's curves, or None if the state has kept none."""
        owner = curve_of_columns(design)[0]
        return (
            cls(owner) if (owner[state.problem.columns.source[state.active]] >= 0).any() else None
        )

    def start(self, state: State) -> State:
        """Return the state without the lasso on its curves and their lines."""
        terms = state.problem.terms
        source = state.problem.columns.source
        is_curve = np.isin(np.arange(len(source)), state.active) & (self.owner[source] >= 0)
        mean = np.where(terms.closure(terms.total(is_curve * 1.0) > 0), 0.0, state.shrinkage.mean)
        return state.replace(shrinkage=Shrinkage(mean), penalty_factor=None)

    def update(self, state: State, updaters: Updaters) -> State | None:
        """Return the state with a new λ, or None if that would change nothing."""
        curves = _Curves(updaters.for_search(state)[1], self.owner)
        old = state.problem.smoothing
        best = curves.best()
        change = np.inf if old is None else curves.edf(best) - curves.edf(old[curves.columns])
        if np.abs(change).max() < _SETTLED:
            return None
        smoothing = np.bincount(curves.columns, best, len(self.owner))
        return replace(state, problem=replace(state.problem, smoothing=smoothing))


class Smoothed(NamedTuple):
    """What the curves change in the report of a fit."""

    edf: dict[str, float]  # of each kept curve, beyond its line
    llf: float  # what integrating out their coefficients adds to the log-likelihood
    spared: int  # parameters: their columns, less one for each curve


def smoothed(design: Design, state: State) -> Smoothed:
    """Return what the curves change in a fit's report. q(b) must give the marginal likelihood."""
    smoothing = state.problem.smoothing
    if smoothing is None:
        return Smoothed({}, 0.0, 0)
    owner, names = curve_of_columns(design)
    curves = _Curves(state, owner)
    precision = smoothing[curves.columns]
    roughness = state.problem.roughness(state.active)
    llf = np.log(precision).sum() / 2 - state.problem.penalty(state.point)
    if isinstance(state.integral, RestrictedIntegral):  # it has integrated them, under a flat prior
        llf -= len(precision) * np.log(2 * np.pi) / 2
    else:
        raw, matrix = state.problem.columns.to_user(state.active)
        curve_basis = np.linalg.pinv(matrix)[:, np.isin(raw, curves.columns)]
        llf -= (
            np.linalg.slogdet(curve_basis.T @ (curves.information + roughness) @ curve_basis)[1] / 2
        )
    edf = {names[curve]: float(df) for curve, df in zip(curves.present, curves.edf(precision))}
    return Smoothed(edf, float(llf), len(precision) - len(edf))
