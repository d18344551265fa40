"""The user's imputations: Rubin's rules against mitml, and against the fits of single tables."""

import pickle
import re

import numpy as np
import pandas as pd
import polars
import pytest
from helpers import misfit_ignored
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import ALL, FORMULA, REFERENCE, TABLES, blanked, completed, model, rubin, whole
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationWarning,
)

from glmmvb import Priors, families
from glmmvb._model import BayesAdaptiveLassoGLMM
from glmmvb._vcov.rubin import pool_chi_squareds

pytestmark = misfit_ignored


def plain(table, formula=FORMULA, **settings):
    return model(table, formula, missing="raise", **settings)


def jittered(data, columns, count=4, size=0.5):
    """Return tables in which a quarter of these columns' values differ."""
    rng, some = np.random.default_rng(0), np.arange(len(data)) % 4 == 0
    return [
        data.assign(**{c: data[c] + some * rng.normal(0, size, len(data)) for c in columns})
        for _ in range(count)
    ]


@pytest.mark.parametrize("name", ["gaussian", "reml", "poisson"])
def test_against_mitml(name):
    case, family = REFERENCE[name], "poisson" if name == "poisson" else "gaussian"
    results = model(TABLES, case["formula"], family=family).fit(
        penalized=False, reml=name == "reml"
    )
    frame, joint = results.summary_frame(), results.wald_test_terms().table.loc["f"]
    assert_allclose(results.params, case["params"], atol=1e-4)
    assert results.cov_re.iloc[0, 0] == pytest.approx(case["variance"], rel=1e-4)
    # lmer's errors take the variances as known, and mitml has no df from the groups.
    rtol = 1e-2 if name == "gaussian" else 1e-4
    assert_allclose(results.bse, case["bse"], rtol=rtol)
    assert joint["statistic"] == pytest.approx(case["joint"][0], rel=rtol)
    if name == "gaussian":
        assert_allclose(frame[["df", "fmi"]].T, [case["df"], case["fmi"]], rtol=3 * rtol)
        assert_allclose(joint[["df_denom", "pvalue"]], case["joint"][1:], rtol=3 * rtol)
    assert float(results.f_test(np.eye(5)[1:4]).pvalue) == pytest.approx(joint["pvalue"])
    assert float(results.t_test("x = 0").pvalue) == pytest.approx(results.pvalues["x"])
    assert np.isnan([results.llf, results.aic]).all()


def test_chi_squareds_against_mitml():
    case = REFERENCE["D2"]
    statistic, pvalue = pool_chi_squareds(np.array(case["statistics"]), 2)
    assert_allclose([statistic / 2, pvalue], [case["F"], case["pvalue"]], rtol=1e-6)


@pytest.mark.parametrize("options", [{"reml": True}, {"cov_type": "cluster"}])
def test_the_complete_data_df_are_the_fits_own(options):
    each = [plain(t).fit(penalized=False, **options).summary_frame() for t in TABLES]
    params, errors, df = (np.array([own[c] for own in each]) for c in ("coef", "std_err", "df"))
    total, df = rubin(params, errors**2)[1], df.mean(axis=0)
    share = 1 - np.mean(errors**2, axis=0) / total**2
    expected = 1 / (share**2 / 5 + (df + 3) / ((df + 1) * df * (1 - share)))
    found = model(TABLES).fit(penalized=False, **options).summary_frame()
    assert_allclose(found[["std_err", "df"]].T, [total, expected], rtol=1e-6)


def test_a_joint_test_of_equal_tables_is_hotellings():
    one, pooled = (
        built.fit(penalized=False, cov_type="cluster").wald_test_terms().table.loc["f"]
        for built in (plain(TABLES[0]), model([TABLES[0]] * 4))
    )
    assert pooled["statistic"] == pytest.approx(one["statistic"])


