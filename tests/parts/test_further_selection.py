"""The selection among the terms of further predictors, and what a fit says of them."""

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored
from scipy import special
from simulated.parts import MODELS, inflated, inflated_and_dispersed
from simulated.parts import draw as draw_study
from simulated.parts import model as study_model
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)
from two_predictors import draw, model, part

from glmmvb import BayesAdaptiveLassoGLMM, families
from glmmvb._design.basis import stands_in

ALL = "y ~ . + (1 | g)"
with_zeros = pytest.mark.parametrize("name", ["inflated", "hurdle"])


@pytest.mark.parametrize("name", MODELS)
def test_each_effect_is_found_in_its_own_part(name):
    results = study_model(name, draw_study(name, np.random.default_rng(1))).fit()
    assert results.selected == ["x0", f"{MODELS[name][1]}~x1"]
    assert list(results.evidence.query("selected").index) == results.selected
    assert len(results.evidence) == 40 and results.df_model == 2


@pytest.mark.parametrize("name", ["gaussian", "inflated"])
def test_more_candidates_than_rows(name):
    data = draw(name, groups=50, noise=450, effect=1.2)
    data["n0"] = data.n1 + 0.3 * data.n0
    results = model(name, data, "~ .", ALL).fit()
    assert results.selected == ["x", f"{part(name)}~z"]
    # The screen's rough statistics of null terms are chi-squared too.
    assert 0.8 < results.evidence["statistic"].filter(like="~n").mean() < 1.25


def sparse_counts(response, level, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(100), 10)
    x = rng.standard_normal((1000, 20))
    y = response(rng, level + 0.45 * x[:, 0] + rng.normal(0, 0.5, 100)[g], 1.2 * x[:, 1])
    return pd.DataFrame(x).add_prefix("x").assign(y=y, g=g)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_counts_do_not_hide_an_effect_on_the_zeros(seed):
    """Without the term, theta takes the zeros, and the fit starts where the likelihood is flat."""
    data = sparse_counts(inflated_and_dispersed, -1.7, seed)
    results = study_model("zero-inflated negative binomial", data).fit()
    assert results.selected == ["x0", "zero~x1"]


@misfit_ignored
def test_heavy_tails_raise_the_thresholds_of_the_dispersion_alone():
    data = draw_study("normal", np.random.default_rng(0), kind="heavy tails")
    effects = study_model("normal", data).fit().evidence["design_effect"]
    assert effects[:20].max() < 1.15 and effects[20:].median() > 1.5


@misfit_ignored
def test_zeros_that_depend_on_the_group_do_not_let_noise_in():
    data = draw("hurdle", groups=40, size=30, noise=10, effect=0)
    rng, nulls = np.random.default_rng(1), data.columns[2:12]
    data[nulls] = data.groupby("g")[nulls].transform("first")
    data["y"] *= rng.random(1200) > special.expit(rng.normal(0, 2, 40))[data.g]
    built = model("hurdle", data, "~ .", ALL)
    assert len(built.fit(robust=False).selected) > 2
    assert built.fit().selected == ["x"]


def test_terms_are_held_whole_and_with_their_margins():
    data = draw("gaussian", groups=80, effect=0)
    data["y"] += np.random.default_rng(1).normal(0, np.exp(data.z * (data.f == "b")))
    built = model("gaussian", data, "~ n0 + f * z", heredity=True, unpenalized=["dispersion ~ n0"])
    results = built.fit()
    assert results.evidence["selected"].all() and results.shrinkage["dispersion~n0"] == 0
    assert list(results.evidence.index[1:]) == [f"dispersion~{t}" for t in ("f", "n0", "z", "f:z")]
    assert results.evidence.loc["dispersion~f:z", "df"] == 2
    pairs = results.refit().t_test_pairwise("dispersion~f").result_frame["coef"]
    assert pairs["b-a"] == pytest.approx(results.refit().params["dispersion~f[T.b]"])
    held = model(
        "gaussian", data, "~ n0 * z", "y ~ n0 * z + (1 | g)", unpenalized="dispersion~z:n0"
    )
    free = held.fit().evidence.query("threshold == 0").index
    assert list(free) == ["dispersion~n0", "dispersion~z", "dispersion~n0:z"]


