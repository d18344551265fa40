"""The selection of random slopes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, each_family, fit, last_state, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import BayesAdaptiveLassoGLMM, Priors, updaters
from glmmvb._fit import slopes as slope_selection
from glmmvb._select import slopes as evidence
from glmmvb._select import slopes as slope_search
from glmmvb._select.rule import Rule

pytestmark = misfit_ignored
APART, CORRELATED = "y ~ . + (1 + . || g)", "y ~ . + (1 + . | g)"


def draw(seed=0, p=5, groups=25, rows=16, family="gaussian", spread=0.7):
    """x1 has a slope that varies about 0, and x2 a fixed effect."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x, b = rng.normal(size=(len(g), p)), rng.normal(size=(2, groups))[:, g]
    eta = 0.6 * b[0] + spread * b[1] * x[:, 0] + 0.7 * x[:, 1]
    y = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(3, np.exp(eta)),
        "negativebinomial": lambda: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "binomial": lambda: rng.binomial(1, stats.norm.cdf(eta)),
    }[family]()
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)]).assign(y=y, g=g)


def select(data, formula=APART, family="gaussian", **settings):
    return fit(data, formula, family, select_random=True, **settings)


DATA = draw()


@pytest.fixture(scope="module")
def results():
    return select(DATA)


@each_family
def test_every_family(family):
    results = select(draw(family=family.name, rows=24), family=family)
    assert results.converged
    assert (results.selected, results.selected_random) == (["x1", "x2"], {"g": ["x1"]})


@pytest.mark.parametrize("bar", ["|", "||"])
def test_the_refit_is_the_fit_of_the_kept_terms(bar):
    expected = model(DATA, f"y ~ x1 + x2 + (1 + x1 {bar} g)", "gaussian").fit(penalized=False)
    refit = select(DATA, f"y ~ . + (1 + . {bar} g)").refit()
    assert refit.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(refit.cov_re, expected.cov_re, atol=1e-3)
    assert_allclose(refit.bse[expected.bse.index], expected.bse, rtol=1e-3)


def test_the_statistic_is_the_likelihood_ratio(results):
    with_it, without = (
        model(DATA, f"y ~ x1 + x2 + ({effects} g)", "gaussian").fit(penalized=False).llf
        for effects in ("1 + I(x1 - x1.mean()) ||", "1 |")
    )
    table = results.evidence
    assert table.statistic["(x1 | g)"] == pytest.approx(2 * (with_it - without), rel=0.01)
    slopes = table.filter(like="|", axis=0)
    assert slopes.selected.tolist() == (slopes.statistic > slopes.threshold).tolist()
    assert slopes.selected.tolist() == [True, False, False, False, False]


def test_a_kept_slope_keeps_its_fixed_term_unshrunk(results):
    assert abs(results.tvalues["x1"]) < 2 and results.shrinkage["x1"] == 0
    assert results.params["x1"] == pytest.approx(results.refit().params["x1"], abs=2e-3)


def test_without_a_varying_slope_it_is_the_plain_fit():
    data = draw(spread=0)
    assert_same(select(data), fit(data, "y ~ . + (1 | g)", "gaussian"), 1e-3)


def test_slopes_that_do_not_vary_are_seldom_kept():
    fits = (select(draw(seed, p=10, spread=0)) for seed in range(30))
    assert sum(bool(results.selected_random["g"]) for results in fits) <= 3


def test_unequal_variances_are_not_taken_for_a_slope():
    kept = np.zeros(2)
    for seed in range(8):
        data = draw(seed, spread=0)
        data["y"] += 1.5 * data.x3**2 * np.random.default_rng([seed, 1]).normal(size=len(data))
        built = model(data, APART, "gaussian", select_random=True)
        kept += ["x3" in built.fit(robust=r).selected_random["g"] for r in (False, True)]
    assert kept[0] >= 6 and kept[1] <= 1