def test_the_evidence_pools_signed_roots():
    """Effects of opposite signs cancel, where chi-squareds would add up."""
    data = whole(noise=1).eval("y = y + n0 / 2")
    tables = [data.assign(n0=sign * data.n0) for sign in (1, 1, -1, 1, -1)]
    each = [plain(t, ALL).fit(penalized=False) for t in tables]
    z = [np.sign(r.params["n0"]) * np.sqrt(r.evidence.loc["n0", "statistic"]) for r in each]
    mean, error = rubin(z, [r.evidence.loc["n0", "design_effect"] for r in each])
    row = model(tables, ALL).fit(penalized=False).evidence.loc["n0"]
    assert_allclose([row["statistic"], row["design_effect"]], [mean**2, error**2], rtol=1e-6)
    assert row["pvalue"] == pytest.approx(2 * stats.t.sf(mean / error, row["df_denom"]))
    assert "n0" in plain(tables[0], ALL).fit().selected
    assert "n0" not in model(tables, ALL).fit().selected


def test_a_clear_effect_is_kept_however_its_errors_differ():
    data, rng = whole().eval("y = x + sin(g)"), np.random.default_rng(1)
    tables = [data.assign(y=data.y + rng.normal(0, size, 240)) for size in (0.05, 0.1, 0.3, 0.1)]
    results = model(tables).fit()
    row = results.evidence.loc["x"]
    assert results.selected == ["x"]
    assert row["statistic"] / row["design_effect"] == pytest.approx(results.tvalues["x"] ** 2, 0.15)


def test_a_term_that_separates_some_tables_is_kept():
    data = whole().eval("y = 1 * (n0 + u > 0)").eval("rare = 1 * (n1 > 1)")
    data["y"] |= data.rare
    other = data.assign(rare=data.rare.mask(data.index == data.y.idxmin(), 1))
    with pytest.warns(PerfectSeparationWarning):
        results = model([data, other] * 3, "y ~ rare + (1 | g)", family="binomial").fit()
    assert results.selected == ["rare"] and results.evidence.loc["rare", "pvalue"] < 1e-9


def test_the_evidence_of_a_factor_is_near_d1_whatever_its_reference():
    tables = [t.assign(f=t.f.map({"a": "z"}).fillna(t.f)) for t in TABLES]
    first, other = (model(own).fit(penalized=False) for own in (TABLES, tables))
    assert_allclose(*(r.evidence.loc["f"].astype(float) for r in (first, other)), rtol=0.03)
    assert first.evidence.loc["f", "pvalue"] == pytest.approx(
        REFERENCE["gaussian"]["joint"][2], 0.1
    )


def test_a_factors_columns_are_weighed_by_their_information():
    """One level varies between groups, and so is known far less well than the other."""
    data = whole(groups=60).eval("y = y + 3 * sin(g) - 1.2 * (f == 'b')")
    data["f"] = np.where(data.g % 3 == 0, "c", data.f.replace("c", "a"))
    tables = [data.assign(y=data.y + shift * (data.f == "c")) for shift in (-0.6, 0, 0.6) * 2]
    results = model(tables).fit(penalized=False, robust=False)
    joint = results.wald_test_terms().table.loc["f"]
    assert results.evidence.loc["f", "pvalue"] == pytest.approx(joint["pvalue"], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [2, 450])
def test_a_term_that_the_first_table_lacks_is_added(noise):
    data = whole(noise=noise).eval("y = y + 0.45 * n0")
    tables = [data.assign(n0=data.n0 + 1.5 * np.roll(data.n1, 1))]
    assert "n0" not in plain(tables[0], ALL).fit().selected
    results = model(tables + [data] * 11, ALL).fit()
    assert results.selected == ["f[T.b]", "f[T.c]", "n0", "x", "u"]
    evidence = results.evidence
    assert ((evidence["statistic"] > evidence["threshold"]) == evidence["selected"]).all()
    assert (evidence["statistic"] > 0).all()
    # All tables shrink it by the lasso's factor at the pooled statistic.
    row, shrunk = evidence.loc["n0"], results.params["n0"] / results.refit().params["n0"]
    ratio = row["design_effect"] * results._fit.estimates.threshold**2 / row["statistic"]
    assert shrunk == pytest.approx((1 + np.sqrt(1 - ratio)) / 2, abs=0.01)
    assert noise < 9 or 0.7 < evidence.query("not selected")["statistic"].mean() < 1.3


