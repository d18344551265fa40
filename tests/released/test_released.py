"""What release 0.1 saved. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import pytest
import stored_fits
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

from glmmvb import updaters

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1"
SUMMARIES = json.loads((FOLDER / "summaries.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_pickle_prints_the_stored_summary(name):
    assert_says_the_same(load(name), SUMMARIES[name])


@pytest.fixture(scope="module")
def fresh():
    return stored_fits.objects()


def test_pickled_results_still_fit_and_predict(fresh):
    old, new = load("results"), fresh["results"]
    stored = load("prediction").summary_frame()
    assert_allclose(old.get_prediction(effects="marginal").summary_frame(), stored)
    formula = f"y ~ {' + '.join(old.selected)} + (1 + x1 | group)"
    plain = stored_fits.fit("negativebinomial", formula, sizes=(4, 20), penalized=False)
    assert_allclose(old.refit().params[plain.params.index], plain.params, rtol=2e-4)
    assert_allclose(old.model.fit(robust=False).params, new.params)
    assert_allclose(load("model").fit(robust=False).params, new.params)
    assert load("results_own").refit().converged


def test_pickled_inference_is_whole():
    old = load("bootstrap")
    assert_allclose(old.variance_intervals(0.2)["ci_lower"], old.variances.quantile(0.1))
    assert old.models["count"].sum() == len(old.params) == 5
    again = load("results").debias(["x1", "f"], adjust="holm")
    tables = (d.summary_frame(0.2, exponentiate=True) for d in (load("debias"), again))
    assert_allclose(*tables, rtol=2e-3)


def test_pickled_settings_are_whole(fresh):
    priors = load("priors")
    assert type(priors) is type(fresh["priors"]) and priors.r == 2.0
    assert_allclose(priors.wishart_scale, [[1, 0], [0, 1]])
    for name in ("families", "updaters"):
        found, made = ([(type(x), vars(x)) for x in items] for items in (load(name), fresh[name]))
        assert found == made


def test_pickled_parts_of_results_open():
    cov = load("results").posterior.precision.cov
    assert_allclose(load("posterior").precision.cov, cov)
    assert_allclose(load("random_terms")["group"].cov, cov[0])
    assert str(load("summary")) == SUMMARIES["results"]


@pytest.mark.parametrize(
    "path", ["_precision.WishartPrecision", "_dispersion.NewtonDispersion", "_shape.SparsityShape"]
)
def test_an_updater_opens_from_the_module_in_which_it_was(path):
    module, name = path.split(".")
    assert pickle.loads(f"cglmmvb.updaters.{module}\n{name}\n.".encode()) is getattr(updaters, name)
