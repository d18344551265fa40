"""Effects beyond doubt, which a rule can lose to its own allowances."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from simulated import misfits
from statsmodels.tools.sm_exceptions import CollinearityWarning, EstimationWarning

from glmmvb import datasets

ALL = "y ~ . + (1 | g)"
pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]


def noise(seed, groups, rows, p):
    """A frame of candidates and a normal response that none of them affects."""
    data = datasets.simulate(np.zeros(p), n_groups=groups, group_size=rows, variance=0.3, seed=seed)
    return data.rename(columns={"group": "g"}), np.random.default_rng(seed + 1)


def notes(results):
    return " ".join(results.summary().extra_txt)


# Few groups


@pytest.mark.slow
def test_a_treatment_that_differs_between_four_centres():
    counts = np.zeros(4)
    for seed in range(20):
        data, mean = misfits.centres(np.random.default_rng(seed))
        results = fit(data, ALL, "gaussian")
        interval = results.summary_frame().loc["x1"]
        counts += (
            "x1" in results.selected,
            interval["ci_lower"] < mean < interval["ci_upper"],
            "'x1' differs between the 4 groups of 'g'. The interval is that" in notes(results),
            set(results.selected) <= {"x1", "x2"},
        )
    assert (counts >= [17, 17, 14, 19]).all()


def test_an_effect_that_all_centres_share_gets_no_remark():
    frames = (misfits.centres(np.random.default_rng(seed), spread=0)[0] for seed in range(10))
    assert not any("differs between" in notes(fit(data, ALL, "gaussian")) for data in frames)


@pytest.mark.slow
def test_a_few_long_series():
    frames = (misfits.long_panel(np.random.default_rng(seed)) for seed in range(30))
    kept = [set(fit(data, ALL, "gaussian").selected) for data in frames]
    assert sum(len(terms & {"x1", "x2"}) for terms in kept) >= 56
    assert sum(bool(terms - {"x1", "x2"}) for terms in kept) <= 4


@pytest.mark.slow
def test_placebos_do_not_explain_the_dependence_away(public_table):
    panel = public_table("sleepstudy.csv")[["Reaction", "Days", "Subject"]]
    frames = (
        misfits.with_placebos(np.random.default_rng(seed), panel, "Subject", 0.9)
        for seed in range(1000, 1060)
    )
    kept = [fit(data, "Reaction ~ . + (1 | Subject)", "gaussian").selected for data in frames]
    assert sum(terms != ["Days"] for terms in kept) <= 6
    # Here the start holds a placebo, which passes clearly until it is tested by the fit without it.
    for seed in (1066, 1093):
        data = misfits.with_placebos(np.random.default_rng(seed), panel, "Subject", 0.9)
        assert fit(data, "Reaction ~ . + (1 | Subject)", "gaussian").selected == ["Days"]


@pytest.mark.parametrize("seed", range(4))
def test_three_groups_do_not_hide_what_their_rows_show(seed):
    data, rng = noise(seed, 3, 50, 2)
    data["between"], level = rng.normal(size=(2, 3))[:, data.g]
    data["x"] = level + 0.2 * rng.normal(size=150)
    assert "x" in fit(data.eval("y = y + 4 * x"), ALL, "gaussian").selected


def test_the_diets_of_the_chicks(public_table):
    data = public_table("models/ChickWeight.csv")
    formula = "log(weight) ~ ns(Time, 3) * Diet + (Time | Chick)"
    assert fit(data, formula, "gaussian").evidence.loc["Diet", "selected"]
    alone = fit(data, formula, "gaussian", heredity=False)
    assert alone.evidence.loc["ns(Time, 3):Diet", "selected"]


# Far from the null, where the quadratic model fails


@pytest.mark.slow
@pytest.mark.parametrize("effect", [10, 100, 1000])
@pytest.mark.parametrize("p", [3, 60])
def test_a_larger_effect_under_students_t_is_not_taken_for_outliers(effect, p):
    data, rng = noise(0, 16, 10, p)
    data["t"] = 1.0 * (rng.random(160) < 0.15)
    data["y"] = data.x1 + effect * data.t + np.sin(data.g) + rng.standard_t(4, 160)
    results = fit(data, ALL, "student")
    assert results.selected == ["x1", "t"] and results.evidence.loc["t", "pvalue"] < 1e-10
    assert results.average(draws=160).params["t"] == pytest.approx(effect, abs=1)


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_dummy_whose_rows_all_fail():
    data, rng = noise(0, 16, 10, 3)
    data["t"], chance = 1.0 * (data.index % 40 == 0), special.expit(1.5 + np.sin(data.g))
    data["y"] = rng.binomial(10, rng.beta(8 * chance, 8 * (1 - chance))) * (1 - data.t)
    assert fit(data, "cbind(y, 10 - y) ~ . + (1 | g)", "betabinomial").selected == ["t"]


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_students_df_stop_where_the_likelihood_would_have_no_maximum():
    data, rng = noise(0, 10, 6, 14)
    data["y"], weights = data.y + rng.standard_t(3, 60), np.resize([1, 2, 3], 60)
    with pytest.warns(EstimationWarning, match="'df' is on the boundary"):
        results = model(data, ALL, "student", freq_weights=weights).fit(penalized=False)
    # 15 columns and 10 effects fit 25 rows, which hold 70 of the 120 observations.
    assert results.family_params["df"] == pytest.approx(2 * (70 - 10) / 50)
    assert results.converged and results.family_params["sigma"] > 0.2
    assert np.isfinite(results.bse).all()


# Candidates that are sums of others


@given(st.permutations(range(13)))
def test_a_total_beats_its_items_in_any_order(order):
    data = noise(0, 50, 8, 10)[0]
    data["total"] = data.filter(like="x").sum(axis=1)
    data["y"] += 0.13 * data.total
    assert fit(data.iloc[:, order], ALL, "gaussian").selected == ["total"]


@given(st.permutations(["x1", "x2", "both"]))
def test_the_order_does_not_decide_among_sets_that_fit_alike(order):
    data = noise(0, 50, 8, 2)[0].eval("both = x1 + x2").eval("y = y + x1 - 0.5 * x2")
    with pytest.warns(CollinearityWarning, match="determine 'both'"):
        results = fit(data, f"y ~ {' + '.join(order)} + (1 | g)", "gaussian")
    assert set(results.selected) == {"x1", "x2"}


@pytest.mark.filterwarnings("ignore:The terms in the model determine 'region'")
@pytest.mark.parametrize("terms", ["region + town", "town + region"])
@pytest.mark.parametrize("true", ["region", "town"])
def test_a_region_and_its_towns(terms, true):
    data, rng = noise(0, 60, 8, 1)
    town = rng.integers(13, size=480)  # the last region is a single town
    data = data.assign(town=pd.Categorical(town), region=pd.Categorical(town // 4))
    data["y"] += np.cos(2.0 * data[true].astype(int))
    results = fit(data, f"y ~ {terms} + x1 + (1 | g)", "gaussian")
    assert list(results.evidence.query("selected").index) == [true]
    assert len(results.selected) == data[true].nunique() - 1


def test_two_kept_factors_that_share_a_level():
    data, rng = noise(0, 60, 8, 1)
    none = rng.random(480) < 0.2
    data["a"], data["b"] = (np.where(none, "z", rng.choice(list("uvw"), 480)) for _ in range(2))
    data["y"] += 1.0 * (data.a == "v") + (data.b == "w")
    with pytest.warns(CollinearityWarning, match=r"b\[T.z\]"):
        results = fit(data, "y ~ a + b + (1 | g)", "gaussian")
    full = model(
        data.eval("v = b == 'v'").eval("w = b == 'w'"), "y ~ a + v + w + (1 | g)", "gaussian"
    )
    expected = full.fit(penalized=False).bse
    assert_allclose(np.sort(results.refit().bse.dropna()), np.sort(expected), rtol=0.02)
    debiased = full.fit().debias().tidy()
    assert_allclose(results.tidy()["coef"].iloc[4:6], debiased["coef"][3:], atol=1e-3)


@pytest.mark.filterwarnings("ignore:Separation")
def test_race_beside_the_names_that_signal_it(public_table):
    data = public_table("wide/resume_callback.csv.gz")
    assert "race_white" in fit(data, ALL, "binomial").selected


def test_debias_does_not_control_a_total_for_its_items():
    data = noise(0, 50, 8, 4)[0].eval("total = x1 + x2 + x3").eval("y = y + 0.3 * total")
    with pytest.warns(EstimationWarning, match="combination of 'x1', 'x2', 'x3'"):
        found = fit(data, ALL, "gaussian").debias("total").summary_frame()
    expected = model(data, "y ~ total + x4 + (1 | g)", "gaussian").fit(penalized=False)
    assert found.loc["total", "coef"] == pytest.approx(expected.params["total"], rel=1e-3)
