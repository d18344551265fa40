"""Predictions for groups that the data lack."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from algorithms import forced
from helpers import fit, misfit_ignored
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.linear_model import LassoCV, PoissonRegressor, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults, datasets, families
from glmmvb._optimize.start import WeightedResponse
from glmmvb._refits import pooled
from glmmvb.families._density import Density

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:The inclusion of .* has a Monte")]
ALL = "y ~ . + (1 | g)"


def contextual(seed, groups=200, size=6, first=0):
    """The effect of x is 1 within groups and 3 between them; that of z is 1 in both."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, z, noise = rng.normal(size=(3, len(g))) + rng.normal(size=(3, groups))[:, g]
    data = pd.DataFrame({"x": x, "z": z, "g": g + first})
    truth = x + 2 * data.x.groupby(g).transform("mean") + z
    return data.assign(y=truth + noise), truth


def best(data, formula=ALL, family="gaussian", **settings):
    return fit(data, formula, family, **settings).average(new_groups=True)


@pytest.fixture(scope="module")
def found():
    return best(contextual(0)[0])


def test_the_means_carry_the_difference_of_the_effects(found):
    assert_allclose(found.params[["x", "mean(x | g)", "z", "mean(z | g)"]], [1, 2, 1, 0], atol=0.15)
    new, truth = contextual(1, first=1000)
    assert np.mean((found.predict(new, effects="zero") - truth) ** 2) < 0.03
    # No predictor from a row's own x and z does better than the regression of the truth on them.
    by_row = sm.OLS(truth, sm.add_constant(new[["x", "z"]])).fit().scale
    assert np.mean((found.predict(new) - truth) ** 2) < by_row / 3


def test_a_row_by_itself_gets_its_expected_response(found):
    alone = pd.DataFrame({"x": [-2.0, 2.0], "z": 0.0, "g": [-1, -2]})
    slope = 1 + 2 * (1 + 1 / 6) / 2  # E[mean(x) | x] is x Var(mean(x)) / Var(x)
    for predicted in found.predict(alone), found.predict(alone[["x", "z"]], effects="zero"):
        assert predicted.diff()[1] / 4 == pytest.approx(slope, abs=0.15)


def test_a_known_group_has_its_own_means_and_effect(found):
    data = contextual(0)[0]
    true = fit(data, "y ~ x + z + (1 | g)", "gaussian", mundlak=True).refit()
    assert_allclose(found.predict(data), true.fittedvalues, atol=0.1)
    assert_allclose(found.predict(data[::7]), found.predict()[::7])


def test_the_means_leave_the_small_effects_within_groups_as_they_are():
    beta = np.append(np.resize([0.07, -0.07], 16), np.zeros(8))
    data = datasets.simulate(beta, n_groups=40, group_size=40, variance=4, seed=0)
    data[["z1", "z2", "z3"]] = np.random.default_rng(1).normal(size=(40, 3))[data.group]
    results = fit(data, "y ~ . + (1 | group)", "gaussian")
    plain, wider = (results.average(draws=1600, new_groups=flag) for flag in (False, True))
    assert wider.params[1:25] @ beta > 0.9 * plain.params[1:25] @ beta
    assert wider.inclusion[:24].mean() == pytest.approx(plain.inclusion[:24].mean(), abs=0.05)


def test_the_means_have_their_own_share_of_real_terms():
    results = fit(datasets.simulate([0.1] * 50, seed=0), "y ~ . + (1 | group)", "gaussian")
    plain, wider = (results.average(draws=800, new_groups=flag) for flag in (False, True))
    assert wider.inclusion[:50].mean() == pytest.approx(plain.inclusion.mean(), abs=0.08)
    assert wider.inclusion[50:].mean() < 0.3


@forced("a pool of 20 columns")
def test_the_means_displace_no_candidate():
    data = datasets.simulate(np.zeros(20), seed=0)
    found = fit(data, "y ~ . + (1 | group)", "gaussian").average(new_groups=True)
    assert found.params.all()


def test_missing_values_and_the_intervals(found):
    new = contextual(1, groups=2, first=1000)[0]
    new.loc[0, "z"], new.loc[1, "g"] = np.nan, np.nan
    frame = found.get_prediction(new).summary_frame()
    assert frame["mean"].isna().tolist() == [True, True] + [False] * 10
    assert_allclose(frame["mean"], found.predict(new))
    assert_allclose(frame["mean_se"][2:], 1, rtol=0.15)  # the deviation of the groups' effects