def test_a_smooth_variance():
    data = draw("gaussian", groups=100, effect=0)
    truth = np.exp(1.5 * np.sin(2 * data.z))
    data["y"] = data.x + np.sin(data.g) + np.random.default_rng(1).normal(0, np.sqrt(truth))
    results = model("gaussian", data, "~ s(z) + s(n0)").fit()
    assert 3 < results.edf["dispersion~s(z)"] < 9 and results.edf["dispersion~s(n0)"] == 0
    assert np.log(results.predict(which="dispersion") / truth).std() < 0.25


def test_slopes_and_group_means_belong_to_the_mean():
    data = draw("gaussian", groups=60).eval("y = y + x * sin(g)")
    formula = "y ~ x + z + (x + z | g)"
    results = model("gaussian", data, "~ x + z", formula, select_random=True, mundlak=True).fit()
    assert results.selected == ["x", "dispersion~z"] and results.selected_random == {"g": ["x"]}
    assert list(results.params.filter(like="mean(").index) == ["mean(x | g)", "mean(z | g)"]
    assert np.allclose(
        results.predict(data, which="dispersion"), results.predict(which="dispersion")
    )


def test_a_column_is_redundant_only_within_its_predictor():
    with pytest.warns(CollinearityWarning, match=r"set to 0: 'dispersion~I\(2 \* z\)'\."):
        results = model("gaussian", draw("gaussian"), "~ x + z + I(2 * z)").fit(penalized=False)
    assert results.selected == ["x", "dispersion~x", "dispersion~z"]


@pytest.mark.slow
@misfit_ignored
@with_zeros
@pytest.mark.parametrize("penalized", [True, False])
@pytest.mark.parametrize(
    ("y", "named"),
    [
        ("y * (f != 'b')", r"'zero~f\[T.b\]'"),
        ("y + (f == 'a') * (y == 0)", "'zero~f'"),
        ("(y + 1) * (z < 0)", "'zero~z'"),
    ],
)
def test_separation(name, penalized, y, named):
    data = draw(name).eval(f"y = {y}")
    with pytest.warns(PerfectSeparationWarning, match=f"Separation: {named} predicts") as caught:
        results = model(name, data, "~ f + z").fit(penalized=penalized)
    assert (
        results.converged
        and np.isfinite([*results.params, *results.bse[results.params != 0]]).all()
    )
    assert abs(results.params["x"] - 0.5) < 0.2 and results.n_iter < 60
    assert not any(issubclass(w.category, EstimationWarning) for w in caught)


def test_a_parameter_on_the_boundary():
    data = draw("inflated")
    with pytest.warns(EstimationWarning, match="In all rows the family's 'zero_prob' is on the"):
        assert model("inflated", data.eval("y = y + 1")).fit().selected == ["x"]
    data = draw("gaussian").eval("y = y * (f != 'b')")
    with pytest.warns((EstimationWarning, ConvergenceWarning)):
        messages = model("gaussian", data, "~ f").fit().diagnostics["message"]
    count = (data.f == "b").sum()
    assert messages.str.contains(f"In {count} of the rows .* 'scale'").any()


def test_variances_that_differ_by_a_factor_of_1e8():
    data = draw("gaussian", effect=0)
    data["y"] += np.random.default_rng(1).normal(0, 1e4 * (data.f == "b"))
    results = model("gaussian", data, "~ f + z").fit()
    assert results.params["dispersion~f[T.b]"] == pytest.approx(np.log(1e8), abs=0.5)
    assert results.params["x"] == pytest.approx(0.5, abs=0.2)


def test_a_quasi_likelihood_warns_of_small_counts():
    data = draw("negativebinomial", effect=0)
    data["y"] = np.random.default_rng(1).poisson(np.exp(data.x - 1 + np.sin(data.g)))
    with pytest.warns(EstimationWarning, match="mean is small beside the dispersion"):
        model("quasipoisson", data, "~ x").fit()


@with_zeros
def test_the_warning_gives_a_call_that_mends_the_fit(name):
    data = draw(name, groups=60).rename(columns={"z": "my z"})
    data["y"] = np.where(data.y > 0, data.y + np.round(3 * (data["my z"] > 0)), 0)
    built = model(name, data, None, "y ~ x + `my z` + n0 + (1 | g)", unpenalized=["my z", "n0"])
    with pytest.warns(SpecificationWarning) as caught:
        results = built.fit(cov_type="cluster")
    assert "share of zeros clearly depends on 'my z'," in str(caught[0].message)
    (remedy,) = (code for code in results.diagnostics["remedy"] if code.startswith("zero_"))
    again = eval(f"dict({remedy})")["zero_formula"]
    assert model(name, data, again).fit(cov_type="cluster").params.filter(like="my z").item() > 0.4