def test_a_term_near_its_threshold_is_tested_by_its_fits():
    data = whole(groups=100).assign(y=lambda d: 1 * (d.y + 0.45 * d.n0 > 1))
    one = plain(data, ALL, family="binomial").fit().evidence.loc["n0"]
    sparsity = np.exp((one["statistic"] - one["threshold"]) / 2)
    keywords = {"family": "binomial", "priors": Priors(sparsity=sparsity)}
    near = plain(data, ALL, **keywords).fit().evidence.loc["n0", "statistic"]
    found = model([data] * 2, ALL, **keywords).fit().evidence.loc["n0", "statistic"]
    assert found == pytest.approx(near, rel=2e-3) and abs(near / one["statistic"] - 1) > 0.01


@pytest.mark.parametrize("options", [{}, {"fdr": 0.2}, {"robust": False}])
def test_equal_tables_give_the_plain_fit(options):
    data = whole()
    one, pooled = plain(data, ALL).fit(**options), model([data] * 3, ALL).fit(**options)
    assert pooled.selected == one.selected
    assert_allclose([pooled.params, pooled.bse], [one.params, one.bse], atol=0.01)
    assert_allclose(pooled.fittedvalues, one.fittedvalues, atol=0.01)


def test_shrinkage_leaves_the_missing_information_as_it_is():
    data = whole().eval("y = y + 0.27 * n0")
    results = model(jittered(data, ["n0"], 8, size=0.7), ALL).fit()
    refit = results.refit()
    assert 0.5 < results.params["n0"] / refit.params["n0"] < 0.9
    # The intervals of predictions rest on the fit's own covariance.
    errors = (r._fit.estimates.uncertainty for r in (results, refit))
    place = 1 + results.selected.index("n0")
    assert_allclose(*(own.rubin.shares(own.coefficients)[place] for own in errors), rtol=0.05)
    row = results.evidence.loc["n0"]  # the lasso's fixed point, at the pooled statistic
    expected = (1 + np.sqrt(1 - row["threshold"] / row["statistic"])) / 2
    assert results.params["n0"] / refit.params["n0"] == pytest.approx(expected, abs=0.04)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.permutations(range(6)), st.floats(-5, 5))
def test_the_order_of_the_tables_and_the_units_do_not_matter(order, exponent):
    unit, formula = 10**exponent, "y ~ f + x + (x | g)"
    tables = jittered(whole().eval("y = y + x * sin(g)"), ["x"], 6)
    other = [tables[j].assign(x=unit * tables[j].x).iloc[:, ::-1] for j in order[:1]]
    other += [tables[j].assign(x=unit * tables[j].x) for j in order[1:]]
    first, second = (model(own, formula).fit() for own in (tables, other))
    assert_allclose(second.bse * [1, 1, 1, unit], first.bse, rtol=2e-3)
    frames = [r.get_prediction().summary_frame() for r in (first, second)]
    assert_allclose(*frames, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["zero", "conditional", "marginal"])
@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("poisson", "k ~ x + (x | g)"),
        ("negativebinomial", "k ~ x + (1 | g) + (1 | item)"),
        (families.ZeroInflated(), "I(k * (n0 > -1)) ~ x + (1 | g)"),
        ("ordinal", "pmin(k, 2) ~ x + (1 | g)"),
    ],
)
def test_predictions_follow_rubins_rules(family, formula, effects):
    data, rng = whole(groups=60), np.random.default_rng(0)
    data["item"] = np.arange(360) % 7
    eta = 0.4 * data.x + np.sin(data.g) + 0.5 * np.cos(data.g) * data.x + np.sin(data.item) / 2
    data["k"] = rng.poisson(np.exp(eta))
    tables, new = jittered(data, ["x"], 3), data.iloc[:60:7]
    fits = [plain(t, formula, family=family).fit(penalized=False) for t in tables]
    pooled = model(tables, formula, family=family).fit(penalized=False)
    each = [r.get_prediction(new, effects=effects).summary_frame() for r in fits]
    mean, error = rubin([own["mean"] for own in each], [own["mean_se"] ** 2 for own in each])
    found = pooled.get_prediction(new, effects=effects).summary_frame()
    assert_allclose((found["mean"] - mean) / error, 0, atol=0.06)  # ours pools the predictor
    assert_allclose(found["mean_se"], error, rtol=0.04)
    assert_allclose(pooled.cov_re, np.mean([r.cov_re for r in fits], axis=0))


