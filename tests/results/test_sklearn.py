"""The estimators for scikit-learn."""

import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, misfit_ignored
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.tools.sm_exceptions import SpecificationWarning

from glmmvb import BayesAdaptiveLassoGLMM, datasets
from glmmvb._warnings import warn
from glmmvb.sklearn import GLMMClassifier, GLMMRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Separation", "ignore:The terms in the model determine")
@parametrize_with_checks([GLMMRegressor(), GLMMClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@misfit_ignored
def test_it_is_the_average_for_new_groups(frame):
    X, before = frame.drop(columns="y"), frame.copy()
    estimator = GLMMRegressor("group", "poisson").fit(X, frame.y)
    results, new = fit(frame, "y ~ . + (1 | group)"), X.assign(group=X.group + 20)
    assert_allclose(estimator.predict(new), results.average(new_groups=True).predict(new))
    assert_allclose(estimator.results_.params, results.params)
    assert sorted(X.columns[estimator.get_support()]) == ["f", "x1", "x2"]
    assert_allclose(pickle.loads(pickle.dumps(estimator)).predict(new), estimator.predict(new))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_without_groups_it_is_the_generalized_linear_model(family):
    data = datasets.simulate([0.8, 0, -0.8], family=family, variance=0, seed=1)
    X = data.filter(like="x").to_numpy()
    estimator = (GLMMRegressor() if family == "gaussian" else GLMMClassifier()).fit(X, data.y)
    assert estimator.get_support(indices=True).tolist() == [0, 2]
    peer = sm.GLM(data.y, sm.add_constant(X[:, ::2]), getattr(sm.families, family.title())()).fit()
    own = estimator.results_.refit()
    assert_allclose(np.c_[own.params, own.bse][[0, 1, 3]], np.c_[peer.params, peer.bse], rtol=0.01)
    predicted = estimator.predict(X) if family == "gaussian" else estimator.predict_proba(X)[:, 1]
    assert np.abs(predicted - peer.fittedvalues).mean() < 0.04


@pytest.mark.slow
def test_in_a_pipeline_with_groups_held_out():
    data = datasets.simulate([1.5, 0, 0], family="binomial", n_groups=60, seed=0)
    X, y = data[["x1", "x2", "x3", "group"]], data.y.map({0: "no", 1: "yes"})
    pipeline = make_pipeline(StandardScaler(), GLMMClassifier(groups=-1))
    scores = [
        cross_val_score(each, X, y, groups=X.group, cv=GroupKFold(3), scoring="roc_auc")
        for each in (pipeline, GLMMClassifier("group"))
    ]
    assert_allclose(*scores, atol=0.01)
    assert scores[0].min() > 0.7
    assert np.mean(pipeline.fit(X, y).predict(X) == y) > 0.75


def test_tables_as_users_bring_them(frame):
    X = frame.assign(group="id " + frame.group.astype(str), late=frame.x3 > 0).drop(columns="y")
    names = {"x1": "y", "x2": "dose (mg)", "f": "a:b", "group": "patient id"}
    renamed = X.rename(columns=names).astype({"a:b": "category"}).set_axis(X.index // 2)
    plain = GLMMRegressor("group", "poisson").fit(X, frame.y)
    odd = GLMMRegressor("patient id", "poisson").fit(renamed, frame.y)
    assert_allclose(odd.predict(renamed), plain.predict(X))
    assert odd.get_support().tolist() == plain.get_support().tolist()
    as_text = clone(plain).fit(X.astype({"x1": str}), frame.y)
    other = X.assign(x1=X.x1 / 2)
    assert_allclose(as_text.predict(other.astype({"x1": str})), plain.predict(other))
    array = X.to_numpy(dtype=object)
    by_position = clone(plain).set_params(groups=X.columns.get_loc("group")).fit(array, frame.y)
    assert_allclose(by_position.predict(array), plain.predict(X))


def test_an_unseen_level_counts_as_the_commonest(frame):
    X = frame.drop(columns="y")
    estimator, commonest = GLMMRegressor("group", "poisson").fit(X, frame.y), X.f.mode()[0]
    with pytest.warns(
        UserWarning, match=f"such as 'z'. They count as the commonest, '{commonest}'"
    ):
        predicted = estimator.predict(X.assign(f="z"))
    assert_allclose(predicted, estimator.predict(X.assign(f=commonest)))


def test_bad_input(frame):
    X = frame.drop(columns="y")
    for estimator, table, error, message in [
        (GLMMRegressor("grup"), X, ValueError, "Did you mean 'group'"),
        (GLMMRegressor("group"), X.drop(columns="f").to_numpy(), ValueError, "position"),
        (GLMMRegressor(X.group), X, TypeError, "name or the position"),
        (
            GLMMRegressor("group"),
            X.assign(x2=X.x2.where(X.x2 > 0)),
            ValueError,
            "NaN or a blank, in 'x2'",
        ),
        (GLMMRegressor("group", "ordinal"), X, ValueError, "ordinal"),
        (GLMMClassifier("group"), X, ValueError, "Only binary"),
    ]:
        with pytest.raises(error, match=message):
            estimator.fit(table, frame.y)


def with_levels(n=120):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": np.arange(n) // 6, "x": rng.normal(size=n)})
    X["f"] = rng.choice(["1", "2", "3+"], n, p=[0.5, 0.3, 0.2])
    return X, X.x + 2 * (X.f == "2") + rng.normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [0, None])
@pytest.mark.parametrize(
    "as_given",
    [
        lambda X: X.assign(f=X.f.str.ljust(4)),
        lambda X: X.assign(f=X.f.astype("category"), x=X.x.astype(str)),
        lambda X: X.assign(f=X.f.replace({"1": 1, "2": 2.0}), g=X.g * 1.0),
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy().astype(str),
        lambda X: X.to_numpy().tolist(),
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_columns_are_read_as_the_model_reads_them(groups, as_given):
    X, y = with_levels()
    X = X.astype({"f": object})
    clean = GLMMRegressor(groups).fit(X, y)
    assert_allclose(clean.predict(as_given(X)), clean.predict(X))
    assert_allclose(GLMMRegressor(groups).fit(as_given(X), y).predict(X), clean.predict(X))


def test_long_ids_in_an_array_of_objects_keep_their_digits():
    X, y = with_levels()
    table = X[["g", "x"]].assign(g=X.g + 2**60).astype(object).to_numpy()
    assert len(GLMMRegressor(0).fit(table, y).results_.random_effects) == X.g.nunique()


def test_a_blank_group_is_missing():
    X, y = with_levels()
    blank = X.assign(g=X.g.astype(str).mask(X.index == 3, " "))
    for call in (
        lambda: GLMMRegressor("g").fit(blank, y),
        lambda: GLMMRegressor("g").fit(X, y).predict(blank),
    ):
        with pytest.raises(ValueError, match="a blank, in 'g'"):
            call()


def test_the_warnings_about_the_data_come_through():
    X, y = with_levels()
    for groups in X.x.round(3), X.index:
        with pytest.warns(Warning, match="If that is a measurement"):
            GLMMRegressor("g").fit(X.assign(g=groups), y)
    with pytest.warns(Warning, match="Redundant columns.*'one'"):
        GLMMRegressor("g").fit(X.assign(one=1.0), y)


def test_a_fit_silences_nothing_in_other_threads(monkeypatch):
    seen, filters = [], list(warnings.filters)

    def meanwhile():
        seen.append(list(warnings.filters) == filters)
        try:
            warn("heard", SpecificationWarning)
        except SpecificationWarning:  # which the tests make an error
            seen.append(True)

    def fit_beside_a_thread(model, fit=BayesAdaptiveLassoGLMM.fit, **options):
        (thread := threading.Thread(target=meanwhile)).start()
        thread.join()
        return fit(model, **options)

    monkeypatch.setattr(BayesAdaptiveLassoGLMM, "fit", fit_beside_a_thread)
    GLMMRegressor("g").fit(*with_levels())
    assert seen == [True, True]
