"""Score tests: of each term given the others, and of proportional hazards."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.risk_sets import RiskSets
from .._integrate.baseline import BaselineProfile
from .._integrate.integral import Quadratic
from .._integrate.working_model import WorkingModel
from .._numerics import definite, inverse_cholesky
from .._util import Array

# --------------------------------------------------------------------------------------------------
# Efficient scores: each term's Wald or score chi-squared, given the other terms of a model.

_COLLINEAR = 1e-9  # share of a column's information that must be left for it to count


class EfficientScores:
    """The terms of one expansion. `owner` numbers them by column, and -1 is no term.

    A term's efficient columns are its own, less what the other active ones explain. They are
    given as combinations of the expansion's columns, and are orthonormal in the information.

    Attributes
    ----------
    step : ndarray
        From the origin to the maximum over the active columns, without a penalty.
    gain : float
        The chi-squared that this step gains.
    active_basis : ndarray
        Orthonormal combinations that span the active columns.
    basis : ndarray
        The efficient columns.
    known : ndarray
        Which of them the active columns do not determine. The others are zero.
    active : ndarray
        Which terms are in the model.
    statistic, rank : ndarray
        For each term: Wald's chi-squared if it is active, or else the score's, and its df.
    direction : ndarray
        For each term, its efficient column in the direction of the estimate.
    """

    def __init__(self, quadratic: Quadratic, active: Array, owner: Array) -> None:
        k = len(quadratic.columns)
        self.owner = owner
        self.count = owner.max(initial=-1) + 1
        information = quadratic.information[:k, :k]
        gradient = quadratic.gradient[:k]
        self.active_basis = np.zeros((k, np.count_nonzero(active)))
        self.active_basis[active] = inverse_cholesky(definite(information[active][:, active]))
        inverse = self.active_basis @ self.active_basis.T
        self.step = inverse @ gradient
        self.gain = float(self.step @ gradient)

        basis = inverse.copy()
        products = inverse.copy()
        basis[:, ~active] = np.eye(k)[:, ~active] - inverse @ information[:, ~active]
        products[:, ~active] = information @ basis[:, ~active]
        estimate = np.where(active, quadratic.origin[:k] + self.step, gradient @ basis)
        least = np.where(active, 0, _COLLINEAR * np.abs(information.diagonal()))
        # Far from its maximum a log-likelihood can be convex, and the score is no less large.
        left = np.abs(products.diagonal())
        known = left > least
        scale = np.where(known, 1 / np.sqrt(np.where(known, left, 1)), 0)
        self.basis = basis * scale
        z = estimate * scale
        for term in np.flatnonzero(self.total(np.ones(k)) > 1):
            in_term = np.flatnonzero(owner == term)
            whitening, known[in_term] = _whitening(
                products[in_term][:, in_term] * scale[in_term] * scale[in_term, None]
            )
            self.basis[:, in_term] = self.basis[:, in_term] @ whitening
            z[in_term] = z[in_term] @ whitening

        self.active = self.total(active * 1.0) > 0
        self.known = known
        self.statistic, self.rank = self.total(z**2), self.total(known * 1.0)
        # An estimate of exactly zero points nowhere, and then any direction will do.
        z = np.where(np.append(self.statistic, 1.0)[owner] > 0, z, known)
        lengths = np.sqrt(np.maximum(self.total(z**2), 1e-300))
        self.direction = self.total_columns(self.basis * z) / lengths

    def total(self, values: Array) -> Array:
        """Sum a value for each column within the terms."""
        return np.bincount(self.owner + 1, values, self.count + 1)[1:]

    def total_columns(self, matrix: Array) -> Array:
        """Sum the columns of a matrix within the terms."""
        order = np.argsort(self.owner, kind="stable")
        starts = np.searchsorted(self.owner[order], np.arange(self.count))
        return np.add.reduceat(matrix[:, order], starts, axis=1)


def efficient_scores(working: WorkingModel, quadratic: Quadratic) -> tuple[EfficientScores, Array]:
    """Return the terms of an expansion beside the state's active ones, and which they are."""
    owner = working.problem.reported[quadratic.columns]
    present = np.unique(owner[owner >= 0])
    places = np.where(owner < 0, -1, np.searchsorted(present, owner))
    active = np.zeros(working.problem.columns.width, dtype=bool)
    active[working.active] = True
    return EfficientScores(quadratic, active[quadratic.columns], places), present


