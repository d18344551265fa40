"""The shares of the variance, the intervals for it, and those for a new observation."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, integrate, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.iolib import summary2

from glmmvb import datasets, families

pytestmark = [misfit_ignored, pytest.mark.filterwarnings("ignore:A variance is zero")]
SIMPLE = "y ~ x1 + (1 | group)"


def full(data, formula=SIMPLE, family="gaussian", reml=None, **settings):
    return model(data, formula, family, **settings).fit(penalized=False, reml=reml)


# From lme4 1.1-31 (confint, squared) and performance 0.10.2, by maximum likelihood.
@pytest.mark.parametrize(
    ("name", "formula", "intervals", "rsquared", "icc"),
    [
        (
            "sleepstudy",
            "Reaction ~ Days + (Days | Subject)",
            [[206.827, 1422.498], [14.44885, 76.62143], [524.3306, 832.784]],
            [0.2876159, 0.7927586],
            [0.7090875],
        ),
        (
            "Penicillin",
            "diameter ~ 1 + (1 | plate) + (1 | sample)",
            [[0.4014058, 1.39737], [1.200754, 12.64721], [0.2360458, 0.3962117]],
            [0, 0.927],
            [0.172, 0.755],
        ),
        (
            "cbpp",
            "cbind(successes, failures) ~ C(period) + (1 | herd)",
            [[0.1216627, 1.234982]],
            [0.0851795, 0.1885907],
            [0.11304],
        ),
    ],
)
def test_against_r(public_table, name, formula, intervals, rsquared, icc):
    family = "binomial" if name == "cbpp" else "gaussian"
    results = full(public_table(f"{name}.csv"), formula, family, reml=False)
    assert_allclose(results.variance_intervals().iloc[:, 1:], intervals, rtol=3e-3)
    assert_allclose(results.rsquared[["marginal", "conditional"]], rsquared, atol=5e-4)
    assert_allclose(results.icc, icc, atol=5e-4)


@pytest.mark.parametrize("variance", [0.0, 0.5])
def test_at_each_end_the_integrated_likelihood_has_fallen_by_half_a_chi_squared(variance):
    family = families.NegativeBinomial()
    data = datasets.simulate(
        [0.0], n_groups=20, family=family, intercept=1, variance=variance, dispersion=0.5, seed=3
    )
    results = full(data, "y ~ 1 + (1 | group)", family)
    table = results.variance_intervals(0.1)

    def deviance(held, value):
        def minus(free):
            sd, theta = (value**0.5, np.exp(free[1])) if held == 0 else (free[1], value)
            return -integrate(family, data.y, np.full(100, free[0]), data.group, sd, 1 / theta)[0]

        return 2 * (results.llf + optimize.minimize(minus, [1, 0.5], tol=1e-2).fun)

    assert list(table.index) == ["group: var(Intercept)", "theta"]
    assert (table.ci_lower.iloc[0] == 0) == (variance == 0)
    ends = [(0, table.iloc[0, 2]), (0, table.iloc[0, 1]) if variance else (1, table.iloc[1, 1])]
    assert_allclose([deviance(*end) for end in ends], stats.chi2.ppf(0.9, 1), atol=0.02)


def test_a_reml_interval_in_a_balanced_design():
    data = datasets.simulate([0.0], n_groups=8, seed=0)
    results = model(data, "y ~ 1 + (1 | group)", "gaussian").fit(reml=True)
    # The mean square within groups is a chi-squared with 32 degrees of freedom.
    ratio = results.scale / results.variance_intervals().loc["scale"].iloc[1:]
    assert_allclose(32 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), atol=0.01)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_theta_has_no_upper_end_for_poisson_counts():
    data = datasets.simulate([0.5], n_groups=30, family="poisson", seed=0)
    assert full(data, family="negativebinomial").variance_intervals().iloc[-1, -1] == np.inf


@pytest.mark.parametrize(
    ("family", "residual"),
    [
        ("poisson", lambda mean, own: np.log(1 + 1 / mean)),
        ("negativebinomial", lambda mean, own: np.log(1 + 1 / mean + 1 / own["theta"])),
        ("gamma", lambda mean, own: np.log(1 + own["scale"])),
        ("beta", lambda mean, own: 1 / ((1 + own["phi"]) * mean * (1 - mean))),
        (families.Binomial("probit"), lambda mean, own: 1),
        ("ordinal", lambda mean, own: np.pi**2 / 3),
    ],
)
def test_the_residual_variance_of_each_family(family, residual):
    data = datasets.simulate([0.5], n_groups=40, family=family, variance=0.5, seed=0)
    results = full(data, family=family)
    fixed, random = (results.params["x1"] * data.x1).var(), results.cov_re.iloc[0, 0]
    noise = residual(data.y.mean(), results.family_params)
    assert_allclose(results.rsquared, np.cumsum([fixed, random]) / (fixed + random + noise))
    assert results.icc["group"] == float(results.icc) == pytest.approx(random / (random + noise))


def test_an_effect_for_each_row_is_noise():
    data = datasets.simulate([0.5], n_groups=30, family="negativebinomial", intercept=2, seed=0)
    results = full(data.assign(row=data.index), f"{SIMPLE} + (1 | row)", "poisson")
    marginal, conditional = results.rsquared
    assert conditional - marginal == pytest.approx((1 - marginal) * results.icc["group"])


def test_statsmodels_tables_take_results_with_or_without_an_rsquared(frame):
    results = fit(frame)
    assert results.fe_params.equals(results.params) and f"{results.icc:.1f}" == "0.4"
    for shown in (True, False):
        summary = summary2.Summary()
        summary.add_base(results)
        assert ("R-squared" in str(summary)) == shown
        results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        _ = results.icc


def test_a_normal_prediction_interval(frame):
    results = full(frame, var_weights=1 + frame.group % 2)
    new = frame[:2].assign(group=[0, 999])
    table = results.get_prediction(new).summary_frame(0.1, obs=True, size=[1, 4])
    error = (table.mean_ci_upper - table["mean"]) / stats.norm.ppf(0.95)  # that of a t is stretched
    spread = np.sqrt(error**2 + results.scale / np.array([1, 4]))
    assert_allclose(table.iloc[:, 4:].T, stats.norm.interval(0.9, table["mean"], spread))
    assert table.mean_se[1] ** 2 > results.cov_re.iloc[0, 0]


@pytest.mark.parametrize(
    ("family", "intercept", "size"),
    [
        ("poisson", 0, 1),
        ("poisson", 8, 1),
        ("gamma", 0, 3),
        ("binomial", 0, 20),
        ("student", -5, 1),
        ("beta", 0, 1),
        (families.ZeroInflated(), 2, 1),
    ],
)
def test_a_prediction_interval_holds_the_quantiles_of_simulated_responses(family, intercept, size):
    data = datasets.simulate([0.5], n_groups=40, family=family, intercept=intercept, seed=0)
    results, new = full(data, family=family), data[:2].assign(x1=[0.3, np.nan], group=999)
    ends = results.get_prediction(new).conf_int(0.1, obs=True, size=size)
    assert ends.iloc[1].isna().all()
    marginal = results.get_prediction(new, effects="marginal").conf_int(0.1, obs=True, size=size)
    assert_allclose(marginal, ends, rtol=1e-4)

    rng, density = np.random.default_rng(0), results._fit.density
    eta, _, _, upper = results.get_prediction(new, which="linear").summary_frame(0.1).iloc[0]
    error = (upper - eta) / special.ndtri(0.95)
    mean = density.family.mean(eta + error * special.ndtri((np.arange(100_000) + 0.5) / 100_000))
    draws = density.family.sample(rng, mean, np.full(len(mean), size), density.dispersion / size)
    for end, share in zip(ends.iloc[0], (0.05, 0.95)):
        assert (draws < end).mean() - 0.002 < share < (draws <= end).mean() + 0.002
    assert family != "poisson" or not (ends.iloc[0] % 1).any()


def test_refusals_of_a_prediction_interval(frame):
    results = fit(frame)
    with pytest.raises(ValueError, match="which='mean'"):
        results.get_prediction(which="linear").conf_int(obs=True)
    for size, message in ((0, "must be positive"), (2, "neither trials nor")):
        with pytest.raises(ValueError, match=message):
            results.get_prediction().conf_int(obs=True, size=size)


def test_shares_with_precision_weights_and_relatedness(frame):
    weights, kinship = 1 + frame.group % 2, pd.DataFrame(3 * np.eye(40))
    plain = full(frame, var_weights=weights)
    variance = plain.cov_re.iloc[0, 0]
    assert float(plain.icc) == pytest.approx(variance / (variance + 0.75 * plain.scale))
    related = full(frame, var_weights=weights, relatedness={"group": kinship})
    assert_allclose(related.icc, plain.icc, rtol=1e-3)


def test_the_noise_of_a_beta_binomial():
    data, rng = (
        datasets.simulate([0.5], n_groups=40, family="beta", seed=0),
        np.random.default_rng(0),
    )
    data["s"] = rng.binomial(20, data.y)
    results = full(data.assign(t=20 - data.s), "s + t ~ x1 + (1 | group)", "betabinomial")
    mean, variance = data.s.mean() / 20, results.cov_re.iloc[0, 0]
    noise = np.pi**2 / 3 + 1 / ((1 + results.family_params["phi"]) * mean * (1 - mean))
    assert float(results.icc) == pytest.approx(variance / (variance + noise))
