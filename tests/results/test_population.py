"""Means and effects over the fitted groups' posteriors, against brute force and the data's mean."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import dummies, log_pdf, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import special, stats

from glmmvb import families

GRID = np.linspace(-7, 7, 561)
SIMPLE = "y ~ x + (1 | g)"


def panel(family="poisson", level=0.0, spread=0.7, groups=200, rows=4, seed=0, skewed=True):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    effects = 1 - rng.exponential(size=groups) if skewed else rng.normal(size=groups)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "h": rng.integers(12, size=len(g))})
    data["eta"] = level + 0.4 * data.x + spread * effects[g]
    draw = (
        rng.poisson(np.exp(data.eta))
        if family == "poisson"
        else rng.binomial(1, special.expit(data.eta))
    )
    return data.assign(y=draw)


def posteriors(results, data):
    """The effects of a fine grid, and each group's weights on them."""
    effects = np.sqrt(results.cov_re.iloc[0, 0]) * GRID
    fixed = results.predict(data, effects="zero", which="linear").to_numpy()[:, None]
    rows = log_pdf(results.model.family, data[["y"]].to_numpy(), fixed + effects)
    total = dummies(data.g).T @ rows + stats.norm.logpdf(GRID)
    return fixed + effects, special.softmax(total, axis=1)


@pytest.mark.parametrize(
    ("family", "level", "spread"), [("poisson", 1, 1.2), ("poisson", -2, 2), ("binomial", -1, 3)]
)
def test_against_the_posteriors_on_a_grid(family, level, spread):
    data = panel(family, level, spread)
    results = model(data, SIMPLE, family).fit(penalized=False)
    eta, weights = posteriors(results, data)
    mean = results.model.family.mean(eta)
    slope = results.params["x"] * (mean if family == "poisson" else mean * (1 - mean))
    own = (slope * weights[data.g]).sum(axis=1).mean()
    assert results.get_margeff().margeff["x"] == pytest.approx(own, rel=0.01)
    assert_allclose(results.predict(data.assign(g=-1)), mean @ weights.mean(axis=0), rtol=0.015)
    ends = results.predict(pd.DataFrame({"x": data.x.mean() + np.array([-1e-3, 1e-3]), "g": -1}))
    assert results.get_margeff(at="mean").margeff["x"] == pytest.approx(np.ptp(ends) / 2e-3, 1e-5)


@pytest.mark.slow
@misfit_ignored
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize(
    "random", ["(1 | g)", "(1 | h/g)", "(1 | g) + (1 | h)", "(1 + z | g)", "ar1(0 + t | g)"]
)
def test_the_effect_on_counts_is_the_slope_times_their_mean(random):
    data = panel(level=0.5, spread=1.5).assign(z=lambda d: np.sin(d.index), t=lambda d: d.index % 4)
    data["h"] = data.g // 10 if "/" in random else data.h
    built = model(data, f"y ~ x + z + {random}", unpenalized=["z"])
    for results in built.fit(penalized=False), built.fit():
        expected = results.tidy()["coef"]["x"] * data.y.mean()
        assert results.get_margeff().margeff["x"] == pytest.approx(expected, rel=0.005)
    new = data.assign(g=data.g + 1000, h=data.h + 1000)
    assert results.predict(new).mean() == pytest.approx(data.y.mean(), rel=0.08)
    assert results.predict(new, effects="zero").mean() < 0.8 * data.y.mean()


def test_skewed_effects_mislead_the_normal_population_alone():
    data = panel(level=2, spread=2.5)
    results, new = model(data, SIMPLE).fit(), data.assign(g=-1)
    with pytest.warns(match="Over normal group effects"):
        assert results.predict(new, effects="marginal").mean() > 1.5 * data.y.mean()
    for found in results.predict(new), results.average().predict(new):
        assert found.mean() == pytest.approx(data.y.mean(), rel=0.05)
    assert results.get_prediction(new).predicted_mean.equals(results.predict(new))
    held = results.model.cross_validate(folds=4).predictions["fit"]
    assert held.mean() == pytest.approx(data.y.mean(), rel=0.05)


def test_each_group_counts_once_whatever_its_rows():
    data = panel(level=3, spread=1.5, groups=60, rows=20)
    data = data[(data.index % 20 < 3) | (data.eta - 0.4 * data.x > 3.5)]
    results = model(data, SIMPLE).fit(penalized=False)
    eta, weights = posteriors(results, data)
    assert_allclose(results.predict(data.assign(g=-1)), np.exp(eta) @ weights.mean(axis=0), 0.01)


@pytest.mark.slow
def test_a_change_in_a_random_slopes_variable_moves_its_posterior_too():
    data, rng = panel(level=-0.5, skewed=False, groups=150, rows=6), np.random.default_rng(1)
    data["x"] = 1.0 * (data.x > 0)
    data["y"] = rng.poisson(np.exp(data.eta + rng.normal(size=150)[data.g] * data.x))
    results = model(data, "y ~ x + (1 + x | g)").fit(penalized=False)
    standard = np.array(np.meshgrid(GRID[::8], GRID[::8])).reshape(2, -1)
    first, second = (
        np.linalg.cholesky(results.cov_re) @ standard + results.params.to_numpy()[:, None]
    )
    rows = stats.poisson.logpmf(data[["y"]], np.exp(first + data[["x"]].to_numpy() * second))
    weights = special.softmax(dummies(data.g).T @ rows - (standard**2).sum(axis=0) / 2, axis=1)
    expected = weights.mean(axis=0) @ (np.exp(first + second) - np.exp(first))
    assert results.get_margeff(dummy=True).margeff["x"] == pytest.approx(expected, rel=0.02)


