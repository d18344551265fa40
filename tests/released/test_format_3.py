"""A file of format 3, and the step to it. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import pytest
import stored_fits
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

from glmmvb import updaters

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_results_with_crossed_factors_open_whole():
    results = pickle.loads((FIXTURES / "format_3" / "results.pickle").read_bytes())
    expected = json.loads((FIXTURES / "format_3" / "expected.json").read_text())
    assert_says_the_same(results, expected["summary"])
    assert_allclose(results.get_prediction().summary_frame()[:3], expected["prediction"])


@pytest.mark.filterwarnings("ignore:A variance is zero", "ignore:q.b. is approximate")
def test_the_posterior_of_an_earlier_format_gives_the_same_errors():
    old = pickle.loads((FIXTURES / "release_0_1" / "results_without_data.pickle").read_bytes())
    settings = {"sizes": (4, 20), "updaters": [updaters.GaussianEffects()]}
    new = stored_fits.fit("logit", "y ~ 1 + (1 | group) + (1 | item)", **settings)
    rows = stored_fits.draw("logit", 4, 20)
    assert_allclose(old.get_prediction(rows).se_mean, new.get_prediction(rows).se_mean, rtol=1e-3)
