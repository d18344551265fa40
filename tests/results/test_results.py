"""Summaries, tests, predictions and residuals."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula
from helpers import assert_is_maximum, dummies, fit, integrate, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb._postfit import residuals


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip(request.param)
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("this statsmodels has one formula engine")


@misfit_ignored
def test_summary_frame(frame):
    results = fit(frame).refit()
    table, ratios = (
        results.summary_frame(alpha=0.1),
        results.summary_frame(alpha=0.1, exponentiate=True),
    )
    assert table.loc["x1", "ci_upper"] == pytest.approx(
        stats.t.ppf(0.95, table.loc["x1", "df"], results.params["x1"], results.bse["x1"])
    )
    assert_allclose(ratios[["rate_ratio", "ci_lower"]], np.exp(table[["coef", "ci_lower"]]))
    assert not table.loc["x3", "selected"] and np.isnan(table.loc["x3", "pvalue"])
    with pytest.raises(ValueError, match="identity link"):
        fit(frame, family="gaussian").summary_frame(exponentiate=True)


@pytest.mark.usefixtures("engine")
def test_wald_tests(frame):
    results = fit(frame).refit()
    results.use_t = False
    cov, names = results.cov_params(), ["f[T.b]", "f[T.c]"]
    assert (cov["x3"] == 0).all() and cov.loc["x1", "x1"] == pytest.approx(
        results.cov_params(column="x1")
    )
    test = results.t_test("x1 + x2 = 0")
    assert np.ravel(test.sd)[0] == pytest.approx(
        np.sqrt(cov.loc[["x1", "x2"], ["x1", "x2"]].to_numpy().sum())
    )
    expected = results.params[names] @ np.linalg.solve(cov.loc[names, names], results.params[names])
    assert results.wald_test("f[T.b] = 0, f[T.c] = 0").statistic == pytest.approx(expected)
    assert results.f_test(np.eye(6)[1:3]).fvalue == pytest.approx(expected / 2)
    terms = results.wald_test_terms()
    assert terms.table.loc["f", "pvalue"] == pytest.approx(stats.chi2.sf(expected, 2))
    assert np.isnan(terms.table.loc["x3", "statistic"]) and "P>chi2" in str(terms)
    with pytest.warns(ValueWarning, match="debias"):
        results.t_test("x3 = 0")
    tiny = fit(frame.assign(x1=frame.x1 * 1e12)).refit()
    tiny.use_t = False
    assert tiny.wald_test("x1, x2").statistic == pytest.approx(
        results.wald_test("x1, x2").statistic, rel=1e-5
    )


@pytest.mark.usefixtures("engine")
def test_summary_col():
    data = datasets.simulate([1.0, 0.0], seed=0)
    ours = fit(data, "y ~ x1 + x2 + (1 | group)", "gaussian")
    others = [
        sm.OLS.from_formula("y ~ x1 + x2", data).fit(),
        sm.MixedLM.from_formula("y ~ x1", data, groups="group").fit(),
    ]
    assert f"{ours.params['x1']:.4f}***" in str(summary_col([*others, ours], stars=True))


def test_predictions(frame):
    results = fit(frame)
    fixed = results.model.exog @ results.params.to_numpy()
    effects = results.random_terms["group"].mean["Intercept"].to_numpy()[frame.group]
    for data in (None, frame):
        assert_allclose(results.predict(data), np.exp(fixed + effects))
        assert_allclose(results.predict(data, effects="zero", which="linear"), fixed)
        assert_allclose(
            results.predict(data, effects="marginal"), np.exp(fixed + results.cov_re.iloc[0, 0] / 2)
        )
    assert_allclose(results.predict(frame.assign(group=999), which="linear"), fixed)
    assert_allclose(
        results.predict(frame.assign(group=frame.group.astype(str))), results.fittedvalues
    )
    assert_allclose(results.model.predict(results.params), np.exp(fixed))
    with pytest.raises(ValueError, match="no column 'group'.*effects='zero'"):
        results.predict(frame.drop(columns="group"))


def test_prediction_reuses_the_training_coding(frame):
    frame["t"] = 1 + frame.index % 3
    results = fit(frame, "y ~ center(x1) + bs(x2, df=4) + f + C(t) + (1 | group)", exposure="t")
    expected = results.fittedvalues
    for new in (frame[7:8], frame.iloc[7], frame[7:8].astype(object), frame.iloc[7].to_dict()):
        assert_allclose(results.predict(new), [expected[7]])
    assert_allclose(results.predict(frame[frame.f == "c"]), expected[frame.f == "c"])
    assert_allclose(results.predict(frame, exposure=2 * frame.t), 2 * expected)
    holes = frame[:5].assign(x2=frame.x2.mask(frame.index == 1), f=frame.f.mask(frame.index == 2))
    holes = holes.assign(group=holes.group.mask(holes.index == 3))
    assert_allclose(results.predict(holes), expected[:5].mask(holes.index.isin([1, 2, 3])))
    assert results.get_prediction(holes[1:2]).summary_frame().isna().all(axis=None)
    with pytest.raises(ValueError, match="level 'd'"):
        results.predict(frame.assign(f="d"))


@misfit_ignored
def test_prediction_from_arrays(frame):
    exog, offset = sm.add_constant(frame[["x1", "x2"]]), frame.x3.to_numpy() / 10
    results = BayesAdaptiveLassoGLMM(
        frame.y, exog, frame.group, family="poisson", offset=offset
    ).fit()
    assert_allclose(
        results.predict(exog.iloc[:, ::-1], groups=frame.group, offset=offset), results.fittedvalues
    )
    unseen = results.predict(exog, groups=frame.group + 1000, offset=offset)
    assert_allclose(results.predict(exog.to_numpy(), offset=offset), unseen)
    with pytest.raises(ValueError, match="pass offset="):
        results.predict(exog)


@pytest.mark.parametrize("crossed", [False, True])
def test_prediction_errors_match_hendersons_equations(crossed):
    data = datasets.simulate([1.0], n_groups=40, seed=0).assign(item=lambda d: d.index % 7)
    data["y"] += np.sin(data.item) * crossed
    results = model(data, "y ~ x1 + (1 | group)" + " + (1 | item)" * crossed, "gaussian").fit(
        penalized=False
    )
    design = np.hstack(
        [results.model.exog, *(dummies(data[name]) for name in results.random_terms)]
    )
    prior = [
        0,
        0,
        *(1 / t.cov.iloc[0, 0] for t in results.random_terms.values() for _ in t.mean.index),
    ]
    cov = np.linalg.inv(design.T @ design / results.scale + np.diag(prior))
    assert_allclose(
        results.get_prediction(data).se_mean, np.sqrt(np.diag(design @ cov @ design.T)), rtol=2e-3
    )
    design[:, 2:42] = 0
    unseen = np.diag(design @ cov @ design.T) + results.cov_re.iloc[0, 0]
    assert_allclose(
        results.get_prediction(data.assign(group=-1)).se_mean, np.sqrt(unseen), rtol=2e-3
    )


def test_the_error_of_the_population_average_includes_that_of_the_variance():
    """Without covariates it is close to the mean of the groups' shares, with its usual error."""
    data = datasets.simulate([], n_groups=400, family="binomial", intercept=-2, variance=4, seed=0)
    row = (
        fit(data, "y ~ 1 + (1 | group)", "binomial")
        .get_prediction(effects="marginal")
        .summary_frame()
        .iloc[0]
    )
    shares = data.groupby("group").y.mean()
    assert (row["mean"], row["mean_se"]) == pytest.approx((shares.mean(), shares.sem()), rel=0.03)
    assert 0 < row["mean_ci_lower"] < row["mean"] < row["mean_ci_upper"]


