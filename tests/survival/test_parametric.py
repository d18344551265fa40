"""Weibull and lognormal times, and censored normal responses."""

import numpy as np
import pytest
from helpers import assert_is_maximum, misfit_ignored, on_a_grid, reference_fits
from lifetimes import FixedVariance, build, lifetimes, ml
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from glmmvb import BayesAdaptiveLassoGLMM, families
from glmmvb._postfit.measures import predictor_of
from glmmvb._postfit.residuals import quantile
from glmmvb.families._survival import normal_tail
from glmmvb.testing import FamilyChecks
from glmmvb.updaters import QuadratureEffects

SURVREG = {name: case for name, case in reference_fits("survival").items() if "family" in case}
LAWS = {
    "weibull": lambda eta, scale: stats.weibull_min(1 / scale, scale=np.exp(eta)),
    "lognormal": lambda eta, scale: stats.lognorm(scale, scale=np.exp(eta)),
}
TOBIT = "censored(y, lower=low, upper=1.2) ~ x1 + x2 + (1 | g)"
GRID = np.linspace(-8, 8, 801)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def measurements(**settings):
    data = lifetimes(**settings)
    noise = np.random.default_rng(1).normal(size=(2, len(data)))
    y = data.x1 - data.x2 + noise[0][data.g] + 0.7 * noise[1]
    return data.assign(y=y, low=np.where(data.index % 3, -0.5 * (data.index % 3), -np.inf))


@pytest.fixture(scope="module")
def tobit():
    data = measurements()
    return data, ml(data, TOBIT, "gaussian")


class TestCensored(FamilyChecks):
    family, fields = families.CensoredGaussian(), {"lower": -0.5}