@pytest.mark.parametrize("own, shared", [(1, 0), (1, 2), (3, 0)])
def test_a_slope_passes_by_chance_as_often_as_a_fixed_column(own, shared):
    state, rng = last_state(model(DATA, "y ~ . + (1 | g)", "gaussian")), np.random.default_rng(0)
    # The information is n, and the share of true terms has the prior Beta(2, 4).
    chance = stats.chi2.sf(np.log(1 + len(DATA)) + 2 * np.log((5 + 6) / (1 + 2)), 1)
    z = rng.normal(size=(own + shared, 10**6))
    ratios = (np.maximum(z[:own], 0) ** 2).sum(axis=0) + (z[own:] ** 2).sum(axis=0)
    law = evidence.SlopeNullDistribution(own, shared, 1, df=1e7, means=0)
    threshold = law.threshold(evidence.slope_level(state, Rule(True), 1, 5))
    assert law.pvalue(threshold) == pytest.approx(chance)
    assert (ratios > threshold).mean() == pytest.approx(chance, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("groups, design_effect", [(5, 1), (12, 1), (12, 2)])
def test_the_threshold_for_few_groups_keeps_its_level(groups, design_effect):
    slopes = np.random.default_rng(0).normal(0, design_effect**0.5, (groups, 10**6))
    spread = np.maximum(slopes.var(axis=0), 1)
    ratios = groups * (spread - 1 - np.log(spread))
    law = evidence.SlopeNullDistribution(1, 0, 1, groups - 1, 1, design_effect)
    assert (ratios > law.threshold(0.01)).mean() == pytest.approx(0.01, rel=0.05)
    assert (ratios > 2).mean() == pytest.approx(law.pvalue(2), rel=0.02)


def test_a_false_discovery_rate_holds_for_the_slopes_too():
    built = model(draw(spread=0.15), APART, "gaussian", select_random=True)
    default, lenient = built.fit(), built.fit(fdr=0.2)
    assert (default.selected_random, lenient.selected_random) == ({"g": []}, {"g": ["x1"]})
    rows = lenient.evidence.filter(like="|", axis=0)
    assert list(rows["selected"]) == list(rows["pvalue"] < 0.2 / 5)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(-3, 3), st.floats(-50, 50), st.integers(0, 99))
def test_units_origins_and_order_do_not_matter(power, shift, seed):
    changed = DATA.assign(x1=(DATA.x1 + shift) * 10**power, y=DATA.y / 10**power)
    first, second = (
        select(d, CORRELATED) for d in (DATA, changed.sample(frac=1, random_state=seed))
    )
    assert first.selected_random == second.selected_random == {"g": ["x1"]}
    assert_allclose(second.fittedvalues.sort_index() * 10**power, first.fittedvalues, atol=0.01)


def test_500_candidates():
    results = select(draw(p=500), CORRELATED)
    assert (results.selected, results.selected_random) == (["x1", "x2"], {"g": ["x1"]})


def test_each_factor_has_its_own_slopes():
    rng = np.random.default_rng(1)
    data = DATA.assign(h=rng.integers(0, 15, len(DATA)))
    data["y"] += rng.normal(size=15)[data.h] + np.linspace(-1.5, 1.5, 15)[data.h] * data.x3
    results = select(data, APART + " + (1 + . | h)")
    assert results.selected_random == {"g": ["x1"], "h": ["x3"]}
    assert results.selected == ["x1", "x2", "x3"]


@pytest.mark.parametrize("formula", [APART, CORRELATED])
def test_the_slopes_of_a_factor_enter_whole(formula):
    rng, data = np.random.default_rng(1), draw(p=2, rows=24, spread=0)
    data["f"], data["idle"] = rng.choice(list("abc"), (2, len(data)))
    data["y"] += rng.normal(0, [0.1, 1.5, 1.5], (25, 3))[data.g, data.f.map("abc".index)]
    results = select(data, formula)
    assert results.selected_random == {"g": ["f[T.b]", "f[T.c]"]}
    assert results.selected == ["f[T.b]", "f[T.c]", "x2"]
    assert results.evidence.df["(f | g)"] == 2


def test_under_heredity_a_slope_keeps_those_that_it_contains():
    data = draw(spread=0)
    data["y"] += np.random.default_rng(5).normal(size=25)[data.g] * data.x3 * data.x4
    formula = "y ~ x2 + x3 * x4 + (x3 * x4 || g)"
    assert select(data, formula, heredity=False).selected_random == {"g": ["x3:x4"]}
    with pytest.warns(EstimationWarning, match="variance is zero"):
        assert select(data, formula).selected_random == {"g": ["x3", "x4", "x3:x4"]}


def test_a_column_that_is_constant_in_each_group_has_no_slope():
    data = DATA.assign(w=np.arange(25)[DATA.g] % 2)
    data["y"] += 5 * data.w * np.random.default_rng(5).normal(size=25)[data.g]
    assert select(data).selected_random == {"g": ["x1"]}


