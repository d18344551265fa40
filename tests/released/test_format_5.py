"""A file of format 5, from the oldest supported stack. The fixture is never written again."""

import json
from pathlib import Path

import oldest_stack
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

from glmmvb import BayesAdaptiveLassoGLMMResults

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_5"


def test_results_with_time_zones_periods_and_intervals_open_whole():
    results = BayesAdaptiveLassoGLMMResults.load(FOLDER / "results.pickle")
    expected, data = json.loads((FOLDER / "expected.json").read_text()), oldest_stack.frame()
    assert_says_the_same(results, expected["summary"])
    assert_allclose(results.predict(data[::7]), expected["fitted"][::7], atol=1e-9)
    assert results.fittedvalues.index.tolist() == data.index.tolist()
    assert list(results.random_effects) == sorted(set(data.day))
