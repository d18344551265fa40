"""Selection and the further fits, beside a serial correlation."""

import numpy as np
import pandas as pd
import pytest
from helpers import last_state, misfit_ignored, model, reference_fits
from numpy.testing import assert_allclose
from panels import build, error_covariance, exog_of, panel, serial_matrix
from scipy import stats
from simulated.series import serial_panel
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb._select.screening import column_information
from glmmvb._vcov.efficient_scores import efficient_scores
from glmmvb._vcov.variance_parameters import kenward_roger_fractions, variance_inflation

pytestmark = misfit_ignored
few_groups = pytest.mark.filterwarnings("ignore:.*from so few groups")
REFERENCES = reference_fits("series")


@pytest.mark.parametrize("name", REFERENCES)
def test_other_programs_agree(name, public_table):
    case = REFERENCES[name]
    built = model(
        public_table(case["file"]), case["formula"], case["family"], residual=case["residual"]
    )
    results, x = built.fit(penalized=False, reml=case["reml"]), built.exog[case["rows"]]
    # For counts the others use Laplace's approximation, and mgcv also REML.
    tol = 2e-3 if case["family"] == "gaussian" else 0.2 if "edf" in case else 0.02
    assert (np.abs(x @ results.params - case["linear"]) < tol * np.array(case["error"])).all()
    errors = np.sqrt((x @ results.cov_params().to_numpy() * x).sum(axis=1))
    if case["reml"] and "us(" in str(case["residual"]):  # nlme's errors are not adjusted
        errors = np.linalg.norm(x @ results._fit.estimates.uncertainty.unadjusted, axis=1)
    assert_allclose(errors, case["error"], rtol=tol / 2)
    assert_allclose(results.edf, case.get("edf", []), rtol=tol / 2)
    if "loglik" in case:
        assert results.llf == pytest.approx(case["loglik"], abs=20 * tol)
    if "rho" in case:
        assert results.serial_params["rho"] == pytest.approx(case["rho"], abs=tol / 2)


def test_modelling_the_correlation_finds_the_weak_effects_that_paying_for_it_loses():
    found = []
    for seed in range(4):
        data = serial_panel(np.random.default_rng(seed), "normal")[0]
        plain = model(data, "y ~ . - t + (1 | g)", "gaussian").fit()
        results = model(data, "y ~ . + (1 | g)", "gaussian", residual="ar1(t | g)").fit()
        assert "an ar1 in residual= models that" in " ".join(str(plain.summary()).split())
        assert "t" not in results.params and results.serial_params["rho"] > 0.8
        found.append([len({"x1", "x2"} & set(fit.selected)) for fit in (plain, results)])
        assert len(results.selected) <= 3
    assert np.sum(found, axis=0)[0] < 6 and np.sum(found, axis=0)[1] == 8


def test_the_advice_for_other_families_is_the_process():
    data = serial_panel(np.random.default_rng(0), "binary")[0]
    messages = model(data, "y ~ . - t + (1 | g)", "binomial").fit().diagnostics["message"]
    assert messages.str.contains("ar1 process in the formula models that", regex=False).any()


def test_a_varying_slope_beside_a_series_is_remarked_on_and_can_be_selected():
    data = panel(40, 10).eval("y = y + 1.5 * x2 * sin(g) + cos(3 * g)")
    notes = build(data, "ar1(t | g)").fit().diagnostics
    assert notes["message"].str.contains("slope of 'x2' seems to vary").any()
    results = build(data, "ar1(t | g)", " + (1 + x1 + x2 || g)", select_random=True).fit()
    assert results.selected_random == {"g": ["x2"]}


def test_a_terms_test_is_the_likelihood_ratio():
    data = panel(60, 8).eval("y = y + 0.06 * x2")
    row = build(data, "ar1(t | g)").fit().evidence.loc["x2"]
    fits = [
        model(data, formula, "gaussian", residual="ar1(t | g)").fit(penalized=False)
        for formula in ("y ~ x1 + x2", "y ~ x1")
    ]
    assert row["statistic"] == pytest.approx(fits[0].compare_lr_test(fits[1])[0], rel=0.02)
    assert row["df_denom"] == pytest.approx(len(data) - 60, rel=0.25)


