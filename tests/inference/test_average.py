"""The average over models."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from algorithms import assert_computed_differently, forced
from helpers import each_family, fit, last_state, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults, Priors, datasets
from glmmvb._refits import sampler as gibbs
from glmmvb._refits.sampler import sets_of_draws

pytestmark = misfit_ignored
ALL = "y ~ . + (1 | group)"
DATA = datasets.simulate([0.6, 0.15, 0, 0, 0, 0], n_groups=60, seed=0)


def average(data, formula=ALL, family="gaussian", **settings):
    return fit(data, formula, family, **settings).average()


@pytest.fixture(scope="module")
def results():
    return fit(DATA, ALL, "gaussian")


def enumerated(pull, information, owner, log_odds, kind, others, variances, weights):
    """Inclusion and the posterior mean, summed over every term being out or of each size."""
    logs, inside, means = [], [], []
    for sizes in map(np.array, itertools.product(range(len(variances) + 1), repeat=len(log_odds))):
        kept, used = np.count_nonzero(sizes), sizes[owner] > 0
        counts = np.bincount(sizes, minlength=len(variances) + 1)[1:]
        real, null = (np.bincount(kind, own) for own in (sizes > 0, sizes == 0))
        prior = special.betaln(2 + real, 4 + others + null).sum() + log_odds @ (sizes > 0)
        prior += special.gammaln(weights + counts).sum() - special.gammaln(weights.sum() + kept)
        slab = variances[sizes[owner][used] - 1]
        precision, mean = information[np.ix_(used, used)] + np.diag(1 / slab), np.zeros(len(pull))
        mean[used] = np.linalg.solve(precision, pull[used])
        cost = np.linalg.slogdet(precision)[1] + np.log(slab).sum()
        logs.append(prior + (pull @ mean - cost) / 2)
        inside.append(sizes > 0)
        means.append(mean)
    return special.softmax(logs) @ inside, special.softmax(logs) @ means


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "others"), [([0, 0, 0, 0], [3]), ([0, 1, 0, 1], [0, 12])])
def test_the_sampler_against_all_models(monkeypatch, kind, others):
    sizes, weights = np.array([2.0, 8.0]), np.array([0.6, 0.4])
    monkeypatch.setattr(gibbs, "_SIZES", sizes)
    monkeypatch.setattr(gibbs, "_SIZE_PRIOR", weights)
    owner, log_odds = np.array([0, 1, 2, 2, 3]), np.array([0.0, -0.7, 0.0, 0.5])
    information = np.diag([1.0, 1.0, 2.0, 0.5, 1.5])
    information[[0, 1, 1, 2, 3, 4], [1, 0, 2, 1, 4, 3]] = 0.9, 0.9, 0.3, 0.3, -0.4, -0.4
    pull = information @ [2.0, 2.0, 1.2, -2.0, 0.5]
    kind, others = np.array(kind), np.array(others)
    sampler = gibbs.Sampler(owner, log_odds, kind, others, 1.0, np.random.default_rng(0))
    draws = [
        [*sampler.sweep(gibbs.Expansion(pull, information)), *sampler.inside, *sampler.beta]
        for _ in range(6000)
    ]
    chances, inside, beta = np.split(np.mean(draws, axis=0), [4, 8])
    inclusion, mean = enumerated(
        pull, information, owner, log_odds, kind, others, sizes**2, weights
    )
    assert_allclose(chances, inclusion, atol=0.025)
    assert_allclose(inside, inclusion, atol=0.025)
    assert_allclose(beta, mean, atol=0.08)


@pytest.mark.slow
@each_family
def test_with_clear_effects_it_is_the_true_model(family):
    data = datasets.simulate([0.8, -0.8, 0, 0], family=family, n_groups=100, group_size=8, seed=1)
    found = average(data, family=family)
    true = model(data, "y ~ x1 + x2 + (1 | group)", family).fit(penalized=False)
    names = true.params.index
    assert ((found.params[names] - true.params) / true.bse).abs().max() < 0.5
    assert_allclose(found.bse[names], true.bse, rtol=0.15)
    assert found.credible_sets == [["x1"], ["x2"]]
    assert found.inclusion[["x3", "x4"]].max() < 0.6
    ours, theirs = (r.get_prediction(data, which="linear") for r in (found, true))
    assert np.abs((ours.predicted_mean - theirs.predicted_mean) / theirs.se_mean).mean() < 0.15
    assert np.mean(ours.se_mean / theirs.se_mean) == pytest.approx(1, abs=0.06)


def test_it_predicts_many_modest_effects_better_and_its_intervals_cover():
    beta = np.append(np.resize([0.12, -0.12], 20), np.zeros(30))
    errors, covered = [], []
    for seed in range(3):
        data = datasets.simulate(beta, n_groups=100, seed=seed)
        new = data.assign(
            **dict(zip(data.filter(like="x"), data.filter(like="x").to_numpy()[::-1].T))
        )
        truth, results = new.filter(like="x") @ beta, fit(data, ALL, "gaussian")
        frames = [
            each.get_prediction(new, effects="zero").summary_frame()
            for each in (results, results.average())
        ]
        errors.append([((frame["mean"] - truth) ** 2).mean() for frame in frames])
        covered.append([truth.between(f.mean_ci_lower, f.mean_ci_upper).mean() for f in frames])
    assert np.divide(*np.mean(errors, axis=0)) > 1.5
    assert np.mean(covered, axis=0)[0] < 0.75 and 0.9 < np.mean(covered, axis=0)[1] < 0.99


def test_near_copies_share_their_chance():
    data = DATA.assign(twin=DATA.x1 + 0.01 * np.random.default_rng(5).normal(size=len(DATA)))
    found = average(data)
    assert {"x1", "twin"} in map(set, found.credible_sets)
    assert found.inclusion[["x1", "twin"]].between(0.4, 0.85).all()
    assert found.params.x1 + found.params.twin == pytest.approx(average(DATA).params.x1, abs=0.02)
    assert "credible sets" in str(found.summary())


def test_sets_hold_only_correlated_terms():
    inside = np.zeros((100, 5), dtype=bool)
    inside[:60, 0] = inside[60:97, 1] = inside[:50, 2] = inside[50:, 3] = inside[:, 4] = True
    correlation = np.eye(5)
    correlation[0, 1] = correlation[1, 0] = 0.9
    assert list(sets_of_draws(inside, correlation)) == [([4], 1.0), ([0, 1], 0.97)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The inclusion of .* has a Monte Carlo error")
def test_a_wrong_model_does_not_make_null_terms_probable():
    rng, counts = np.random.default_rng(0), np.zeros(2)
    for seed in range(4):
        data = datasets.simulate(np.zeros(20), n_groups=40, group_size=10, seed=seed)
        data["y"] = rng.poisson(rng.gamma(1, np.exp(2 + data.x1 + rng.normal(size=40)[data.group])))
        for robust in (False, True):
            inclusion = model(data, ALL).fit(robust=robust).average().inclusion
            counts[int(robust)] += (inclusion.drop("x1") > 0.9).sum()
            assert inclusion["x1"] > 0.99
    assert counts[0] > 10 and counts[1] == 0


@pytest.mark.slow
def test_the_seed_and_the_monte_carlo_error(results):
    assert results.average(3).params.equals(results.average(3).params)
    runs = [results.average(seed) for seed in range(12)]
    for name in ("inclusion", "params"):
        spread = np.var([getattr(run, name) for run in runs], axis=0, ddof=1).sum()
        stated = np.mean([getattr(run, f"{name}_error") ** 2 for run in runs], axis=0).sum()
        assert 0.6 < np.sqrt(spread / stated) < 1.6


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(-4, 4), st.floats(-100, 100))
def test_units_do_not_matter(results, power, shift):
    changed = DATA.assign(x2=(DATA.x2 + shift) * 10**power, y=DATA.y / 10**power)
    first, second = results.average(), average(changed)
    assert_allclose(second.inclusion, first.inclusion, atol=0.05)
    assert_allclose(second.predict(changed) * 10**power, first.predict(DATA), atol=0.03)


def test_whole_terms_do_not_depend_on_their_coding():
    data = DATA.assign(f=np.random.default_rng(1).choice(list("abcd"), len(DATA)))
    data["y"] += 0.55 * (data.f == "b")
    first, second = (
        fit(data, f"y ~ x1 + x2 + {term} + (1 | group)", "gaussian").average(draws=2000)
        for term in ("f", "C(f, Sum)")
    )
    assert 0.2 < first.inclusion["f"] < 0.97
    assert first.inclusion["f"] == pytest.approx(second.inclusion["C(f, Sum)"], abs=0.04)
    assert_allclose(first.predict(data), second.predict(data), atol=0.04)


def test_heredity_and_unpenalized_terms():
    data, formula = DATA.assign(y=DATA.y + DATA.x3 * DATA.x4), "y ~ x1 + x3 * x4 + x5 + (1 | group)"
    assert average(data, formula, heredity=False).inclusion[["x3", "x4", "x5"]].max() < 0.7
    found = average(data, formula, unpenalized=["x5"])
    assert_allclose(found.inclusion, 1)
    true = model(data, formula, "gaussian").fit(penalized=False)
    assert found.bse["x5"] == pytest.approx(true.bse["x5"], rel=0.15)


def test_sparsity_lowers_the_chances(results):
    strict = average(DATA, priors=Priors(sparsity=20))
    assert (strict.inclusion < results.average().inclusion / 3)[["x3", "x4", "x5"]].all()


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [1, 10])
def test_terms_outside_the_pool_get_about_the_same_chance(sparsity):
    data = datasets.simulate([0.6, 0.2, *[0] * 58], seed=2)
    results = fit(data, ALL, "gaussian", priors=Priors(sparsity=sparsity))
    full = results.average(draws=1600).inclusion
    with forced("a pool of 20 columns"):
        pooled = results.average(draws=1600).inclusion
    assert_computed_differently(pooled, full)
    assert_allclose(pooled, full, atol=0.05)
    assert 0.5 < pooled.median() / full.median() < 2


@forced("a pool of 1 column")
def test_the_pool_prefers_a_near_miss_to_a_wide_null_term(monkeypatch):
    data = DATA.assign(f=np.random.default_rng(1).integers(30, size=len(DATA)))
    state = last_state(model(data.astype({"f": "category"}), ALL, "gaussian"))
    terms = state.problem.terms
    monkeypatch.setattr(terms.__class__, "total", lambda self, values: statistics)
    # As chi-squares, 9 on one column has p = 0.003, and 40 on 29 columns has p = 0.08.
    statistics = np.where(terms.df > 1, 40.0, 0.0)
    near = np.flatnonzero((state.sizes == 0) & (terms.df == 1))[0]
    statistics[near] = 9.0
    pool = gibbs._pool(state, np.zeros(terms.count, dtype=bool))
    assert np.flatnonzero(pool & (state.sizes == 0)).tolist() == [near]


def test_a_constant_column_is_never_in():
    with pytest.warns(CollinearityWarning):
        found = average(DATA.assign(same=0.1))
    assert found.inclusion[["x1", "same"]].tolist() == [1, 0]


def test_crossed_factors_from_arrays():
    groups = DATA[["group"]].assign(item=np.random.default_rng(0).integers(0, 12, len(DATA)))
    y, exog = DATA.y + np.sin(groups.item), DATA.filter(like="x").assign(const=1.0)
    results = BayesAdaptiveLassoGLMM(y, exog, groups, unpenalized=["x2"]).fit()
    ours, theirs = (r.get_prediction(exog, groups=groups) for r in (results.average(), results))
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=0.15)
    assert_allclose(ours.se_mean, theirs.se_mean, rtol=0.08)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(results, tmp_path, remove_data):
    found, path = results.average(), tmp_path / "average.pickle"
    found.save(path, remove_data=remove_data)
    assert (DATA.y.to_numpy()[:1].tobytes() in path.read_bytes()) != remove_data
    for loaded in BayesAdaptiveLassoGLMMResults.load(path), pickle.loads(pickle.dumps(found)):
        assert str(loaded.summary()) == str(found.summary())
        assert loaded.credible_sets == found.credible_sets
        pd.testing.assert_frame_equal(
            loaded.get_prediction(DATA).summary_frame(), found.get_prediction(DATA).summary_frame()
        )
    assert_allclose(results.predict(), results.fittedvalues)


def test_the_plot_shows_the_chances(results):
    found = results.average()
    widths = [bar.get_width() for bar in found.plot().axes[0].patches]
    assert_allclose(sorted(widths), sorted(found.inclusion))


def test_refusals_and_warnings(results):
    with pytest.raises(ValueError, match="draws"):
        results.average(draws=0)
    with pytest.raises(ValueError, match="nothing to average"):
        average(DATA, "y ~ x1 + (1 | group)", unpenalized=["x1"])
    with pytest.warns(ConvergenceWarning):
        stopped = model(DATA, ALL, "gaussian").fit(callback=lambda info: True)
    with pytest.warns(ConvergenceWarning, match="starts from"):
        assert "did not converge" in str(stopped.average().summary())


def test_a_term_between_groups_does_not_pay_for_the_misfit_within_them(public_table):
    data = public_table("Salamanders.csv")[["count", "spp", "mined", "site"]]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 30))).add_prefix("z")
    inclusion = average(data.join(noise), "count ~ . + (1 | site)", "poisson").inclusion
    assert inclusion[["spp", "mined"]].min() > 0.8 and inclusion[noise.columns].mean() < 0.15


def test_a_misfit_within_groups_leaves_the_terms_between_them_their_errors():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(40), 30)
    data = pd.DataFrame(rng.normal(size=(len(group), 12))).add_prefix("x").assign(group=group)
    data["z"], effects = rng.normal(size=(2, 40))[:, group]
    data["y"] = rng.poisson(rng.gamma(2, np.exp(4 + 0.3 * data.x0 + data.z + 0.5 * effects) / 2))
    data = data.join(pd.DataFrame(rng.normal(size=(40, 20))[group]).add_prefix("between"))
    found = average(data, family="poisson")
    assert found.inclusion.drop(["x0", "z"]).max() < 0.5
    true = model(data, "y ~ x0 + z + (1 | group)", "negativebinomial").fit(penalized=False)
    assert found.params["z"] == pytest.approx(true.params["z"], abs=true.bse["z"])
    assert found.bse["z"] == pytest.approx(true.bse["z"], rel=0.25)
    assert_allclose(*(r.predict(effects="marginal").mean() for r in (found, true)), rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A variance is zero")
def test_effects_that_the_fit_left_out_are_not_taken_for_a_misfit(public_table):
    data, losses = public_table("basal.csv"), []
    for fold in range(5):
        held = data[fold::5]
        found = average(data.drop(held.index), family="binomial").predict(held)
        losses.append(-np.log(np.where(held.y, found, 1 - found)).mean())
    assert np.mean(losses) < 1.03 * 0.2074  # scikit-learn's cross-validated lasso on these folds


def test_equal_candidates_share_their_probability_and_a_credible_set(frame):
    alone = fit(frame).average()
    twins = frame.assign(twin=3 - 2 * frame.x1)
    with pytest.warns(CollinearityWarning):
        both = fit(twins, "y ~ x1 + x2 + x3 + f + twin + (1 | group)").average()
    assert_allclose(both.inclusion[["x1", "twin"]], alone.inclusion["x1"] / 2)
    assert ["x1", "twin"] in both.credible_sets
    mean, error = alone.params["x1"], alone.bse["x1"]
    table = both.summary_frame().loc[["x1", "twin"]]
    assert_allclose(table["coef"], [mean / 2, -mean / 4])
    assert_allclose(table["std_err"], np.sqrt(error**2 / 2 + mean**2 / 4) / [1, 2])
    assert_allclose(*(a.get_prediction(twins).summary_frame() for a in (alone, both)))


def test_the_table_has_each_columns_term(frame):
    average = fit(frame).average()
    table = average.summary_frame()
    assert_allclose(table["inclusion"], [1, *average.inclusion[["f", "f", "x1", "x2", "x3"]]])
    assert_allclose(table[["coef", "std_err"]], np.c_[average.params, average.bse])
