"""What debias returns: joint tests, a column of a table, and margins."""

import pickle

import numpy as np
import pytest
from helpers import fit, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.iolib import summary2

import glmmvb
from glmmvb import datasets
from glmmvb._postfit.debias import double_selection, term_fits

ALL = "y ~ . + (1 | group)"


def correlation(cov):
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


@pytest.mark.parametrize("cov_type", ["model", "cluster"])
def test_with_few_candidates_the_covariance_is_that_of_the_full_fit(frame, cov_type):
    debiased = fit(frame).debias(cov_type=cov_type)
    full = model(frame).fit(penalized=False, cov_type=cov_type)
    expected = full.cov_params().iloc[1:, 1:]
    assert_allclose(correlation(debiased.cov_params()), correlation(expected), atol=1e-3)
    ours, theirs = (results.t_test("x1 + x2 = 0") for results in (debiased, full))
    assert_allclose([ours.effect, ours.sd.ravel()], [theirs.effect, theirs.sd.ravel()], rtol=0.03)


@pytest.mark.parametrize("cov_type", [None, "model", "cluster"])
def test_the_tests_agree_with_the_tables(frame, cov_type):
    debiased = pickle.loads(pickle.dumps(fit(frame).debias(cov_type=cov_type)))
    assert_allclose(np.sqrt(np.diag(debiased.cov_params())), debiased.bse)
    each = debiased.t_test(np.eye(5))
    assert_allclose(each.pvalue, debiased.pvalues)
    assert_allclose(each.conf_int(), debiased.conf_int())
    joint = debiased.f_test("f[T.b] = 0, f[T.c] = 0")
    assert_allclose([joint.fvalue, joint.pvalue], debiased.term_tests.loc["f"].iloc[[0, 3]])
    assert debiased.wald_test("x1 = x3").pvalue == pytest.approx(debiased.t_test("x1 = x3").pvalue)
    assert debiased.nobs == len(frame)
    with pytest.raises(ValueError, match="Call debias"):
        debiased.get_margeff()


def test_a_saved_result_holds_no_row(frame):
    assert frame.x1.to_numpy()[7].tobytes() not in pickle.dumps(fit(frame).debias())


def test_a_column_of_a_table(frame):
    results = fit(frame)
    debiased = results.debias(["x1", "x3"])
    for table in (glmmvb.summary_col, summary2.summary_col):
        assert f"({debiased.bse['x3']:.4f})" in str(table([results, debiased], stars=True))


@misfit_ignored
@pytest.mark.filterwarnings("ignore:In the fit for.*within the groups")  # which this can look like
def test_a_sum_of_lags_under_serial_correlation():
    """Each lag has its own controls, and the model's correlations do not hold."""
    data = datasets.simulate([0] * 250, n_groups=100, group_size=12, seed=0)
    x, noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(2, 100, 30)))
    lags = {f"x{j + 1}": x[:, 18 - j : 30 - j].ravel() for j in range(3)}
    data = data.assign(**lags, y=0.3 * lags["x1"] + 0.1 * lags["x2"] + noise[:, 18:].ravel())
    debiased = fit(data, ALL, "gaussian").debias(list(lags))
    assert len(set(map(len, debiased.controls.values()))) > 1
    true = model(data, "y ~ x1 + x2 + x3 + (1 | group)", "gaussian")
    expected = true.fit(penalized=False, cov_type="cluster").t_test("x1 + x2 + x3 = 0")
    found = debiased.t_test("x1 + x2 + x3 = 0")
    assert found.sd == pytest.approx(expected.sd, rel=0.1)
    assert found.effect == pytest.approx(expected.effect, abs=expected.sd.item())


