"""Correlated errors, against the dense normal model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from algorithms import assert_computed_differently, forced
from helpers import assert_is_maximum, dummies, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import build, error_covariance, exog_of, panel, profile, same, serial_matrix, step_of
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._random.serial import Unstructured

each_kind = pytest.mark.parametrize("kind", ["ar1", "cs", "us"])
few_groups = pytest.mark.filterwarnings("ignore:.*from so few groups")
pytestmark = misfit_ignored


def fitted(data, kind="ar1", added="", **settings):
    return build(data, f"{kind}(t | g)", added).fit(penalized=False, **settings)


@pytest.mark.slow
@few_groups
@pytest.mark.parametrize(
    ("kind", "factors", "reml", "settings"),
    [
        ("ar1", [], False, {"rho": -0.5}),
        ("ar1", [], True, {"uneven": True}),
        ("ar1", ["top", "h"], False, {}),
        ("ar1", ["top", "h"], True, {}),
        ("cs", [], True, {"rho": -0.3, "times": 3, "groups": 30}),
        ("cs", ["top"], False, {}),
        ("us", [], True, {"times": 3, "groups": 30}),
        ("us", ["top", "h"], False, {"times": 3, "groups": 30}),
    ],
)
def test_the_fit_maximizes_the_dense_likelihood(kind, factors, reml, settings):
    data = panel(**settings).eval(f"y = y + {len(factors)} * effects")
    results = fitted(data, kind, "".join(f" + (1 | {f})" for f in factors), reml=reml)
    variances, k = [results.random_terms[f].cov.iloc[0, 0] for f in factors], len(factors)

    def exact(p):
        cov = serial_matrix(kind, p[k:], data, step_of(data)) * (1 if kind == "us" else p[-1])
        cov += sum(variance * same(data[f]) for variance, f in zip(p, factors))
        return profile(cov, exog_of(data), data.y, reml)

    point = np.array([*variances, *results.serial_params, *[results.scale] * (kind != "us")])
    errors = np.sqrt(assert_is_maximum(lambda p: exact(p)[0], point).diagonal())
    value, beta, cov = exact(point)
    assert results.llf == pytest.approx(value, abs=1e-5)
    assert results.aic == pytest.approx(-2 * value + 2 * (3 + len(point)))
    assert_allclose(results.params, beta, atol=1e-4)
    own = results._fit.estimates.uncertainty
    root = own.unadjusted if kind == "us" and reml else own.coefficients
    assert_allclose(root @ root.T, cov, atol=1e-5)
    if kind != "us":
        (line,) = (line for line in str(results.summary()).splitlines() if line.startswith("rho"))
        assert float(line.split()[-1]) == pytest.approx(errors[k], rel=0.02)
        assert (results.serial_params["rho"] < 0) == (settings.get("rho", 1) < 0)


def test_a_random_slope_and_the_average_information():
    data = panel(30).eval("y = y + (1 + x2) * sin(g) + cos(3 * g)")
    results = fitted(data, added=" + (1 + x2 | g)", reml=False)
    z, cov = exog_of(data)[:, [0, 2]], error_covariance("ar1", results, data)
    cov += same(data.g) * (z @ results.cov_re.to_numpy() @ z.T)
    assert results.llf == pytest.approx(profile(cov, exog_of(data), data.y, False)[0], abs=1e-5)
    with forced("average information"):
        other = fitted(data, added=" + (1 + x2 | g)", reml=False)
    assert_computed_differently(other.params, results.params)
    assert other.llf == pytest.approx(results.llf, abs=1e-4)


def test_a_complete_mmrm_is_a_t_test_at_each_visit():
    data = panel(14, 4, kept=1).eval("arm = g % 2")
    built = model(data, "y ~ 0 + C(t) + C(t):arm", "gaussian", residual="us(t | g)")
    results = built.fit(penalized=False, reml=True)
    arms = [data[data.arm == arm].pivot(index="g", columns="t", values="y") for arm in (1, 0)]
    assert_allclose(results.pvalues.iloc[4:], stats.ttest_ind(*arms).pvalue, rtol=2e-3)
    assert_allclose(results.summary_frame()["df"], 12, rtol=2e-3)


@few_groups
def test_reml_converges_where_the_average_information_overshoots():
    data = panel(14, 4, seed=5, kept=1)
    data[list("abcde")] = np.random.default_rng(99).normal(size=(len(data), 5))
    assert fitted(data, "us", " + a + b + c + d + e", reml=True, maxiter=60).converged


def test_a_short_memory_at_uneven_times_converges():
    data = panel(40, 10, uneven=True).eval("y = noise")
    results = fitted(data, maxiter=30)
    assert results.converged and results.serial_params["rho"] < 1e-3


def test_a_negative_correlation_at_uneven_times_is_on_the_boundary():
    data = panel(rho=-0.6).eval("t = t + sin(x1) / 10")
    with pytest.warns(EstimationWarning, match="do not determine the correlation"):
        assert fitted(data).serial_params["rho"] < 0.01


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_a_likelihood_without_a_maximum_says_why():
    data = panel(7, 5, kept=1)
    with pytest.warns(ConvergenceWarning, match="no maximum if the groups with all visits"):
        fitted(data, "us", " + noise + h", maxiter=15)


@few_groups
@each_kind
def test_a_prediction_is_the_conditional_normal(kind):
    everyone = panel(30, 4, kept=1).eval("y = y + effects")
    everyone.loc[everyone.index[-2:], "g"] = [98, 99]
    data, new = everyone[:100], everyone[100:]
    results = fitted(data, kind, " + (1 | top)")
    cov = error_covariance(kind, results, everyone) + results.cov_re.iloc[0, 0] * same(everyone.top)
    weights = np.linalg.solve(cov[:100, :100], cov[:100, 100:]).T
    lever = exog_of(new) - weights @ exog_of(data)
    variance = cov[100:, 100:] - weights @ cov[:100, 100:]
    variance += lever @ results.cov_params().to_numpy() @ lever.T
    table = results.get_prediction(new).summary_frame(obs=True)
    assert_allclose(table["mean"], lever @ results.params + weights @ data.y, atol=1e-6)
    assert_allclose(table.obs_ci_upper - table["mean"], 1.96 * variance.diagonal() ** 0.5, 0.01)
    assert_allclose(results.predict(new, effects="zero"), exog_of(new) @ results.params)
    assert_allclose(results.predict(data), results.fittedvalues)
    assert pickle.loads(pickle.dumps(results)).predict(new).equals(results.predict(new))


def test_a_forecast_needs_the_time_and_the_residuals():
    data = panel(kept=1)
    results, last = fitted(data), data[data.t == 4]
    new, fixed = last.assign(t=6.5), exog_of(last) @ results.params
    expected = fixed + results.serial_params["rho"] ** 2.5 * (last.y - fixed)
    assert_allclose(results.predict(new), expected)
    assert results.predict(new.assign(t=np.nan)).isna().all()
    assert_allclose(results.predict(new.drop(columns="t").assign(g=-1)), fixed)
    with pytest.raises(ValueError, match="needs the time of ar1"):
        results.predict(new.drop(columns="t"))
    results.remove_data()
    with pytest.warns(ValueWarning, match="does not use its neighbors"):
        assert_allclose(results.predict(new), fixed)


@few_groups
@each_kind
def test_simulated_responses_have_the_fitted_covariance(kind):
    data = panel(20, 3).eval("y = y * (1 + t)")
    results = fitted(data, kind)
    cov = error_covariance(kind, results, data)
    draws = results.simulate(400, seed=0).sub(results.fittedvalues, axis=0)
    white = np.linalg.solve(np.linalg.cholesky(cov), draws)
    assert_allclose(white @ white.T / 400, np.eye(len(data)), atol=0.25)
    assert_allclose(
        results.resid_pearson, results.resid_response * (results.scale / cov.diagonal()) ** 0.5
    )


@pytest.mark.slow
@few_groups
@each_kind
@settings(max_examples=3)
@given(st.integers(1, 99), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_order_labels_and_the_unit_of_time_do_not_matter(kind, seed, unit, origin):
    data = panel(24, 3)
    changed = data.sample(frac=1, random_state=seed).assign(t=lambda d: origin + unit * d.t)
    changed["g"] = "id" + (changed.g * 7 % 24).astype(str)
    before = changed.copy()
    plain, found = (build(table, f"{kind}(t | g)").fit() for table in (data, changed))
    assert_allclose(
        [*found.params, *found.serial_params], [*plain.params, *plain.serial_params], 2e-3
    )
    assert changed.equals(before)


DAYS = pd.date_range("2024-03-10", periods=5, freq="7D")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (DAYS, "7 days"),
        (DAYS.tz_localize("Europe/Berlin"), "7 days"),  # daylight saving begins among them
        (DAYS.strftime("%Y-%m-%d"), "7 days"),
        (DAYS - DAYS[0], "7 days"),
        (pd.period_range("2023-11", periods=5, freq="M"), "1 period"),
        (pd.CategoricalIndex(list("edcba"), list("edcba"), ordered=True), "1 level"),
        (pd.Index(np.arange(5) / 10), "0.1"),
    ],
)
def test_times_as_users_keep_them(times, step):
    data = panel(rho=-0.5)  # which only whole steps can have
    plain, dated = fitted(data[5:]), data.assign(t=times[data.t])
    results = fitted(dated[5:])
    assert results.llf == pytest.approx(plain.llf) and f"lag of {step} " in str(results.summary())
    assert_allclose(results.predict(dated[:5]), plain.predict(data[:5]))


def test_a_row_without_a_time_is_missing():
    data = panel().astype({"t": float})
    data.loc[3, "t"] = np.nan
    results = build(data, "ar1(t | g)", missing="drop").fit(penalized=False)
    assert results.llf == pytest.approx(fitted(data.drop(3)).llf)


@pytest.mark.parametrize(
    ("spoil", "residual", "added", "message"),
    [
        (lambda d: d.assign(t=d.t // 2), "ar1(t | g)", "", r"rows \d+ and \d+ both have g = "),
        (lambda d: d.assign(t="v" + d.t.astype(str)), "ar1(t | g)", "", "a number, a date or"),
        (lambda d: d.assign(t=d.t / (d.t != 2)), "ar1(t | g)", "", "infinite"),
        (lambda d: d.assign(g=d.index), "ar1(t | g)", "", "observed at two times"),
        (lambda d: d, "us(x1 | g)", "", "68 visits, and the limit is 20"),
        (lambda d: d[d.t != d.g % 2], "us(t | g)", "", "no group has both the visits 0 and 1"),
        (lambda d: d[d.g < 5], "us(t | g)", "", "more groups than its 5 visits"),
        (lambda d: d, "cs(t | g)", " + (1 | g)", "'Intercept' of 'g' is not identified"),
        (lambda d: d, "us(t | g)", " + (0 + t | g)", "'t' of 'g' is not identified"),
        (lambda d: d, "ar1(time | g)", "", "no column 'time'"),
    ],
)
def test_bad_series_are_refused(spoil, residual, added, message):
    with pytest.raises(ValueError, match=message):
        build(spoil(panel()), residual, added)


def test_what_arrays_cannot_say_and_what_is_too_large():
    data = panel()
    with pytest.raises(ValueError, match="needs from_formula"):
        BayesAdaptiveLassoGLMM(data.y, exog_of(data), data.g, residual="ar1(t | g)")
    with pytest.raises(ValueError, match="split the series"):
        build(data, "ar1(t | g)").fit(cluster="h")
    large = panel(1500, 8).assign(h=lambda d: d.index % 5001)
    with pytest.raises(ValueError, match="cut across the series.*5,001"):
        fitted(large, added=" + (1 | h)")


def test_the_summary_has_the_visits_variances_and_correlations():
    results = fitted(panel(40, 3).assign(t=lambda d: "week" + d.t.astype(str)), "us")
    lines, values = str(results.summary()).splitlines(), results.serial_params
    assert "Residual structure us(t | g), in 40 groups, by REML" in lines
    (last,) = (line.split()[1:] for line in lines if line.startswith("week2"))
    expected = [values["var(week2)"], values["var(week2)"] ** 0.5, *values.iloc[-2:]]
    assert_allclose(np.array(last, dtype=float), expected, atol=1e-3)
    assert values.index[-1] == "corr(week1, week2)" and not results.random_terms
    assert values.iloc[:3].mean() == pytest.approx(results.scale)


def test_cluster_robust_errors_are_cr2_of_the_whitened_rows():
    data = panel(20)
    results = fitted(data, cov_type="cluster")
    root = np.linalg.cholesky(error_covariance("ar1", results, data))
    x, e = (np.linalg.solve(root, part) for part in (exog_of(data), results.resid_response))
    bread, scores = np.linalg.inv(x.T @ x), []
    for own in dummies(data.g).T > 0:
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - x[own] @ bread @ x[own].T)
        scores.append(bread @ x[own].T @ (vectors / np.sqrt(values)) @ vectors.T @ e[own])
    assert_allclose(results.bse, np.linalg.norm(scores, axis=0), rtol=0.01)


@few_groups
def test_structures_are_compared_where_they_are_nested():
    data = panel(30, 3)
    fits = {kind: fitted(data, kind) for kind in ("us", "ar1", "cs")}
    for kind in "ar1", "cs":
        statistic = 2 * (fits["us"].llf - fits[kind].llf)
        expected = statistic, stats.chi2.sf(statistic, 4), 4
        assert_allclose(fits["us"].compare_lr_test(fits[kind]), expected)
    with pytest.raises(ValueError, match="not nested"):
        fitted(data, "ar1", " + noise").compare_lr_test(fits["cs"])


def test_the_interval_of_rho_is_the_profile_likelihoods():
    data = panel()
    results = fitted(data, reml=False)
    for rho in results.variance_intervals().loc["rho"].iloc[1:]:
        matrix = serial_matrix("ar1", [rho], data)
        residuals = data.y - exog_of(data) @ profile(matrix, exog_of(data), data.y, False)[1]
        scale = residuals @ np.linalg.solve(matrix, residuals) / len(data)
        value = profile(scale * matrix, exog_of(data), data.y, False)[0]
        assert 2 * (results.llf - value) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.02)


def test_at_uneven_times_independence_is_on_the_boundary():
    data = panel(uneven=True, rho=0.2).eval("y = y + effects")
    results, plain = fitted(data, added=" + (1 | top)"), build(data, None, " + (1 | top)")
    statistic, pvalue, _ = results.compare_lr_test(plain.fit(penalized=False))
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_visits_of_very_different_spread():
    data, units = panel(40, 4, rho=0.9), np.array([1, 10, 100, 1000])
    fits = [
        model(data.assign(y=y), "y ~ C(t)", "gaussian", residual="us(t | g)").fit(
            penalized=False, maxiter=40
        )
        for y in (data.e, data.e * units[data.t])
    ]
    assert_allclose(fits[1].serial_params, fits[0].serial_params * [*units**2, *[1] * 6], 0.01)


def test_the_start_is_a_covariance_whatever_the_pairs_say():
    groups, visits = np.arange(6) // 2, np.array([0, 1, 1, 2, 0, 2.0])
    structure = Unstructured(groups, visits, ("a", "b", "c"))
    for residuals in [1.0, 1, 1, 1, 1, -1], [0.0, 1, 1, 1, 0, 1]:
        values = np.linalg.eigvalsh(structure.matrix(structure.start(np.array(residuals))))
        assert values[0] > 1e-5 * values[-1]


def test_a_negative_correlation_is_continued_to_other_times():
    data = panel(rho=-0.6, times=3, groups=30, kept=1)
    results, last = fitted(data), data[data.t == 2]
    assert_allclose(results.predict(last.assign(t=2.5)), results.fittedvalues[last.index])
    # Three rows can be correlated so, but a fourth cannot.
    paired = data.assign(y=data.y - 0.8 * data.groupby("g").e.transform("mean"))
    results = fitted(paired, "cs")
    table = results.get_prediction(last.assign(t=3)).summary_frame(obs=True)
    assert results.serial_params["rho"] < -1 / 3 and np.isfinite(table.to_numpy()).all()


def test_a_long_series_keeps_its_whole_steps_and_hours_ignore_daylight_saving():
    data = panel(3, 300, rho=-0.5, kept=1)
    hours = pd.date_range("2024-03-25", periods=300, freq="h", tz="Europe/Berlin")
    for times in hours, 1e4 + np.arange(300) / 1e3:
        assert fitted(data.assign(t=times[data.t])).llf == pytest.approx(fitted(data).llf)
