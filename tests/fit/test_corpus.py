"""Real models, most with several factors or slopes, against their reference fits."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import MISFIT, model, reference_fits

from glmmvb import families

# Many of these covariances are singular, in the reference fits too. And real data do not follow
# their models.
pytestmark = pytest.mark.filterwarnings("ignore:A variance is zero", MISFIT)
CASES = reference_fits("corpus")


def build(case, table, formula=None):
    family = families.Binomial(case["link"]) if case["family"] == "binomial" else case["family"]
    data = table(case["file"])
    return model(data, formula or case["formula"], family, offset=case["offset"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:q.b. is approximate")
@pytest.mark.parametrize("name", [name for name in CASES if name != "Mmmec_slope3"])  # see below
def test_unpenalized_fit(name, public_table):
    case = CASES[name]
    # Oxide's slope is constant within each lot, and lme4 finds its Hessian degenerate too.
    unidentified = pytest.warns(match="not identified")
    with unidentified if case["name"] == "Oxide_slopes" else nullcontext():
        results = build(case, public_table).fit(penalized=False, reml=False)
    assert_agrees(results, case)


def assert_agrees(results, case):
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    assert results.converged
    if not case.get("reference_converged", True):
        # R stopped short. The floor does not bind a Laplace value, which may be too high.
        assert results.llf > case["loglik"] - (0.05 if case["exact"] else 1)
        return
    assert ((results.params - params) / bse).abs().max() < 0.05
    assert (results.bse / bse - 1).abs().max() < 0.05
    if case["exact"]:
        assert results.llf == pytest.approx(case["loglik"], abs=0.05)


@pytest.mark.slow
def test_a_correlation_of_minus_one_is_not_the_last_word(public_table):
    case = CASES["Mmmec_slope3"]
    formulas = case["formula"], case["formula"].replace("uvb|", "uvb||")
    full, double_bar = (build(case, public_table, f).fit(penalized=False) for f in formulas)
    assert_agrees(full, case)
    assert full.llf > double_bar.llf - 1e-3
    assert full.tvalues["uvb"] == pytest.approx(-0.2, abs=0.1)
    assert np.diff(full.history["objective"]).min() > -2e-3
