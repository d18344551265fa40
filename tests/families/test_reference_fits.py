"""Real data under the further families, precision weights and relatedness."""

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored, model, reference_fits
from numpy.testing import assert_allclose

from glmmvb import families

NAMES = """wine_logit wine_probit knee_ordinal_logit Salamanders_zip Salamanders_zinb epil_zinb
Salamanders_hurdle_poisson Gasoline_beta Crime_beta cbpp_betabinomial grapes_betabinomial
FineRoot_tweedie barley_tweedie sleepstudy_student Orthodont_student MortalityRates_weights
cbpp_weights wheat_pedigree wheat_markers"""
# The references' names for our parameters.
PARAMETERS = {"zero_prob": "zero_prob", "theta": "theta", "power": "power", "df": "df"}
PARAMETERS |= {"sigma": "sigma", "phi": "phi", "scale": "phi"}


def build(case, table):
    extra, settings = case["extra"], {}
    family = case["family"].replace("nbinom2", "negativebinomial")
    if case["kind"] == "ordinal":
        family = families.Ordinal(case["link"])
    if case["kind"] == "zero_inflated":
        family = (families.Hurdle if extra["hurdle"] else families.ZeroInflated)(family)
    if case["kind"] == "weights":
        settings["var_weights"] = extra["weights"]
    if case["kind"] == "kinship":
        matrix = table(extra["matrix_file"], index_col=0)
        settings["relatedness"] = {extra["group"]: matrix}
    return model(table(case["file"]), case["formula"], family, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES.split())
@pytest.mark.filterwarnings("ignore:.*on the boundary")
@misfit_ignored
def test_unpenalized_fit(name, public_table):
    case = reference_fits("models")[name]
    results, extra = build(case, public_table).fit(penalized=False, reml=False), case["extra"]
    params, bse = pd.Series(case["params"]), pd.Series(case["bse"])
    assert results.converged and set(results.params.index) == set(params.index)
    assert ((results.params - params) / bse).abs().max() < 0.01
    # The errors of the normal references take the variances as known, and ours do not.
    assert (results.bse / bse - 1).abs().max() < (0.05 if case["family"] == "gaussian" else 0.005)
    assert results.llf == pytest.approx(case["loglik"], abs=0.005)
    for factor, cov in case["cov_re"].items():
        assert_allclose(results.random_terms[factor].cov, cov, rtol=0.01, atol=1e-4)
    if case["kind"] == "ordinal":
        assert_allclose(results.family_params, extra["thresholds"], atol=0.005)
        lines = [line for line in str(results.summary()).splitlines() if "threshold[" in line]
        errors = [float(line.split()[-1]) for line in lines]
        assert_allclose(errors, extra["thresholds_bse"], rtol=0.005)
    elif case["family"] == "gaussian":
        assert results.scale == pytest.approx(case["scale"], rel=1e-3)
    else:
        expected = [extra[PARAMETERS[own]] for own in results.family_params.index]
        assert expected
        assert_allclose(results.family_params, expected, rtol=0.01, atol=1e-3)
    if "ranef" in extra:
        effects = results.random_terms[extra["group"]].mean.iloc[:, 0]
        assert np.abs(effects - pd.Series(extra["ranef"])).to_numpy().max() < 1e-3
