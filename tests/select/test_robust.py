"""The robust selection: its parts against closed forms, and its rates under wrong models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, dummies, fit, last_state, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from simulated import misfits
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from glmmvb import Priors, datasets, updaters
from glmmvb._select.rule import robust_evidence

ALL = "y ~ . + (1 | g)"
pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]


def draw(kind, seed=0, *sizes):
    return misfits.draw(np.random.default_rng(seed), kind, *sizes)


def select(kind, seed=0, *sizes, **settings):
    data, family = draw(kind, seed, *sizes)
    return model(data, ALL, family).fit(**settings)


def weighed(built):
    state = last_state(built, penalized=False, tol=1e-8)
    return robust_evidence(state.working, state.integral.quadratic(state.active))


def test_real_effects_on_counts_do_not_keep_each_other_out_as_overdispersion():
    beta = np.pad([0.25, -0.25] * 3, (0, 594))
    data = datasets.simulate(beta, family="poisson", variance=0.5, seed=2)
    results = fit(data, "y ~ . + (1 | group)")
    assert results.selected == ["x1", "x2", "x3", "x4", "x5", "x6"]
    assert results.evidence["design_effect"].median() == 1


def test_a_design_effect_is_the_sandwich_over_the_model_variance():
    data, _ = draw("serial, normal", 0, 400, 6, 3)
    built = model(data, ALL, "gaussian")
    results, x = built.fit(penalized=False), built.exog.reshape(400, 6, 4)
    inverse = np.linalg.inv(results.scale * np.eye(6) + results.cov_re.iloc[0, 0])
    residuals = (data.y - built.exog @ results.params).to_numpy().reshape(400, 6)
    bread = np.linalg.inv(np.einsum("gia,ij,gjb->ab", x, inverse, x))
    errors = np.einsum("gia,ij,gj->ga", x, inverse, residuals) @ bread
    expected = (errors**2).sum(axis=0) / bread.diagonal()
    assert expected[1:].min() > 1.2
    assert_allclose(weighed(built).misfit.among_clusters.estimate, expected[1:], rtol=0.015)


def test_the_design_effect_of_counts_is_their_overdispersion():
    data = datasets.simulate([0.3, 0, 0], n_groups=3000, group_size=10, family="poisson", seed=0)
    data["f"] = np.random.default_rng(0).choice(list("abcd"), len(data))
    built = model(data.assign(y=4 * data.y), "y ~ . + (1 | group)")
    assert_allclose(built.fit().evidence["design_effect"], 4, rtol=0.15)


@pytest.mark.parametrize("slope_of", ["g", "h"])
def test_crossed_factors_are_clustered_both_ways(slope_of):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6400, 3))).add_prefix("x")
    data = data.assign(g=np.arange(6400) // 80, h=np.arange(6400) % 80)
    slopes = rng.normal(size=80)
    slopes = 0.3 * (slopes - slopes.mean()) / slopes.std()
    data["y"] = rng.normal(size=80)[data.g] + rng.normal(size=80)[data.h] + rng.normal(size=6400)
    data["y"] += slopes[data[slope_of]] * data.x0
    own = weighed(
        model(data, "y ~ . + (1 | g) + (1 | h)", "gaussian")
    ).misfit.among_clusters.estimate
    assert own[0] == pytest.approx(1 + 80 * 0.09 / 1.09, rel=0.1)
    assert_allclose(own[1:], 1, atol=2 * np.sqrt(2 / 40))  # two of their standard errors


def test_balanced_designs_get_the_degrees_of_freedom_of_their_strata():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"block": np.arange(96) // 12, "plot": np.arange(96) // 4})
    data = data.assign(a=data.block % 2, b=data["plot"] % 3, c=data.index % 4)
    data["y"] = 2 * rng.normal(size=8)[data.block] + rng.normal(size=24)[data["plot"]]
    data["y"] += rng.normal(size=96)
    evidence = weighed(model(data, "y ~ a + b + c + (1 | block / plot)", "gaussian"))
    assert_allclose(evidence.df_resid, [8 - 2, 16 - 1, 72 - 1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["serial, normal", "overdispersed, θ = 1", "30% extra zeros", "slopes, counts"]
)
def test_noise_stays_out_where_the_trusting_fit_keeps_it(kind):
    model_based_evidence, robust = (
        [set(select(kind, seed, robust=r).selected) for seed in range(30)] for r in (False, True)
    )
    assert sum(kept != {"x1", "x2"} for kept in model_based_evidence) >= 19
    assert sum(kept != {"x1", "x2"} for kept in robust) <= 3


def test_with_far_more_columns_than_rows_noise_does_not_explain_the_misfit_away():
    assert len(select("serial, normal", 0, 40, 12, 1500, robust=False).selected) > 6
    assert select("serial, normal", 0, 40, 12, 1500).selected == ["x1", "x2"]


def test_a_tall_design_with_few_groups_borrows_from_its_dropped_terms():
    results = select("overdispersed, θ = 1", 0, 20, 500, 30)
    assert results.selected == ["x1", "x2"] and results.evidence["design_effect"].min() > 2


def test_where_the_model_holds_the_fit_is_the_trusting_one():
    results = select("right, counts")
    assert (results.evidence["design_effect"] == 1).all()
    trusting = select("right, counts", robust=False)
    assert_same(results.model.fit(cov_type="model"), trusting, tol=1e-4)


def test_the_shrinkage_is_multiplied_by_the_design_effect():
    results = select("overdispersed, θ = 1")
    strength = (results.shrinkage * results.params.abs())[results.selected]
    effects = results.evidence.loc[results.selected, "design_effect"]
    assert effects.min() > 3
    assert_allclose(strength, (results.posterior.shape.mean + 1) * effects, rtol=0.02)
    history = results.history
    assert history["objective"].diff()[~history["reentry"]].fillna(0).min() > -2e-3


class ByHand(updaters.ShrinkageUpdater):
    def update(self, state):
        return updaters.Shrinkage((state.shape.mean + state.term_df) / (state.sizes + 1e-12))


def test_a_shrinkage_updater_of_the_users_is_tempered_too():
    own = select("overdispersed, θ = 1", updaters=[ByHand()])
    assert_same(own, select("overdispersed, θ = 1"), tol=3e-3)


def test_a_fixed_lambda_is_used_as_given():
    data, family = draw("overdispersed, θ = 1")
    built = model(data, ALL, family, priors=Priors(shrinkage=100))
    assert_same(built.fit(cov_type="model"), built.fit(robust=False), tol=1e-4)
    assert built.fit().evidence["threshold"].isna().all()


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from(list(misfits.KINDS)))
def test_the_evidence_explains_the_selection_in_any_order_and_units(seed, kind):
    (data, family), rng = draw(kind, seed, 20, 10, 10), np.random.default_rng(seed)
    data["f"] = rng.choice(list("abc"), len(data))
    other = data.iloc[rng.permutation(len(data)), rng.permutation(data.shape[1])]
    other = other.assign(x3=1e6 * other.x3 + 5, f=pd.Categorical(other.f, list("cab")))
    first, second = (fit(frame, ALL, family).evidence for frame in (data, other))
    assert (first["selected"] == (first["statistic"] > first["threshold"])).all()
    assert_allclose(second.loc[first.index].astype(float), first.astype(float), 2e-3, 1e-4)


def test_frequency_weights_are_repeated_rows_also_where_rows_are_the_clusters():
    data, family = draw("overdispersed, θ = 1", 0, 4, 50, 6)
    counts = np.random.default_rng(0).integers(1, 3, len(data))
    weighted = fit(data, ALL, family, freq_weights=counts).evidence
    repeated = fit(data.loc[data.index.repeat(counts)], ALL, family).evidence
    assert weighted["design_effect"].min() > 2
    assert_allclose(weighted.astype(float), repeated.astype(float), rtol=0.02, atol=1e-3)


def test_the_trusting_statistic_is_the_chi_squared_beside_the_kept_terms(frame):
    frame["y"] = np.log1p(frame.y)
    results = model(frame, family="gaussian", unpenalized=["x2"]).fit(robust=False, reml=False)
    evidence = results.evidence
    assert list(evidence.index) == ["f", "x1", "x2", "x3"] and list(evidence["df"]) == [2, 1, 1, 1]
    assert evidence.loc["x2", "threshold"] == 0 and list(evidence["selected"]) == [1, 1, 1, 0]
    z = dummies(frame.group)
    kept = results.refit()  # the tests are made without the penalty
    cov = kept.scale * np.eye(len(frame)) + kept.cov_re.iloc[0, 0] * z @ z.T
    for columns, term, own in [(slice(5), "f", [1, 2]), (slice(6), "x3", [5])]:
        gls = sm.GLS(frame.y.to_numpy(), results.model.exog[:, columns], cov).fit()
        beta, block = gls.params[own], gls.normalized_cov_params[np.ix_(own, own)]
        expected = beta @ np.linalg.solve(block, beta)
        assert evidence.loc[term, "statistic"] == pytest.approx(expected, rel=1e-3)
        pvalue = stats.chi2.sf(evidence.loc[term, "statistic"], len(own))
        assert evidence.loc[term, "pvalue"] == pytest.approx(pvalue, rel=1e-3)


@pytest.mark.parametrize(("groups", "p"), [(60, 900), (3000, 25)])
def test_terms_that_a_screen_has_passed_over_have_their_row(groups, p):
    data = datasets.simulate([1, *[0] * (p - 1)], n_groups=groups, seed=0)
    evidence = fit(data, "y ~ . + (1 | group)", "gaussian").evidence
    assert len(evidence) == p and list(evidence.index[evidence["selected"]]) == ["x1"]
    assert stats.kstest(evidence["statistic"][1:], stats.chi2(1).cdf).pvalue > 0.01


def test_the_evidence_of_a_refit_names_the_terms_that_were_left_out(frame):
    evidence = fit(frame).refit().evidence
    assert list(evidence["selected"]) == [True, True, True, False]
    assert np.isnan(evidence.loc["x3", "statistic"])
    assert list(fit(frame, select="columns").evidence.index[:2]) == ["f[T.b]", "f[T.c]"]


def test_a_wide_term_needs_the_p_value_of_a_single_column():
    rng, data = np.random.default_rng(0), datasets.simulate([0], n_groups=400, seed=0)
    levels = rng.integers(30, size=len(data))
    data = data.assign(f=pd.Categorical(levels), y=data.y + 0.2 * (-1.0) ** levels)
    built = model(data, "y ~ f + x1 + (1 | group)", "gaussian", priors=Priors(r=1.5))
    evidence = built.fit().evidence
    expected = stats.chi2.isf(stats.chi2.sf(10, 1), 29)
    assert evidence.loc["f", "selected"]
    assert built.fit(robust=False).evidence.loc["f", "threshold"] == pytest.approx(expected, 1e-4)
    assert evidence.loc["f", "threshold"] == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_few_groups():
    def kept(groups, effect, robust):
        frames = (
            misfits.few_groups(np.random.default_rng(s), groups, 4, effect) for s in range(25)
        )
        return [set(model(d, ALL, "gaussian").fit(robust=robust).selected) for d in frames]

    assert sum("x9" in terms for terms in kept(6, 3, False)) <= 2
    assert sum("x9" in terms for terms in kept(6, 3, True)) >= 12
    assert sum(bool(terms & {"x6", "x7", "x8", "x9"}) for terms in kept(8, 0, True)) <= 1


def test_strong_counts_are_found_from_zero_though_they_inflate_their_own_design_effects():
    data = datasets.simulate(
        [2, 0, 0], n_groups=30, family="poisson", intercept=4, variance=6, seed=0
    )
    built = model(data, "y ~ . + (1 | group)")
    assert built.fit(start_params=[4, 0, 0, 0]).selected == ["x1"]


@pytest.mark.parametrize("effects", ["(1 | block)", "(1 | block) + (1 | obs)"])
def test_the_varieties_of_the_hessian_fly_trial_stay(effects, public_table):
    data = public_table("corpus/hessianfly.csv")
    assert len(fit(data, f"y + f ~ gen + {effects}", "binomial").selected) == 15


def test_placebos_in_grunfelds_panel():
    panel = sm.datasets.grunfeld.load_pandas().data.drop(columns="year")
    frames = [
        misfits.with_placebos(np.random.default_rng(s), panel, "firm", 0.9) for s in range(10)
    ]
    found = [set(fit(data, "invest ~ . + (1 | firm)", "gaussian").selected) for data in frames]
    assert all(kept >= {"value", "capital"} for kept in found)
    assert sum(len(kept) > 2 for kept in found) <= 2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_perfect_predictor_stays_though_its_wald_statistic_vanishes(seed):
    data = datasets.simulate([0, 0, 0], n_groups=30, group_size=12, seed=seed)
    data["y"] = data.x1 > 0
    with pytest.warns(PerfectSeparationWarning, match="x1"):
        results = fit(data, "y ~ . + (1 | group)", "binomial")
    assert results.converged and results.selected == ["x1"]
    # The fit with it has a likelihood of 1.
    ratio = -2 * model(data, "y ~ 1 + (1 | group)", "binomial").fit().llf
    assert results.evidence.loc["x1", "statistic"] == pytest.approx(ratio, rel=0.08)
