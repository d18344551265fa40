"""The predictor for new groups: the mean of two, of which neither has random effects.

One is the mixed model's, which weighs the groups about equally and is efficient if the model holds.
The other is a ridge fit of the pooled rows. It weighs each row as the deviance of a prediction
does, and so is the better one where the model is wrong in the groups that count most.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._conflicts import FIELDS, NEW_GROUPS, PARTS, SPARSE, conflict
from .._design.basis import build_basis
from .._design.design import Design
from .._design.subset import Subset
from .._fit.parameterization import Parameterization
from .._optimize.start import WeightedResponse, fit_glm, fit_null
from .._util import Array
from ..families import Family
from ..families._check import fit_density
from ..families._density import Density, observations

MAX_RANK = 5_000  # the fewer of rows and columns; a matrix of that size is decomposed in each fold
_FOLDS = 5
# Of the information on an average column, from nearly no fit to nearly no penalty.
_PENALTIES = 10.0 ** np.arange(2, -4.1, -0.5)
_PILOT = 0.1  # the penalty of a first fit, which gives the family's parameters
_FREE = 1e3  # the scale that makes the penalty on a column negligible
_TOL = 0.01  # a Newton decrement


class Pooled(NamedTuple):
    """A generalized linear model, with the values of its family's parameters."""

    coefficients: Array
    values: Mapping[str, Any]

    def needed(self, support: Array) -> Array:
        """Return the columns that this model or another has."""
        return np.union1d(support, np.flatnonzero(self.coefficients))

    def predictor(self, exog: Any, offset: Array) -> Array:
        used = np.flatnonzero(self.coefficients)
        return exog[:, used] @ self.coefficients[used] + offset

    def fitted(self, family: Family) -> Family:
        return Density(family, values=self.values).family


def new_groups_error(design: Design) -> Exception | None:
    """Return the reason why a design can have no such predictor, if there is one."""
    if design.fields:
        return conflict(NEW_GROUPS, FIELDS)
    if sparse.issparse(design.exog):
        return conflict(NEW_GROUPS, SPARSE)
    for part in design.parts:
        return conflict(NEW_GROUPS, PARTS, f"{part.name}_formula")
    if min(design.exog.shape) > MAX_RANK:
        limit = f"at most {MAX_RANK:,} rows or at most {MAX_RANK:,} columns"
        return ValueError(f"new_groups=True needs {limit}.")
    return None


@np.errstate(all="ignore")
def for_new_groups(
    model: Parameterization, mixed: Array, without: Array, rng: np.random.Generator
) -> Pooled:
    """Combine the `mixed` model's coefficients with a ridge fit `without` some raw columns."""
    design = model.design
    options = model.options
    null = fit_null(design, options.family)
    y = observations(options.family, design.response)
    weights = design.trials * design.frequency
    basis = build_basis(design, None, options.whole_terms, False, True, without.tolist())
    every = np.arange(basis.columns.width)
    scale = np.where(basis.terms.owner < 0, _FREE, 1.0)
    exog = basis.columns.subset(every).rows(slice(None)) * scale

    outer = min(design.clusters or design.groupings, key=lambda grouping: grouping.n_levels)
    folds = (rng.permutation(outer.n_levels) % _FOLDS)[outer.codes]
    rows = WeightedResponse(y, weights, null.density)
    level = null.predictor * design.constant
    offset = design.offset + design.exog @ level
    beta, rows = _ridge(rows, exog, basis.terms.owner >= 0, offset, folds, null.unit)
    support, matrix = basis.columns.to_user(every)
    ridge = level + np.bincount(support, matrix @ (beta * scale), len(mixed))

    both = (ridge + _rescaled(rows, design, mixed, null.unit)) / 2
    coefficients, density = model.reported(both, rows.density)
    return Pooled(coefficients, density.values)


def _ridge(
    rows: WeightedResponse, exog: Array, penalized: Array, offset: Array, folds: Array, unit: float
) -> tuple[Array, WeightedResponse]:
    """Return the ridge coefficients at the penalty that predicts the folds best, and the rows with
    their fitted density.
    """
    if penalized.sum() > len(exog):  # the penalized coefficients lie in the span of the rows
        rotation, square = np.linalg.qr(exog[:, penalized].T)
        exog = np.hstack([exog[:, ~penalized], square.T])
        free = np.count_nonzero(~penalized)
        beta, rows = _ridge(rows, exog, np.arange(exog.shape[1]) >= free, offset, folds, unit)
        coefficients = np.empty(len(penalized))
        coefficients[~penalized] = beta[:free]
        coefficients[penalized] = rotation @ beta[free:]
        return coefficients, rows
    beta = np.zeros(exog.shape[1])
    eta = offset
    subset = Subset.of(exog)
    for is_pilot in (True, False):
        information = rows.information(eta)
        share = _PILOT if is_pilot else _best_penalty(rows, exog, offset, folds, information, unit)
        ridge = np.full(len(beta), share * information)
        beta, eta, _ = fit_glm(rows, offset, subset, ridge, unit, _TOL, beta)
        rows = replace(rows, density=fit_density(rows.density, rows.y, rows.weights, eta))
    return beta, rows


def _best_penalty(
    rows: WeightedResponse,
    exog: Array,
    offset: Array,
    folds: Array,
    information: float,
    unit: float,
) -> float:
    """Return the one of `_PENALTIES` with the highest held-out likelihood."""
    held = [folds == fold for fold in np.unique(folds)]
    training = [
        replace(rows, y=rows.y[~is_held], weights=rows.weights[~is_held]) for is_held in held
    ]
    subsets = [Subset.of(exog[~is_held]) for is_held in held]
    betas = np.zeros((len(held), exog.shape[1]))
    scores = []
    eta = np.empty(len(exog))
    for penalty in _PENALTIES:
        ridge = np.full(exog.shape[1], penalty * information)
        for in_fold, rest, subset, beta in zip(held, training, subsets, betas):
            beta[:] = fit_glm(rest, offset[~in_fold], subset, ridge, unit, _TOL, beta)[0]
            eta[in_fold] = offset[in_fold] + (exog @ beta)[in_fold]
        score = rows.weights @ rows.density.log_density(rows.y, eta)[0]
        scores.append(np.nan_to_num(score, nan=-np.inf))
    return float(_PENALTIES[np.argmax(scores)])


def _rescaled(rows: WeightedResponse, design: Design, mixed: Array, unit: float) -> Array:
    """Return the coefficients with the intercept and the common factor that fit the pooled rows.

    To average over the random effects shifts a predictor, and may flatten it. The factor is at
    most 1, since a larger one would only undo the shrinkage.
    """
    eta = design.exog @ mixed
    ones = design.exog @ design.constant
    center = np.average(eta, weights=rows.weights) * ones.max()
    pair = np.column_stack([ones, eta - center])
    none = np.zeros(2)
    shift, factor = fit_glm(rows, design.offset + eta, Subset.of(pair), none, unit, _TOL, none)[0]
    if not -1 <= factor <= 0:
        factor = float(np.clip(factor, -1, 0))
        eta = design.offset + eta + factor * pair[:, 1]
        (shift,) = fit_glm(rows, eta, Subset.of(pair[:, :1]), none[:1], unit, _TOL, none[:1])[0]
    return (1 + factor) * mixed + (shift - factor * center) * design.constant
