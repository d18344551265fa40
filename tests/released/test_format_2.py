"""Files of format 2, written under pandas 3. The fixtures are never written again."""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

from glmmvb import Priors, families, updaters

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "format_2" / "expected.json").read_text())


def load(name):
    return pickle.loads((FIXTURES / "format_2" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED["summaries"])
def test_a_file_prints_its_summary(name):
    assert_says_the_same(load(name), EXPECTED["summaries"][name])


def test_results_keep_the_parameters_of_their_family():
    assert_allclose(load("results").get_prediction().summary_frame()[:3], EXPECTED["prediction"])


def test_settings():
    priors, family, updater = load("settings")
    assert (priors, family.link, updater.nodes) == (Priors(r=2.0), "probit", 7)


def modules_named(content):
    """The modules that a pickle imports from, those of a pickle within it too."""
    found = set()
    for _, argument, _ in pickletools.genops(content):
        if isinstance(argument, bytes) and argument.startswith(b"\x80\x04"):
            found |= modules_named(argument)
        elif isinstance(argument, str) and argument.startswith(("glmmvb", "pandas")):
            found.add(argument)
    return found


def test_no_pickle_names_a_class_of_ours_or_of_pandas(frame):
    results = fit(frame)
    kinds = [results, results.bootstrap(3, seed=0), results.debias("x1"), Priors(r=1)]
    for value in [*kinds, families.Binomial("probit"), updaters.GaussianEffects(9)]:
        content = pickle.dumps(value, protocol=4)
        assert modules_named(content) == {"glmmvb._io.records"}
        assert type(pickle.loads(content)) is type(value)


def test_tables_come_back_as_they_were(frame):
    results = fit(frame)
    results.boot = results.bootstrap(3, seed=0)
    results.mine = frame.astype({"f": "category"})
    results.twice = pd.DataFrame(np.eye(2), index=[1, 1], columns=["a", "a"])
    loaded = pickle.loads(pickle.dumps(results))
    for name in ("params", "models", "variances"):
        pd.testing.assert_frame_equal(getattr(loaded.boot, name), getattr(results.boot, name))
    pd.testing.assert_series_equal(
        loaded.boot.selection_frequency, results.boot.selection_frequency
    )
    pd.testing.assert_frame_equal(loaded.mine, results.mine)
    pd.testing.assert_frame_equal(loaded.twice, results.twice)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["release_0_1/bootstrap", "release_0_1/results", "format_2/bootstrap"]
)
def test_a_process_that_has_imported_nothing_opens_a_file(name):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).summary().title)"
    arguments = [sys.executable, "-c", code, FIXTURES / f"{name}.pickle"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.strip(), done.stderr