@with_zeros
def test_no_warning_where_one_share_is_right(name):
    for seed in range(4):
        results = model(name, draw(name, seed, effect=0), None, ALL).fit()
        assert "x" in results.selected and not results.diagnostics["remedy"].any()


def test_the_warning_beside_a_dispersion_formula_and_from_arrays():
    data = draw("negativebinomial", groups=80).eval("y = y * (x + n0 > -1)")
    family = families.Hurdle("negativebinomial")
    with pytest.warns(SpecificationWarning, match="Use zero_formula='~ x'"):
        BayesAdaptiveLassoGLMM.from_formula(
            "y ~ 0 + f + x + (1 | g)", data, family=family, dispersion_formula="~ z"
        ).fit()
    with pytest.warns(SpecificationWarning, match="depends on 'x', .* wrong.$"):
        BayesAdaptiveLassoGLMM(data.y, data[["x"]].assign(one=1), data.g, family=family).fit(
            cov_type="cluster"
        )


@misfit_ignored
def test_the_salamanders_means(public_table):
    data = public_table("Salamanders.csv")
    built = model("hurdle", data, None, "count ~ mined + (1 | site)")
    assert built.fit().diagnostics["remedy"].isin(["zero_formula='~ mined'"]).any()
    results = model("hurdle", data, "~ mined", "count ~ mined + (1 | site)").fit().refit()
    means = results.fittedvalues.groupby(data.mined).mean()
    assert np.allclose(means, data.groupby("mined")["count"].mean(), atol=0.02)


def test_debias_controls_for_the_same_term_among_the_zeros():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(50), 10)
    data = pd.DataFrame(rng.standard_normal((500, 12))).add_prefix("x").assign(g=g)
    data["x2"] = data.x1 + 0.5 * data.x2
    data["y"] = inflated(rng, rng.normal(0, 0.4, 50)[g], 0 * g)
    controls = study_model("zero-inflated Poisson", data).fit().debias(["x1", "zero~x2"]).controls
    assert {"zero~x1", "x2"} <= set(controls["x1"]) and "zero~x5" not in controls["x1"]
    assert {"zero~x1", "x2"} <= set(controls["zero~x2"]) and "x5" not in controls["zero~x2"]


def test_debias_of_many_terms_is_that_of_each():
    results = model("gaussian", draw("gaussian", noise=8), "~ .", ALL).fit()
    names = ["dispersion~n0", "dispersion~x", "n3"]
    assert np.allclose(results.debias().bse[names], results.debias(names).bse, rtol=1e-4)


def test_an_intercept_alone_leaves_the_tests_of_the_mean_as_they_are():
    data = draw("gaussian", groups=10, size=4, effect=0)
    plain, found = (model("gaussian", data, own, ALL).fit().evidence for own in (None, "~ 1"))
    assert np.allclose(found["df_denom"], plain["df_denom"], atol=1.5)  # for its coefficient


def test_right_inflated_counts_are_not_called_overdispersed():
    for seed in range(4):
        results = model("inflated", draw("inflated", seed, groups=100, size=5, effect=1.2)).fit()
        assert not results.diagnostics["message"].str.contains("times as much").any()


@misfit_ignored
def test_overdispersed_counts_are_told_to_keep_their_zeros():
    data = draw("negativebinomial", effect=0).eval("y = y ** 2")
    found = model("inflated", data).fit().diagnostics
    assert "family=families.ZeroInflated('negativebinomial')" in list(found["remedy"])


@misfit_ignored
def test_no_slope_is_advised_for_a_further_term():
    data = draw("hurdle", groups=12, size=200, effect=0, noise=6)
    data["y"] *= np.random.default_rng(1).random(2400) > special.expit(data.z * (data.g % 3) * 2)
    results = model("hurdle", data, "~ .", ALL).fit()
    assert "zero~z" in results.selected and "|" not in "".join(results.diagnostics["remedy"])


@misfit_ignored
def test_a_column_is_no_copy_of_its_namesake_in_another_predictor():
    data = draw("gaussian").eval("copy = 2 * z")
    with pytest.warns(CollinearityWarning):
        results = model("gaussian", data, "~ z + copy", "y ~ x + z + (1 | g)").fit()
    found = results.average(seed=0).params
    assert found["dispersion~z"] == pytest.approx(0.8, abs=0.2) and found["dispersion~copy"] == 0
    aliased = stands_in(results.model._design, np.array([2, 4]), np.array([5]))[:, 0]
    assert list(aliased) == [False, True]
