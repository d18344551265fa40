"""The factorization against dense algebra."""

import numpy as np
import pytest
from helpers import dummies
from numpy.testing import assert_allclose
from scipy import linalg

from glmmvb._design.design import Grouping
from glmmvb._random import Structure, factorize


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


@pytest.mark.parametrize(
    "layout",
    [
        {"class": 3},
        {"town": 1, "class": 2, "school": 2},
        {"item": 2, "class": 1},
        {"day": 1, "school": 1, "item": 2, "class": 2, "town": 1},
    ],
)
def test_factorization_matches_dense_algebra(layout):
    rng = np.random.default_rng(0)
    structure, weights = make_structure(rng, layout), rng.random(120)
    blocks = [
        (dummies(g.codes)[:, :, None] * g.exog[:, None]).reshape(120, -1)
        for g in structure.groupings
    ]
    z = np.hstack(blocks)
    cov = np.linalg.inv(np.eye(z.shape[1]) + z.T * weights @ z)
    factorization = factorize(structure, structure.exog, weights)
    assert factorization.log_det == pytest.approx(-np.linalg.slogdet(cov)[1])
    assert_allclose(factorization.solve(np.eye(len(cov))), cov, atol=1e-12)
    thin, dense, _ = factorization.root()
    assert_allclose((thin @ thin.T).toarray() + dense @ dense.T, cov, atol=1e-12)
    variance = sum(
        (a * b).sum(axis=1) for a, b in zip(structure.exog, factorization.row_covariances())
    )
    assert_allclose(variance, np.diag(z @ cov @ z.T))
    diagonal = linalg.block_diag(*(block for part in factorization.covariances() for block in part))
    assert_allclose(diagonal[diagonal != 0], cov[diagonal != 0])
