"""REML and the cluster-robust errors, against reference fits and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from algorithms import assert_computed_differently, forced
from helpers import dummies, each_family, misfit_ignored, model, reference_fits
from numpy.testing import assert_allclose
from simulated import misfits
from statsmodels.formula.api import ols
from statsmodels.tools.sm_exceptions import SpecificationWarning

from glmmvb import Priors, datasets, updaters

ALL = "y ~ . + (1 | group)"


def records(table, kind):
    for case in reference_fits("models").values():
        if case["kind"] == kind:
            data = table(case["file"])
            yield case, model(data, case["formula"], "gaussian")


def assert_agree(found, stored, rtol):
    assert_allclose(found[list(stored)], list(stored.values()), rtol=rtol)


@misfit_ignored
def test_reml_agrees_with_lmertest(public_table):
    cases = list(records(public_table, "reml"))
    assert len(cases) == 6
    for case, built in cases:
        results = built.fit(penalized=False, reml=True)
        table = results.summary_frame()
        assert_agree(table["coef"], case["params"], 1e-4)
        assert_agree(table["std_err"], case["bse"], 1e-4)
        assert_agree(table["df"], case["extra"]["df"], 2e-3)
        assert_agree(
            np.log(table["pvalue"]), dict(np.log(pd.Series(case["extra"]["pvalues"]))), 2e-3
        )
        assert results.llf == pytest.approx(case["loglik"], abs=1e-5)


@misfit_ignored
@pytest.mark.filterwarnings("ignore:In the fit for")
def test_cr2_agrees_with_clubsandwich(public_table):
    cases = list(records(public_table, "cr2"))
    assert len(cases) == 2
    for case, built in cases:
        plain = built.fit(penalized=False, reml=False)
        for results, stored in [
            (built.fit(penalized=False, reml=False, cov_type="cluster"), case["extra"]),
            (plain.refit(reml=True, cov_type="cluster"), case["extra"]["reml_fit"]),
            (plain.debias(cov_type="cluster"), case["extra"]),
        ]:
            table = results.summary_frame()
            for ours, theirs in {"std_err": "bse", "df": "df", "pvalue": "pvalues"}.items():
                assert_allclose(table[ours], pd.Series(stored[f"cr2_{theirs}"])[table.index], 1e-3)


@pytest.fixture
def arms():
    """Twelve groups in three arms, and their means."""
    data = datasets.simulate([0.0], n_groups=12, group_size=6, seed=0)
    data = data.assign(arm=(data.group % 3).map(dict(enumerate("abc"))))
    return data, data.groupby(["group", "arm"], as_index=False)["y"].mean()


def test_under_reml_tests_between_balanced_groups_are_those_on_their_means(arms):
    data, means = arms
    results = model(data, "y ~ arm + (1 | group)", "gaussian").fit(penalized=False, reml=True)
    exact = ols("y ~ arm", means).fit()
    assert_allclose(results.conf_int(), exact.conf_int(), rtol=1e-3)
    assert_allclose(results.pvalues, exact.pvalues, rtol=1e-3)
    contrasts = "arm[T.b] = arm[T.c], arm[T.b] = 1"
    assert_allclose(*(r.t_test(contrasts).summary_frame() for r in (results, exact)), rtol=1e-3)
    for test in (results.f_test(contrasts), results.wald_test(contrasts)):
        assert test.pvalue == pytest.approx(exact.f_test(contrasts).pvalue, rel=1e-3)
    joint = results.wald_test_terms().table.loc["arm"]
    assert (joint["df_denom"], joint["pvalue"]) == pytest.approx((9, exact.f_pvalue), rel=1e-3)
    assert "P>|t|" in str(results.summary()) and "REML log-likelihood" in str(results.summary())


def test_between_balanced_groups_cr2_is_hc2_on_their_means(arms):
    data, means = arms
    built = model(data, "y ~ arm + (1 | group)", "gaussian")
    results = built.fit(penalized=False, cov_type="cluster")
    assert_allclose(results.cov_params(), ols("y ~ arm", means).fit().cov_HC2, rtol=1e-6)
    assert_allclose(results.summary_frame()["df"], [3, 6, 6], rtol=1e-6)
    joint = results.wald_test_terms().table.loc["arm"]
    chi_squared = results.wald_test("arm[T.b], arm[T.c]", use_f=False).statistic
    assert (joint["statistic"], joint["df_denom"]) == pytest.approx((chi_squared * 5 / 12, 5))


def test_a_selection_under_reml_keeps_its_terms_and_passes_reml_on():
    data = datasets.simulate([1, 0, 0, 2], n_groups=12, group_size=8, n_between=1, seed=0)
    results = model(data, ALL, "gaussian").fit(reml=True)
    assert results.converged and results.selected == ["x1", "x4"]
    assert results.summary_frame()["df"].isna().tolist() == [False, False, True, True, False]
    assert results.conf_int().loc["x2"].isna().all()
    theirs = sm.MixedLM.from_formula("y ~ x1 + x4", data, groups="group").fit(method="powell")
    assert results.refit().llf == pytest.approx(theirs.llf, abs=1e-4)
    assert results.cov_re.iloc[0, 0] == pytest.approx(theirs.cov_re.iloc[0, 0], rel=0.05)
    assert "df" not in results.refit(reml=False).summary_frame()


@pytest.mark.slow
def test_reml_with_the_average_information_and_a_large_crossed_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(420 * 320) // 320, "h": np.arange(420 * 320) % 320})
    data["y"] = (
        rng.normal(size=420)[data.g] + rng.normal(size=320)[data.h] + rng.normal(size=len(data))
    )
    results = model(data, "y ~ 1 + (1 | g) + (1 | h)", "gaussian").fit(penalized=False, reml=True)
    # In a balanced design, REML is the analysis of variance.
    between = data.groupby("h")["y"].mean().var() - results.scale / 420
    assert results.random_terms["h"].cov.iloc[0, 0] == pytest.approx(between, rel=1e-4)


@pytest.mark.parametrize(
    ("built", "settings", "cause"),
    [
        ({"family": "poisson"}, {}, "gaussian family"),
        ({"priors": Priors(wishart_df=3)}, {}, "flat priors"),
        ({}, {"method": "paper"}, "paper"),
        ({}, {"updaters": [updaters.WishartPrecision()]}, "precision"),
    ],
)
def test_what_reml_does_not_combine_with(frame, built, settings, cause):
    with pytest.raises(ValueError, match=cause):
        model(frame, **{"family": "gaussian"} | built).fit(reml=True, **settings)


@each_family
def test_where_the_model_holds_cr2_is_its_error(family):
    rng, data = (
        np.random.default_rng(0),
        datasets.simulate([0, 0], n_groups=1500, n_between=1, seed=0),
    )
    eta = 0.4 * (data.x1 - data.x2) + rng.normal(0, 0.7, 1500)[data.group]
    data["y"] = family.sample(rng, family.mean(eta.to_numpy()), np.ones(len(data)), 0.5)
    results = model(data, ALL, family).fit(penalized=False, robust=False)
    assert_allclose(results.refit(cov_type="cluster").bse, results.bse, rtol=0.07)


def test_the_first_order_adjustment_of_many_clusters_is_close_to_the_exact_one():
    data, _ = misfits.draw(np.random.default_rng(0), "serial, normal", 600, 4, 3)
    built = model(data, "y ~ . + (1 | g)", "gaussian")
    tables = []
    for algorithm in (None, "exact CR2 in every cluster"):
        with forced(algorithm):
            tables.append(built.fit(penalized=False, cov_type="cluster").summary_frame())
    assert_computed_differently(*tables)
    assert_allclose(tables[0]["std_err"], tables[1]["std_err"], rtol=2e-4)
    assert_allclose(tables[0]["df"], tables[1]["df"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("slopes", "least"), [(0.0, 0.88), (0.5, 0.7)])
def test_the_two_way_sandwich_against_the_true_variance(slopes, least):
    """It is unbiased under the model. Otherwise it is a little low with so few levels."""
    rng, n = np.random.default_rng(0), 15 * 12
    data = pd.DataFrame({"g": np.arange(n) // 12, "h": np.arange(n) % 12, "x": rng.normal(size=n)})
    data["w"] = rng.normal(size=12)[data.h]
    z = np.hstack([dummies(data.g), dummies(data.h)])
    loadings = np.hstack([z, slopes * z * data[["x"]].to_numpy(), np.eye(n)])
    found = []
    for _ in range(80):
        built = model(
            data.assign(y=loadings @ rng.normal(size=loadings.shape[1])),
            "y ~ x + w + (1 | g) + (1 | h)",
            "gaussian",
        )
        results = built.fit(penalized=False, cov_type="cluster", robust=False, reml=True)
        cov = (
            results.scale * np.eye(n)
            + (z * np.repeat([t.cov.iloc[0, 0] for t in results.random_terms.values()], [15, 12]))
            @ z.T
        )
        weights = np.linalg.solve(cov, built.exog).T
        true = ((np.linalg.solve(weights @ built.exog, weights) @ loadings) ** 2).sum(axis=1)
        found.append(results.bse**2 / true)
    assert least < np.mean(found, axis=0).min() and np.mean(found, axis=0).max() < 1.15


def test_a_coefficient_that_rests_on_one_cluster_gets_no_test(arms):
    data = arms[0].assign(treated=arms[0].group == 0)
    with pytest.warns(SpecificationWarning, match="single clusters"):
        results = model(data, "y ~ treated + (1 | group)", "gaussian").fit(
            penalized=False, cov_type="cluster"
        )
    assert results.pvalues.isna().tolist() == [False, True]


@misfit_ignored
def test_the_default_of_debias_is_the_wider_interval():
    for kind, wider in [("overdispersed, θ = 1", "cluster"), ("right, normal", "model")]:
        data, family = misfits.draw(np.random.default_rng(0), kind, 40, 12, 8)
        built = model(data, "y ~ . + (1 | g)", family)
        results = built.fit()
        tables = {c: results.debias(cov_type=c).summary_frame() for c in ("model", "cluster", None)}
        width = pd.DataFrame({str(c): t["ci_upper"] - t["ci_lower"] for c, t in tables.items()})
        widest = width[["model", "cluster"]].max(axis=1)
        assert (width["None"] / widest).between(1 - 1e-9, 1.15).all()
        assert (width[wider] == widest).any()
        model_based_evidence = built.fit(robust=False)
        assert (
            model_based_evidence.debias("x3")
            .summary_frame()
            .equals(model_based_evidence.debias("x3", cov_type="model").summary_frame())
        )


def test_cr2_keeps_its_digits_where_the_groups_differ_hugely():
    """The error of a slope within the groups then no longer depends on their spread."""
    data = datasets.simulate([0.0] * 6, n_groups=12, group_size=5, seed=0)
    effects = np.random.default_rng(0).normal(size=12)[data.group]
    tables = (
        model(data.assign(y=data.y + spread * effects), ALL, "gaussian")
        .fit(penalized=False, cov_type="cluster")
        .summary_frame()
        .loc["x1", ["std_err", "df"]]
        .astype(float)
        for spread in (1e2, 1e5)
    )
    assert_allclose(*tables, rtol=1e-3)
