"""What release 0.1 computed and saved. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import pytest
import stored_fits
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1"
FITS = json.loads((FOLDER / "fits.json").read_text())
SUMMARIES = json.loads((FOLDER / "summaries.json").read_text())
# The last step of a fit is up to 0.001 standard errors, and rounding decides whether it is taken.
TOLERANCE = 2e-4

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_the_stored_outputs(name):
    found, stored = stored_fits.outputs(stored_fits.FITS[name]()), dict(FITS[name])
    assert found["converged"] == stored.pop("converged")
    if name == "own student":
        del stored["r"]  # in release 0.1 it depended on the unit of the response
    for key, value in stored.items():
        assert found[key] == pytest.approx(value, rel=TOLERANCE, abs=TOLERANCE / 10), key


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_pickle_prints_the_stored_summary(name):
    assert_says_the_same(load(name), SUMMARIES[name])


@pytest.fixture(scope="module")
def fresh():
    return stored_fits.objects()


def test_pickled_results_still_fit_and_predict(fresh):
    old, new = load("results"), fresh["results"]
    for effects in ("conditional", "zero", "marginal"):
        tables = (r.get_prediction(effects=effects).summary_frame() for r in (old, new))
        assert_allclose(*tables, rtol=TOLERANCE)
    assert_allclose(old.refit().params, new.refit().params, rtol=TOLERANCE)
    assert_allclose(old.model.fit(robust=False).params, new.params, rtol=TOLERANCE)
    assert_allclose(load("model").fit(robust=False).params, new.params, rtol=TOLERANCE)
    assert load("results_own").refit().converged


def test_pickled_inference_is_whole(fresh):
    old, new = load("bootstrap"), fresh["bootstrap"]
    assert_allclose(old.variance_intervals(0.2), new.variance_intervals(0.2), rtol=TOLERANCE)
    assert old.models["terms"].tolist() == new.models["terms"].tolist()
    tables = (d.summary_frame(0.2, exponentiate=True) for d in (load("debias"), fresh["debias"]))
    assert_allclose(*tables, rtol=10 * TOLERANCE)


def test_pickled_settings_are_whole(fresh):
    priors = load("priors")
    assert type(priors) is type(fresh["priors"]) and priors.r == 2.0
    assert_allclose(priors.wishart_scale, [[1, 0], [0, 1]])
    for name in ("families", "updaters"):
        found, made = ([(type(x), vars(x)) for x in items] for items in (load(name), fresh[name]))
        assert found == made


def test_pickled_parts_of_results_open(fresh):
    old, new = load("posterior"), fresh["posterior"]
    assert_allclose(old.precision.cov, new.precision.cov, rtol=TOLERANCE)
    assert_allclose(load("random_terms")["group"].cov, new.precision.cov[0], rtol=TOLERANCE)
    assert_allclose(
        load("prediction").summary_frame(), fresh["prediction"].summary_frame(), rtol=TOLERANCE
    )
    assert str(load("summary")) == SUMMARIES["results"]
