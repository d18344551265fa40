"""Marginal effects through any expression: right, or said to be undefined."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]
RNG, N = np.random.default_rng(0), 240
D = pd.DataFrame({"g": np.arange(N) // 8, "x": RNG.normal(size=N), "z": RNG.normal(size=N)})
D = D.assign(f=RNG.choice(list("abc"), N), h=RNG.choice(list("uv"), N), k=RNG.integers(0, 6, N))
D = D.assign(t=RNG.integers(0, 2, N), mass=np.exp(4 * D.z), dose=RNG.uniform(1, 9, N))
ETA = 0.4 * D.x + 0.3 * D.z + 0.5 * (D.f == "b") + 0.5 * RNG.normal(size=30)[D.g]
RESPONSES = {
    "gaussian": ETA + RNG.normal(size=N),
    "poisson": RNG.poisson(np.exp(ETA)),
    "binomial": RNG.binomial(1, special.expit(ETA)),
    "gamma": RNG.gamma(3, np.exp(ETA)),
    "ordinal": np.digitize(ETA + RNG.logistic(size=N), [-0.5, 1]),
}


def full(terms, family="gaussian", random="(1 | g)", data=D):
    data = data.assign(y=RESPONSES[family])
    return model(data, f"y ~ {terms} + {random}", family).fit(penalized=False, robust=False)


TERMS = [
    "f",
    "f:x",
    "f * h",
    "x",
    "I(x**2)",
    "ns(dose, 3)",
    "log(dose)",
    "x:z",
    "I(x / dose)",
    "h:z",
]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(list(RESPONSES)),
    st.sampled_from(["(1 | g)", "(1 + x || g)"]),
    st.sampled_from(["marginal", "conditional"]),
)
@pytest.mark.filterwarnings("ignore:.*beyond its range")  # by the steps of this test
@pytest.mark.filterwarnings("ignore:Redundant columns")
def test_effects_and_means_are_those_of_predictions(terms, family, random, effects):
    results = full(" + ".join(["f", *terms]), family, random)

    def mean(**changes):
        return np.mean(results.predict(D.assign(**changes), effects=effects), axis=0)

    found = results.get_margeff(effects=effects).margeff
    for name in found.index.get_level_values(0).unique():
        if name in D:
            expected = (mean(**{name: D[name] + 1e-6}) - mean(**{name: D[name] - 1e-6})) / 2e-6
        else:
            expected = mean(**{name[0]: name[-2]}) - mean(**{name[0]: min(D[name[0]])})
        assert_allclose(found[name], expected, rtol=1e-3, atol=1e-7)

    grid = pd.DataFrame(itertools.product("abc", "uv"), columns=["f", "h"])
    grid = grid.assign(**D[["x", "z", "dose"]].mean())
    eta = results.predict(grid, effects="zero", which="linear").groupby(grid.f).mean()
    origin = results.family_params.mean() if family == "ordinal" else 0
    means = results.marginal_means("f", which="linear").summary_frame()["mean"]
    assert_allclose(means, eta - origin, atol=1e-8)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("ifelse(x > 0, 1, 0)", "x"),
        ("sign(x)", "x"),
        ("floor(dose)", "dose"),
        ("I(k %/% 2)", "k"),
        ("I(x + 0.01 * (x > 1))", "x"),
        ("I(z * (x > z))", "x"),
        ("ifelse(k == 3, 1, 0)", "k"),
        ("sqrt(k)", "k"),
    ],
)
def test_a_step_or_an_infinite_slope_has_no_effect(term, name):
    with pytest.warns(ValueWarning, match=f"'{name}'.* is not defined"):
        assert np.isnan(full(term).get_margeff().margeff[name])


@pytest.mark.parametrize("term", ["ifelse(t == 1, 1, 0)", "I(t > 0)", "floor(t)"])
def test_a_step_between_two_values_is_the_change_over_it(term):
    results = full(term)
    assert_allclose(results.get_margeff().tidy().iloc[0, :2], results.tidy().iloc[1, :2], rtol=1e-6)


SLOPES = {
    "log(mass)": 1 / D.mass,
    "sqrt(mass)": 0.5 / np.sqrt(D.mass),
    "log1p(mass)": 1 / (1 + D.mass),
    "I(dose / mass)": -D.dose / D.mass**2,
    "pmax(log(mass), 0)": (D.mass > 1) / D.mass,
    "I(log(mass) * (mass > 1))": (D.mass > 1) / D.mass,
}


@pytest.mark.parametrize("term", SLOPES)
def test_the_slope_in_a_very_skewed_variable(term):
    results = full(term)
    for method, factor in (("dydx", 1), ("dyex", D.mass)):
        expected = results.params.iloc[1] * np.mean(factor * SLOPES[term])
        assert results.get_margeff(method=method).margeff["mass"] == pytest.approx(expected, 3e-4)


def test_at_the_mean_the_rows_may_need_steps_of_different_sizes():
    results = full("I(log(mass) * (f == 'a'))")
    found = results.get_margeff("mean", atexog={"mass": 1e-3}).margeff["mass"]
    assert found == pytest.approx(1e3 * results.params.iloc[1] * (D.f == "a").mean(), rel=1e-3)


def test_a_pole_that_no_row_lies_on_is_no_step():
    results = full("I(1 / (x - floor))", data=D.assign(floor=D.x - D.dose / 9))
    expected = -results.params.iloc[1] * np.mean((9 / D.dose) ** 2)
    assert results.get_margeff().margeff["x"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Redundant columns")
def test_the_effect_of_a_copy_is_undefined_in_any_units():
    with pytest.warns(ValueWarning, match="not defined"):
        found = full("x + copy", data=D.assign(x=1e9 * D.x, copy=2e9 * D.x)).get_margeff()
    assert found.margeff.isna().all()


@pytest.mark.parametrize("options", [{}, {"at": "mean"}, {"atexog": {"mass": 1e-12}}])
def test_the_elasticity_in_a_logged_variable_is_its_coefficient(options):
    results = full("log(mass) + x", "poisson")
    found = results.get_margeff(method="eyex", **options).tidy().loc["mass"]
    assert_allclose(found[:2], results.tidy().loc["log(mass)"][:2], rtol=3e-4)


def test_skewed_group_effects_are_warned_of_and_can_be_taken_as_fitted():
    """A third of the groups have hardly any events, which makes the variance large."""
    rng = np.random.default_rng(0)
    data = D.assign(y=rng.poisson(np.exp(0.3 * D.x + np.where(D.g % 3, 2, -3))))
    results = model(data, "y ~ x + (1 | g)").fit(penalized=False)
    for call in (results.get_margeff, results.predict):
        with pytest.warns(ValueWarning, match="not normal.*the fitted groups"):
            call(effects="marginal")
    found = results.get_margeff(effects="conditional").tidy().loc["x"]
    assert found["coef"] == pytest.approx(results.params["x"] * results.fittedvalues.mean())
    # Given the groups, the mean count has the error of a Poisson total.
    error = np.hypot(
        results.bse["x"] * data.y.mean(), results.params["x"] * data.y.sum() ** 0.5 / N
    )
    assert found["std_err"] == pytest.approx(error, rel=0.03)


def test_an_interval_uses_the_rows_own_weight_or_trials():
    data = D.assign(y=RESPONSES["gaussian"], s=RNG.binomial(20, special.expit(ETA)))
    weighted = model(data, "y ~ x + (1 | g)", "gaussian", var_weights="dose").fit()
    shares = model(data, "cbind(s, 20 - s) ~ x + (1 | g)", "binomial").fit()
    for results, size, column in ((weighted, data.dose, "dose"), (shares, 20, "s")):
        expected = results.get_prediction().conf_int(obs=True, size=size)
        assert_allclose(results.get_prediction().conf_int(obs=True), expected)
        assert_allclose(results.get_prediction(data[:9]).conf_int(obs=True), expected[:9])
        with pytest.warns(ValueWarning, match="for a size of 1"):
            results.get_prediction(data[:9].drop(columns=column)).conf_int(obs=True)
