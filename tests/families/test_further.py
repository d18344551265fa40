"""The further families' densities against SciPy's, and what is special to each."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit, misfit_ignored, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import datasets, families
from glmmvb.families._density import Density, observations

ALL = "y ~ x1 + x2 + (1 | group)"
COUNTS, SHARES = np.array([0.0, 1, 2, 7, 40]), np.array([0.001, 0.2, 0.5, 0.999])


def draw(family, seed=0, **settings):
    settings = {"n_groups": 50, "variance": 0.4} | settings
    return datasets.simulate([0.7, 0], family=family, seed=seed, **settings)


def log_density(family, y, eta, dispersion=1.0, trials=1.0):
    trials = np.full(len(y), trials)
    bound = Density(family).on(observations(family, {"y": y, "trials": trials}))[0]
    value = bound.log_density(y, np.full(len(y), eta), dispersion)[0]
    return trials * value + bound.log_constant(y, trials)


@given(st.floats(-3, 3))
def test_counts_with_zeros(eta):
    rate = np.exp(eta)
    bases = {"poisson": stats.poisson(rate), "negativebinomial": stats.nbinom(2, 2 / (2 + rate))}
    for base, law in bases.items():
        inflated = 0.2 * (COUNTS == 0) + 0.8 * law.pmf(COUNTS)
        hurdle = np.where(COUNTS == 0, 0.2, 0.8 * law.pmf(COUNTS) / law.sf(0))
        assert_allclose(log_density(families.ZeroInflated(base), COUNTS, eta), np.log(inflated))
        assert_allclose(log_density(families.Hurdle(base), COUNTS, eta), np.log(hurdle))


@given(st.floats(-4, 4), st.floats(0.1, 9))
def test_the_beta_the_betabinomial_and_students_t(eta, dispersion):
    a, b = 10 * special.expit(eta), 10 * special.expit(-eta)
    assert_allclose(log_density(families.Beta(), SHARES, eta), stats.beta.logpdf(SHARES, a, b))
    found = log_density(families.BetaBinomial(), COUNTS / 40, eta, trials=40.0)
    assert_allclose(found, stats.betabinom.logpmf(COUNTS, 40, a, b))
    found = log_density(families.Student(), COUNTS, eta, dispersion)
    assert_allclose(found, stats.t.logpdf(COUNTS, 5, eta, np.sqrt(dispersion)))


@given(st.floats(-3, 3), st.floats(0.01, 9), st.floats(1.05, 1.95))
def test_the_tweedie_is_a_poisson_sum_of_gammas(eta, dispersion, power):
    mean, amounts = np.exp(eta), np.arange(1, 20_000)[:, None]
    rate, y = mean ** (2 - power) / (dispersion * (2 - power)), mean * np.array([0, 0.1, 1, 4])
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    terms = stats.poisson.logpmf(amounts, rate) + stats.gamma.logpdf(
        y[1:], amounts * shape, 0, scale
    )
    found = log_density(families.Tweedie(power), y, eta, dispersion)
    assert_allclose(found, [-rate, *special.logsumexp(terms, axis=0)], atol=1e-7)


@given(st.floats(-4, 4))
def test_ordinal_levels(eta):
    for link, law in {"logit": stats.logistic, "probit": stats.norm}.items():
        chances = np.diff(law.cdf(np.array([-np.inf, -1, 0, 1, np.inf]) - eta))
        assert_allclose(log_density(families.Ordinal(link), np.arange(4.0), eta), np.log(chances))


def test_two_ordinal_levels_are_a_binary_response():
    data = draw("binomial", variance=1.5)
    ordinal, binary = (model(data, ALL, f).fit(penalized=False) for f in ("ordinal", "binomial"))
    assert ordinal.llf == pytest.approx(binary.llf, abs=1e-3)
    assert_allclose([-ordinal.family_params.iloc[0], *ordinal.params], binary.params, atol=1e-3)
    assert_allclose(ordinal.predict(data)[1], binary.predict(data), atol=1e-3)


def test_ordered_labels_and_integers_with_gaps_give_one_fit():
    data, grades = draw("ordinal", variance=1.0), ["none", "mild", "moderate", "severe"]
    labels = pd.Categorical.from_codes(data.y.astype(int), grades, ordered=True)
    named, numbered = (fit(data.assign(y=y), ALL, "ordinal") for y in (labels, data.y**2 - 3))
    assert list(named.params.index) == ["x1", "x2"] and named.selected == ["x1"]
    assert_allclose(named.params, numbered.params, atol=1e-3)
    table = named.predict(data, effects="zero")
    assert list(table) == grades and list(numbered.predict(data)) == [-3, -2, 1, 6]
    eta = named.params["x1"] * data[["x1"]].to_numpy()
    below = special.expit(named.family_params.to_numpy() - eta)
    assert_allclose(table.cumsum(axis=1).iloc[:, :-1], below)


def test_text_without_an_order_is_refused_with_a_line_that_works():
    data = draw("ordinal", variance=1.0)
    expected = fit(data, ALL, "ordinal").params
    data["y"] = np.array(list("abcd"))[data.y.astype(int)]
    with pytest.raises(ValueError, match="have no order") as refusal:
        model(data, ALL, "ordinal")
    exec(str(refusal.value).partition("this line: ")[2], {"data": data, "pd": pd})
    assert_allclose(fit(data, ALL, "ordinal").params, expected)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("ordinal", [0.5, 1, 2, 3], "whole numbers or an ordered categorical"),
        ("ordinal", np.arange(50), "50 levels"),
        ("beta", [0, 0.2, 0.5, 0.7], "exactly 0 or 1.*betabinomial"),
        ("beta", [10, 20, 50, 70], "not percentages"),
        ("betabinomial", [0, 1], "needs two columns"),
        ("tweedie", [-1, 0, 2.5], "0 or more"),
        (families.Hurdle(), [0, 1.5], "whole"),
        (sm.families.Tweedie(var_power=2.5), [0, 1.5], "between 1 and 2"),
    ],
)
def test_a_response_that_the_family_cannot_have(family, y, message):
    data = draw("gaussian")
    with pytest.raises(ValueError, match=message):
        model(data.assign(y=np.resize(y, len(data))), ALL, family)


def test_no_extra_zeros_is_a_boundary_and_no_failure():
    data = draw("poisson", intercept=1.0)
    data = data.assign(y=data.y + (data.y == 0) * (data.index % 2))
    with pytest.warns(EstimationWarning, match=r"'zero_prob' is on the boundary \(0\)"):
        inflated = fit(data, ALL, families.ZeroInflated())
    plain = fit(data, ALL, "poisson")
    assert inflated.converged and inflated.family_params["zero_prob"] < 1e-3
    assert_allclose(inflated.params, plain.params, atol=2e-3)
    assert_allclose(inflated.bse, plain.bse, rtol=0.01)


def test_predictions_are_of_the_whole_mean():
    for family in (families.ZeroInflated(), families.Hurdle()):
        data = draw(family, intercept=1.0)
        results = fit(data, ALL, family)
        rate = np.exp(results.predict(data, which="linear"))
        counted = 1 - np.exp(-rate) if isinstance(family, families.Hurdle) else 1
        whole = (1 - results.family_params["zero_prob"]) * rate / counted
        assert_allclose(results.predict(data), whole)


def test_statsmodels_tweedie_fixes_the_power():
    data = draw("tweedie")
    free = model(data, ALL, "tweedie").fit(penalized=False)
    at_best, beside = (
        model(data, ALL, sm.families.Tweedie(var_power=power)).fit(penalized=False)
        for power in (free.family_params["power"], 1.7)
    )
    assert at_best.llf == pytest.approx(free.llf, abs=1e-3) and beside.llf < free.llf - 1
    assert at_best.aic == pytest.approx(free.aic - 2, abs=0.01)


@pytest.mark.parametrize(("unit", "origin"), [(1e-7, 0), (1e6, 1e9)])
def test_students_t_is_free_of_units_and_location(unit, origin):
    data = draw("student")
    plain, moved = (fit(data.assign(y=y), ALL, "student") for y in (data.y, unit * data.y + origin))
    assert moved.selected == plain.selected == ["x1"]
    assert_allclose((moved.params - [origin, 0, 0]) / unit, plain.params, atol=1e-3)
    assert_allclose(moved.family_params / [unit, 1], plain.family_params, rtol=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_tweedie_is_free_of_units(unit):
    data = draw("tweedie")
    plain, scaled = (fit(data.assign(y=y), ALL, "tweedie") for y in (data.y, unit * data.y))
    assert_allclose(scaled.params - [np.log(unit), 0, 0], plain.params, atol=2e-3)
    assert scaled.family_params["power"] == pytest.approx(plain.family_params["power"], abs=2e-3)


@misfit_ignored
def test_a_group_whose_two_rows_lie_far_apart_has_both_peaks():
    data = draw("student", n_groups=120, group_size=2, variance=9.0, dispersion=0.04)
    data.loc[[0, 2, 4], "y"] += [2.0, 4.0, 7.0]
    results = model(data, ALL, "student").fit(penalized=False)
    sd, (sigma, df) = np.sqrt(results.cov_re.iloc[0, 0]), results.family_params
    grid, step = np.linspace(-7 * sd, 7 * sd, 4001, retstep=True)
    residuals = (data.y - results.predict(data, effects="zero")).to_numpy().reshape(-1, 2, 1)
    logs = stats.t.logpdf(residuals, df, grid, sigma).sum(axis=1) + stats.norm.logpdf(grid, 0, sd)
    exact = (special.logsumexp(logs, axis=1) + np.log(step)).sum()
    assert results.converged and results.llf == pytest.approx(exact, abs=0.005)
    means = special.softmax(logs, axis=1) @ grid
    assert_allclose(results.random_terms["group"].mean.iloc[:, 0], means, atol=0.01)
