"""The score test of proportional hazards (Grambsch and Therneau, 1994).

Each column x gets the further column x g(t), where g is one less the Kaplan-Meier curve of all
rows, as in R's cox.zph. The information allows for the coefficients, the baseline and the random
effects, and takes the variances as known.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.risk_sets import RiskSets
from .._integrate.baseline.profile import BaselineProfile
from .._numerics.linear_algebra import definite
from .._util import Array
from ..updaters import State

_TESTABLE = 1e-7  # of a column's information, which must be left for it to be tested


class Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def proportional_hazards_tests(
    design: Design, state: State, support: Array
) -> list[tuple[str, Test]]:
    """Test each term that has columns in the `support`, and last all of them together.

    `design` is the one that was fitted.
    """
    support = support[design.constant[support] == 0]
    score, information = _in_time(design, state, design.dense(support))
    places = ((term.name, np.isin(support, term.columns)) for term in design.terms)
    tests = []
    for name, own in (*places, ("GLOBAL", np.ones(len(support), dtype=bool))):
        if own.any():
            values, vectors = np.linalg.eigh(information[own][:, own])
            known = values > _TESTABLE
            statistic, df = ((score[own] @ vectors)[known] ** 2 / values[known]).sum(), known.sum()
            tests.append((name, Test(statistic, df, special.chdtrc(df or np.nan, statistic))))
    return tests


def _time_scale(design: Design, times: Array) -> Array:
    """Return g just before each of these event times."""
    response = {name: values for name, values in design.fields.items() if name != "strata"}
    pooled = RiskSets(response | {"y": response["stop"]}, design.frequency, efron=False)
    before = np.append(1, np.cumprod(1 - pooled.nelson_aalen))
    scale = 1 - before[np.searchsorted(pooled.times, times)]
    return scale - scale.mean()


def _in_time(design: Design, state: State, exog: Array) -> tuple[Array, Array]:
    """Return the efficient score and information of the columns x g(t), each scaled so that its
    information would be 1 if all else were known.
    """
    integral = state.integral
    assert isinstance(integral, BaselineProfile)
    hazard, factorization = integral.hazard, integral.working_factorization()
    sets, weights = hazard.sets, integral.curvature[:, None]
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
    absorbed = factorization.solve(with_effects := factorization.design.T @ shared)
    information -= with_effects.T @ absorbed
    subset = state.problem.columns.subset(state.active)
    cross = subset.rows(slice(None)).T @ (
        shared - factorization.weigh(factorization.design @ absorbed)
    )
    known = integral.quadratic(state.active).information[: subset.width, : subset.width]
    roughness = state.problem.roughness(state.active)
    regression = np.linalg.solve(definite(known + roughness), cross)
    gradient = subset.project(integral.score) - roughness @ state.coefficients[state.active]
    scale = 1 / np.sqrt(np.maximum(whole.diagonal(), 1e-300))
    information -= cross.T @ regression
    return scale * (score - gradient @ regression), scale * information * scale[:, None]