def test_group_effects_and_a_familys_parameter_that_differ_by_table():
    data, rng = whole(groups=10, size=40).eval("y = y - u"), np.random.default_rng(0)
    noise = rng.standard_t(4, 400)
    tables = [data.assign(y=data.y + k * (np.sin(data.g) + noise / 4)) for k in (0, 2, 4)]
    fits = [plain(table).fit(penalized=False) for table in tables]
    each = [r.get_prediction(data[::40]) for r in fits]
    error = rubin([own.predicted_mean for own in each], [own.se_mean**2 for own in each])[1]
    found = model(tables).fit(penalized=False).get_prediction(data[::40])
    assert_allclose(found.se_mean, error, rtol=5e-3)

    def sigma(own):
        text = str(own.fit(penalized=False).summary())
        return np.array(re.search(r"^sigma(.*)", text, re.M)[1].split(), dtype=float)

    tables = [data.assign(y=data.y + k * noise) for k in (1, 1.1, 1.2)]
    values, errors = np.transpose([sigma(plain(t, family="student")) for t in tables])
    assert_allclose(sigma(model(tables, family="student")), rubin(values, errors**2), rtol=0.02)


def test_clusters_serve_every_table():
    data = whole().eval("top = g // 4")
    one, pooled = (own.fit(cluster="top").refit() for own in (plain(data), model([data] * 2)))
    assert_allclose(pooled.bse, one.bse, rtol=1e-4)


def test_the_level_of_fdr_is_that_of_the_pooled_tests():
    data = whole().eval("y = y + n0 / 2")
    results = model([data, data.eval("n0 = -n0")] * 3, ALL).fit(fdr=0.1)
    assert f"Threshold on |z|:  {stats.norm.isf(0.1 * 3 / 5 / 2):.2f}" in re.sub(
        r": +", ":  ", str(results.summary())
    )


def test_the_prediction_for_new_groups_is_that_of_all_tables():
    data = whole()
    tables, new = [data, data.eval("x = 3 * x")], data.head(6).assign(g=-1)
    each = [plain(table).fit().average(new_groups=True).predict(new) for table in tables]
    found = model(tables).fit().average(draws=64, new_groups=True).predict(new)
    assert_allclose(found, np.mean(each, axis=0), atol=0.12)


def test_a_variance_and_a_correlation_that_differ_by_table():
    data = whole(groups=60).assign(t=np.arange(360) % 6)
    tables = [data.assign(y=data.y + size * np.sin(data.index * 0.7)) for size in (0, 1, 1.5)]
    fits = [plain(t, "y ~ x", residual="ar1(t | g)").fit(penalized=False) for t in tables]
    pooled = model(tables, "y ~ x", residual="ar1(t | g)").fit(penalized=False)

    def rho(results):
        line = next(own for own in str(results.summary()).splitlines() if own.startswith("rho"))
        return np.array(line.split()[-2:], dtype=float)

    values, errors = np.transpose([rho(r) for r in fits])
    assert_allclose(rho(pooled), rubin(values, errors**2), rtol=0.01)
    assert pooled.scale == pytest.approx(np.mean([r.scale for r in fits]))


def test_all_tables_take_the_transformations_of_the_first():
    data = whole()
    tables = [data, data.assign(x=3 * data.x + 1)]
    formula = "y ~ scale(x) + I(n0 - mean(x)) + (1 | g)"
    written = f"y ~ I((x - {data.x.mean()}) / {data.x.std()}) + I(n0 - {data.x.mean()}) + (1 | g)"
    found, expected = (model(tables, own).fit(penalized=False) for own in (formula, written))
    assert_allclose(found.params, expected.params, rtol=5e-3)


