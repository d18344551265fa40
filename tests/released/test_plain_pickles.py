"""What release 0.2 pickled opens, wherever its classes live now."""

import json
import pickle
from pathlib import Path

import plain_pickles
import pytest
from helpers import misfit_ignored
from numpy.testing import assert_allclose

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@misfit_ignored
@pytest.mark.parametrize("name", EXPECTED)
def test_an_object_gives_its_stored_figures_and_can_be_saved_again(name, objects):
    for value in (objects[name], pickle.loads(pickle.dumps(objects[name]))):
        assert_allclose(plain_pickles.numbers(name, value), EXPECTED[name], rtol=1e-4, atol=1e-6)
