"""Warn where a Cox model's hazards are not proportional, or its strata bias the variances."""

from collections.abc import Iterator

import numpy as np

from .._design.design import Design
from .._fit.estimates import Note
from .._integrate.baseline.working_model import BaselineWorkingModel
from .._integrate.working_model import WorkingModel
from .._util import Array, listing
from .._vcov.proportional_hazards import proportional_hazards_tests
from ..updaters import State

_LEVEL = 0.002  # the chance of a false warning, for all terms together
_BIASED = 0.5  # standard errors; with such a bias a 95% interval covers in 92%
_PROBES = 32  # which give a trace to about a tenth where it matters


def cox_notes(design: Design, state: State, support: Array) -> Iterator[Note]:
    """Yield them, if the model is one."""
    if state.problem.risk_sets is None:
        return
    tests = proportional_hazards_tests(design, state, support)[:-1]
    tests = sorted(tests, key=lambda pair: np.nan_to_num(pair[1].pvalue, nan=1))
    if names := listing((name for name, test in tests if test.pvalue < _LEVEL / len(tests)), 3):
        message = (
            f"The effect of {names} clearly changes with time, and its hazard ratio is an average "
            "over the follow-up; see test_proportional_hazards(). A factor can go into strata()."
        )
        yield Note("misfit", message)
    working = WorkingModel.of(state.integral)
    if isinstance(working, BaselineWorkingModel) and state.problem.risk_sets.strata.any():
        for grouping, bias in zip(design.groupings, _variance_bias(working)):
            if bias > _BIASED:
                message = (
                    f"The baselines of the strata take a part of the variance of {grouping.name!r}"
                    f", which is too low by about {bias:.1f} standard errors. That pulls the "
                    "coefficients toward 0. Use fewer strata, or a random term in their place."
                )
                yield Note("approximation", message)


def _variance_bias(working: BaselineWorkingModel) -> Iterator[float]:
    """Yield the bias of each factor's variance, in its standard errors.

    Maximum likelihood takes the baseline as known. REML would add to the score of a log variance
    half the trace of what the baseline's error adds to the covariance of the spherical effects.
    The information on it is half the sum of squares of I less that covariance.
    """
    structure, factorization = working.structure, working.factorization
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (structure.starts[-1], _PROBES))
    for own in map(slice, structure.starts, structure.starts[1:]):
        probes = np.zeros_like(signs)
        probes[own] = signs[own] / np.sqrt(_PROBES)
        given, estimated = (
            structure.whiten(each.solve(structure.whiten(probes, transposed=True)))[own]
            for each in (factorization.given, factorization)
        )
        information = ((probes[own] - estimated) ** 2).sum() / 2
        yield float((probes[own] * (estimated - given)).sum() / 2 / np.sqrt(information))