@pytest.mark.slow
def test_debias_and_its_margins_follow_rubins_rules():
    each = [plain(table).fit().debias() for table in TABLES]
    debiased = model(TABLES).fit().debias(adjust="holm")
    expected = rubin([own.params for own in each], [own.bse**2 for own in each])
    assert_allclose([debiased.params, debiased.bse], expected, rtol=0.01)
    assert_allclose(debiased.t_test(np.eye(4)).pvalue, debiased.pvalues)
    joint = debiased.wald_test(np.eye(4)[:3])
    assert float(joint.pvalue) == pytest.approx(debiased.term_tests.loc["f", "pvalue"])
    assert float(joint.pvalue) == pytest.approx(REFERENCE["gaussian"]["joint"][2], abs=0.12)
    assert "FMI" in str(debiased.summary()) and debiased.controls["f"] == ["Intercept", "x"]
    effects = debiased.get_margeff()
    assert_allclose(effects.margeff, debiased.params, rtol=1e-4)
    assert_allclose(effects.margeff_se, debiased.bse, rtol=0.08)
    pairs = debiased.marginal_means("f").contrasts()["coef"]
    assert pairs["a - b"] == pytest.approx(-debiased.params["f[T.b]"], rel=1e-4)
    loaded = pickle.loads(pickle.dumps(debiased))
    assert loaded.t_test("x = 0").pvalue == pytest.approx(debiased.pvalues["x"], rel=1e-12)


def test_margins_average_over_the_rows_of_all_tables():
    data = whole().assign(y=lambda d: 1 * (d.y > 0))
    tables = [data, data.assign(x=data.x + 2 * (data.index % 2))]
    results = model(tables, family="binomial").fit(penalized=False)
    stacked = pd.concat(tables, ignore_index=True)
    means = [results.predict(stacked.assign(f=f), effects="marginal").mean() for f in "ab"]
    assert results.get_margeff(effects="marginal").margeff["f[T.b]"] == pytest.approx(
        means[1] - means[0], rel=1e-4
    )
    level = results.marginal_means("f", which="linear").summary_frame()["mean"].iloc[0]
    assert level == pytest.approx(results.params @ [1, 0, 0, stacked.x.mean()])
    linear = np.mean([results.predict(table, which="linear") for table in tables], axis=0)
    assert_allclose(results.predict(which="linear"), linear)
    assert_allclose(stats.logistic.ppf(results.fittedvalues), linear)
    reverse = model(tables[::-1], family="binomial").fit(penalized=False)
    assert_allclose(reverse.rsquared, results.rsquared, rtol=1e-6)


def test_the_average_is_the_mixture_of_the_tables_posteriors():
    data = whole().eval("y = y + n0 / 2")
    tables = [data, data, data, data.assign(n0=data.n0[::-1].to_numpy())]
    each = [plain(table, ALL).fit().average() for table in tables[2:]]
    with pytest.warns(ConvergenceWarning, match="Pass more imputations"):
        found = model(tables, ALL).fit().average()
    assert_allclose(found.inclusion, np.dot([3, 1], [a.inclusion for a in each]) / 4, atol=0.1)
    assert_allclose(found.params, np.dot([3, 1], [a.params for a in each]) / 4, atol=0.03)
    assert found.bse["n0"] > 2 * each[0].bse["n0"] and ["x"] in found.credible_sets


def test_cox_curves_and_their_check():
    data = whole(groups=60).assign(e=np.arange(360) % 5 > 0)
    data["y"] = np.random.default_rng(0).exponential(np.exp(-0.7 * data.x - np.sin(data.g)))
    tables, formula = jittered(data.eval("x = x + 5"), ["x"], 3), "Surv(y, e) ~ x + (1 | g)"
    fits = [plain(table, formula, family="cox").fit(penalized=False) for table in tables]
    pooled, new = model(tables, formula, family="cox").fit(penalized=False), tables[0].head()
    expected = np.mean([r.predict_survival(new, [0.5, 1]) for r in fits], axis=0)
    assert_allclose(pooled.predict_survival(new, [0.5, 1]), expected, atol=2e-3)
    statistics = np.array([r.test_proportional_hazards()["statistic"] for r in fits])
    found = pooled.test_proportional_hazards()["pvalue"]
    assert_allclose(found, pool_chi_squareds(statistics, 1)[1], atol=0.03)
    with pytest.raises(ValueError, match="row 0 has another survival time"):
        model([data, data.eval("y = y + 1")], formula, family="cox")