@misfit_ignored
@pytest.mark.filterwarnings("ignore:.*on the boundary")
@pytest.mark.parametrize("case", SURVREG.values(), ids=SURVREG)
def test_without_a_variance_it_is_survreg(case, public_table):
    data, is_normal = public_table(case["file"]), case["family"] == "gaussian"
    results = ml(data, case["formula"] + " + (1 | id)", case["family"], 1e-5, [FixedVariance(0)])
    assert_allclose(results.params, case["params"], rtol=1e-3)
    assert_allclose(results.bse, case["bse"], rtol=1e-3)
    assert_allclose(results.llf, case["loglik"], atol=1e-4)
    assert_allclose(results.scale, case["scale"] ** (1 + is_normal), rtol=1e-3)
    residuals = results.resid_deviance[:8] / case["scale"] ** is_normal
    assert_allclose(residuals, case["deviance"], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("family", LAWS)
def test_times_by_brute_force(family, late):
    data = lifetimes(20, 4).assign(start=lambda d: late * d.y * (d.x3 > 0) / 2)
    formula = f"Surv({'start, ' * late}y, e) ~ x1 + x2 + (1 | g)"
    results = ml(data, formula, family, 1e-5, [QuadratureEffects(25)])
    assert_allclose(ml(data, formula, family).llf, results.llf, atol=1e-3)
    y, e, start = (data[[name]].to_numpy() for name in ("y", "e", "start"))

    def log_likelihood(point):
        def rows(effects):
            law = LAWS[family]((results.model.exog @ point[:3])[:, None] + effects, point[4])
            return np.where(e, law.logpdf(y), law.logsf(y)) - (law.logsf(start) if late else 0)

        return on_a_grid(rows, data.g, point[3])

    point = [*results.params, np.sqrt(results.cov_re.iloc[0, 0]), results.scale]
    assert_allclose(results.llf, log_likelihood(np.array(point)), atol=1e-3)
    errors = np.sqrt(np.diag(assert_is_maximum(log_likelihood, point)))
    assert_allclose(results.bse, errors[:3], rtol=2e-3)

    law = LAWS[family](results.predict(data[:4], which="linear").to_numpy(), results.scale)
    assert_allclose(results.predict(data[:4]), law.mean())
    assert_allclose(results.predict_survival(data[:4], [0, 0.7]), np.c_[np.ones(4), law.sf(0.7)])
    eta = results.predict(data[:1], effects="zero", which="linear")[0] + point[3] * GRID
    averaged = results.predict_survival(data[:1], 0.7, effects="marginal")
    assert_allclose(averaged, WEIGHTS @ LAWS[family](eta, results.scale).sf(0.7), rtol=1e-5)
    assert "time_ratio" in results.summary_frame(exponentiate=True)
    noise = point[4] ** 2 * (np.pi**2 / 6 if family == "weibull" else 1)
    assert_allclose(results.icc, point[3] ** 2 / (point[3] ** 2 + noise))


@pytest.mark.parametrize("family", LAWS)
def test_draws_and_quantile_residuals_of_times(family):
    data = lifetimes(100, 5, end=np.exp(20))
    fitted = ml(data, "y ~ x1 + x2 + (1 | g)", family)
    drawn = fitted.simulate(conditional=True, seed=0)
    law = LAWS[family](fitted.predict(which="linear"), fitted.scale)
    assert stats.kstest(law.cdf(drawn), "uniform").pvalue > 0.01
    low, high = fitted.get_prediction(data).conf_int(0.2, obs=True).T.to_numpy()
    assert 0.77 < (law.cdf(high) - law.cdf(low)).mean() < 0.88
    entry = np.random.default_rng(1).random(len(data)) / 2
    data = data.assign(start=entry, y=drawn.clip(upper=1), e=drawn < 1).query("y > start")
    results = ml(data, "Surv(start, y, e) ~ x1 + x2 + (1 | g)", family)
    assert stats.kstest(quantile(results._fit, 0), "uniform").pvalue > 0.01
    with pytest.raises(NotImplementedError, match="Surv.start"):
        results.simulate()


@pytest.mark.parametrize("family", LAWS)
def test_the_selection_does_not_depend_on_a_power_of_the_times(family):
    data, formula = lifetimes(p=5), "Surv(y, e) ~ . + (1 | g)"
    first, second = (
        build(d, formula, family).fit() for d in (data, data.eval("y = 99 * y ** 0.02"))
    )
    columns = ["statistic", "threshold"]
    assert_allclose(first.evidence[columns], second.evidence[columns], rtol=0.02, atol=0.02)


@pytest.mark.parametrize("family", [*LAWS, "gaussian"])
def test_a_level_that_is_all_censored_gives_a_finite_fit(family):
    data = lifetimes().assign(f=lambda d: d.index % 11 == 0)
    data = data.assign(e=data.e * ~data.f, top=np.where(data.f, data.y, 9))
    response = "censored(y, upper=top)" if family == "gaussian" else "Surv(y, e)"
    with pytest.warns(PerfectSeparationWarning, match="f.T.True"):
        results = ml(data, f"{response} ~ x1 + x2 + f + (1 | g)", family)
    assert results.converged and 1 < results.params["f[T.True]"] < 30


@pytest.mark.filterwarnings("ignore:.*on the boundary")
@pytest.mark.parametrize("seed", [63, 72, 105])
def test_few_events_among_many_candidates(seed):
    """A start with all candidates fits the events exactly, and long steps in the scale stall."""
    data = lifetimes(60, 10, p=50, seed=seed, end=1e3)
    last = data.y.quantile(0.04)
    data = data.assign(y=data.y.clip(upper=last), e=data.y < last)
    results = build(data, "Surv(y, e) ~ . + (1 | g)", "weibull").fit(maxiter=30)
    assert results.converged and len(results.selected) <= 3


def test_limits_by_brute_force(tobit):
    data, results = tobit
    y, low = data[["y"]].to_numpy(), data[["low"]].to_numpy()

    def log_likelihood(point):
        def rows(effects):
            law = stats.norm((results.model.exog @ point[:3])[:, None] + effects, point[4])
            tails = law.logcdf(low), law.logsf(1.2)
            return np.select([y <= low, y >= 1.2], tails, law.logpdf(y))

        return on_a_grid(rows, data.g, point[3])

    point = [*results.params, *np.sqrt([results.cov_re.iloc[0, 0], results.scale])]
    assert_allclose(results.llf, log_likelihood(np.array(point)), atol=1e-3)
    errors = np.sqrt(np.diag(assert_is_maximum(log_likelihood, point)))
    assert_allclose(results.bse, errors[:3], rtol=2e-3)
    facts = " ".join(str(results.summary()).split())
    assert f"Left-censored: {(y <= low).sum()} " in facts
    assert f"Right-censored: {(y >= 1.2).sum()} " in facts


def test_the_far_tail_stays_concave():
    assert (np.abs(normal_tail(np.geomspace(1e3, 1e12, 50))[2] + 0.5) <= 0.5).all()


def test_censored_rows_count_less_in_the_threshold():
    data = measurements(p=6).drop(columns=["e", "low"])
    fits = [build(data, f"censored(y, lower={c}) ~ . + (1 | g)", "gaussian").fit() for c in (-9, 1)]
    assert fits[0].selected == fits[1].selected
    assert fits[0]._fit.estimates.threshold ** 2 - 0.3 > fits[1]._fit.estimates.threshold ** 2


def test_the_observed_and_the_latent_response(tobit):
    data, results = tobit
    latent = results.predict(data.drop(columns=["y", "low"]), effects="zero", which="linear")
    deviation, low = np.sqrt(results.scale + results.cov_re.iloc[0, 0]), data[["low"]].to_numpy()
    observed = np.clip(latent.to_numpy()[:, None] + deviation * GRID, low, 1.2) @ WEIGHTS
    assert_allclose(results.predict(data, effects="marginal"), observed, atol=1e-4)
    assert_allclose(results.predict(data), results.fittedvalues)
    # McDonald and Moffitt (1980): the coefficient times the chance of lying between the limits.
    between = stats.norm.cdf(1.2, latent, deviation) - stats.norm.cdf(data.low, latent, deviation)
    assert_allclose(
        results.get_margeff(effects="marginal").margeff,
        results.params[1:] * between.mean(),
        rtol=1e-4,
    )
    effects = results.get_margeff(which="linear")
    assert_allclose(
        [effects.margeff, effects.margeff_se], [results.params[1:], results.bse[1:]], 1e-4
    )
    ends = results.get_prediction(data).conf_int(obs=True)
    assert (ends[0] == data.low).any() and (ends[0] >= data.low).all() and ends[1].max() == 1.2
    assert results.simulate(seed=0).between(data.low, 1.2).all()


def test_a_mean_without_its_limit_is_refused(tobit):
    data, results = tobit
    with pytest.raises(ValueError, match="differs by row: give the rows 'low', or pass which="):
        results.predict(data.drop(columns="low"))
    with pytest.raises(ValueError, match="use at='overall'"):
        results.get_margeff(at="mean")
    with pytest.raises(ValueError, match="use predict"):
        results.plot_effect("x1")
    fields = {"lower": data.low, "upper": 1.2}
    exog = data[["x1", "x2"]].assign(const=1)
    arrays = BayesAdaptiveLassoGLMM(data.y, exog, data.g, fields=fields).fit(penalized=False)
    found = arrays.predict(exog, groups=data.g, fields={"lower": data.low})
    assert_allclose(found, results.fittedvalues, atol=1e-3)
    with pytest.raises(ValueError, match="pass fields={'lower'"):
        arrays.predict(exog)


def test_cross_validation_uses_each_rows_limits(tobit):
    data, results = tobit
    checked = results.model.cross_validate(folds=2)
    assert checked.predictions[["constant", "fit"]].ge(data.low, axis=0).all(axis=None)
    assert checked.predictions.groupby("fold")["constant"].nunique().tolist() == [3, 3]
    frame = checked.summary_frame()
    assert frame.loc["fit", "deviance"] < 0.7 * frame.loc["constant", "deviance"] < 5
    assert abs(frame.loc["fit", "slope"] - 1) < 3 * frame.loc["fit", "slope_se"]
    fitted = results.fittedvalues.to_numpy()
    family = results.get_prediction()._predictor.family
    assert_allclose(predictor_of(family, fitted), results.predict(which="linear"), atol=1e-4)
