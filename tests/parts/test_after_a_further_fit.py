"""Predictions, margins and the other methods use all predictors."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import misfit_ignored
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning
from two_predictors import LAWS, draw, model, part

from glmmvb._numerics import rule
from glmmvb._postfit import residuals

pytestmark = misfit_ignored
FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module", params=["inflated", "hurdle"])
def counts(request):
    data = draw(request.param, groups=60).eval("y = y * ((f != 'b') | (n1 > 0))")
    built = model(request.param, data, "~ f + x + z + offset(n0 / 4)")
    return request.param, data, built.fit(penalized=False)


def parts_at(name, rows, p, effect=0.0):
    """The probability of a zero, and the mean without it."""
    zeta = p[2] + p[3] * (rows.f == "b") + p[4] * (rows.f == "c") + p[5] * rows.x + p[6] * rows.z
    rate = np.exp(p[0] + p[1] * rows.x + effect)
    return special.expit(zeta + rows.n0 / 4), rate / (-np.expm1(-rate) if name == "hurdle" else 1)


def mean_at(*arguments):
    zero, count = parts_at(*arguments)
    return (1 - zero) * count


def delta_method(results, function):
    gradient = np.atleast_2d(approx_fprime(results.params.to_numpy(), function, centered=True))
    return np.sqrt(np.diag(gradient @ results.cov_params().to_numpy() @ gradient.T))


def test_each_part_and_the_whole_mean(counts):
    name, data, results = counts
    rows, p = data.head(20), results.params.to_numpy()
    for which, function in {
        "zero": lambda p: parts_at(name, rows, p)[0],
        "count": lambda p: parts_at(name, rows, p)[1],
        "mean": lambda p: mean_at(name, rows, p),
    }.items():
        found = results.get_prediction(rows.drop(columns="g"), effects="zero", which=which)
        assert_allclose(found.predicted_mean, function(p))
        assert_allclose(found.se_mean, delta_method(results, function), rtol=1e-3)
    effects = results.random_terms["g"].mean.to_numpy()[data.g, 0]
    assert_allclose(results.fittedvalues, mean_at(name, data, p, effects))
    assert_allclose(results.predict(data), results.fittedvalues)
    assert_allclose(results.predict(rows, which="linear"), (p[0] + p[1] * data.x + effects)[:20])
    assert results.predict(rows.drop(columns="g"), which="zero").notna().all()
    assert results.predict(rows.assign(n0=np.nan)).isna().all()


def test_the_interval_of_a_mean_is_that_of_draws_of_the_coefficients(counts):
    name, data, results = counts
    # Small counts, whose mean under a hurdle hardly moves with the main predictor.
    rows = data.head(4).assign(x=[-5, -3, 0, 1], z=[0, 3, -3, 1])
    draws = np.random.default_rng(0).multivariate_normal(results.params, results.cov_params(), 4000)
    columns = type("Rows", (), {key: rows[key].to_numpy()[:, None] for key in rows})
    ends = np.quantile(mean_at(name, columns, draws.T), [0.025, 0.975], axis=1).T
    off = results.get_prediction(rows, effects="zero").conf_int() - ends
    assert (np.abs(off) < 0.04 * np.diff(ends)).all(axis=None)


def test_margins(counts):
    name, data, results = counts
    p, effects = results.params.to_numpy(), results.random_terms["g"].mean.to_numpy()[data.g, 0]
    found = results.get_margeff(effects="conditional").margeff
    for variable in ("x", "z"):
        up, down = (data.assign(**{variable: data[variable] + s}) for s in (1e-4, -1e-4))
        slope = (mean_at(name, up, p, effects) - mean_at(name, down, p, effects)) / 2e-4
        assert found[variable] == pytest.approx(slope.mean(), rel=1e-4)

    # Under the log link, the elasticity in z does not depend on the groups' effects.
    def semi_elasticity(p):
        return np.array([-(parts_at(name, data, p)[0] * p[6]).mean()])

    found = results.get_margeff(method="eydx")
    assert found.margeff["z"] == pytest.approx(semi_elasticity(p)[0], rel=1e-4)
    assert found.margeff_se["z"] == pytest.approx(
        delta_method(results, semi_elasticity)[0], rel=1e-3
    )

    grid = pd.DataFrame({"f": list("abc"), **data[["x", "z", "n0"]].mean()})
    means = results.marginal_means("f")
    assert_allclose(means.summary_frame()["mean"], mean_at(name, grid, p))
    first = means.contrasts().iloc[0]
    error = delta_method(results, lambda p: np.diff(mean_at(name, grid, p))[:1])[0]
    assert first["std_err"] == pytest.approx(error, rel=1e-3) and first["pvalue"] < 1e-3


@pytest.mark.parametrize("name", ["gaussian", "negativebinomial", "weibull"])
def test_intervals_residuals_and_draws_follow_the_dispersion(name):
    data = draw(name, groups=50, size=20)
    results = model(name, data).fit(penalized=False)
    p = results.params.to_numpy()
    zeta = p[2] + p[3] * data.z.to_numpy()
    law = LAWS[name](results.predict(which="linear").to_numpy(), zeta)
    assert_allclose(results.predict(which="dispersion"), np.exp(zeta))
    assert_allclose(results.fittedvalues, law.mean())
    if name == "weibull":
        assert_allclose(results.predict_survival(data, 1.0)[1.0], law.sf(1), atol=1e-12)
    else:
        pearson = (data.y - law.mean()) / law.std()
        assert_allclose(results.resid_pearson / np.sqrt(results.scale), pearson)
    linear, (points, weights) = results.get_prediction(data[:9], which="linear"), rule(30)
    eta = linear.predicted_mean.to_numpy() + points[:, None] * linear.se_mean.to_numpy()
    high = results.get_prediction(data[:9]).conf_int(0.2, obs=True)[1].to_numpy()
    below, through = (weights @ LAWS[name](eta, zeta[:9]).cdf(y) for y in (high - 1e-9, high))
    assert (below < 0.901).all() and (through > 0.899).all()
    ends = data.z < -0.8, data.z > 0.8
    quantiles = residuals.quantile(results._fit, 0)
    drawn = results.simulate(conditional=True, seed=0).to_numpy()
    ranks = np.random.default_rng(0).uniform(law.cdf(drawn - 1e-9), law.cdf(drawn))
    for uniform in (quantiles, ranks):
        assert all(stats.kstest(uniform[rows], "uniform").pvalue > 0.005 for rows in ends)


@pytest.mark.slow
def test_new_draws_have_the_zeros_of_their_rows(counts):
    name, _, results = counts
    zero = results.predict(which="zero")
    share = (results.simulate(200, seed=0) == 0).mean(axis=1)
    assert np.corrcoef(zero, share)[0, 1] > (0.98 if name == "hurdle" else 0.85)
    assert results.simulate(200, seed=0).mean().mean() == pytest.approx(
        results.predict(effects="marginal").mean(), rel=0.03
    )


def test_robust_errors_are_the_sandwich_of_a_hurdles_logistic_part():
    data = draw("hurdle", groups=100)
    data["y"] *= np.random.default_rng(1).random(800) > special.expit(3 * np.sin(data.g))
    results = model("hurdle", data).fit(penalized=False, cov_type="cluster")
    logit = sm.Logit(data.y == 0, sm.add_constant(data.z))
    peer = logit.fit(disp=False, cov_type="cluster", cov_kwds={"groups": data.g})
    assert_allclose(results.params[2:], peer.params, atol=1e-4)
    assert_allclose(results.bse[2:], peer.bse, rtol=0.02)
    assert peer.bse["const"] > 1.3 * logit.fit(disp=False).bse["const"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "inflated"])
def test_the_further_fits(name):
    data, real = draw(name, groups=60), ["x", f"{part(name)}~z"]
    results = model(name, data, "~ x + z + n0", "y ~ x + z + n0 + (1 | g)").fit()
    refit, plain = results.refit(), model(name, data).fit(penalized=False)
    assert_allclose(refit.params[plain.params.index], plain.params, atol=1e-3)
    debiased = results.debias()
    assert list(debiased.params.index) == list(results.evidence.index)
    assert list(debiased.pvalues.index[debiased.pvalues < 1e-3]) == real
    average = results.average(draws=160)
    assert list(average.inclusion.index[average.inclusion > 0.9]) == real
    assert_allclose(average.params[real], plain.params[real], rtol=0.1)
    assert_allclose(average.bse[real], plain.bse[real], rtol=0.25)
    assert_allclose(
        average.predict(data, which=part(name)), plain.predict(which=part(name)), 0.2, 0.03
    )
    assert (results.bootstrap(4, seed=0).selection_frequency[real] == 1).all()
    with pytest.raises(ValueError, match=f"does not work with {part(name)}_formula"):
        results.average(new_groups=True)


def test_the_average_allows_for_the_correlation_of_the_parts():
    data = draw("inflated", groups=100, effect=0)
    data["y"] = np.random.default_rng(0).binomial(data.y.astype(int), 0.3)
    results = model("inflated", data, "~ x + z", unpenalized=["x", "zero~x"]).fit()
    kept = ["x", "zero~Intercept", "zero~x"]
    assert_allclose(results.average(draws=800).bse[kept], results.bse[kept], rtol=0.15)


@pytest.mark.slow
def test_the_average_measures_each_parts_effects_in_its_own_errors():
    """Those of the zeros are five times as large, and their effects would be shrunk for it."""
    shrunk = []
    for seed in range(3):
        results = model(
            "inflated", draw("inflated", seed, 60, noise=8), "~ .", "y ~ . + (1 | g)"
        ).fit()
        refit = results.refit()
        shrunk.append(((refit.params - results.average().params) / refit.bse)["zero~z"])
    assert 0 < np.mean(shrunk) < 0.35


def test_the_parametric_bootstrap_draws_from_both_predictors():
    data = draw("gaussian").eval("item = index % 13").eval("y = y + sin(item)")
    results = model("gaussian", data, formula="y ~ x + (1 | g) + (1 | item)").fit(penalized=False)
    found = results.bootstrap(8, seed=0)
    assert found.scheme == "parametric"
    assert_allclose(found.params.mean(), results.params, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "hurdle"])
def test_cross_validation_scores_the_whole_distribution(name):
    data = draw(name, effect=1.5).eval("x = n0")  # which leaves the mean's predictor nothing
    found = model(name, data, "~ z + offset(0 * x)").cross_validate(folds=3)
    constant, fit, average = found.summary_frame()["deviance"]
    assert max(fit, average) < constant - 0.2 and found.selection_frequency[f"{part(name)}~z"] == 1
    assert "further predictor" in " ".join(str(found.summary()).split())


def test_likelihood_ratios():
    data = draw("gaussian")
    full, small, other = (
        model("gaussian", data, f).fit(penalized=False) for f in ("~ z", None, "~ x")
    )
    assert full.compare_lr_test(small)[::2] == (pytest.approx(2 * (full.llf - small.llf)), 1)
    assert full.compare_lr_test(sm.OLS(data.y, sm.add_constant(data.x)).fit()).df == 2
    wider = model("gaussian", data, None, "y ~ x + z + n0 + (1 | g)").fit(penalized=False)
    for larger, restricted in (full, other), (wider, full):
        with pytest.raises(ValueError, match="not nested"):
            larger.compare_lr_test(restricted)
    data = draw("inflated")
    with pytest.raises(ValueError, match="zero_formula are not identified"):
        model("inflated", data).fit(penalized=False).compare_lr_test(
            model("poisson", data, None).fit(penalized=False)
        )
    assert list(full.variance_intervals().index) == ["g: var(Intercept)"]


def test_the_summary_and_the_tables(counts):
    _, data, results = counts
    text = str(results.summary())
    main, zeros = text.partition("Random effects")[0].split("Zero part: logit(zero_prob)")
    assert "zero~" not in main and "\nzero~z " in zeros and "\nx " not in zeros
    assert "Family parameters" not in text and "zero~f " in text.partition("whole terms")[2]
    assert results.summary_frame(exponentiate=True).columns[0] == "ratio"
    assert results.rsquared["marginal"] < results.rsquared["conditional"]
    with pytest.raises(ValueError, match="'mean', 'linear', 'zero', 'count'"):
        results.predict(which="dispersion")
    with pytest.raises(ValueError, match="use which='mean'"):
        results.get_prediction(data, which="zero").conf_int(obs=True)


def test_the_share_that_the_fixed_effects_explain_is_the_means_alone():
    data = draw("gaussian")
    results = model("gaussian", data).fit(penalized=False)
    parts = np.var(results.params["x"] * data.x, ddof=1), results.cov_re.iloc[0, 0]
    total = sum(parts) + results.predict(which="dispersion").mean()
    assert_allclose(results.rsquared, np.cumsum(parts) / total)
    assert_allclose(results.model.predict(results.params), results.predict(effects="zero"))


def test_saving(counts):
    _, data, results = counts
    loaded, rows = pickle.loads(pickle.dumps(results)), data.head(3)
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.refit().params, results.params, atol=1e-3)
    (light := copy.copy(results)).remove_data()
    saved = pickle.dumps(light)
    assert (
        data.z.to_numpy()[:3].tobytes() not in saved
        and (data.n0[:3] / 4).to_numpy().tobytes() not in saved
    )
    for which in ("mean", "zero"):
        found = pickle.loads(pickle.dumps(pickle.loads(saved).get_prediction(rows, which=which)))
        assert_allclose(
            found.summary_frame(), results.get_prediction(rows, which=which).summary_frame()
        )


def test_a_dropped_term_needs_no_column():
    data = draw("hurdle")
    results = model("hurdle", data, "~ z + n0 + f").fit()
    assert_allclose(results.predict(data[["x", "z", "g"]]), results.fittedvalues)
    with pytest.warns(ValueWarning, match="has dropped 'f'"):
        results.marginal_means("f")