def test_group_means_are_each_tables_own():
    tables = jittered(whole(), ["x"], 3, size=2)
    fits = [plain(table, mundlak=True).fit(penalized=False) for table in tables]
    pooled = model(tables, mundlak=True).fit(penalized=False)
    assert_allclose(pooled.params, np.mean([r.params for r in fits], axis=0), atol=1e-6)
    middle = tables[0].assign(x=np.mean([table.x for table in tables], axis=0))
    assert_allclose(pooled.predict(middle), pooled.predict())
    with pytest.raises(ValueError, match=r"Only some imputations have .* 'mean\(u \| g\)'"):
        model([whole(), *jittered(whole(), ["u"], 1)], "y ~ u + (1 | g)", mundlak=True)


@pytest.mark.parametrize("penalized", [True, False])
def test_a_column_that_is_redundant_in_one_table_is_so_in_all(penalized):
    data = whole()
    with pytest.warns(CollinearityWarning, match="'n1'"):
        results = model([data, data.assign(n1=data.n0)], ALL).fit(penalized=penalized)
    assert results.params["n1"] == 0 and results.average(draws=16).inclusion["n1"] == 0


def test_kept_terms_that_share_a_column():
    data = whole()
    data["h"] = np.where(data.f == "b", "b", np.where(data.n0 > 0, "p", "q"))
    data["y"] += 2 * (data.h == "p") + 2 * (data.f == "c")
    with pytest.warns(CollinearityWarning):
        results = model(jittered(data, ["x"], 2), "y ~ f + h + x + (1 | g)").fit()
    assert len(results.selected) == 4 and results.bse.max() < 1


def test_trouble_in_a_later_table_is_reported():
    data = whole()
    flat = data.assign(y=data.y - data.groupby("g").y.transform("mean"))
    with pytest.warns(EstimationWarning, match="In 1 of the 3 imputations: A variance is zero"):
        model([data, flat, data]).fit()
    with pytest.warns(ConvergenceWarning, match="In 1 of the 2 imputations") as caught:
        results = model([data, data]).fit(
            callback=lambda info, seen=[]: seen.append(info["iteration"]) or seen[1:][-1:] == [1]
        )
    assert not results.converged and len(caught) == 1


def test_the_summary_and_the_residuals():
    results = model(TABLES, unpenalized=["f", "x"]).fit()
    text = " ".join(str(results.summary()).split())
    assert "Imputations: 6" in text and "Log-likelihood" not in text and text.count("FMI") == 3
    assert f"{results.summary_frame().loc['x', 'fmi']:.3f}" in text
    differs = pd.concat(TABLES).groupby(level=0).nunique() > 1
    assert f"Rows imputed: {differs.any(axis=1).sum()}" in text
    for residuals in (results.resid, results.resid_pearson, results.resid_deviance):
        assert residuals.isna().equals(differs["y"].rename(None))


def test_tables_as_they_come():
    expected, long = model(TABLES).fit(penalized=False).bse, pd.concat(TABLES, ignore_index=True)
    pieces = [part for _, part in long.groupby(long.index // 120)]
    for tables in (
        pieces,
        [polars.from_pandas(t) for t in TABLES],
        [t.to_dict("list") for t in TABLES],
    ):
        assert_allclose(model(tables).fit(penalized=False).bse, expected)
    assert model(pieces, subset=TABLES[0].g > 3).fit(penalized=False).nobs == 108


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[1:], r"data\[1\] differs from data\[0\]: it has 119 rows and not 120"),
        (lambda t: t.drop(columns="k"), "it lacks the column 'k'"),
        (lambda t: t.assign(z=1), "it has the column 'z'"),
        (lambda t: t[::-1], "its index has 119 where that has 0"),
        (lambda t: t[::-1].reset_index(drop=True), "row 0 has another group of 'g'"),
        (lambda t: t.assign(x=t.x.mask(t.index == 7)), "row 7 misses a value in only one"),
        (lambda t: t.assign(f=t.f.replace("d", "e")), r"other levels or types to 'f\[T.d\]'"),
        (lambda t: t.assign(x=np.inf), r"In data\[1\]: 'x' has an infinite value"),
    ],
)
def test_tables_that_differ(change, message):
    with pytest.raises(ValueError, match=message):
        model([TABLES[0], change(TABLES[1])])


