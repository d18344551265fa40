"""The search on a quadratic model, against least squares over all sets."""

from itertools import product

import numpy as np
import pytest
from helpers import last_state
from hypothesis import given
from hypothesis import strategies as st

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._design.columns import Terms
from glmmvb._select.proposals import SubsetSearch
from glmmvb._select.screening import candidates


def search_for(x, y):
    p = x.shape[1]
    return SubsetSearch(x.T @ x, x.T @ y, np.zeros(p), Terms(np.arange(p), {}), None)


def value(x, y, chosen, penalties):
    fitted = x[:, chosen] @ np.linalg.lstsq(x[:, chosen], y)[0]
    return fitted @ y - penalties[chosen].sum()


def test_a_proxy_is_swapped_for_the_true_column():
    """Beside the proxy the true column gains too little to be added, and neither can be dropped."""
    x = np.array([[1, 0.95], [0, np.sqrt(1 - 0.95**2)]])
    y, penalties = 6 * x[:, 0], np.full(2, 10.0)
    values = {
        chosen: value(x, y, np.array(chosen), penalties)
        for chosen in product([False, True], repeat=2)
    }
    assert values[False, True] > max(values[True, True], values[False, False])
    model, reached = search_for(x, y).local_search(np.array([False, True]), penalties, limit=2)
    assert model.chosen.tolist() == [True, False] and reached == pytest.approx(max(values.values()))


@given(st.integers(0, 10_000))
def test_no_single_move_improves_on_the_end_of_a_climb(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 7)) + 2 * rng.normal(size=(30, 1))
    y, penalties = x[:, :3] @ [1, -1, 0.7] + rng.normal(size=30), rng.uniform(4, 8, 7)
    model, reached = search_for(x, y).local_search(rng.random(7) < 0.5, penalties, limit=7)
    assert reached == pytest.approx(value(x, y, model.chosen, penalties))
    for other in map(np.array, product([False, True], repeat=7)):
        added, dropped = (other & ~model.chosen).sum(), (~other & model.chosen).sum()
        if added + dropped <= 2 and dropped <= 1:
            assert value(x, y, other, penalties) <= reached + 1e-6


def test_the_screen_ranks_a_wide_term_by_its_standardized_statistic():
    """A chi-squared of about 50 on 20 columns is rarer than the best of 3,000 single columns."""
    rng, groups = np.random.default_rng(0), np.arange(600) // 6
    x = np.c_[np.ones(600), rng.normal(size=(600, 3020))]
    y = rng.normal(size=600) + rng.normal(size=100)[groups]
    basis = np.linalg.qr(x[:, 1:21])[0]
    y += basis[:, 0] * 7 - basis @ (basis.T @ y)
    built = BayesAdaptiveLassoGLMM(y, x, groups, terms={"wide": list(range(1, 21))})
    state = last_state(built)
    assert not state.sizes.any() and candidates(state, jointly=False)[state.term_df == 20].all()