def test_the_error_of_the_population_average_by_the_delta_method():
    """For counts the average is exp(intercept + variance / 2), and the variance matters much."""
    data = datasets.simulate([], n_groups=60, family="poisson", variance=2, seed=0)
    results = fit(data, "y ~ 1 + (1 | group)")
    point = [results.params["Intercept"], results.cov_re.iloc[0, 0]]

    def exact(p):
        return integrate(results.model.family, data.y, np.full(300, p[0]), data.group, p[1] ** 0.5)[
            0
        ]

    slopes = np.exp(point[0] + point[1] / 2) * np.array([1, 0.5])
    expected = np.sqrt(slopes @ assert_is_maximum(exact, point) @ slopes)
    assert results.get_prediction(effects="marginal").se_mean[0] == pytest.approx(
        expected, rel=5e-3
    )


@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial", "gamma", "negativebinomial"])
def test_residuals(name):
    data = datasets.simulate([0.7], n_groups=300, family=name, dispersion=0.5, seed=0)
    results = fit(data, "y ~ x1 + (1 | group)", name)
    family = {
        "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
        "negativebinomial": lambda: sm.families.NegativeBinomial(alpha=1 / results.theta),
    }.get(name, lambda: getattr(sm.families, name.title())())()
    y, mean = data.y.to_numpy(), results.fittedvalues.to_numpy()
    assert_allclose(results.resid_response, y - mean)
    assert_allclose(results.resid_pearson, (y - mean) / np.sqrt(family.variance(mean)))
    assert_allclose(results.resid_deviance, family.resid_dev(y, mean), atol=1e-7)
    assert stats.kstest(residuals.quantile(results._fit, 0), "uniform").pvalue > 0.01