def test_refusals():
    results, data = model(TABLES).fit(), blanked(whole())
    refused = {
        "at least two tables": lambda: model(TABLES[:1]),
        "drop missing='impute'": lambda: model(TABLES, missing="impute"),
        "select_random=True": lambda: model(data, select_random=True),
        "method='paper'": lambda: model(TABLES).fit(method="paper"),
        "adaptive lasso": lambda: model(TABLES, priors=Priors(shrinkage=5)).fit(),
        "compare_lr_test does not": lambda: plain(TABLES[0]).fit().compare_lr_test(results),
        "have seen the held-out": results.model.cross_validate,
        "Arrays cannot hold": results.model._get_init_kwds,
        "needs from_formula": lambda: type(results.model)(data.y, data.x, data.g, missing="impute"),
        "'y' has other levels": lambda: model(
            [t.assign(y=np.where(t.y > 0, own, "a")) for t, own in zip(TABLES, "bc")],
            family="binomial",
        ),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_our_imputations_are_pooled_as_the_users_are():
    data = blanked(whole().eval("p = exp(n0)"))
    formula = "y ~ x * f + bs(u, df=4) + log(p) + (x | g)"
    built = model(data, formula)
    given = model(completed(built, data), formula)
    with pytest.warns(EstimationWarning):
        frames = [own.fit(penalized=False).summary_frame() for own in (built, given)]
    pd.testing.assert_frame_equal(*frames, rtol=1e-6)


def test_nothing_reads_the_first_table_as_the_only_one():
    fit = model(TABLES).fit()._fit
    assert [len(table.design.y) for table in fit.tables] == [fit.labels.n_rows] * len(TABLES)
    assert not any(len(grouping.exog) for grouping in fit.layout.groupings)
    with pytest.raises(AssertionError, match="several tables"):
        _ = fit.design


def test_neighbors_in_time_are_those_of_all_tables():
    tables = [table.assign(t=table.groupby("g").cumcount()) for table in TABLES[:3]]
    rows = tables[0].groupby("g").tail(1).assign(t=lambda last: last.t + 1)
    predictions = [
        BayesAdaptiveLassoGLMM.from_formula("y ~ x + f", some, residual="ar1(t | g)")
        .fit(penalized=False)
        .predict(rows)
        for some in (tables, tables[::-1])
    ]
    assert_allclose(*predictions, atol=1e-4)


def test_an_imputed_response_has_no_quantile_residual():
    results = model(TABLES).fit()
    points = results.plot_residuals().axes[0].lines[-1].get_ydata()
    assert len(points) == results.resid.notna().sum() < results.nobs


def test_simulated_responses_take_the_tables_in_turn():
    tables = [whole().assign(x=lambda data, shift=shift: data.x + shift) for shift in (0, 50)]
    results = model(tables).fit(penalized=False)
    means = results.simulate(4, seed=0).mean().to_numpy()
    assert_allclose(np.diff(means) / results.params["x"], [50, -50, 50], atol=3)


def test_the_bootstrap_takes_the_tables_in_turn():
    pooled = model(TABLES[:2]).fit(penalized=False).bootstrap(4, seed=0, n_jobs=1).params
    for k in (0, 1):
        alone = plain(TABLES[k]).fit(penalized=False).bootstrap(4, seed=0, n_jobs=1).params
        assert_allclose(pooled.iloc[k::2], alone.iloc[k::2])


def test_the_interval_of_a_variance_allows_for_the_imputations():
    """With many rows it is Wald's, by Rubin's rules."""
    data = whole(groups=400)
    noise = np.random.default_rng(0).standard_normal(len(data))
    tables = [data.assign(y=data.y + size * noise) for size in np.linspace(0, 0.3, 8)]
    each = [plain(table).fit(penalized=False).variance_intervals().loc["scale"] for table in tables]
    estimate, lower, upper = np.transpose(each)
    error = rubin(estimate, ((upper - lower) / 3.92) ** 2)[1]
    pooled = model(tables).fit(penalized=False).variance_intervals().loc["scale"]
    assert pooled.estimate == pytest.approx(estimate.mean(), rel=1e-3)
    assert pooled.ci_upper - pooled.ci_lower == pytest.approx(3.92 * error, rel=0.05)
    assert 3.92 * error > 1.2 * np.mean(upper - lower)