def test_arrays(results):
    exog = DATA.filter(like="x").assign(const=1.0)
    expected = select(DATA, CORRELATED)
    # Unnamed columns are paired with their fixed terms by their values.
    for given_exog, exog_re in (exog, exog), (exog.to_numpy(), exog.to_numpy()[:, ::-1]):
        built = BayesAdaptiveLassoGLMM(DATA.y, given_exog, DATA.g, exog_re, select_random=True)
        found = built.fit()
        assert found.llf == pytest.approx(expected.llf, abs=1e-3)
        assert len(found.selected_random["g"]) == 1
        predicted = found.predict(given_exog, groups=DATA.g, exog_re=exog_re)
        assert_allclose(predicted, expected.fittedvalues, atol=1e-3)


def test_options_combine():
    built = model(DATA, APART, "gaussian", select_random=True, mundlak=True)
    results = built.fit(reml=True, cov_type="cluster")
    assert results.reml and results.selected_random == {"g": ["x1"]}
    assert "x1" in results.selected
    assert_allclose(results.predict(DATA), results.fittedvalues)
    with pytest.warns(EstimationWarning, match="variance is zero"):
        assert len(built.fit(penalized=False).selected_random["g"]) == 5


def test_what_follows_the_fit(results):
    plain = fit(DATA, "y ~ . + (1 + x1 || g)", "gaussian", unpenalized=["x1"])
    assert "Random slopes kept" in str(results.summary())
    assert_allclose(results.debias("x3").summary_frame(), plain.debias("x3").summary_frame(), 0.01)
    assert results.average().inclusion["x1"] == 1
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.evidence.equals(results.evidence)
    assert loaded.refit().llf == results.refit().llf
    loaded.remove_data()
    for each in results, pickle.loads(pickle.dumps(loaded)):
        assert_allclose(each.predict(DATA[["x1", "x2", "g"]]), plain.fittedvalues, atol=0.01)


def test_the_bootstrap_selects_the_slopes_again():
    boot = select(draw(p=3, spread=0.25)).bootstrap(12, seed=0)
    share = boot.selection_frequency["(x1 | g)"]
    assert 0 < share < 1 and (boot.variances["g: var(x1)"] > 0).mean() == pytest.approx(share)


def test_a_slope_for_which_there_is_no_room(monkeypatch):
    for module in (slope_search, slope_selection):
        monkeypatch.setattr(module, "MAX_EFFECTS", 1)
    with pytest.warns(EstimationWarning, match="x1.*seems to vary.*limit of 1 effects"):
        assert select(DATA).selected_random == {"g": []}


def test_refusals():
    with pytest.raises(ValueError, match="select_random"):
        model(DATA, APART, "gaussian")
    with pytest.raises(ValueError, match="needs a random intercept of 'g'"):
        select(DATA, "y ~ x1 + (0 + x1 | g)")
    with pytest.raises(ValueError, match="wishart_df"):
        select(DATA, priors=Priors(wishart_df=5))
    with pytest.raises(ValueError, match="method='paper'"):
        model(DATA, APART, "gaussian", select_random=True).fit(method="paper")


@pytest.mark.parametrize("bar", ["|", "||"])
def test_sleepstudy_among_noise(bar, public_table):
    data = public_table("sleepstudy.csv")
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 25))).add_prefix("z")
    results = select(data.join(noise), f"Reaction ~ . + (1 + . {bar} Subject)")
    assert (results.selected, results.selected_random) == (["Days"], {"Subject": ["Days"]})


@pytest.mark.parametrize("bar", ["|", "||"])
def test_kb07(bar, public_table):
    data = public_table("corpus/kb07.csv")
    results = select(data, f"RTtrunc ~ . + (1 + . {bar} subj) + (1 + . {bar} item)")
    assert results.selected_random == {"subj": [], "item": ["P"]}
    assert np.linalg.cond(results.random_terms["item"].cov) < 100


def test_an_error_in_a_trial_fit_is_not_taken_for_a_slope_that_failed():
    class Faulty(updaters.NewtonDispersion):
        def update(self, state):
            if state.exog_re[0].shape[1] > 1:
                raise ValueError("a fault of the user's")
            return super().update(state)

    with pytest.raises(ValueError, match="a fault of the user's"):
        model(DATA, APART, "gaussian", select_random=True).fit(updaters=[Faulty()])
