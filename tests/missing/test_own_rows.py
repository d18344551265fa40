"""The default with gaps: a candidate is tested on its own rows, and only a kept one costs any."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import ALL, blanked, whole
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM
from glmmvb._design.gaps import filled
from glmmvb._postfit import replicates
from glmmvb._postfit.folds import Job, run_fold

glmm = BayesAdaptiveLassoGLMM.from_formula
pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:.*rows are left out")]
DATA = blanked(whole(groups=60), 0.06).assign(t=np.arange(360) % 6)
KIN = pd.DataFrame(0.5 * np.eye(60) + 0.5 * np.kron(np.eye(20), np.ones((3, 3))))


@pytest.mark.parametrize(
    ("response", "kept", "rest", "keywords"),
    [
        ("y", "x + u + f", "(1 | g)", {}),
        ("y", "x + u + f", "(1 | g)", {"freq_weights": 1 + DATA.t % 2}),
        ("y", "x + u + f", "(1 | g)", {"relatedness": {"g": KIN}}),
        ("y", "x + u + f", "(1 | g)", {"residual": "ar1(t | g)"}),
        ("y", "x + u + f", "(1 | g)", {"dispersion_formula": "~ 1"}),
        ("y", "x + u + f", "(1 | g) + s(n0)", {"select": "terms"}),
        ("I(y > 0)", "x + u + f", "(1 | g)", {"family": "binomial"}),
        ("Surv(exp(-y), t > 0)", "x + u + f", "(1 | g)", {"family": "cox"}),
        ("np.digitize(y, [-1, 1])", "x + u + f", "(1 | g)", {"family": "ordinal"}),
    ],
)
def test_the_fit_has_the_rows_of_the_selected_formula(response, kept, rest, keywords):
    data = DATA.assign(n1=DATA.n1.mask(DATA.y > 1.5))
    results = glmm(f"{response} ~ {kept} + n0 + n1 + {rest}", data, **keywords).fit()
    direct = glmm(f"{response} ~ {kept} + (1 | g)", data, missing="drop", **keywords)
    direct = direct.fit(penalized=False)
    refit = results.refit()
    assert results.fittedvalues.index.equals(data.dropna(subset=["x", "u", "f"]).index)
    assert len(results.model.endog) == len(results.fittedvalues)
    assert refit.llf == pytest.approx(direct.llf, abs=0.01)
    assert_allclose(refit.params[direct.params.index], direct.params, atol=2e-3)
    assert f"Rows dropped (missing): {360 - len(direct.resid)} " in " ".join(
        str(results.summary()).split()
    )


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_arrays_give_the_same(kind):
    names = ["x", "u", "n0", "n1"]
    exog = np.c_[np.ones(360), DATA[names]]
    results = BayesAdaptiveLassoGLMM(DATA.y, kind(exog), DATA.g).fit()
    expected = glmm(f"y ~ {' + '.join(names)} + (1 | g)", DATA).fit()
    assert_allclose(results.params, expected.params, atol=1e-6)
    assert_allclose(results.evidence.statistic, expected.evidence.statistic, rtol=1e-4)


def test_a_gap_gets_the_mean_given_the_kept_columns_of_its_predictor():
    data = DATA.dropna(subset=["x", "u"])
    weights = 1 + data.t
    model = glmm("y ~ x + n0 + (1 | g)", data, dispersion_formula="~ u + n1", freq_weights=weights)
    design = filled(model._design, {"x", "dispersion~u"})
    for column, name, given_name in ("n0", "n0", "x"), ("dispersion~n1", "n1", "u"):
        seen = data[name].notna()
        line = np.polyfit(data[given_name][seen], data[name][seen], 1, w=weights[seen] ** 0.5)
        expected = data[name].where(seen, np.polyval(line, data[given_name]))
        assert_allclose(design.exog[:, design.names.index(column)], expected)


@pytest.mark.parametrize("name", ["n0", "f"])
def test_a_dropped_term_has_the_test_of_its_own_rows(name):
    """Its gaps are where it would be high, and so is the response by a term that is not linear."""
    data = whole(3, groups=200).assign(f=lambda d: np.where(d.n0 + 2 * d.x > 0, "b", "a"))
    data = data.assign(n0=data.n0 + 2 * data.x, y=data.x + data.n1**2 + data.u)
    data[name] = data[name].mask(data.x > 0.5)
    formula = f"y ~ x + {name} + (1 | g)"
    ours, theirs = (glmm(formula, data, missing=m).fit().evidence for m in (None, "drop"))
    assert ours.loc[name, "pvalue"] == pytest.approx(theirs.loc[name, "pvalue"], abs=0.1)
    assert ours.nobs[name] == data[name].count() and ours.nobs["x"] == len(data)


def test_a_term_that_fails_on_its_own_rows_stays_out():
    """Its rows are the noisy ones, which a test beside all others does not know."""
    data = whole(groups=100).eval("z = n0").assign(z=lambda d: d.z.mask(d.g % 5 > 0))
    data["y"] += (4 * data.n1).where(data.z.notna(), 0)
    seen = data.dropna()
    slope = np.polyfit(seen.z, seen.y - seen.x - seen.u, 1)[0]
    data["y"] += (0.75 - slope) * data.z.fillna(0)  # 2 standard errors on its rows, and 4 on all
    formula = "y ~ x + u + f + z + z:x + (1 | g)"
    results = glmm(formula, data).fit(robust=False)
    own = glmm(formula, data, missing="drop").fit(robust=False).evidence
    assert results.nobs == 600 and not results.evidence.selected[["z", "z:x"]].any()
    assert_allclose(results.evidence.statistic[["z", "z:x"]], own.statistic[["z", "z:x"]], 1e-3)
    assert results.evidence.nobs["z"] == 120 and "redundant" not in set(results.diagnostics.kind)
    assert results.debias("z").params.notna().all()


@settings(max_examples=15)
@given(st.integers(0, 9999), st.sampled_from([0.05, 0.2]), st.booleans())
def test_the_rows_are_always_those_of_the_kept_terms(seed, share, mundlak):
    data = whole(seed, noise=6)
    data["y"] += 0.2 * data[["n0", "n1", "n2"]].sum(axis=1)  # each near its threshold
    data = blanked(data, share, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = glmm(ALL, data, mundlak=mundlak).fit()
    kept = results.evidence.query("selected").index.str.replace(r"mean\(| \| g\)", "", regex=True)
    assert results.resid.index.equals(data.dropna(subset=kept).index)


def test_a_level_is_lost_with_its_rows_and_each_warning_is_given_once():
    data = DATA.assign(x=DATA.x.mask(DATA.f == "a"), n0=np.resize(["p", "P"], 360))
    with pytest.warns(ValueWarning, match="'P' and 'p'|'p' and 'P'"):
        model = glmm("y ~ x + f + n0 + (1 | g)", data)
    for penalized in True, False:
        with pytest.warns((ValueWarning, CollinearityWarning)) as caught:
            results = model.fit(penalized=penalized)
        assert list(results.params.filter(like="f[").index) == ["f[T.c]"]
        said = [str(warning.message) for warning in caught]
        for text, count in ("has no row left", 1), ("missing='impute'", 1), ("'P'", 0):
            assert sum(text in message for message in said) == count


def test_a_factor_that_loses_its_effect_with_a_level_stays_out_whole():
    """The level that matters has no x, so the factor passes only while the gaps of x are filled."""
    data = blanked(whole(groups=60), 0.02, spared=("y", "g", "u"))
    data["x"] = data.x.mask(data.f == "b")
    with pytest.warns(CollinearityWarning, match="no row left"):
        results = glmm("y ~ x + u + f + (1 | g)", data).fit()
    assert results.selected == ["x", "u"] and results.nobs == data.x.count()


def test_a_variable_of_a_random_term_or_an_unpenalized_one_always_costs_its_rows():
    assert glmm("y ~ n0 + (1 + n0 | g)", DATA).endog.size == DATA.n0.count()
    assert glmm("y ~ n0 + n1 + (1 | g)", DATA, unpenalized="n0").fit().nobs == DATA.n0.count()


def test_clusters_and_starting_values_follow_the_rows():
    model = glmm("y ~ x + f + n0 + (1 | g)", DATA.assign(top=DATA.g // 2))
    named = model.fit(cluster="top")
    start = pd.Series(0.5, model.exog_names)
    assert_allclose(
        model.fit(cluster=DATA.g.to_numpy() // 2, start_params=start).bse, named.bse, 1e-2
    )
    assert "No. clusters: 30" in " ".join(str(named.summary()).split())


def test_the_model_keeps_its_own_table():
    data = DATA.copy()
    model = glmm("y ~ x + u + C(f) + s(n0) + (1 | g)", data)
    expected = model.fit()
    data.loc[:, ["y", "x", "n0"]] *= 2
    for again in model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model), expected.model:
        assert again.fit().params.equals(expected.params)
    assert expected.model.fit(fdr=1e-300).nobs == 360
    loaded = pickle.loads(pickle.dumps(expected))
    assert str(loaded.summary()) == str(expected.summary())
    assert_allclose(loaded.debias("n0").params, expected.debias("n0").params)
    with pytest.raises(ValueError, match="Build the model again"):
        loaded.model.fit(penalized=False)
    expected.remove_data()
    assert expected.model._specification.given is None


def test_the_means_of_a_dropped_factor_leave_its_gaps_out():
    data = DATA.assign(h=pd.Series(np.resize(list("ppqq"), 360)).mask(DATA.index % 5 == 0))
    debiased = glmm("y ~ x + u + h + (1 | g)", data).fit().debias("h")
    means = debiased.marginal_means("h").summary_frame().iloc[:, 0]
    assert list(means.index) == ["p", "q"]
    assert means["q"] - means["p"] == pytest.approx(debiased.params["h[T.q]"])


def test_a_fold_finds_its_own_rows_and_predicts_all_the_others():
    model = glmm("y ~ x + u + f + n0 + n1 + (1 | g)", DATA)
    is_held = DATA.g.to_numpy() % 2
    fold = run_fold(Job(model._design, model._options, is_held, 0, None), 1)
    expected = glmm(model.formula, DATA[is_held == 0]).fit()
    assert_allclose(fold.coefficients, expected.params, atol=1e-6)
    assert model.cross_validate(folds=2, n_jobs=1).predictions["fit"].count() == 360


def test_a_replicate_finds_its_own_rows(monkeypatch):
    """Each is drawn from a table in which the dropped term has an effect."""
    formula = "y ~ x + u + n0 + (1 | g)"
    other = glmm(formula, DATA.eval("y = y + n0.fillna(3)"))
    monkeypatch.setattr(replicates, "resample", lambda *_: other._design)
    drawn = glmm(formula, DATA).fit().bootstrap(1, n_jobs=1)
    assert_allclose(drawn.params.iloc[0], other.fit().params, atol=1e-6)