def test_a_joint_test_of_many_terms_allows_for_their_estimated_correlations():
    frames = (datasets.simulate([0] * 30, n_groups=60, group_size=20, seed=s) for s in range(6))
    tests = [fit(data, ALL, "gaussian").debias().wald_test(np.eye(30)) for data in frames]
    assert np.mean([test.pvalue for test in tests]) > 0.45


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_newton_step_gives_what_the_terms_own_fit_does(monkeypatch, family):
    data = datasets.simulate(
        [0.5, *[0] * 99], n_groups=50, group_size=8, family=family, n_between=4, seed=1
    )
    data["x9"] = 1.0 * (data.index % 40 == 0)  # whose step is too long, if it has an effect
    data["y"] += data.x9 * (1 + (family == "poisson"))
    results, fits = fit(data, ALL, family), []
    names, own_fit = [f"x{j}" for j in range(1, 15)], term_fits.TermFits.estimate
    monkeypatch.setattr(term_fits.TermFits, "estimate", lambda *a: fits.append(1) or own_fit(*a))
    stepped = results.debias(names)
    assert len(fits) < 7
    monkeypatch.setattr(double_selection, "MOST_FITS", 99)
    fitted = results.debias(names)
    assert_allclose((stepped.params - fitted.params) / fitted.bse, 0, atol=0.2)
    assert_allclose(stepped.bse, fitted.bse, rtol=0.12)
    assert_allclose(*(correlation(d.cov_params()) for d in (stepped, fitted)), atol=0.12)


def assert_gets_its_own_fit(data, family):
    results = fit(data, ALL, family, priors=glmmvb.Priors(sparsity=1e9))
    assert "x1" not in results.selected
    among_many = results.debias([f"x{j}" for j in range(1, 13)]).tidy().loc["x1"]
    assert_allclose(among_many, results.debias("x1").tidy().loc["x1"])


def test_a_step_that_would_overshoot_is_not_taken():
    """From 0, Newton's step for a rare dummy of counts is exp(β) - 1, and not β."""
    data = datasets.simulate([0] * 150, family="poisson", variance=0.2, seed=0)
    data["x1"] = 1.0 * (data.index % 26 == 0)
    assert_gets_its_own_fit(data.assign(y=data.y + data.x1), "poisson")


def test_nor_is_one_that_would_lower_the_variance():
    data = datasets.simulate([0.7, *[0] * 99], n_groups=40, seed=0)
    data["x1"] = np.random.default_rng(1).normal(size=40)[data.group]
    assert_gets_its_own_fit(data.assign(y=data.y + 0.8 * data.x1), "gaussian")


@misfit_ignored
@pytest.mark.parametrize("cov_type", [None, "model", "cluster"])
def test_linear_margins_are_the_debiased_coefficient(cov_type):
    data = datasets.simulate([0.1, 0.5, *[0] * 78], n_groups=50, correlation=0.6, seed=0)
    data["x1"] = np.where(data.x1 > 0, "drug", "control")
    data["y"] += (data.x1 == "drug") * np.random.default_rng(1).normal(size=50)[data.group]
    results = fit(data, ALL, "gaussian")
    debiased = results.debias(["x1", "x3"], cov_type=cov_type)
    assert "x3" not in results.selected
    assert_allclose(debiased.get_margeff().tidy(), debiased.tidy(), rtol=1e-3)
    found = debiased.marginal_means("x1").contrasts().iloc[0]
    expected = debiased.tidy().iloc[0]
    assert_allclose([-found["coef"], found["std_err"], found["pvalue"]], expected[:3], rtol=1e-3)


def test_a_mean_has_the_df_of_the_groups_and_a_contrast_within_them_its_own():
    data = datasets.simulate([0.5], n_groups=6, group_size=40, seed=0)
    results = fit(data.assign(f=np.resize(list("ab"), 240)), ALL, "gaussian")
    means = results.debias("f", cov_type="model").marginal_means("f")
    table = means.tidy()
    assert_allclose((table.ci_upper - table.coef) / table.std_err, stats.t.ppf(0.975, 5))
    assert means.contrasts()["df"].iloc[0] > 200