def test_the_error_is_that_of_the_populations_effect():
    results = model(panel(level=1, skewed=False), SIMPLE).fit(penalized=False)
    own, normal, fixed = (
        results.get_margeff(effects=e).margeff_se["x"]
        for e in ("posterior", "marginal", "conditional")
    )
    assert own == pytest.approx(normal, rel=0.05) and own > 1.3 * fixed


def test_known_groups_and_normal_models_keep_their_predictions():
    data = panel()
    counts, normal = (model(data, SIMPLE, family).fit() for family in ("poisson", "gaussian"))
    mixed = data.assign(g=data.g.where(data.g > 0, -1))
    assert counts.predict(mixed)[4:].equals(counts.predict(data)[4:])
    assert_allclose(normal.predict(mixed[:4]), normal.predict(mixed[:4], effects="zero"), 1e-12)
    linear = counts.predict(mixed[:4], which="linear")
    assert linear.equals(counts.predict(mixed[:4], which="linear", effects="zero"))


def test_a_level_known_only_by_its_relatedness_is_averaged_over_too():
    data = panel(groups=60, level=1)
    results = model(data, SIMPLE, relatedness={"g": pd.DataFrame(np.eye(61))}).fit()
    listed, unlisted = results.predict(pd.DataFrame({"x": 0.0, "g": [60, 61]}))
    assert listed == pytest.approx(unlisted) and listed > 1.1 * np.exp(results.params.iloc[0])


@misfit_ignored
@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_the_survival_of_a_new_group_is_that_of_the_cohort(family):
    data, rng = panel(spread=1.3, rows=8, skewed=False), np.random.default_rng(1)
    time = rng.exponential(np.exp(-data.eta))
    data = data.assign(t=np.minimum(time, 4), e=time < 4)
    results = model(data, "Surv(t, e) ~ x + (1 | g)", family).fit()
    curves = results.predict_survival(data.assign(g=-1), [0.3, 3])
    assert_allclose(curves.mean(), [np.mean(time > t) for t in (0.3, 3)], atol=0.012)


def test_the_levels_of_an_ordinal_response_have_their_shares():
    data = panel(spread=2.5, skewed=False, rows=8)
    data["y"] = np.digitize(data.eta + np.random.default_rng(1).logistic(size=len(data)), [-2, 3])
    results = model(data, SIMPLE, families.Ordinal()).fit()
    shares = data.y.value_counts(normalize=True).sort_index()
    assert_allclose(results.predict(data.assign(g=-1)).mean(), shares, atol=0.01)


def test_an_effect_can_be_read_by_its_position_as_in_statsmodels():
    effects = model(panel(), SIMPLE).fit().get_margeff()
    assert (effects.margeff[0], effects.margeff_se[-1]) == (
        effects.margeff["x"],
        effects.margeff_se["x"],
    )
    assert type(pickle.loads(pickle.dumps(effects.margeff))) is pd.Series


@pytest.mark.parametrize("remove", [False, True])
def test_the_intervals_of_a_new_group_use_t_when_the_groups_are_few(remove):
    rng, m, n = np.random.default_rng(0), 5, 20
    y = rng.normal(0, 2, (m, 1)) + rng.normal(size=(m, n))
    results = model(
        pd.DataFrame({"y": y.ravel(), "g": np.arange(m * n) // n}), "y ~ (1 | g)", "gaussian"
    ).fit()
    if remove:
        results.remove_data()
    within, of_means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var(ddof=1)
    between = of_means - within / n
    variance = between + of_means / m
    half = stats.t.ppf(0.975, (m - 1) * (variance / between) ** 2) * np.sqrt(variance)
    half_obs = np.hypot(half, stats.norm.ppf(0.975) * np.sqrt(within))

    def halves(group, effects):
        rows = pd.DataFrame({"g": [group]})
        table = results.get_prediction(rows, effects=effects).summary_frame(obs=True).iloc[0]
        return table[["mean_ci_upper", "obs_ci_upper"]].to_numpy() - table["mean"], table["mean_se"]

    assert_allclose(halves(-1, "conditional")[0], [half, half_obs], rtol=1e-3)
    assert halves(-1, "marginal")[0][1] == pytest.approx(half_obs, rel=1e-3)
    for group, effects in (0, "conditional"), (-1, "zero"), (-1, "marginal"):
        (of_mean, of_obs), error = halves(group, effects)
        assert of_mean == pytest.approx(1.96 * error, rel=1e-3)
        if effects != "marginal":
            assert of_obs == pytest.approx(1.96 * np.sqrt(error**2 + within), rel=1e-3)