@pytest.mark.parametrize("width", [5, 60])
def test_the_ridge_against_scikit_learn(width):
    rng, folds = np.random.default_rng(0), np.arange(40) % 5
    x = rng.normal(size=(40, width))
    y = rng.normal(x @ rng.normal(size=width) * width**-0.5 + 1, 0.5)
    errors = [
        np.sum((cross_val_predict(Ridge(alpha), x, y, cv=PredefinedSplit(folds)) - y) ** 2)
        for alpha in 40 * pooled._PENALTIES
    ]
    peer = Ridge(40 * pooled._PENALTIES[np.argmin(errors)]).fit(x, y)
    rows = WeightedResponse(y, np.ones(40), Density(families.Gaussian()))
    exog, penalized = np.c_[np.full(40, 1e3), x], np.arange(width + 1) > 0
    beta, _ = pooled._ridge(rows, exog, penalized, np.zeros(40), folds, 1.0)
    assert 0 < np.argmin(errors) < len(errors) - 1
    assert_allclose(exog @ beta, peer.predict(x), atol=1e-4)
    assert_allclose(beta[1:], peer.coef_, atol=1e-4)


def test_the_penalty_for_counts_against_scikit_learn():
    """One group has far larger counts, which a small penalty fits and so predicts wildly."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    x, folds = np.c_[np.full(200, 1e3), rng.normal(size=(20, 12))[g]], g % 5
    y = rng.poisson(np.exp(rng.normal(1, 1.5, 20))[g]) * 1.0
    rows = WeightedResponse(y, np.ones(200), Density(families.Poisson()))
    deviances = []
    for penalty in pooled._PENALTIES[:9]:
        peer = PoissonRegressor(alpha=penalty * y.sum() / 160, solver="newton-cholesky")
        predicted = cross_val_predict(peer, x[:, 1:], y, cv=PredefinedSplit(folds))
        deviances.append(sm.families.Poisson().deviance(y, predicted))
    beta, _ = pooled._ridge(rows, x, np.arange(13) > 0, np.zeros(200), folds, 1.0)
    peer.set_params(alpha=pooled._PENALTIES[np.argmin(deviances)] * y.sum() / 200)
    assert_allclose(np.exp(x @ beta), peer.fit(x[:, 1:], y).predict(x[:, 1:]), rtol=0.02)


def test_probabilities_are_averaged_over_the_groups():
    data = datasets.simulate([1.5, 0], family="binomial", variance=9, n_groups=400, seed=0)
    new = pd.DataFrame({"x1": [-1.5, 0, 1.5], "x2": 0.0, "group": [-1, -2, -3]})
    effects = 3 * special.ndtri(np.linspace(0.0005, 0.9995, 1000))
    truth = special.expit(1.5 * new.x1.to_numpy()[:, None] + effects).mean(axis=1)
    found = best(data, "y ~ . + (1 | group)", "binomial")
    assert_allclose(found.predict(new), truth, atol=0.035)


def test_shrinkage_is_not_undone():
    data = datasets.simulate(np.zeros(30), n_groups=40, variance=0.1, seed=1)
    found = best(data, "y ~ . + (1 | group)")
    assert found.predict(data.assign(group=-1 - data.group)).std() < 0.1 * data.y.std()


def test_counts_are_predicted_well_where_they_are_large():
    """The effect of x levels off in the large groups, which the mixed model hardly weighs."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(600), 4)
    x = rng.normal(size=600)[g]
    mean = np.exp(1 + 1.5 * np.minimum(x, 1) + 0.5 * np.maximum(x - 1, 0))
    y = rng.poisson(mean * rng.gamma(4, 1 / 4, 600)[g])
    data = pd.DataFrame({"x": x, "g": g, "y": y})
    found, new = best(data, family="poisson"), data.assign(g=-1 - g)
    peer = sm.GLM.from_formula("y ~ x", data, family=sm.families.Poisson()).fit()
    assert peer.family.deviance(y, found.predict(new)) < 1.02 * peer.deviance
    assert peer.family.deviance(y, found.predict(new, effects="marginal")) > 1.1 * peer.deviance


def test_many_small_effects_between_groups_are_not_lost():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(2100), 3)
    x = pd.DataFrame(rng.normal(size=(2100, 25))[g]).add_prefix("x")
    truth = x.sum(axis=1) * 0.1
    data = x.assign(g=g, y=truth + rng.normal(0, 0.7, 2100)[g] + rng.normal(size=len(g)))
    found, new = best(data[:300], unpenalized=["x0"]), data[300:]
    errors = [
        np.mean((found.predict(new, effects=effects) - truth[300:]) ** 2)
        for effects in ("conditional", "marginal")
    ]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* is on the boundary")
@pytest.mark.parametrize(
    "family",
    [
        *("quasipoisson", "negativebinomial", "tweedie", "student", "ordinal"),
        *(families.ZeroInflated("poisson"), families.Hurdle("poisson")),
    ],
    ids=lambda family: getattr(family, "name", family),
)
def test_every_kind_of_family_predicts_the_mean(frame, family):
    data = frame.assign(y=frame.y.clip(upper=3)) if family == "ordinal" else frame
    formula = "y ~ x1 + x2 + f + (1 | group)"
    if family != "quasipoisson":  # draw a response of this family
        data = data.assign(y=fit(data, formula, family).simulate(seed=0))
    found = best(data, formula, family)
    predicted = found.predict(data.assign(group=-1 - data.group))
    if family == "ordinal":
        assert_allclose(
            predicted.mean(), data.y.value_counts(normalize=True).sort_index(), atol=0.03
        )
        predicted = predicted @ np.arange(4)
    assert predicted.mean() == pytest.approx(data.y.mean(), rel=0.1)
    assert np.corrcoef(predicted, data.y)[0, 1] > 0.4


