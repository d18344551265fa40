"""The factorization against dense algebra."""

import numpy as np
import pytest
from algorithms import forced
from helpers import dummies
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from glmmvb._design.design import Grouping
from glmmvb._random import Structure, factorize


@pytest.fixture(
    params=[None, "sparse crossed factors", "fewer nested factors", "partial factorization"]
)
def algorithm(request):
    with forced(request.param):
        yield request.param


def make_structure(rng, layout):
    n = 120
    codes = {"class": np.arange(n) // 4, "school": np.arange(n) // 12, "town": np.arange(n) // 60}
    codes |= {"item": rng.permutation(n) % 7, "day": rng.permutation(n) % 3}
    groupings = tuple(
        Grouping(
            name, codes[name], codes[name].max() + 1, rng.normal(size=(n, u)), ("z",) * u, (0,) * u
        )
        for name, u in layout.items()
    )
    return Structure(groupings, np.ones(n), standardize=False)


def with_independent_crossed_levels(structure, cov):
    """Make the crossed levels independent, and keep the law of the nested ones given them."""
    places = structure.split(np.arange(len(cov)))
    levels = [level for f in structure.crossed for level in places[f]]
    crossed = np.concatenate(levels)
    schur = np.zeros_like(cov)
    schur[np.ix_(crossed, crossed)] = np.linalg.inv(cov[np.ix_(crossed, crossed)])
    own = linalg.block_diag(*(np.linalg.inv(schur[np.ix_(level, level)]) for level in levels))
    lift = cov[:, crossed] @ schur[np.ix_(crossed, crossed)]
    return cov + lift @ (own - cov[np.ix_(crossed, crossed)]) @ lift.T


@pytest.mark.parametrize(
    "layout",
    [
        {"class": 3},
        {"town": 1, "class": 2, "school": 2},
        {"item": 2, "class": 1},
        {"day": 1, "school": 1, "item": 2, "class": 2, "town": 1},
    ],
)
def test_factorization_matches_dense_algebra(layout, algorithm):
    rng = np.random.default_rng(0)
    structure, weights = make_structure(rng, layout), rng.random(120)
    blocks = [
        (dummies(g.codes)[:, :, None] * g.exog[:, None]).reshape(120, -1)
        for g in structure.groupings
    ]
    z = np.hstack(blocks)
    cov = np.linalg.inv(np.eye(z.shape[1]) + z.T * weights @ z)
    factorization = factorize(structure, structure.exog, weights)
    assert_allclose(
        factorization.solve(np.eye(len(cov))), cov, atol=1e-12 if factorization.exact else 1e-6
    )
    assert_allclose(factorization.solve(np.ones(len(cov))), cov.sum(axis=1), atol=1e-8)
    if structure.crossed:
        assert factorization.exact == (algorithm != "partial factorization")
        assert structure.is_small == (algorithm is None)
    if not factorization.exact:
        cov = with_independent_crossed_levels(structure, cov)
    assert factorization.log_det == pytest.approx(-np.linalg.slogdet(cov)[1])
    root = factorization.root()
    dense = root.dense_part(np.eye(len(cov)))
    assert_allclose((root.thin @ root.thin.T).toarray() + dense.T @ dense, cov, atol=1e-12)
    assert_allclose(root.variances(sparse.csr_array(z)), np.diag(z @ cov @ z.T))
    draws = np.array([root.draw(rng) for _ in range(500)])
    assert np.mean((draws @ np.linalg.inv(cov)) * draws) == pytest.approx(1, rel=0.03)
    variance = sum(
        (a * b).sum(axis=1) for a, b in zip(structure.exog, factorization.row_covariances)
    )
    assert_allclose(variance, np.diag(z @ cov @ z.T))
    diagonal = linalg.block_diag(*(block for part in factorization.covariances() for block in part))
    assert_allclose(diagonal[diagonal != 0], cov[diagonal != 0])