def test_quantile_residuals_with_correlated_slopes_and_crossed_factors():
    rng, data = np.random.default_rng(0), datasets.simulate([0.0], n_groups=300, seed=0)
    data = data.assign(x1=3 + data.x1, item=rng.integers(9, size=len(data)))
    data["y"] += (data.x1 - 3) * rng.normal(size=300)[data.group] + np.sin(data.item)
    results = fit(data, "y ~ x1 + (1 + x1 | group) + (1 | item)", "gaussian")
    assert stats.kstest(residuals.quantile(results._fit, 0), "uniform").pvalue > 0.01


def test_simulate(frame):
    results = fit(frame)
    assert results.simulate(seed=1).equals(results.simulate(seed=1))
    for conditional, effects in [(True, "conditional"), (False, "marginal")]:
        draws = results.simulate(1500, conditional=conditional, seed=0)
        assert_allclose(draws.mean(axis=1), results.predict(effects=effects), rtol=0.12, atol=0.06)


def test_simulated_effects_have_the_fitted_covariance():
    rng, data = np.random.default_rng(0), datasets.simulate([0.0], n_groups=40, seed=0)
    data["x1"] = 2 + np.arange(len(data)) % 5
    data["y"] += (data.x1 - 3) * rng.normal(size=40)[data.group]
    results = model(data, "y ~ x1 + (1 + x1 | group)", "gaussian").fit(penalized=False)
    draws, z = results.simulate(500, seed=0).to_numpy(), results.model.exog[:5]
    rows = draws.reshape(40, 5, 500).swapaxes(0, 1).reshape(5, -1)
    expected = z @ results.cov_re.to_numpy() @ z.T + results.scale * np.eye(5)
    assert_allclose(np.cov(rows), expected, rtol=0.05, atol=0.1)


def test_not_converging_is_never_silent(frame):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        results = model(frame).fit(maxiter=1)
    assert not results.converged and "did not converge" in str(results.summary())


def test_callback_and_progress(frame, capsys):
    seen = []
    results = model(frame).fit(callback=lambda info: seen.append(info["objective"]), progress=True)
    assert seen == results.history["objective"].tolist() and "Fitting" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning, match="callback"):
        assert model(frame).fit(callback=lambda info: True).n_iter == 1


@pytest.mark.slow
def test_a_warning_filter_set_before_the_first_model_holds():
    script = (
        "import warnings, glmmvb\n"
        "warnings.simplefilter('error', UserWarning)\n"
        "x = [[1, i % 7] for i in range(40)]\n"
        "y, groups = [i * i % 11 for i in range(40)], [i // 4 for i in range(40)]\n"
        "glmmvb.BayesAdaptiveLassoGLMM(y, x, groups).fit(callback=lambda info: True)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "ConvergenceWarning: The fit did not converge" in done.stderr.splitlines()[-1]
