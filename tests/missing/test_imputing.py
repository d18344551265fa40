"""Our imputations: what they keep of the data, and that estimates from them are right."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from algorithms import forced
from helpers import misfit_ignored
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import ALL, blanked, completed, model, rubin, whole
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, _progress
from glmmvb._impute.regressions import Regressions
from glmmvb._impute.scales import logistic_links
from glmmvb._specification import imputations as gaps

pytestmark = misfit_ignored


def lose(data, names, seed=0, level=-0.4):
    """Blank about 40% of these columns together, more where the response is high."""
    high = (data.y.rank() / len(data) - 0.5) * 3.4
    lost = np.random.default_rng(seed).random(len(data)) < special.expit(level + high)
    return data.assign(**{name: data[name].mask(lost) for name in names})


def slopes(table, names):
    x = np.c_[np.ones(len(table)), table[names]].astype(float)
    return np.linalg.lstsq(x, table.y, rcond=None)[0][1:]


def mean_slopes(data, names, formula=ALL):
    return np.mean([slopes(t, names) for t in completed(model(data, formula), data)], axis=0)


def table(seed, n, p, size=5):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x").assign(
        g=np.arange(n) // size
    )


@pytest.mark.parametrize("shape", [(30, 6), (8, 20)])
def test_the_regressions_are_ridge_fits_without_the_row(shape):
    rng, penalty = np.random.default_rng(0), 0.3
    z, columns = rng.standard_normal(shape), np.array([4, 1, 2, 0])
    blocks = [[slice(1, 2), slice(2, 4)]]
    fits = Regressions(z, np.zeros(shape[1], bool)).fits(columns, blocks, penalty, rng)
    for place, left_out in enumerate([[4], [1], [0, 1, 2], [0, 1, 2]]):
        x, y = np.delete(z, left_out, axis=1), z[:, columns[place]]
        ridge = penalty * np.diag((x**2).sum(axis=0))
        beta = np.linalg.solve(x.T @ x + ridge, x.T @ y)
        assert_allclose(z @ fits.weights[:, place], y - x @ beta, atol=1e-10)
        beta = np.linalg.solve(x[1:].T @ x[1:] + ridge, x[1:].T @ y[1:])
        assert fits.residuals[0, place] == pytest.approx(y[0] - x[0] @ beta)


def test_exact_relations_do_not_set_the_penalty():
    z = np.random.default_rng(0).standard_normal((60, 28))
    z[:, 0] = z[:, 1]
    assert Regressions(z, np.zeros(28, bool)).best_penalty(np.arange(28)) > 0.02


def test_a_link_keeps_two_moments():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 2)) * [0.15, 0.1]
    each = [
        np.c_[0.9 - x[:, 1], 0.1 + x[:, 1]],
        np.c_[0.5 - x.sum(axis=1), x + np.array([0.3, 0.2])],
    ]
    for linear, (a, b) in zip(each, logistic_links(each)):
        off = special.softmax(a + b * linear, axis=1) - linear
        assert_allclose([off.mean(axis=0), (off * linear).mean(axis=0)], 0, atol=1e-3)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0.02, 0.3, 0.6]), st.integers(1, 5), st.floats(-6, 6))
def test_imputations_keep_the_data_their_kinds_and_their_groups(seed, share, size, exponent):
    full = whole(seed, groups=24, size=size)
    full = full.assign(x=10**exponent * np.exp(full.x), k=full.g % 4 + (full.n0 > 0), b=full.n1 > 0)
    full = full.assign(top=full.g // 3, o=pd.Categorical(full.f, ["c", "a", "b"], ordered=True))
    full = full.assign(v=np.where(full.top % 2, "odd", "even")).set_axis(full.index[::-1] * 2)
    data = blanked(full, share, seed, ("y", "g", "top"))
    before = data.copy(deep=True)
    imputations = model(data, "y ~ log(x) + C(k) + b + f + o + u + v + (1 | top / g)").imputations
    pd.testing.assert_frame_equal(data, before)
    for own in imputations:
        assert own.notna().all(axis=None) and own["o"].dtype == data["o"].dtype
        for name, column in own.items():
            assert (column == data[name])[data[name].notna()].all()
            assert column.isin(data[name].dropna()).all()
        assert own.groupby(data.g).u.nunique().max() == own.groupby(data.top).v.nunique().max() == 1


def test_rows_without_a_response_or_a_group_are_dropped_but_tell_their_groups_value():
    data = whole().assign(one=1.0)
    data.loc[1:5, ["u", "one"]], data.loc[0, "y"], data.loc[7, "g"] = np.nan, np.nan, np.nan
    data.loc[9, "n0"], data.loc[20, "x"] = np.nan, np.nan
    built = model(data, "y ~ x + u + I(one * n1) + offset(n0) + (1 | g)")
    assert all((own.u.loc[1:5] == data.u[0]).all() for own in built.imputations)
    text = " ".join(str(built.fit().summary()).split())
    assert "No. observations: 237 " in text and "Rows dropped (missing): 3 " in text
    assert "Rows imputed: 1 " in text
    assert len(model(data, "y ~ x + n0 + offset(n0) + (1 | g)").endog) == 237


def test_terms_are_computed_from_the_imputed_columns():
    data = blanked(whole().eval("p = exp(n0)"))
    built = model(data, "y ~ x * u + log(p) + (1 | g)")
    own = built.imputations[0]
    columns = pd.DataFrame(built.exog, columns=built.exog_names)
    assert_allclose(columns[["x:u", "log(p)"]].T, [own.x * own.u, np.log(own.p)])


def test_the_seed():
    data = blanked(whole())
    built = model(data)
    first = built.fit()
    with forced("six imputations"):
        other, again = built.fit(seed=1), pickle.loads(pickle.dumps(built)).fit(seed=1)
    assert first.params.equals(model(data).fit().params) and other.params.equals(again.params)
    assert 0 < np.abs(other.params - first.params).max() < 0.1


def test_a_whole_table_gives_the_plain_fit():
    data = whole()
    results = model(data).fit()
    assert results.llf == model(data, missing="drop").fit().llf and not results.model.imputations
    assert results.predict(data.head(2).assign(x=np.nan)).notna().all()


@pytest.mark.parametrize("kind", ["normal", "binary", "factor", "close", "precise"])
def test_effects_are_not_attenuated(kind):
    rng, data = table(0, 6000, 3)
    names, effects = ["x0", "x1"], np.array([0.7, 0.5])
    data["x0"] += 0.5 * data.x1
    if kind == "binary":
        data["x0"], effects = 1.0 * (data.x0 > 1), np.array([2.0, 0.5])
    if kind == "factor":
        data["f"] = np.array(list("abc"))[np.digitize(data.x0, [-0.5, 0.6])]
        data, effects = data.eval("x0 = f == 'b'").eval("x2 = f == 'c'"), np.array([-0.7, 0.5, 1.4])
        names = ["x0", "x1", "x2"]
    data["y"] = data[names].astype(float) @ effects + rng.normal(
        0, 0.1 if kind == "precise" else 1, 6000
    )
    expected = slopes(data, names)
    if kind == "close":  # and missing in nearly the same rows
        data["x2"] = data.x0 + 0.05 * data.x2
        data = lose(data, ["x0"]).assign(x2=lose(data, ["x2"], level=-0.5).x2)
    elif kind == "factor":
        data = lose(data, ["f"])
        tables = completed(model(data, "y ~ f + x1 + (1 | g)"), data)
        found = [slopes(t.eval("x0 = f == 'b'").eval("x2 = f == 'c'"), names) for t in tables]
        assert_allclose(np.mean(found, axis=0), expected, atol=0.08)
        return
    else:
        data = lose(data, ["x0"])
    limits = {"precise": 0.006, "binary": 0.1}  # about three standard errors of the difference
    assert_allclose(mean_slopes(data, names), expected, atol=limits.get(kind, 0.05))


def test_covariates_that_are_missing_together_keep_their_relation():
    rng, data = table(1, 4000, 4, size=2)
    data = data.eval("x2 = x0 + x1 + 0.1 * x2").assign(y=lambda d: d.x0 + rng.standard_normal(4000))
    lost = lose(data, ["x0", "x1", "x2"])
    for own in model(lost, ALL).imputations:
        own = own[lost.x0.isna()]
        assert (own.x2 - own.x0 - own.x1).std() < 0.25 and 0.85 < own.x0.std() < 1.15


def test_covariates_that_whole_groups_lack_keep_the_relation_of_their_levels():
    rng, data = table(0, 2000, 2)
    level = rng.normal(0, 3, 400)[data.g]
    data = data.assign(x0=data.x0 + level, x1=data.x1 + level, y=rng.standard_normal(2000))
    data.loc[data.g < 100, ["x0", "x1"]] = np.nan
    means = model(data, ALL).imputations[0].groupby(data.g).mean()[:100]
    assert (means.x0 - means.x1).std() < 1  # 0.63 in the other groups


def test_a_draw_follows_the_last_one_within_its_group():
    """The two covariates move together within groups, whose levels are unrelated."""
    rng, data = table(0, 2000, 2, size=2)
    levels = rng.normal(0, 3, (1000, 2))[data.g]
    data = data.assign(x0=data.x0 + levels[:, 0], x1=data.x0 + 0.1 * data.x1 + levels[:, 1])
    data.loc[::4, ["x0", "x1"]] = np.nan
    own = model(data.assign(y=rng.standard_normal(2000)), ALL).imputations[0]
    assert (own.x0 - own.x1).diff()[1::4].std() < 0.45


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | visit)"])
def test_a_row_borrows_from_its_group(random):
    rng, data = table(0, 1200, 2, size=3)
    data["x0"] = 0.2 * data.x0 + rng.standard_normal(400)[data.g]
    lost = blanked(data.assign(y=rng.standard_normal(1200)), 0.5)
    known = lost.x0.notna().groupby(data.g).transform("any")
    lost["visit"] = lost.index - (lost.index % 30 == 1)  # nearly one for each row
    for own in model(lost, f"y ~ x0 + x1 + {random}").imputations:
        assert (own.x0 - data.x0)[lost.x0.isna() & known].std() < 0.42  # at best 0.37
        assert 0.7 < own.x0[~known].std() < 1.3
        assert 0.15 < np.sqrt(own.x0[~known].groupby(data.g).var().mean()) < 0.26


def test_skewness_and_unequal_variances_carry_over():
    rng, data = table(0, 4000, 2)
    data = data.assign(x0=np.exp(0.8 * data.x1 + 0.3 * data.x0), y=rng.standard_normal(4000))
    lost = blanked(data, 0.3, spared=("y", "g", "x1"))
    errors = np.log(model(lost, ALL).imputations[0].x0)[lost.x0.isna()] - 0.8 * data.x1
    assert errors.std() < 0.5


@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g) + (1 | item)"])
def test_the_response_is_used_net_of_its_groups_effects(random):
    rng, data = table(0, 3000, 1)
    data["item"] = np.arange(3000) % 13 * ("item" in random)
    data["y"] = (
        data.x0 + rng.normal(0, 3, 600)[data.g] + 4 * np.sin(data.item) + rng.normal(0, 0.5, 3000)
    )
    results = model(blanked(data, 0.3, spared=("y", "g", "item")), f"y ~ x0 + {random}").fit()
    assert results.params["x0"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("family", ["cox", "poisson"])
def test_other_responses(family):
    rng, data = table(0, 3000, 2)
    eta = 0.4 * data.x0 + rng.normal(0, 0.3, 600)[data.g]
    time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 2, 3000)
    data = data.assign(y=np.minimum(time, end), e=time < end)
    formula = "Surv(y, e) ~ x0 + (1 | g)"
    if family == "poisson":
        data["y"], formula = rng.poisson(np.exp(eta + 1 + data.x1)), "y ~ x0 + offset(x1) + (1 | g)"
    expected = model(data, formula, family=family).fit(penalized=False).params["x0"]
    lost = blanked(data, 0.4, spared=("y", "g", "e", "x1"))
    found = model(lost, formula, family=family).fit(penalized=False).params["x0"]
    assert found == pytest.approx(expected, abs=0.07)


def test_more_candidates_than_rows():
    rng, data = table(0, 150, 200)
    data["y"] = (
        data.x0 + data.x1 - data.x2 + rng.normal(0, 0.3, 30)[data.g] + rng.normal(0, 0.3, 150)
    )
    results = BayesAdaptiveLassoGLMM.from_formula(ALL, blanked(data), missing="impute").fit()
    assert results.selected == ["x0", "x1", "x2"] and results.scale < 0.15
    assert_allclose(results.refit().params[results.selected], [1, 1, -1], atol=0.08)


@pytest.mark.slow
def test_many_auxiliary_columns_neither_attenuate_nor_confound():
    found = []
    for seed in range(6):
        rng, data = table(seed, 500, 60)
        data["x0"] = 0.75 * data.x1 + 0.66 * data.x0
        data["y"] = data.x0 + rng.standard_normal(500)
        found.append(mean_slopes(lose(data, ["x0"]), ["x0", "x1"]) - slopes(data, ["x0", "x1"]))
    assert_allclose(np.mean(found, axis=0), 0, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "binary"])
def test_the_imputations_vary_as_much_as_rubins_rules_need(kind):
    """With half of x missing completely at random, the variance of its mean doubles."""
    rng, data = table(0, 400, 1, size=4)
    data["x0"] = data.x0 if kind == "normal" else 1.0 * (data.x0 > 0)
    data = data.assign(y=rng.standard_normal(400), x0=data.x0.mask(data.index % 2 == 0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gaps, "COUNT", 800)  # with 150, chance moves the ratio by 0.03
        each = BayesAdaptiveLassoGLMM.from_formula(ALL, data, missing="impute").imputations
    error = rubin([own.x0.mean() for own in each], [own.x0.var() / 400 for own in each])[1]
    assert 0.93 < error / data.x0.sem() < 1.25


def test_equal_predictions_get_their_donors_at_random():
    rng, data = table(0, 1000, 1, size=1)
    data = data.assign(y=rng.integers(2, size=1000), x0=data.x0.mask(data.index % 2 == 0))
    drawn = np.array([own.x0[::2] for own in model(data, ALL, family="binomial").imputations])
    assert np.abs(drawn.mean(axis=1)).max() < 0.3 and drawn.std(axis=1).min() > 0.85
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.15


def test_a_sample_of_donors_adds_no_variance():
    rng, data = table(0, 40_000, 1)
    data = data.assign(y=rng.standard_normal(40_000), x0=data.x0.mask(data.index % 2 == 0))
    each = BayesAdaptiveLassoGLMM.from_formula(ALL, data, missing="impute").imputations
    error = rubin([own.x0.mean() for own in each], [own.x0.sem() ** 2 for own in each])[1]
    assert error == pytest.approx(data.x0.sem(), rel=0.25)


def test_the_warning_of_many_dropped_rows_names_the_option():
    with pytest.warns(ValueWarning, match=r"'f' in \d+, 'x' in .* missing='impute'"):
        model(blanked(whole(), 0.2), missing="drop")
    with pytest.warns(ValueWarning, match="left out") as caught:
        model(blanked(whole(), 0.3, spared=["g"]))
    (ours,) = (own for own in caught if own.category is ValueWarning)
    assert "impute" not in str(ours.message)


def test_progress(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0)
    model(blanked(whole()))
    assert "Imputing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("x + is.na(x)", {}, "looks for its gaps"),
        ("I(x.rank())", {}, "depends on its other rows"),
        ("x", {"freq_weights": np.full(240, 2)}, "freq_weights"),
        ("x + none", {}, "'none' is missing .* in every row"),
        ("log(wide - u)", {}, "not defined for some imputed values"),
    ],
)
def test_refusals(formula, keywords, message):
    data = whole().assign(none=np.nan).eval("wide = u + exp(3 * n0) / 50")
    with pytest.raises(ValueError, match=message):
        model(blanked(data, 0.3, spared=("y", "g", "u")), f"y ~ {formula} + (1 | g)", **keywords)


def test_columns_as_they_come():
    data = blanked(whole())
    expected = model(data).fit().params
    text = data.assign(x=data.x.map(repr).replace("nan", " "), f=data.f.fillna(""))
    dated = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index, "D"))
    for own in (text, polars.from_pandas(data), data.convert_dtypes()):
        assert_allclose(model(own).fit().params, expected, atol=1e-8)
    assert model(dated, "y ~ x:I(day.dt.day) + (1 | g)").fit().nobs == 240
