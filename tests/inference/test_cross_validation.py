"""Cross-validation."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmvb import BayesAdaptiveLassoGLMM, _progress, datasets, families, updaters
from glmmvb._postfit.folds import deal
from glmmvb._postfit.measures import predictor_of

pytestmark = misfit_ignored
ALL = "y ~ . + (1 | group)"


def by_hand(found, data, predict):
    parts = [
        predict(data.drop(held.index), held) for _, held in data.groupby(found.predictions.fold)
    ]
    return pd.concat(parts).sort_index()


def clustered(fitted, groups):
    """Statsmodels' sandwich, with the factor for the number of groups alone."""
    cov = fitted(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    return cov.params[-1], cov.bse[-1] * np.sqrt(groups.nunique() / (groups.nunique() - 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The inclusion of")
@pytest.mark.parametrize("by", [None, "rows"])
def test_each_fold_is_a_fit_without_its_rows(frame, by):
    data = frame.set_axis(frame.index * 2 + 5)
    found = model(data).cross_validate(by, folds=3)
    own = found.predictions
    assert own.fold.groupby(data.group).nunique().eq(3 if by else 1).all()
    fits = []

    def predict(training, held):
        fits.append(results := model(training).fit())
        average = results.average(new_groups=True).predict(held)
        fitted = results.predict(held)
        return pd.DataFrame({"constant": training.y.mean(), "fit": fitted, "average": average})

    expected = by_hand(found, data, predict)
    assert_allclose(own[["constant", "fit"]], expected[["constant", "fit"]], rtol=1e-6)
    assert np.abs(np.log(own.average / expected.average)).mean() < 0.04  # from other draws
    kept = np.mean([each.evidence["selected"] for each in fits], axis=0)
    assert_allclose(found.selection_frequency[fits[0].evidence.index], kept)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "poisson", "binomial"])
def test_the_measures_against_statsmodels_and_scikit_learn(name):
    data = datasets.simulate([0.7, 0.4, 0], family=name, n_groups=60, variance=0.5, seed=0)
    found = model(data, ALL, name).cross_validate(folds=3)
    own, row = found.predictions, found.summary_frame().loc["average"]
    family, y = getattr(sm.families, name.capitalize())(), data.y.to_numpy()

    def mean_of(values):
        return clustered(sm.OLS(np.asarray(values), np.ones(len(y))).fit, data.group)

    assert_allclose(
        row[["deviance", "deviance_se"]], mean_of(family.resid_dev(y, own.average) ** 2)
    )
    glm = sm.GLM(y, sm.add_constant(family.link(own.average.to_numpy())), family)
    assert_allclose(row[["slope", "slope_se"]], clustered(glm.fit, data.group), rtol=1e-4)

    def measure(rows):
        if name != "binomial":
            squares = (rows[["average", "constant"]].sub(rows.observed, axis=0) ** 2).sum()
            return 1 - squares.average / squares.constant
        parts = [part for _, part in rows.groupby("fold")]
        pairs = [part.observed.sum() * (1 - part.observed).sum() for part in parts]
        areas = [metrics.roc_auc_score(part.observed, part.average) for part in parts]
        return np.average(areas, weights=pairs)

    key = "auc" if name == "binomial" else "r2"
    jackknife = np.std([measure(own[data.group != g]) for g in range(60)]) * np.sqrt(59)
    assert row[key] == pytest.approx(measure(own))
    assert row[f"{key}_se"] == pytest.approx(jackknife, rel=0.15)
    assert found.summary_frame().loc["constant", key] == (0.5 if name == "binomial" else 0)
    if name == "binomial":
        assert_allclose(row[["brier", "brier_se"]], mean_of((y - own.average) ** 2))
    assert f"{row['deviance']:.4f}" in str(found.summary())


def test_the_measures_do_not_depend_on_the_units(frame):
    first, second = (
        model(frame.assign(y=y), family="gaussian").cross_validate(folds=2).summary_frame()
        for y in (frame.y, 1e12 + 1e8 * frame.y)
    )
    second[["deviance", "deviance_se"]] /= 1e16
    assert_allclose(first[:2], second[:2], rtol=1e-4)


def test_weights_count_as_repeated_rows(frame):
    data = frame.assign(w=1 + np.arange(len(frame)) % 3)
    weighted = model(data, freq_weights="w").cross_validate(folds=2)
    repeated = model(data.loc[data.index.repeat(data.w)]).cross_validate(folds=2)
    assert_allclose(*(each.summary_frame()[:2] for each in (weighted, repeated)), rtol=1e-3)


def test_trials_count_as_binary_rows():
    data = datasets.simulate([0.8, 0], n_groups=40, seed=0).assign(n=3)
    data["y"] = np.digitize(data.y, [-1, 0, 1])
    single = data.loc[data.index.repeat(3)]
    single = single.assign(y=1 * (np.arange(len(single)) % 3 < single.y))
    first = model(data, "cbind(y, n - y) ~ x1 + x2 + (1 | group)", "binomial")
    second = model(single, "y ~ x1 + x2 + (1 | group)", "binomial")
    columns = ["auc", "auc_se", "brier", "brier_se", "slope", "slope_se"]
    found = [m.cross_validate(folds=2, robust=False).summary_frame()[:2] for m in (first, second)]
    assert_allclose(found[0][columns], found[1][columns], atol=0.01)


def test_the_constant_has_the_offset(frame):
    data = frame.assign(t=np.exp(0.6 * frame.x1))
    found = model(data, exposure="t").cross_validate(folds=2)
    expected = by_hand(found, data, lambda rest, held: held.t * rest.y.sum() / rest.t.sum())
    assert_allclose(found.predictions.constant, expected, rtol=1e-6)


def test_an_ordinal_response_is_scored_by_its_levels(frame):
    data = frame.assign(y=frame.y.clip(upper=3))
    found = model(data, family="ordinal").cross_validate(folds=2)

    def chances(training, held):
        return model(training, family="ordinal").fit().predict(held)

    expected, row = by_hand(found, data, chances), found.summary_frame().loc["fit"]
    assert row["deviance"] == pytest.approx(2 * metrics.log_loss(data.y, expected), rel=1e-5)
    assert row["brier"] == pytest.approx(
        ((expected - np.eye(4)[data.y]) ** 2).sum(axis=1).mean(), rel=1e-5
    )
    assert_allclose(found.predictions.fit, expected @ np.arange(4), rtol=1e-3)


class Exponential(families.Family):
    """A family that gives only what it must."""

    name, bounds = "exponential", (0.0, np.inf)

    def log_density(self, y, eta, dispersion):
        return -eta - y * np.exp(-eta), y * np.exp(-eta) - 1, -y * np.exp(-eta)

    def mean(self, eta):
        return np.exp(eta)


def test_a_family_without_a_saturated_density(frame):
    data = frame.assign(y=frame.y + 0.5)
    found = model(data, family=Exponential()).cross_validate(folds=2)
    mean = found.predictions.fit
    expected = 2 * np.mean(np.log(mean) + data.y / mean)
    assert found.summary_frame().loc["fit", "deviance"] == pytest.approx(expected)
    assert "no saturated()" in str(found.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    ["negativebinomial", "quasipoisson", "tweedie", "student", families.Hurdle(families.Poisson())],
    ids=lambda family: getattr(family, "name", family),
)
def test_real_effects_lower_the_deviance_of_every_family(frame, family):
    table = model(frame, family=family).cross_validate(folds=2).summary_frame()
    assert 0 < table.deviance["average"] < table.deviance["constant"]
    assert np.isfinite(table.loc["average"]).all()


@given(st.lists(st.floats(-8, 8), min_size=1, max_size=6))
def test_the_link_undoes_the_mean(values):
    inverse = SimpleNamespace(link="inverse", mean=lambda eta: 1 / eta)
    for family in families.Poisson(), families.Binomial("logit"), inverse:
        eta = np.exp(np.array(values) / 4) if family is inverse else np.array(values)
        assert_allclose(predictor_of(family, family.mean(eta)), eta, atol=1e-8)


@given(st.lists(st.integers(1, 9), min_size=5, max_size=12), st.integers(2, 5), st.integers(0, 99))
def test_the_folds_are_even(sizes, folds, seed):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    factor = SimpleNamespace(codes=codes, n_levels=len(sizes))
    whole, within = (pd.crosstab(codes, deal(factor, own, folds, rng)) for own in (False, True))
    assert (whole > 0).sum(axis=1).eq(1).all() and np.ptp((whole > 0).sum().to_numpy()) <= 1
    assert np.ptp(within.to_numpy(), axis=1).max() <= 1 and np.ptp(within.sum().to_numpy()) <= 1
    assert whole.shape[1] == within.shape[1] == folds


@pytest.mark.slow
def test_which_factor_is_held_out(frame):
    data = frame.assign(site=frame.group // 4, visit=np.arange(len(frame)) % 6)

    def whole(random, **settings):
        found = model(data, f"y ~ x1 + x2 + {random}").cross_validate(folds=2, **settings)
        folds = found.predictions.fold
        return [
            f for f in ("site", "group", "visit") if folds.groupby(data[f]).nunique().max() == 1
        ]

    assert whole("(1 | group) + (1 | site)") == ["site", "group"]
    assert whole("(1 | group) + (1 | site)", by="group") == ["group"]
    assert whole("(1 | group) + (1 | visit)") == ["group"]
    assert whole("(1 | group)", cluster="site") == ["site", "group"]


def test_a_held_out_group_is_predicted_from_its_relatives():
    data = datasets.simulate([0.5, 0], n_groups=40, variance=0.01, seed=0)
    data["y"] += np.random.default_rng(0).normal(0, 2, 10)[data.group // 4]
    kinship = pd.DataFrame(np.kron(np.eye(10), np.full((4, 4), 0.9)) + 0.1 * np.eye(40))

    def built(rows):
        return model(rows, ALL, "gaussian", relatedness={"group": kinship})

    found = built(data).cross_validate(folds=3)
    expected = by_hand(found, data, lambda rest, held: built(rest).fit().predict(held))
    assert_allclose(found.predictions.fit, expected, atol=1e-4)
    assert found.summary_frame().r2["average"] > 0.5


def test_slopes_are_selected_in_each_fold():
    data = datasets.simulate([0.5, 0.5], n_groups=40, group_size=10, seed=0)
    data["y"] += data.x1 * np.random.default_rng(1).normal(size=40)[data.group]
    built = model(data, "y ~ x1 + x2 + (1 + x1 + x2 | group)", "gaussian", select_random=True)
    frequency = built.cross_validate(folds=2).selection_frequency
    assert frequency[["(x1 | group)", "(x2 | group)"]].tolist() == [1, 0]


def test_a_sparse_design_and_one_without_candidates(frame):
    exog = sm.add_constant(frame[["x1", "x2"]]).to_numpy()
    dense, thin, held = (
        BayesAdaptiveLassoGLMM(frame.y, x, frame.group, family="poisson", unpenalized=free)
        .cross_validate(folds=2)
        .predictions
        for x, free in ((exog, None), (sparse.csc_array(exog), None), (exog, [1, 2]))
    )
    assert_allclose(thin.fit, dense.fit, rtol=1e-5)
    assert np.abs(np.log(thin.average / held.fit)).mean() < 0.08
    assert held.average.equals(held.fit)


def test_the_plot_the_progress_and_pickles(frame, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    found = model(frame).cross_validate(folds=2, progress=False)
    assert not capsys.readouterr().err
    assert model(frame).cross_validate(folds=2).predictions.equals(found.predictions)
    assert "Cross-validation" in capsys.readouterr().err
    own = found.predictions
    expected = own.groupby(pd.qcut(own.average, 10), observed=True)[["average", "observed"]].mean()
    loaded = pickle.loads(pickle.dumps(found))
    assert_allclose(loaded.plot().axes[0].containers[1][0].get_xydata(), expected)
    assert str(loaded.summary()) == str(found.summary())


@pytest.mark.slow
def test_problems_are_reported(frame):
    class Restless(updaters.PrecisionUpdater):
        def update(self, state):
            (root,) = state.precision.roots
            return updaters.Precision((np.array([[0.5 if root.item() > 0.7 else 1.0]]),))

    with pytest.warns(ConvergenceWarning, match="did not converge in 2 of the folds"):
        found = model(frame[:60], "y ~ x1 + (1 | group)", "gaussian").cross_validate(
            folds=2, updaters=[Restless()]
        )
    assert "did not converge" in str(found.summary())
    data = frame.assign(y=frame.y * (frame.f != "b"))
    assert "predicts some" in str(model(data).cross_validate(folds=2).summary())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "groups"}, "name of a grouping factor.*Did you mean 'group'"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": 41}, "only 40 groups: pass folds=40"),
        ({"fdr": 2}, "between 0 and 1"),
    ],
)
def test_bad_arguments(frame, settings, message):
    with pytest.raises(ValueError, match=message):
        model(frame).cross_validate(**settings)


def test_a_fold_that_cannot_be_fitted_is_named(frame):
    with pytest.raises(ValueError, match="Fold 0 cannot be fitted: .* only one group of 'group'"):
        model(frame[frame.group < 2], FORMULA).cross_validate(folds=2)
    with pytest.raises(ValueError, match=r"Fold \d cannot be fitted: .* one response"):
        model(frame.assign(y=frame.y * (frame.group == 0))).cross_validate(folds=2)
