"""Files of formats 6 to 9. The fixtures are never written again."""

import json
import pickle
from pathlib import Path

import newer_models
import pytest
from helpers import misfit_ignored
from numpy.testing import assert_allclose
from stored_summaries import assert_says_the_same

FIXTURES = Path(__file__).parents[1] / "fixtures"


def load(version):
    return pickle.loads((FIXTURES / f"format_{version}" / "results.pickle").read_bytes())


@pytest.mark.parametrize("version", [6, 7, 8, 9])
@pytest.mark.usefixtures("new_groups_at_zero")
def test_results_open_whole(version):
    saved = load(version)
    expected = json.loads((FIXTURES / f"format_{version}" / "expected.json").read_text())
    assert saved.keys() == expected.keys()
    for name, results in saved.items():
        found = newer_models.outputs(results)
        assert_says_the_same(results, expected[name]["summary"])
        assert_allclose(found["predictions"], expected[name]["predictions"], atol=1e-8)


@misfit_ignored
@pytest.mark.parametrize("version", [6, 7, 8, 9])
def test_their_models_can_be_fitted_again(version):
    for name, results in load(version).items():
        if name != "average":
            # How much the default shrinks may change between releases, and the likelihood may not.
            again = results.model.fit(fdr=0.1 if name == "fdr" else None, reml=False)
            assert again.selected == results.selected
            assert_allclose(again.refit().params, results.refit().params, atol=1e-3)


def test_the_p_values_are_saved_from_format_9():
    expected = json.loads((FIXTURES / "format_9" / "expected.json").read_text())["fdr"]
    assert load(9)["fdr"].evidence["pvalue"].to_dict() == expected["pvalues"]
    older = load(6)["slopes"]
    assert "pvalue" not in older.evidence and "False discovery" not in str(older.summary())


@pytest.mark.usefixtures("new_groups_at_zero")
def test_the_baseline_hazard_is_saved_from_format_9():
    expected = json.loads((FIXTURES / "format_9" / "expected.json").read_text())["cox"]
    curves = load(9)["cox"].predict_survival(newer_models.new_rows(), 1)
    assert_allclose(curves[1], expected["curves"])


def test_the_variables_are_saved_from_format_8():
    expected = json.loads((FIXTURES / "format_8" / "expected.json").read_text())["variables"]
    results = load(8)["variables"]
    # That release's difference quotient was off by 0.3% in the logarithm of this skewed variable.
    dose = newer_models.with_variables(newer_models.frame()).dose
    right = expected["effects"] | {"dose": results.params["np.log(dose)"] * (1 / dose).mean()}
    assert results.get_margeff().margeff.to_dict() == pytest.approx(right, rel=1e-4)
    plain = load(7)["weights"]  # its variables are columns of the design
    assert_allclose(plain.get_margeff().margeff, plain.params.iloc[1:], atol=1e-8)
    with_a_factor = pickle.loads((FIXTURES / "release_0_1" / "results.pickle").read_bytes())
    with pytest.raises(ValueError, match="earlier release"):
        with_a_factor.marginal_means("f")