def test_few_long_groups_give_a_term_between_them_few_degrees_of_freedom():
    data = panel(8, 10, kept=1).eval("y = y + sin(g)").eval("x2 = g % 2")
    row = build(data, "cs(t | g)").fit().evidence.loc["x2"]
    assert row["df_denom"] == pytest.approx(6, rel=0.15)


@few_groups
def test_kenward_and_rogers_term_is_that_of_dense_matrices():
    data = panel(20, 4).eval("x2 = g % 2")
    built = build(data, "us(t | g)")
    with pytest.warns(EstimationWarning, match=r"x1.* too small, by a factor of up to 1\.[23]"):
        results, state = (
            built.fit(penalized=False, reml=False),
            last_state(built, penalized=False, reml=False),
        )
    root = np.linalg.inv(np.linalg.cholesky(error_covariance("us", results, data)))
    x = root @ exog_of(data)
    changes = approx_fprime(
        results.serial_params.to_numpy(),
        lambda p: (root @ serial_matrix("us", p, data) @ root.T).ravel(),
    ).T
    cov, bread = np.linalg.inv(changes @ changes.T / 2), np.linalg.inv(x.T @ x)
    moved = (np.eye(len(x)) - x @ bread @ x.T) @ changes.reshape(-1, len(x), len(x)) @ x @ bread
    expected = np.einsum("ij,ink,jnk->k", cov, moved, moved) / bread.diagonal()
    inflation = variance_inflation(state.working)
    assert_allclose(1 - inflation**-0.5, expected, atol=0.02)
    debiased = results.debias("x1", cov_type="model")
    assert 1 < debiased.bse["x1"] / results.bse["x1"] / np.sqrt(inflation[1]) < 1.1
    assert debiased.get_margeff().margeff_se.iloc[0] == pytest.approx(debiased.bse["x1"])
    robust = built.fit(penalized=False, reml=False, cov_type="cluster").bse["x1"]
    ratio = results.debias("x1", cov_type="cluster").bse["x1"] / robust
    assert ratio == pytest.approx(np.sqrt(inflation[1]), abs=0.05)


@few_groups
def test_a_term_for_each_visit_is_tested_as_by_hotelling():
    """Beside the arms' mean difference, the weights cancel only once all its columns are in."""
    data = panel(16, 4, kept=1).eval("arm = g % 2").eval("y = e + t + 3 * arm")
    built = model(data, "y ~ arm * C(t)", "gaussian", residual="us(t | g)", unpenalized=["C(t)"])
    state, columns = last_state(built), np.arange(8)
    efficient = efficient_scores(state.working, state.integral.quadratic(columns))[0]
    working = state.working
    found = kenward_roger_fractions(working, efficient, state.exog(columns))
    assert list(efficient.active) == [True, False, True]
    assert_allclose(found, [3 / 16, 0, found[2]], atol=0.04)


@few_groups
def test_debias_of_many_terms_allows_for_the_weights_too():
    data = panel(30, 4, kept=1)[["y", "x1", "g", "t"]]
    data = data.join(pd.DataFrame(np.random.default_rng(9).normal(size=(120, 24))).add_prefix("z"))
    results = model(data, "y ~ .", "gaussian", residual="us(t | g)").fit()
    assert results.debias().bse["z0"] == pytest.approx(results.debias("z0").bse["z0"])


