"""The rule of docs/rule.md: its table against dense algebra, and its level against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import dummies, fit, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from simulated import misfits
from statsmodels.stats.multitest import multipletests

from glmmvb import Priors, datasets, updaters
from glmmvb._vcov.design_effects import moderate

ALL = "y ~ . + (1 | g)"
pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]


def moderated(own, df, exposure, least):
    if stats.combine_pvalues(stats.chi2.sf(df * own, df)).pvalue >= 0.01:
        return np.ones(len(own)), np.full(len(own), np.inf)
    z = np.log(np.maximum(own * df, stats.chi2.ppf(0.01, df)) / 2) - special.digamma(df / 2)
    noise = special.polygamma(1, df / 2)
    mean = np.average(z, weights=exposure / noise)
    spread = ((z - exposure * mean) ** 2).sum() / (len(z) - 1) - noise.mean()
    prior_df = max(1 + 2 / max(spread, 1e-9), least)
    scale = 1 + exposure * (np.exp(mean + special.digamma(prior_df / 2)) / (prior_df / 2) - 1)
    return (prior_df * scale + df * own) / (prior_df + df), prior_df + df


def by_hand(data, kept):
    """Return the evidence of a normal model with a random intercept, from statsmodels' fit."""
    peer = smf.mixedlm(f"y ~ {' + '.join(kept)}", data, groups="g").fit(reml=False)
    z, y, rows = dummies(data.g), data.y.to_numpy(), {}
    slopes = [z @ z.T, np.eye(len(y))]
    inverse = np.linalg.inv(peer.cov_re.iloc[0, 0] * slopes[0] + peer.scale * slopes[1])
    information = [[((inverse @ a) * (b @ inverse)).sum() / 2 for a in slopes] for b in slopes]
    for term in data.filter(like="x"):
        x = data.assign(one=1.0)[["one", *(name for name in kept if name != term), term]].to_numpy()
        x = x @ np.linalg.inv(np.linalg.cholesky(x.T @ inverse @ x)).T
        a = inverse @ x
        g = np.array([np.einsum("ik,ij,jk->k", a, slope, a) for slope in slopes])
        weighted = np.linalg.solve(information, g[:, -1])
        size = 2 / (weighted @ g[:, -1])
        residual_df = size * (1 - weighted @ g.sum(axis=1) / 2)
        left, a, x = y - x @ (a.T @ y), a[:, -1], x[:, -1]
        unexplained = 1 if term in kept else 1 - (a @ y) ** 2 / size

        shares = peer.scale * a**2
        mean, fourth = peer.scale**2 * a**2 @ inverse.diagonal(), shares @ shares
        among_rows = peer.scale**2 * a**2 @ (inverse @ left) ** 2 / (mean - fourth)
        exposure = min(2 * shares.sum(), 1)
        h = z.T @ (a * x)
        among_clusters = (z.T @ (a * left)) ** 2 @ (1 / (1 - h))
        rows[term] = {
            "statistic": residual_df / size * (a @ y) ** 2 / unexplained,
            "residual_df": residual_df,
            "exposure": exposure,
            "rows": among_rows / (1 - exposure * (1 - unexplained)),
            "rows_df": mean * (mean - fourth) / fourth,
            "clusters": among_clusters / unexplained,
            "df": 1 / ((h**2 * (1 - 2 * h) / (1 - h) ** 2).sum() + (h**2 / (1 - h)).sum() ** 2),
        }
    t = pd.DataFrame(rows).T
    variance, variance_df = moderated(t.rows, t.rows_df, 1 + 0 * t.exposure, 1)
    variance, variance_df = 1 + t.exposure * (variance - 1), variance_df / t.exposure**2
    dependence, dependence_df = moderated(t.clusters / variance, t.df, t.exposure, 20)
    t["design_effect"] = np.maximum(variance * dependence, 1)
    t["df_denom"] = np.min([t.residual_df, variance_df, dependence_df], axis=0)
    law = stats.f(1, t.df_denom, scale=t.design_effect)
    price = np.log(1 + len(y)) + 2 * np.log((len(t) + 6) / (len(kept) + 2))
    return t.assign(pvalue=law.sf(t.statistic), threshold=law.isf(stats.chi2.sf(price, 1)))


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [
        ("right, normal", 1, 1),
        ("serial, normal", 2, 9),
        ("slopes, normal", 2, 9),
        ("outliers, rare dummies", 2, 99),
    ],
)
def test_the_table_follows_from_the_formulas_of_the_docs(kind, least, most):
    rng = np.random.default_rng(1)
    data = misfits.draw(rng, kind, 25, 24, 12)[0]
    data = data.assign(x12=rng.normal(size=25)[data.g], y=data.y + data.x1 - data.x2)
    data = data.sample(frac=0.7, random_state=0)
    evidence = fit(data, ALL, "gaussian").evidence
    expected = by_hand(data, ["x1", "x2"])
    assert list(evidence.index[evidence["selected"]]) == ["x1", "x2"]
    assert least <= expected["design_effect"].max() <= most
    for name in ("statistic", "design_effect", "threshold"):
        assert_allclose(evidence[name], expected[name], rtol=0.02, atol=0.01, err_msg=name)
    assert_allclose(evidence["df_denom"], expected["df_denom"], rtol=0.05)
    assert_allclose(evidence["pvalue"], expected["pvalue"], rtol=0.03, atol=1e-6)


