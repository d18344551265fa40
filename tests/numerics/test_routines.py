"""The routines that all parts share: line search, root finder and cluster-robust variance."""

import numpy as np
import pytest
from documented import KnownCovariance
from helpers import last_state
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._numerics import backtrack, bisect
from glmmvb._vcov.clustering import clusters_of
from glmmvb._vcov.sandwich import score_variance


@given(st.floats(1e-3, 2))
def test_the_line_search_takes_the_longest_halved_step_that_passes(limit):
    expected = min(2.0 ** np.floor(np.log2(limit)), 1.0)
    assert backtrack(lambda t: -t, lambda trial, _: -trial <= limit, 1e-4) == (-expected, expected)


def test_the_line_search_gives_up_at_its_shortest_step():
    tried = []
    assert backtrack(tried.append, lambda *_: False, 0.25) is None
    assert tried == [1, 0.5, 0.25]


@given(st.lists(st.floats(0.001, 0.999), min_size=1, max_size=5))
def test_bisection_gives_scipys_quantiles(levels):
    low, high = np.full(len(levels), -9.0), np.full(len(levels), 99.0)
    normal = bisect(lambda x: stats.norm.cdf(x) >= levels, low, high, 60)
    counts = bisect(lambda x: stats.poisson.cdf(x, 7) >= levels, low, high, 60, whole=True)
    assert_allclose(normal, stats.norm.ppf(levels), atol=1e-9)
    assert counts.tolist() == stats.poisson.ppf(levels, 7).tolist()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_cr2_of_one_score_is_that_of_the_sandwich():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(9), rng.integers(2, 12, 9))
    x = rng.normal(size=len(groups)) * (1 + groups)
    y = x + rng.normal(size=len(x)) * (1 + groups)
    built = BayesAdaptiveLassoGLMM(y, x[:, None], groups)
    settings = {"penalized": False, "updaters": [KnownCovariance([[0.0]])]}
    results, state = built.fit(cov_type="cluster", **settings), last_state(built, **settings)
    scores = np.bincount(groups, x * (y - x * results.params.iloc[0]))[:, None] / (x @ x)
    shares = np.bincount(groups, x**2)[:, None] / (x @ x)
    variance, df = score_variance(clusters_of(state.problem), scores**2, shares)
    assert_allclose([variance, df], [results.bse**2, results.summary_frame()["df"]], rtol=1e-4)
