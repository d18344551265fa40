"""Marginal means and effects, against emmeans, statsmodels, and predictions for changed tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import dummies, fit, misfit_ignored, model, reference_fits
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from glmmvb import BayesAdaptiveLassoGLMM, datasets

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]
CURVED = "y ~ f * x1 + I(x1**2) + np.log(dose) + x2 + C(year) + (1 + x2 | group)"


def full(data, formula, family="poisson", reml=None, **settings):
    return model(data, formula, family, **settings).fit(penalized=False, reml=reml)


@pytest.fixture
def data(frame):
    return frame.assign(dose=np.exp(frame.x3), year=2020 + frame.index % 2, male=frame.group % 2)


@pytest.mark.parametrize("name", ["RatPup_margins", "Salamanders_margins"])
def test_against_emmeans(public_table, name):
    case = reference_fits("models")[name]
    results = full(public_table(case["file"]), case["formula"], case["family"], reml=False)
    for record in case["extra"]["margins"]:
        found = results.marginal_means(record["factor"], which="linear")
        means, pairs = (pd.DataFrame(record[key]) for key in ("means", "contrasts"))
        table = found.summary_frame().loc[means.level]
        contrasts = found.contrasts().loc[pairs["first"] + " - " + pairs["second"]]
        for ours, theirs in ((table, means), (contrasts, pairs)):
            assert (np.abs(ours.iloc[:, 0].to_numpy() - theirs.estimate) < 0.01 * theirs.se).all()
            assert_allclose(ours.iloc[:, 1], theirs.se, rtol=0.02)
        assert_allclose(contrasts.pvalue_adj, pairs.p_tukey, rtol=0.05, atol=1e-4)


def test_means_are_the_average_over_a_balanced_grid(data):
    data["w"] = 1 + data.index % 3
    results = full(data, CURVED, exposure="dose", freq_weights="w")
    grid = pd.MultiIndex.from_product([list("abc"), [2020, 2021]], names=["f", "year"]).to_frame(
        False
    )
    grid = grid.assign(**{n: np.average(data[n], weights=data.w) for n in ("x1", "x2", "dose")})
    eta = results.predict(grid, effects="zero", which="linear", exposure=1.0)
    for name in ("f", "year"):
        means = results.marginal_means(name, offset=0)
        expected = np.exp(eta.groupby(grid[name]).mean())
        assert_allclose(means.summary_frame()["mean"], expected)
        assert list(means.summary_frame().index) == list(expected.index)
    assert_allclose(means.contrasts().coef, -expected.diff().iloc[1])
    usual = results.marginal_means("C(year)").summary_frame()["mean"]
    assert_allclose(usual / expected, np.exp(np.average(data.x3, weights=data.w)))


def test_contrasts_are_the_pairwise_tests_with_their_df(data):
    results = model(data[:60], "y ~ f + x1 + male + (1 | group)", "gaussian").fit(
        penalized=False, reml=True
    )
    table = results.marginal_means("f").contrasts("holm")
    expected = results.t_test_pairwise("f", "holm").result_frame
    assert_allclose(table[["pvalue", "pvalue_adj"]], expected[["P>|t|", "pvalue-holm"]])
    assert_allclose(-table.ci_lower, expected["Conf. Int. Upp."])
    means, own = results.marginal_means("male"), results.summary_frame().loc["male"]
    assert_allclose(
        means.contrasts().loc["0 - 1", ["pvalue_adj", "df"]], own[["pvalue", "df"]].astype(float)
    )
    mean, error, _, high = means.summary_frame().iloc[0]
    assert (high - mean) / error == pytest.approx(stats.t.ppf(0.975, own.df), rel=0.02)


def test_an_empty_cell_has_no_mean(data):
    with pytest.warns(CollinearityWarning):
        results = full(data.query("f != 'c' or year == 2020"), "y ~ f * C(year) + (1 | group)")
    with pytest.warns(ValueWarning, match="'c' cannot be estimated"):
        means = results.marginal_means("f")
    assert means.summary_frame()["mean"].isna().tolist() == [False, False, True]
    assert means.contrasts().pvalue_adj.isna().tolist() == [False, True, True]
    with pytest.warns(ValueWarning, match="not defined"):
        assert results.get_margeff().margeff.isna().tolist() == [False, True, True]


@pytest.mark.parametrize("refitted", [False, True])
def test_after_a_selection_each_says_whether_it_allows_for_that(data, refitted):
    results = fit(data, "y ~ f + x1 + x2 + C(year) + x3 + (1 | group)")
    results = results.refit() if refitted else results
    with pytest.warns(ValueWarning, match="dropped 'year'"):
        assert results.marginal_means("year").contrasts().pvalue.isna().all()
    effects, means = results.get_margeff(), results.marginal_means("f")
    assert (
        effects.margeff["x3"] == 0 and np.isnan(effects.pvalues["x3"]) and "x3" not in str(effects)
    )
    title = results.plot_effect("x1").axes[0].get_title()
    for shown in (effects, means, means.contrasts(), title):
        assert ("conditional on the selection" in " ".join(str(shown).split())) == refitted
    assert ("allow for the selection" in " ".join(str(means).split())) != refitted
    new = results.get_prediction(data[:2]).summary_frame(obs=True)
    for shown in (new, results.icc, results.rsquared, results.variance_intervals()):
        assert "conditional on the selection" in repr(shown)
    assert "conditional" not in str(full(data, "y ~ f + (1 | group)").marginal_means("f"))
    pyplot.close("all")


@pytest.mark.parametrize("mundlak", [False, True])
def test_effects_are_those_of_predictions_for_a_changed_table(data, mundlak):
    results = full(data, CURVED, mundlak=mundlak)

    def mean(**changes):
        return results.predict(data.assign(**changes), effects="marginal").mean()

    expected = {f"f[T.{level}]": mean(f=level) - mean(f="a") for level in "bc"}
    expected["C(year)[T.2021]"] = mean(year=2021) - mean(year=2020)
    for name in ("x1", "dose", "x2"):
        low, high = (mean(**{name: data[name] + step}) for step in (-1e-6, 1e-6))
        expected[name] = (high - low) / 2e-6
    assert results.get_margeff(effects="marginal").margeff.to_dict() == pytest.approx(
        expected, rel=1e-3
    )
    held = results.get_margeff(effects="marginal", atexog={"f": "b", "x1": 1}).margeff[
        "C(year)[T.2021]"
    ]
    assert held == pytest.approx(mean(year=2021, f="b", x1=1) - mean(year=2020, f="b", x1=1))


def test_the_error_of_an_effect_by_brute_force():
    data = datasets.simulate([0.8], n_groups=60, family="binomial", variance=2, seed=1)
    results, x = full(data, "y ~ x1 + (1 | group)", "binomial"), data.x1.to_numpy()
    grid = np.linspace(-7, 7, 141)
    mass = stats.norm.pdf(grid) / 10

    def eta(p):
        return (p[0] + p[1] * x)[:, None] + p[2] * grid

    def log_likelihood(p):
        rows = stats.logistic.logcdf((2 * data.y.to_numpy() - 1)[:, None] * eta(p))
        return np.log(np.exp(dummies(data.group).T @ rows) @ mass).sum()

    def effect(p):
        return p[1] * (stats.logistic.pdf(eta(p)) @ mass).mean()

    point = np.array([*results.params, results.cov_re.iloc[0, 0] ** 0.5])
    slope = approx_fprime(point, effect, centered=True)
    error = np.sqrt(slope @ np.linalg.solve(-approx_hess(point, log_likelihood), slope))
    assert_allclose(
        results.get_margeff(effects="marginal").summary_frame().iloc[0, :2],
        [effect(point), error],
        2e-3,
    )


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize(
    "options",
    [{}, {"dummy": True}, {"count": True}, *({"method": m} for m in ("eyex", "dyex", "eydx"))],
)
def test_without_variance_effects_are_statsmodels(at, options):
    rng = np.random.default_rng(0)
    x = sm.add_constant(np.c_[rng.normal(1, 1, 60), rng.integers(2, size=60), rng.poisson(3, 60)])
    y = rng.binomial(1, stats.logistic.cdf(x @ [-1, 0.5, 0.5, 0.1]))
    x, y = np.tile(x, (3, 1)), np.tile(y, 3)  # three equal groups
    ours = BayesAdaptiveLassoGLMM(y, sparse.csc_array(x), np.arange(180) // 60, family="binomial")
    found = ours.fit(penalized=False).get_margeff(at, **options).summary_frame()
    expected = sm.Logit(y, x).fit(disp=0).get_margeff(at, **options).summary_frame()
    pd.testing.assert_frame_equal(found.iloc[:, :3], expected.iloc[:, :3], rtol=2e-3)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.sampled_from([1e-6, 1e6]), st.sampled_from(["f", "C(f, Sum)", "0 + f"]), st.booleans())
def test_units_and_coding_do_not_matter(unit, factor, as_category):
    data = datasets.simulate([0.5], n_groups=20, family="poisson", seed=0)
    data["f"] = np.resize(list("abc"), 100)
    other = data.assign(x1=unit * data.x1, f=data.f.astype("category" if as_category else object))
    first, second = (
        full(d, f"y ~ {f} + x1 + x1:f + (1 | group)") for d, f in ((data, "f"), (other, factor))
    )
    assert_allclose(*(r.marginal_means("f").summary_frame() for r in (first, second)), rtol=1e-3)
    assert_allclose(first.get_margeff().tvalues, second.get_margeff().tvalues, rtol=1e-3)


def test_an_ordinal_response_has_them_for_each_level(data):
    data["y"] = pd.cut(data.y, [-1, 0, 2, 99], labels=["none", "few", "many"])
    results = full(data, "y ~ f + x1 + (1 | group)", "ordinal")
    results.use_t = False
    rows = pd.DataFrame({"f": list("abc"), "x1": data.x1.mean()})
    expected = results.get_prediction(rows, effects="zero").summary_frame()
    assert_allclose(results.marginal_means("f").summary_frame(), expected)
    b, a = (results.predict(data.assign(f=level), effects="marginal").mean() for level in "ba")
    assert_allclose(results.get_margeff(effects="marginal").margeff["f[T.b]"], b - a)
    assert "many" in str(results.get_margeff()) and "many" in str(results.marginal_means("f"))
    with pytest.raises(ValueError, match="which='linear'"):
        results.marginal_means("f").contrasts()


def test_the_plot_shows_the_predictions_and_their_band(data):
    results = full(data, "y ~ bs(x1, 4) + x2 + f + (1 | group)")
    (ax,) = results.plot_effect("bs(x1, 4)", alpha=0.1).axes
    x, y = ax.lines[0].get_data()
    rows = pd.DataFrame({"x1": np.repeat(x, 3), "x2": data.x2.mean(), "f": list("abc") * len(x)})
    eta = results.predict(rows, effects="zero", which="linear").to_numpy().reshape(-1, 3)
    assert_allclose(y, np.exp(eta.mean(axis=1)))
    assert (x[0], x[-1]) == (data.x1.min(), data.x1.max()) and "90%" in ax.get_title()
    (ax,) = results.plot_effect("f", alpha=0.1).axes
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_allclose(ends, results.marginal_means("f").summary_frame(0.1).iloc[:, 2:])
    pyplot.close("all")


def test_the_variables_are_a_copy_that_is_saved_and_removed(data):
    data.loc[3, "x1"], data["dose"] = np.nan, data.dose + 0.123456789
    results = full(data, CURVED)
    expected, secret = results.get_margeff().summary_frame(), data.dose.to_numpy()[7].tobytes()
    data.loc[:, "dose"] *= 2
    assert_allclose(pickle.loads(pickle.dumps(results)).get_margeff().summary_frame(), expected)
    assert secret in pickle.dumps(results)
    results.remove_data()
    assert secret not in pickle.dumps(results)
    with pytest.raises(ValueError, match="remove_data"):
        results.get_margeff()


def test_refusals(data):
    results = full(data, "y ~ f + x1 + C(x2 > 0) + (1 | group)")
    for call, message in [
        (lambda: results.marginal_means("x1"), "more than two values"),
        (lambda: results.marginal_means("F"), "Did you mean 'f'"),
        (lambda: results.marginal_means("f").contrasts("turkey"), "Did you mean 'tukey'"),
        (lambda: results.get_margeff(atexog={"f": "z"}), "no level 'z'"),
        (lambda: results.get_margeff("all"), "at must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(ValueWarning, match="'x2' is not defined"):
        assert np.isnan(results.get_margeff().margeff["x2"])


def test_variables_of_every_kind(data):
    matrix = data[["x1", "x2"]].to_numpy()  # noqa: F841 (the formula reads it)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % 7, "D")
    data["rank"] = pd.Categorical(data.f, list("cbad"), ordered=True)
    data["text"] = data.x3.round(2).astype(str)
    formula = "y ~ matrix + I(day.dt.day) + C(rank, Treatment('b')) + I(2 * text) + (1 | group)"
    results = model(data.set_axis(data.index % 9), formula, "gaussian").fit(penalized=False)
    expected = results.params.drop(["Intercept", "I(day.dt.day)"])
    expected["text"] = 2 * expected.pop("I(2 * text)")
    with pytest.warns(ValueWarning, match="'day' is left out"):
        assert results.get_margeff().margeff.to_dict() == pytest.approx(expected.to_dict())
    assert list(results.marginal_means("rank").summary_frame().index) == list("cba")


def test_a_dropped_interaction_leaves_no_empty_cell(data):
    with pytest.warns(CollinearityWarning):
        results = fit(
            data.query("f != 'c' or year == 2020"), "y ~ f * C(year) + x1 + x2 + (1 | group)"
        )
    means = results.marginal_means("f")
    assert means.contrasts().coef.notna().all() and "Warning:" in str(means)


def test_the_error_of_a_difference_of_mean_counts(data):
    results = full(data, "y ~ 0 + f + (1 | group)")
    slope = np.exp(results.params) * [1, -1, 0]
    found = results.marginal_means("f").contrasts().loc["a - b"]
    assert found.std_err == pytest.approx(np.sqrt(slope @ results.cov_params() @ slope))
    assert found.z == pytest.approx(results.t_test([1, -1, 0]).tvalue.item())


def test_weights_count_as_rows_and_a_step_stays_in_the_range(data):
    data["w"], data["dose"] = 1 + 3 * (data.x1 > 0), data.dose - data.dose.min()
    formula = "y ~ x1 + I(dose**1.5) + (1 | group)"  # which is not defined below the least dose
    weighted, repeated = (
        full(data, formula, freq_weights="w"),
        full(data.loc[data.index.repeat(data.w)], formula),
    )
    found, expected = (r.get_margeff().summary_frame().iloc[:, :2] for r in (weighted, repeated))
    assert_allclose(found, expected, rtol=1e-3, equal_nan=False)


def test_a_linear_effect_has_the_t_test_of_its_coefficient(data):
    results = model(data[:48], "y ~ x1 + male + (1 | group)", "gaussian").fit(
        penalized=False, reml=True
    )
    assert_allclose(results.get_margeff().pvalues, results.pvalues.iloc[1:], rtol=1e-4)