@pytest.mark.parametrize("r", [0.1, 9])
def test_between_few_groups_it_is_the_t_test_on_their_means_whether_in_or_out(r):
    data = datasets.simulate([3.0], n_groups=8, group_size=10, n_between=1, seed=0)
    row = fit(data, "y ~ x1 + (1 | group)", "gaussian", priors=Priors(r=r)).evidence.loc["x1"]
    peer = smf.ols("y ~ x1", data.groupby("group").mean()).fit()
    assert row["selected"] == (r < 1)
    expected = peer.fvalue, 6, stats.f.isf(stats.chi2.sf(4 * (r + 1), 1), 1, 6)
    found = row[["statistic", "df_denom", "threshold"]].astype(float)
    assert_allclose(found, expected, rtol=0.02)
    assert np.log(row["pvalue"]) == pytest.approx(np.log(peer.f_pvalue), rel=0.01)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("r", "tolerance"), [(0, 0.08), (None, 0.01), (20, 0.08)])
def test_the_statistic_is_the_likelihood_ratio_whether_in_or_out(family, r, tolerance):
    data = datasets.simulate([0.3], n_groups=200, family=family, intercept=-1, seed=0)
    larger, smaller = (
        model(data, f"y ~ {terms} + (1 | group)", family).fit(penalized=False).llf
        for terms in ("x1", "1")
    )
    ratio = 2 * (larger - smaller)
    # A term near its threshold gets both fits.
    priors = Priors(r=ratio / 4 - 1 if r is None else r)
    row = fit(data, "y ~ x1 + (1 | group)", family, priors=priors).evidence.loc["x1"]
    assert r is None or row["selected"] == (r == 0)
    expected = row["df_denom"] * np.expm1(ratio / (row["df_denom"] + 1))
    assert row["statistic"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.slow
def test_the_statistic_allows_for_a_covariance_that_follows_the_coefficient():
    """At fixed variances, Wald's chi-squared for age is 13."""
    built = model(datasets.load_six_cities(), "wheeze ~ age + (1 + age | id)", "binomial")
    results = built.fit(penalized=False)
    assert results.evidence.loc["age", "statistic"] == pytest.approx(
        results.tvalues["age"] ** 2, rel=0.02
    )


@pytest.mark.parametrize("kind", ["right, counts", "serial, normal", "overdispersed, θ = 3"])
def test_the_p_values_of_null_terms_are_uniform(kind):
    data, family = misfits.draw(np.random.default_rng(0), kind, 60, 12, 300)
    pvalues = fit(data, ALL, family).evidence["pvalue"].drop(["x1", "x2"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_right_model_pays_nothing_for_the_design_effects():
    frames = (
        misfits.draw(np.random.default_rng(seed), "right, normal", 6, 30, 5) for seed in range(20)
    )
    largest = [fit(data, ALL, family).evidence["design_effect"].max() for data, family in frames]
    assert largest.count(1) >= 18


def test_moderation_finds_the_prior_and_the_posterior():
    rng, df = np.random.default_rng(0), np.full(4000, 20.0)
    own = 3 * 16 / rng.chisquare(16, 4000) * rng.chisquare(df) / df
    found = moderate(np.append(own, 1), np.append(df, 0), np.ones(4001), np.zeros(4001, int))
    assert found.ratio[-1] == found.typical == pytest.approx(3, rel=0.03)
    assert found.df[-1] == pytest.approx(16, rel=0.1)
    assert np.median(np.abs(found.ratio[:-1] / ((16 * 3 + 20 * own) / 36) - 1)) < 0.02


def test_an_estimate_of_zero_does_not_decide_the_prior():
    own = np.append(3 * stats.chi2.ppf(np.linspace(0.02, 0.98, 40), 30) / 30, 0)
    found = moderate(own, np.full(41, 30.0), np.ones(41), np.zeros(41, int))
    assert found.typical == pytest.approx(3, rel=0.15)


# The false discovery rate


def weak_effects(seed=0):
    beta = np.pad(np.full(10, 0.14), (0, 30))
    return model(datasets.simulate(beta, seed=seed), "y ~ . + (1 | group)", "gaussian")


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([0.02, 0.1, 0.3]), st.booleans())
def test_fdr_keeps_what_benjamini_and_hochberg_keep(seed, fdr, robust):
    results = weak_effects(seed).fit(fdr=fdr, robust=robust)
    evidence = results.evidence
    assert list(evidence["selected"]) == list(multipletests(evidence["pvalue"], fdr, "fdr_bh")[0])
    assert list(evidence.index[evidence["selected"]]) == results.selected
    level = fdr * max(len(results.selected), 1) / 40
    assert f"Threshold on |z|: {stats.norm.isf(level / 2):.2f}" in " ".join(
        str(results.summary()).split()
    )


@pytest.mark.slow
def test_fdr_finds_more_and_keeps_its_rate():
    true, counts = {f"x{j}" for j in range(1, 11)}, np.zeros((2, 2))
    for seed in range(20):
        for count, fdr in zip(counts, (None, 0.2)):
            kept = set(weak_effects(seed).fit(fdr=fdr).selected)
            count += len(kept & true), len(kept - true)
    assert counts[1, 0] > 1.5 * counts[0, 0]
    assert 0.08 < counts[1, 1] / counts[1].sum() < 0.22


@pytest.mark.slow
def test_what_follows_a_fit_with_fdr():
    results = pickle.loads(pickle.dumps(weak_effects().fit(fdr=0.3)))
    assert "False discovery rate:  0.3" in str(results.summary())
    refitted = results.refit()
    assert refitted.selected == results.selected and "False disc" not in str(refitted.summary())
    sizes = [
        r.bootstrap(8, seed=0).selection_frequency.sum() for r in (results, weak_effects().fit())
    ]
    assert sizes[0] > sizes[1] + 3
    assert results.debias("x1").summary_frame().notna().all(axis=None)
    assert results.average(draws=160).inclusion[results.selected].mean() > 0.5


class Constant(updaters.ShrinkageUpdater):
    def update(self, state):
        return updaters.Shrinkage(np.full(len(state.sizes), 20.0))


@pytest.mark.parametrize(
    ("priors", "settings", "message"),
    [
        ({}, {"fdr": 10}, "between 0 and 1"),
        ({}, {"fdr": True}, "between 0 and 1"),
        ({}, {"fdr": "0.1"}, "between 0 and 1"),
        ({}, {"penalized": False}, "penalized=False keeps all"),
        ({}, {"method": "paper"}, "not part of method='paper'"),
        ({}, {"updaters": [Constant()]}, "needs the adaptive lasso"),
        ({"shrinkage": 5.0}, {}, "needs the adaptive lasso"),
        ({"sparsity": 2}, {}, "each set the threshold"),
        ({"r": 1}, {}, "each set the threshold"),
    ],
)
def test_what_fdr_refuses(frame, priors, settings, message):
    with pytest.raises(ValueError, match=message):
        model(frame, priors=Priors(**priors)).fit(**{"fdr": 0.1} | settings)


# The loop


def test_the_fixed_point_has_the_kept_terms_though_the_lasso_would_lose_one():
    frames = (datasets.simulate([0.25, -0.25] * 3, correlation=0.8, seed=s) for s in range(12))
    runs = [fit(data, "y ~ . + (1 | group)", "gaussian") for data in frames]
    assert any(results.history["reentry"].any() for results in runs)
    for results in runs:
        evidence = results.evidence
        assert results.selected == list(evidence.index[evidence.eval("statistic > threshold")])


def test_the_objective_does_not_fall_under_a_penalty_factor():
    for seed in range(5):
        data = datasets.simulate([0.3] * 4 + [0] * 26, family="binomial", seed=seed)
        history = model(data, "y ~ . + (1 | group)", "binomial").fit(fdr=0.3).history
        assert history["objective"].diff()[~history["reentry"]].min() > -1e-3


def test_a_plain_lasso_does_not_claim_to_allow_for_a_misfit():
    data, family = misfits.draw(np.random.default_rng(0), "overdispersed, θ = 1")
    for own, claims in [(None, True), ([Constant()], False)]:
        notes = " ".join(model(data, ALL, family).fit(updaters=own).diagnostics["message"])
        assert "design effect" in notes and ("selection allows" in notes) == claims