def test_an_exposure_multiplies_the_prediction(frame):
    data = frame.assign(t=np.exp(frame.x1 / 2))
    found, new = (
        best(data, "y ~ x1 + x2 + (1 | group)", "poisson", exposure="t"),
        data.assign(group=-1),
    )
    assert_allclose(found.predict(new.assign(t=3 * new.t)), 3 * found.predict(new))
    assert found.predict(new).mean() == pytest.approx(data.y.mean(), rel=0.03)


def test_a_new_group_within_a_known_one_averages_over_its_own_effect(frame):
    data = frame.assign(site=frame.group // 4, y=frame.y * (1 + frame.group // 4 % 3))
    found, new = best(data, "y ~ x1 + x2 + (1 | site/group)", "poisson"), data.assign(group=-1)
    inner = max(range(2), key=lambda f: len(found._estimates.posterior.effects.mean[f]))
    variance = found._estimates.posterior.precision.roots[inner].item() ** 2
    assert variance > 0.1
    normal = np.exp(found.predict(new, which="linear") + variance / 2)
    assert_allclose(found.predict(new), normal, rtol=0.005)


@pytest.mark.parametrize("option", ["mundlak", "select_random", "arrays"])
def test_with_other_options(option):
    (data, _), (new, truth) = contextual(0), contextual(1, first=1000)
    if option == "arrays":
        exog, other = (sm.add_constant(each[["x", "z"]]) for each in (data, new))
        found = BayesAdaptiveLassoGLMM(data.y, exog, data.g).fit().average(new_groups=True)
        predicted = found.predict(other, groups=new.g)
    else:
        slope = " + z" * (option == "select_random")
        predicted = best(data, f"y ~ x + z + (1{slope} | g)", **{option: True}).predict(new)
    assert np.mean((predicted - truth) ** 2) < 0.6


@settings(max_examples=4)
@given(st.floats(-4, 4), st.floats(-1e4, 1e4))
def test_units_do_not_matter(found, power, shift):
    def changed(data):
        return data.assign(x=(data.x + shift) * 10**power, y=(data.y + shift) / 10**power)

    new = contextual(1, groups=10, size=2, first=1000)[0]
    predicted = best(changed(contextual(0)[0])).predict(changed(new))
    assert_allclose(predicted * 10**power - shift, found.predict(new), atol=0.05)


def test_saving(found, tmp_path):
    found.save(path := tmp_path / "average.pickle", remove_data=True)
    new = contextual(1, groups=4, first=198)[0]
    expected = found.get_prediction(new)
    loaded = BayesAdaptiveLassoGLMMResults.load(path).get_prediction(new)
    for other in loaded, pickle.loads(pickle.dumps(expected)):
        pd.testing.assert_frame_equal(other.summary_frame(), expected.summary_frame())


def test_refusals(frame, monkeypatch):
    exog = sparse.csc_array(sm.add_constant(frame[["x1", "x2"]]).to_numpy())
    with pytest.raises(ValueError, match="new_groups=True would fill a sparse exog"):
        BayesAdaptiveLassoGLMM(frame.y, exog, frame.group).fit().average(new_groups=True)
    monkeypatch.setattr(pooled, "MAX_RANK", 5)
    with pytest.raises(ValueError, match="at most 5 rows or at most 5 columns"):
        fit(frame).average(new_groups=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_it_beats_the_lasso_on_real_data(public_table):
    data, errors = public_table("wide/pbc_bilirubin.csv.gz"), np.zeros(2)
    x = data.drop(columns=["y", "g"])
    x = (x - x.mean()) / x.std()
    for _, held in data.groupby(data.g % 5):
        rest = data.drop(held.index)
        lasso = LassoCV(cv=PredefinedSplit(rest.g // 5 % 5)).fit(x.loc[rest.index], rest.y)
        predictions = best(rest).predict(held), lasso.predict(x.loc[held.index])
        errors += [np.sum((held.y - predicted) ** 2) for predicted in predictions]
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_it_beats_the_lasso_on_real_counts(public_table):
    lasso = 46.021  # cv.glmnet's mean deviance on the same folds, at lambda.min
    data, deviance = public_table("wide/traffic_fatalities.csv.gz"), 0.0
    for _, held in data.groupby(data.g % 5):
        found = fit(data.drop(held.index), ALL, "poisson").average(new_groups=True)
        deviance += sm.families.Poisson().deviance(held.y, found.predict(held))
    assert deviance / len(data) < 0.95 * lasso
