"""Files of formats 6 and 7. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import newer_models
import pytest
from helpers import misfit_ignored
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

FIXTURES = Path(__file__).parents[1] / "fixtures"


def load(version):
    return pickle.loads((FIXTURES / f"format_{version}" / "results.pickle").read_bytes())


@pytest.mark.parametrize("version", [6, 7])
def test_results_open_whole(version):
    saved = load(version)
    expected = json.loads((FIXTURES / f"format_{version}" / "expected.json").read_text())
    assert saved.keys() == expected.keys()
    for name, results in saved.items():
        found = newer_models.outputs(results)
        assert_says_the_same(results, expected[name]["summary"])
        assert_allclose(found["predictions"], expected[name]["predictions"], atol=1e-8)


@misfit_ignored
@pytest.mark.parametrize("version", [6, 7])
def test_their_models_can_be_fitted_again(version):
    for name, results in load(version).items():
        if name != "average":
            assert_allclose(results.model.fit().params, results.params, atol=0.01)