@few_groups
def test_noise_stays_out_of_a_small_mmrm():
    """With all 40 candidates in it, the likelihood would have no maximum."""
    tails = []
    for seed in range(4):
        data = panel(28, 6, seed=seed, kept=1)[["y", "x1", "g", "t"]]
        noise = np.random.default_rng(seed + 9).normal(size=(len(data), 40))
        data = data.join(pd.DataFrame(noise).add_prefix("z"))
        results = model(data, "y ~ .", "gaussian", residual="us(t | g)").fit(maxiter=50)
        assert results.converged and "x1" in results.selected and len(results.selected) <= 2
        tails += list(results.evidence["pvalue"].drop("x1"))
    assert stats.chi2.isf(tails, 1).mean() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize(
    ("residual", "added"), [("ar1(t | g)", ""), ("us(t | g)", ""), (None, " + ar1(0 + t | g)")]
)
def test_the_further_fits_follow(residual, added):
    data = panel(40, 4, rho=0.8).eval("y = y + 0.3 * noise")
    built = build(data, residual, added)
    results, full = built.fit(), built.fit(penalized=False, reml=False)
    assert results.selected == ["x1"] and results.refit().serial_params.iloc[-1] > 0.4
    debiased = results.debias("x2", cov_type="model")
    assert debiased.params["x2"] == pytest.approx(full.params["x2"], abs=0.2 * full.bse["x2"])
    assert 0.98 < debiased.bse["x2"] / full.bse["x2"] < 1.2
    average, new = results.average(draws=160), data.head(6).assign(t=lambda d: 3 - d.t)
    assert average.inclusion["x1"] > 0.99 and average.inclusion["x2"] < 0.5
    assert_allclose(average.predict(new), results.predict(new), atol=0.15)
    boot, name = results.bootstrap(4, seed=0), results.serial_params.index[-1]
    assert boot.selection_frequency["x1"] == 1
    assert boot.variances[name].mean() == pytest.approx(results.serial_params[name], abs=0.2)
    scores = built.cross_validate(folds=2).summary_frame()
    assert scores["deviance"].iloc[1] < 0.8 * scores["deviance"].iloc[0]
    assert results.get_margeff().margeff["x1"] == pytest.approx(results.tidy()["coef"]["x1"])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_a_small_mmrm_starts_and_stops_short_of_a_likelihood_without_a_maximum():
    data = panel(20, 6, kept=1)[["y", "e", "g", "t"]]
    noise = pd.DataFrame(np.random.default_rng(9).normal(size=(120, 25))).add_prefix("z")
    data = data.join(noise).assign(y=data.e + 3 * noise.z0).drop(columns="e")
    results = model(data, "y ~ .", "gaussian", residual="us(t | g)").fit(maxiter=50)
    assert results.converged and "z0" in results.selected and len(results.selected) < 4
    assert last_state(results.model).problem.capacity == 20 - 6


def test_the_screen_knows_each_columns_information():
    data = panel(30, 8, rho=0.9)
    built = build(data, "ar1(t | g)")
    results, state = built.fit(), last_state(built)
    inverse, columns = np.linalg.inv(error_covariance("ar1", results, data)), state.exog([1, 2])
    found = column_information(state.problem.columns, state.integral.working_factorization())
    assert_allclose(found[1:], (columns * (inverse @ columns)).sum(axis=0), rtol=0.3)


@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_a_right_model_of_the_series_leaves_a_slope_no_design_effect():
    data = panel(40, 10, rho=0.95).eval("x2 = t").eval("y = y + x2 * sin(g) / 3 + 3 * cos(3 * g)")
    results = build(data, "ar1(t | g)", " + (1 + x2 || g)", select_random=True).fit()
    assert results.evidence.loc["(x2 | g)", "design_effect"] < 1.3


def test_the_evidence_does_not_depend_on_the_order_of_the_rows():
    data = panel(12, 6)
    first, second = (build(d, "ar1(t | g)").fit().evidence for d in (data, data[::-1]))
    assert_allclose(first["df_denom"], second["df_denom"], rtol=1e-3)


def test_held_out_rows_are_predicted_from_their_neighbors():
    built = build(panel(20, 8, rho=0.95), "ar1(t | g)")
    by_time, by_group = (built.cross_validate(by, 2).summary_frame() for by in ("rows", "g"))
    assert by_time["deviance"].iloc[1] < 0.4 * by_group["deviance"].iloc[1]
