"""Quadrature's sums over a wide factor's sparse dummies, against those over dense columns."""

import numpy as np
import pandas as pd
import pytest
from helpers import last_state, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import sparse

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._numerics import inverse_cholesky

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:.*not converge")]


def counts(size):
    rng, n = np.random.default_rng(0), 1200
    data = pd.DataFrame({"g": np.sort(rng.integers(n // size, size=n)), "x": rng.normal(size=n)})
    data = data.assign(f=pd.Categorical(np.arange(n) % 110), outer=data.g // 3)
    eta = 1.5 + 0.3 * data.x + np.sin(data.f.astype(int)) + np.cos(data.g) / 2
    return data.assign(y=rng.negative_binomial(5, 5 / (5 + np.exp(eta))), w=1 + data.index % 2)


def from_sparse(data):
    exog = sparse.csc_array(np.c_[np.ones(len(data)), data.x, pd.get_dummies(data.f).iloc[:, 1:]])
    terms = {"f": list(range(2, exog.shape[1]))}
    return BayesAdaptiveLassoGLMM(data.y, exog, data.g, family="poisson", terms=terms)


MODELS = {
    "slope": lambda d: model(d, "y ~ x + f + (1 + x | g)", "negativebinomial", freq_weights="w"),
    "nested": lambda d: model(d, "y ~ x + f + (1 | outer / g)"),
    "sparse": from_sparse,
}


@pytest.mark.parametrize("name, size", [("slope", 8), ("nested", 8), ("sparse", 8), ("nested", 60)])
def test_the_derivatives_are_those_of_dense_columns(name, size):
    state = last_state(MODELS[name](counts(size)), maxiter=1)
    subset = state.problem.columns.subset(state.active)
    assert subset.sparse_form is not None and len(state.active) == 111
    found = state.integral.expand(state.active)
    subset.sparse_form = subset.gathered = None
    expected = state.integral.expand(state.active)
    assert_allclose(found.gradient, expected.gradient, atol=1e-7)
    assert_allclose(found.information, expected.information, atol=1e-7)


@pytest.mark.parametrize("size", [3, 65, 201])
def test_the_inverse_root_of_a_large_matrix(size):
    rows = np.random.default_rng(size).normal(size=(2 * size, size))
    root = inverse_cholesky(rows.T @ rows)
    assert_allclose(root @ root.T, np.linalg.inv(rows.T @ rows), atol=1e-12)
    assert not np.tril(root, -1).any()
