"""The default fits give their stored outputs."""

import json

import pytest
import stored_defaults

STORED = json.loads(stored_defaults.PATH.read_text())
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("name", stored_defaults.FITS)
def test_a_default_fit_gives_the_stored_outputs(name):
    for key, found in stored_defaults.outputs(stored_defaults.FITS[name]()).items():
        assert found == pytest.approx(STORED[name][key], rel=1e-3, abs=1e-4), key