def _whitening(correlation: Array) -> tuple[Array, Array]:
    """Return combinations that are orthonormal or else zero, and which are not zero."""
    with suppress(np.linalg.LinAlgError):
        # The quick way. Its squares add up to the eigenvalues' inverses, which bounds those.
        whitening = inverse_cholesky(correlation)
        if (whitening**2).sum() < 1 / _COLLINEAR:
            return whitening, np.ones(len(correlation), dtype=bool)
    values, vectors = np.linalg.eigh(correlation)
    known = values > _COLLINEAR
    return vectors * known / np.sqrt(np.maximum(values, _COLLINEAR)), known


# --------------------------------------------------------------------------------------------------
# The score test of proportional hazards (Grambsch and Therneau, 1994).
#
# Each column x gets the further column x g(t), where g is one less the Kaplan-Meier curve of all
# rows, as in R's cox.zph. The information allows for the coefficients, the baseline and the random
# effects, and takes the variances as known.

_TESTABLE = 1e-7  # of a column's information, which must be left for it to be tested


class Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def proportional_hazards_tests(
    design: Design, working: WorkingModel, support: Array
) -> list[tuple[str, Test]]:
    """Test each term that has columns in the `support`, and last all of them together.

    `design` is the one that was fitted.
    """
    support = support[design.constant[support] == 0]
    score, information = _in_time(design, working, design.dense(support))
    places = ((term.name, np.isin(support, term.columns)) for term in design.terms)
    tests = []
    for name, in_term in (*places, ("GLOBAL", np.ones(len(support), dtype=bool))):
        if in_term.any():
            values, vectors = np.linalg.eigh(information[in_term][:, in_term])
            known = values > _TESTABLE
            statistic = ((score[in_term] @ vectors)[known] ** 2 / values[known]).sum()
            df = known.sum()
            tests.append((name, Test(statistic, df, special.chdtrc(df or np.nan, statistic))))
    return tests


def _time_scale(design: Design, times: Array) -> Array:
    """Return g just before each of these event times."""
    response = {name: values for name, values in design.fields.items() if name != "strata"}
    pooled = RiskSets(response | {"y": response["stop"]}, design.frequency, efron=False)
    before = np.append(1, np.cumprod(1 - pooled.nelson_aalen))
    scale = 1 - before[np.searchsorted(pooled.times, times)]
    return scale - scale.mean()


def _in_time(design: Design, working: WorkingModel, exog: Array) -> tuple[Array, Array]:
    """Return the efficient score and information of the columns x g(t), each scaled so that its
    information would be 1 if all else were known.
    """
    integral = working.integral
    assert isinstance(integral, BaselineProfile)
    hazard = integral.hazard
    factorization = integral.working_factorization()
    sets = hazard.sets
    weights = integral.curvature[:, None]
    exog = np.asfortranarray(exog - exog.mean(axis=0))
    g = _time_scale(design, sets.times)[sets.time_of_jump, None]
    sums = hazard.to_jumps(weights * exog)
    means = sums / hazard.to_jumps(weights)  # over each risk set
    at_events = sets.frequency[sets.events, None] * sets.at_events(g) * exog[sets.events]
    score = at_events.sum(axis=0) - (sets.counts[:, None] * g * means).sum(axis=0)
    whole = exog.T @ (weights * hazard.to_rows(g * g) * exog)
    information = whole - (g * g * means).T @ sums

    # The information that these columns share with each row's predictor.
    shared = weights * (hazard.to_rows(g) * exog - hazard.to_rows(g * means))
    with_effects = factorization.design.T @ shared
    absorbed = factorization.solve(with_effects)
    information -= with_effects.T @ absorbed
    subset = working.problem.columns.subset(working.active)
    cross = subset.rows(slice(None)).T @ (
        shared - factorization.weigh(factorization.design @ absorbed)
    )
    known = integral.quadratic(working.active).information[: subset.width, : subset.width]
    roughness = working.problem.roughness(working.active)
    regression = np.linalg.solve(definite(known + roughness), cross)
    gradient = subset.project(integral.score) - roughness @ working.coefficients[working.active]
    scale = 1 / np.sqrt(np.maximum(whole.diagonal(), 1e-300))
    information -= cross.T @ regression
    return scale * (score - gradient @ regression), scale * information * scale[:, None]
