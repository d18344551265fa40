"""One iteration of the loop."""

from dataclasses import replace

import pytest
from documented import ScaleAtLeast
from helpers import last_state, model

from glmmvb import datasets, updaters
from glmmvb._fit.methods import configure
from glmmvb._optimize.loop import iterate, refresh
from glmmvb.updaters._state import MOVING


def configured(built, *own):
    return configure(built._design, replace(built._options, updaters=own))


def test_no_factor_counts_on_a_move_that_another_does_not_make():
    built = model(datasets.simulate([0.5], seed=0), "y ~ x1 + (1 | group)", "gaussian")
    method = configured(built, ScaleAtLeast(3.0))
    settled = last_state(built, updaters=[ScaleAtLeast(3.0)])
    state, change, _ = iterate(
        settled.replace(joint=frozenset(MOVING)), method.updaters, method.control
    )
    assert state.joint == {"precision", "coefficients"} and change < 1e-3


@pytest.mark.parametrize("held", [False, True])
def test_a_newton_step_that_overshoots_is_shortened(held):
    data = datasets.simulate([0.5], family="poisson", intercept=2, variance=0.05, seed=0)
    built = model(data, "y ~ x1 + (1 | group)")
    method, state = configured(built), last_state(built, penalized=False)
    tiny = state.precision_from([1e-6])
    state = refresh(
        state.replace(coefficients=state.coefficients - [4, 0], precision=tiny), method.updaters
    )
    if held:
        q = state.effects
        state = state.replace(effects=updaters.Effects(q.mean, q.cov, q.bound))
    new, _, length = iterate(state, method.updaters, method.control)
    assert 0 < length < 1 and new.objective > state.objective
