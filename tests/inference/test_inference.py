"""Debiasing and the bootstrap."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import threadpoolctl
from helpers import fit, misfit_ignored, model
from matplotlib import pyplot
from numpy.testing import assert_allclose
from simulated.confounders import draw
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    EstimationWarning,
)

from glmmvb import BayesAdaptiveLassoGLMM, datasets, families, updaters
from glmmvb._postfit.replicates import outermost, resample

ALL = "y ~ . + (1 | group)"


@pytest.mark.slow
def test_with_few_candidates_it_is_the_full_fit(frame):
    debiased, full = (
        fit(frame).debias(cov_type="model", adjust="holm"),
        model(frame).fit(penalized=False),
    )
    table = debiased.summary_frame()
    assert list(table) == ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "pvalue_adj"]
    assert_allclose(table["coef"], full.params[1:], atol=1e-4)
    assert_allclose(table["std_err"], full.bse[1:], rtol=0.04)
    assert_allclose(table["pvalue_adj"], multipletests(table["pvalue"], method="holm")[1])
    wald = full.wald_test_terms().table.loc["f", "statistic"]
    assert debiased.term_tests.loc["f", "statistic"] == pytest.approx(wald, rel=0.08)
    assert "Joint tests" in str(debiased.summary())


def test_between_balanced_groups_it_is_the_t_test_on_their_means():
    data = datasets.simulate([0.2], n_groups=12, n_between=1, seed=0)
    means = data.groupby("group").mean()
    exact = sm.OLS(means.y, sm.add_constant(means.x1)).fit()
    row = fit(data, ALL, "gaussian").debias("x1").summary_frame().loc["x1"]
    assert_allclose(
        row[["ci_lower", "ci_upper"]].astype(float), exact.conf_int().loc["x1"], rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("between", [False, True])
def test_coverage_under_confounding(between):
    rng, naive, valid = np.random.default_rng(0), [], []
    effects = np.array([0, *[0.2 if between else 0.11] * 5, 0.3, -0.3])
    for _ in range(25):
        results = BayesAdaptiveLassoGLMM(
            *draw(rng, families.Gaussian(), between, effects), unpenalized="treatment"
        ).fit()
        naive.append(results.refit().pvalues["treatment"] > 0.05)
        valid.append(results.debias("treatment").summary_frame().loc["treatment", "pvalue"] > 0.05)
    assert sum(valid) >= 21 and sum(naive) <= 15


def test_a_dropped_term_with_more_columns_than_rows():
    data = datasets.simulate([1.0, *[0] * 799], n_groups=60, correlation=0.6, seed=0)
    debiased = fit(data, ALL, "gaussian").debias(["x400"])
    assert {"x1", "x399", "x401"} <= set(debiased.controls["x400"])
    row = debiased.summary_frame().loc["x400"]
    assert row["ci_lower"] < 0 < row["ci_upper"] and row["std_err"] < 0.15


@misfit_ignored
def test_robust_errors_match_gee_when_a_random_slope_is_left_out():
    data = datasets.simulate([1.0], n_groups=200, group_size=10, seed=0)
    data["y"] += data.x1 * np.random.default_rng(0).normal(size=200)[data.group]
    results = fit(data, ALL, "gaussian")
    plain, robust = (
        results.debias(cov_type=c).summary_frame().loc["x1", "std_err"]
        for c in ("model", "cluster")
    )
    gee = sm.GEE(
        data.y, sm.add_constant(data.x1), data.group, cov_struct=sm.cov_struct.Exchangeable()
    ).fit()
    assert robust == pytest.approx(gee.bse["x1"], rel=0.02) and robust > 2 * plain


def test_a_dropped_interaction_does_not_change_the_meaning_of_its_main_effect():
    data = datasets.load_six_cities()
    debiased = fit(data, "wheeze ~ smoke * C(age) + (1 | id)", "binomial").debias("smoke")
    additive = model(data, "wheeze ~ smoke + C(age) + (1 | id)", "binomial").fit(penalized=False)
    assert debiased.summary_frame().loc["smoke", "coef"] == pytest.approx(
        additive.params["smoke"], abs=1e-3
    )


def test_what_debias_cannot_do_is_said(frame):
    with pytest.warns(CollinearityWarning):
        results = fit(frame.assign(x3=frame.x1))
    with pytest.warns(EstimationWarning, match="redundant"):
        assert results.debias("x3").summary_frame().isna().all(axis=None)
    with pytest.raises(ValueError, match="Did you mean 'x2'"):
        results.debias("x22")


@pytest.mark.slow
def test_bootstrap(frame):
    results = fit(frame)
    boot = results.bootstrap(60, seed=0)
    assert boot.scheme == "clusters" and boot.n_failed == 0
    assert (
        boot.selection_frequency[["f", "x1", "x2"]].min()
        > 0.95
        > 0.3
        > boot.selection_frequency["x3"]
    )
    assert boot.models.loc[0, "terms"] == ("f", "x1", "x2") and boot.models["count"].sum() == 60
    assert boot.params["Intercept"].std() == pytest.approx(results.bse["Intercept"], rel=0.35)
    estimate, lower, upper = boot.variance_intervals().loc["group: var(Intercept)"]
    assert lower < estimate == results.cov_re.iloc[0, 0] < upper
    assert "Most frequent models" in str(boot.summary())
    assert len(boot.plot().axes[0].patches) == 4
    pyplot.close("all")


def test_each_drawn_cluster_is_whole_and_its_own_group(frame):
    design = model(frame.assign(site=frame.group // 4)[3:], "y ~ x1 + (1 | site/group)")._design
    drawn = resample(np.random.default_rng(0), design, outermost(design))
    sites, groups = (grouping.codes for grouping in drawn.groupings)
    assert sites.max() == 9 and groups.max() == 39
    totals = np.bincount(design.groupings[0].codes, design.exog[:, 1])
    assert np.abs(np.bincount(sites, drawn.exog[:, 1])[:, None] - totals).min(axis=1).max() < 1e-12


@misfit_ignored
def test_crossed_factors_are_simulated(frame, capsys):
    results = fit(
        frame.assign(w=1 + frame.index % 2), "y ~ x1 + x2 + (1 | group) + (1 | f)", freq_weights="w"
    )
    boot = results.bootstrap(12, seed=0, progress=True)
    assert boot.scheme == "parametric" and "12/12" in capsys.readouterr().err
    assert boot.params["x1"].mean() == pytest.approx(results.params["x1"], abs=0.05)


def test_failed_replicates_are_reported():
    data = datasets.simulate([0.0], n_groups=4, family="poisson", intercept=2, seed=0)
    data.loc[data.group > 0, "y"] = 0
    with pytest.warns(Warning):
        boot = fit(data, ALL, "gaussian").bootstrap(20, seed=0)
    assert boot.n_failed == 20 - len(boot.params) > 0
    assert "the response is constant" in set(boot.failures) and "replicates failed" in str(
        boot.summary()
    )


def test_replicates_that_do_not_converge_count_as_failed(frame):
    with pytest.warns(ConvergenceWarning):
        results = model(frame).fit(maxiter=1)
    with pytest.raises(RuntimeError, match="All 3 replicates failed.*not converged"):
        results.bootstrap(3, seed=0)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result_on_every_backend(frame):
    from dask.distributed import Client, LocalCluster

    class Local(updaters.GammaShrinkage):
        """As if defined in a notebook, where workers cannot import it."""

    results = model(frame).fit(updaters=[Local()])
    serial = results.bootstrap(10, seed=3)
    others = [results.bootstrap(10, seed=3, n_jobs=2)]
    validate = partial(results.model.cross_validate, folds=2, updaters=[Local()])
    validations = [validate(), validate(n_jobs=2)]
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            others.append(results.bootstrap(10, seed=3))
            validations.append(validate())
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for other in others:
        pd.testing.assert_frame_equal(other.params, serial.params, check_exact=True)
    assert all(each.predictions.equals(validations[0].predictions) for each in validations)
    assert not results.bootstrap(10, seed=4).params.equals(serial.params)


def test_replicates_hold_blas_to_one_thread(frame):
    class Watching(updaters.NewtonPrecision):
        def update(self, state):
            if watching:
                threads = {
                    p["num_threads"]
                    for p in threadpoolctl.threadpool_info()
                    if p["user_api"] == "blas"
                }
                if threads != {1}:
                    raise RuntimeError(f"{threads} threads")
            return super().update(state)

    watching = False
    results = model(frame).fit(updaters=[Watching()])
    watching = True
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert results.bootstrap(2, seed=0).n_failed == 0
        assert {
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        } == {2}


@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_a_replicate_without_a_level_has_no_estimate_of_what_rests_on_it():
    data = datasets.simulate([1.0], n_groups=12, seed=0)
    data["site"] = np.where(data.group == 0, "a", np.where(data.group % 2, "b", "c"))
    data["rare"] = (data.group == 5) * 1.0
    results = fit(data, ALL, "gaussian", unpenalized=["site", "rare"])
    boot = results.bootstrap(30, seed=0)
    unknown = boot.params.isna()
    assert not (boot.params == 0).any(axis=None) and not unknown["x1"].any()
    assert unknown["rare"].any() and unknown["site[T.b]"].any()
    # Without the reference level, the intercept and both contrasts mean something else.
    assert unknown["Intercept"].equals(unknown["site[T.b]"] & unknown["site[T.c]"])
    assert (boot.selection_frequency == 1).all()


@misfit_ignored
@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_a_draw_that_fails_is_one_failed_replicate(frame):
    class Flaky(families.Poisson):
        def sample(self, rng, *args):
            if rng.random() < 0.4:
                raise ValueError("the rate is too large")
            return super().sample(rng, *args)

    results = fit(frame, "y ~ x1 + x2 + (1 | group) + (1 | f)", Flaky())
    with pytest.warns(ConvergenceWarning, match="replicates failed"):
        boot = results.bootstrap(8, seed=0)
    assert set(boot.failures) == {"ValueError: the rate is too large"} and len(boot.params) > 0
