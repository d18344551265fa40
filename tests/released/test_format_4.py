"""A file of format 4, and the step to it. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import pytest
import stored_fits
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_results_with_evidence_df_and_group_means_open_whole():
    saved = pickle.loads((FIXTURES / "format_4" / "results.pickle").read_bytes())
    expected = json.loads((FIXTURES / "format_4" / "expected.json").read_text())
    rows = stored_fits.draw("gaussian", 4, 20).head(3).assign(group=[0, 99, 99])
    for name in ("reml", "cluster"):
        results, stored = saved[name], expected[name]
        assert_says_the_same(results, stored["summary"])
        assert_allclose(results.evidence.astype(float), stored["evidence"])
        assert results.t_test("x1 = x2").df_denom == pytest.approx(stored["df"])
        assert_allclose(results.predict(rows), stored["prediction"])
    assert_allclose(saved["debias"].summary_frame(), expected["debias"])


def test_earlier_results_go_on_trusting_their_model():
    old = pickle.loads((FIXTURES / "release_0_1" / "results.pickle").read_bytes())
    assert not old.reml and old.cov_type == "model"
    assert "model-based." in str(old.debias("x1").summary())
    with pytest.raises(ValueError, match="Fit the model again"):
        _ = old.evidence
