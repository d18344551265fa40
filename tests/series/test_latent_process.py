"""A latent AR(1) process, against the dense normal model and a filter on a grid."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_maximum, last_state, log_pdf, misfit_ignored
from numpy.testing import assert_allclose
from panels import build, exog_of, panel, profile, same, serial_matrix, step_of
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import EstimationWarning

from glmmvb import families
from glmmvb._postfit import estimation
from glmmvb._vcov.covariance import nuisance_root
from glmmvb._vcov.variance_parameters import simulated_information

PROCESS = "ar1(0 + t | g)"
pytestmark = misfit_ignored


def fitted(data, added="", family="gaussian", **settings):
    return build(data, None, f"{added} + {PROCESS}", family).fit(penalized=False, **settings)


def parameters(results):
    variances = [term.cov.iloc[0, 0] for term in results.random_terms.values()]
    return np.array([*variances, results.serial_params["rho"], results.scale])


def covariance(p, data, factors, step=1):
    cov = p[-3] * serial_matrix("ar1", p[-2:], data, step) + p[-1] * np.eye(len(data))
    return cov + sum(variance * same(data[f]) for variance, f in zip(p, factors))


@pytest.mark.parametrize(
    ("factors", "reml", "settings"),
    [
        ([], False, {"uneven": True}),
        (["top", "h"], False, {}),
        (["top", "h"], True, {}),
        ([], False, {"rho": -0.7}),
    ],
)
def test_the_normal_fit_maximizes_the_dense_likelihood(factors, reml, settings):
    data = panel(**{"times": 8, "rho": 0.8} | settings)
    data = data.eval(f"y = y + {len(factors)} * effects + 0.6 * noise")
    results = fitted(data, "".join(f" + (1 | {f})" for f in factors), reml=reml)

    def exact(p):
        return profile(covariance(p, data, factors, step_of(data)), exog_of(data), data.y, reml)

    assert_is_maximum(lambda p: exact(p)[0], parameters(results))
    value, beta, _ = exact(parameters(results))
    assert results.llf == pytest.approx(value, abs=1e-5)
    assert_allclose(results.params, beta, atol=1e-4)
    assert results.serial_params["rho"] * settings.get("rho", 1) > 0.3


def test_the_process_is_not_taken_for_a_random_intercept():
    data = panel(30, 8, rho=-0.6).eval("y = y + sin(g) / 2 + 0.6 * noise")
    assert fitted(data).serial_params["rho"] < -0.3


def test_rows_at_one_time_share_its_value_and_new_ones_borrow_from_their_neighbors():
    everyone = panel(16, 8, rho=0.8, kept=1).eval("y = y + effects + 0.6 * noise")
    everyone["t"] = np.where(everyone.index % 5, everyone.t, everyone.t // 2)
    everyone.loc[everyone.index[-2:], "g"] = 99
    data, new = everyone[:100], everyone[100:]
    results = fitted(data, " + (1 | top) + (1 | h)", reml=False)
    cov = covariance(parameters(results), everyone, ["top", "h"])
    value, _, errors = profile(cov[:100, :100], exog_of(data), data.y, False)
    assert data.duplicated(["g", "t"]).any() and results.llf == pytest.approx(value, abs=1e-5)
    weights = np.linalg.solve(cov[:100, :100], cov[:100, 100:]).T
    lever = exog_of(new) - weights @ exog_of(data)
    variance = cov[100:, 100:] - weights @ cov[:100, 100:] + lever @ errors @ lever.T
    prediction = results.get_prediction(new)
    assert_allclose(prediction.predicted_mean, lever @ results.params + weights @ data.y, atol=1e-5)
    assert_allclose(prediction.se_mean**2, variance.diagonal() - results.scale, rtol=0.03)
    assert results.random_terms[PROCESS].mean.index[0] == "0:0"


def filtered(family, data, p):
    """The likelihood of complete series, by a forward filter on a grid."""
    data, grid = data.sort_values(["t", "g"]), np.linspace(-6, 6, 61)
    eta = (exog_of(data) @ p[:3])[:, None] + np.sqrt(p[3]) * grid
    rows = np.exp(log_pdf(family, data.y.to_numpy()[:, None], eta)).reshape(
        data.t.nunique(), -1, 61
    )
    moves = special.softmax(
        stats.norm.logpdf(grid, p[4] * grid[:, None], (1 - p[4] ** 2) ** 0.5), 1
    )
    mass = special.softmax(-(grid**2) / 2)
    for row in rows:
        mass = (mass * row) @ moves
    return np.log(mass.sum(axis=1)).sum()


def test_counts_are_near_the_exact_maximum():
    data = panel(40, 6, kept=1)
    data["y"] = np.random.default_rng(0).poisson(np.exp(1 + 0.4 * data.x1 + 0.6 * data.e))
    results, family = fitted(data, family="poisson"), families.Poisson()

    point = np.array([*results.params, *parameters(results)[:2]])

    def exact(p):
        return filtered(family, data, p)

    cov = np.linalg.inv(-approx_hess(point, exact))
    errors = np.sqrt(cov.diagonal())
    assert (np.abs(cov @ approx_fprime(point, exact, centered=True)) < 0.15 * errors).all()
    assert_allclose(results.bse, errors[:3], rtol=0.02)
    assert 0 < exact(point) - results.llf < 1 and results.diagnostics.empty


def test_binary_rows_warn_that_the_variance_is_too_low():
    data = panel(60, 8, rho=0.8, kept=1)
    data["y"] = 1 * (np.random.default_rng(0).logistic(size=len(data)) < data.x1 + 2.5 * data.e)
    with pytest.warns(EstimationWarning, match=r"variance of 'Intercept' in 'ar1.*binary rows"):
        results = fitted(data, family="binomial")
    point = np.array([*results.params, *parameters(results)[:2]])
    larger = point * [1.1, 1.1, 1.1, 1.3, 1]
    found = [filtered(families.Binomial(), data, p) for p in (point, larger)]
    assert results.llf < found[0] < found[1]


def test_simulated_responses_have_the_fitted_covariance():
    data = panel(10, 6, rho=0.8).eval("y = y + 0.6 * noise")
    results = fitted(data)
    draws = results.simulate(400, seed=0).sub(exog_of(data) @ results.params, axis=0)
    white = np.linalg.solve(np.linalg.cholesky(covariance(parameters(results), data, [])), draws)
    assert_allclose(white @ white.T / 400, np.eye(len(data)), atol=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.parametrize(
    "family",
    ["gamma", "negativebinomial", "student", "quasipoisson", "ordinal", families.Hurdle("poisson")],
    ids=lambda family: getattr(family, "name", family),
)
def test_other_families(family):
    rng, data = np.random.default_rng(0), panel(30, 8, rho=0.8)
    eta = 1.5 + 0.5 * data.x1 + 0.7 * data.e
    y = {
        "gamma": np.exp(eta) * rng.gamma(5, size=len(eta)),
        "student": eta + 0.4 * rng.standard_t(4, len(eta)),
        "ordinal": np.digitize(3 * eta + rng.logistic(size=len(eta)), [2, 4, 6]),
    }.get(family, rng.poisson(np.exp(eta)))
    results = build(data.assign(y=y), None, f" + {PROCESS}", family).fit()
    assert results.converged and results.selected == ["x1"]
    assert results.serial_params["rho"] == pytest.approx(0.8, abs=0.15)


def test_times_that_nearly_coincide_are_as_one():
    data = panel(uneven=True, times=8, rho=0.8).eval("y = y + 0.6 * noise")
    again = data.nsmallest(8, "t").eval("y = y + x2")
    one, near = (pd.concat([data, again.assign(t=t)]) for t in (again.t, again.t + 1e-15))
    assert fitted(near).llf == pytest.approx(fitted(one).llf, abs=1e-3)


def test_a_process_that_never_moves_is_a_random_intercept():
    data = panel(kept=1).eval("y = 2 * sin(g) + (t % 2 - 0.4) * cos(g) + noise / 3")
    with pytest.warns(EstimationWarning, match="do not determine the correlation"):
        results = fitted(data)
    assert results.llf == pytest.approx(
        build(data, None, " + (1 | g)").fit(penalized=False).llf, abs=0.01
    )
    assert results.variance_intervals().loc["rho"].iloc[-1] == pytest.approx(1)


def test_frequency_weights_repeat_the_rows():
    data = panel(times=8, rho=0.8).eval("y = y + 0.6 * noise").eval("w = 1 + 3 * h")
    data = pd.concat([data, data.eval("y = y + sin(9 * x1)").eval("x2 = -x2")], ignore_index=True)
    weighted = build(data, None, f" + {PROCESS}", freq_weights="w").fit()
    repeated = build(data.loc[data.index.repeat(data.w)], None, f" + {PROCESS}").fit()
    assert_allclose(weighted.params, repeated.params, atol=1e-3)
    assert_allclose(weighted.evidence["df_denom"], repeated.evidence["df_denom"], rtol=0.25)
    sizes = [
        simulated_information(last_state(fit.model).working, True)[-1, -1]
        for fit in (weighted, repeated)
    ]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)  # the information on the scale


def test_the_process_counts_as_explained_and_its_posterior_can_be_drawn():
    data = panel(12, 8, rho=0.8).eval("y = y + 0.6 * noise")
    results, rng = fitted(data), np.random.default_rng(0)
    (variance, _, scale), fixed = parameters(results), np.var(exog_of(data) @ results.params)
    expected = 1 - scale / (fixed + variance + scale)
    assert results.rsquared["conditional"] == pytest.approx(expected, abs=0.01)
    root = results._fit.estimates.uncertainty.posterior
    draws = np.sqrt(variance) * np.array([root.draw(rng) for _ in range(2000)])
    prior = covariance(
        [variance, results.serial_params["rho"], 0], data.sort_values(["g", "t"]), []
    )
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.eye(len(data)) / scale)
    assert_allclose(np.cov(draws.T), posterior, atol=0.15 * posterior.max())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_negative_weight_of_an_outlier_stays_out_of_the_working_model():
    data = panel(20, 8, rho=0.9, seed=6)
    data["y"] += np.random.default_rng(0).standard_t(2, len(data))
    integral = last_state(build(data, None, f" + {PROCESS}", "student")).integral
    own = integral.fit.factorization.weights
    assert own.min() < 0
    assert_allclose(integral.working_factorization().weights, own.clip(0), atol=1e-3)


def test_a_fit_that_has_diverged_says_why(monkeypatch):
    root, errors = nuisance_root(np.full((2, 2), np.nan), np.ones(2))
    assert root.size == 0 and errors.min() >= 100
    monkeypatch.setattr(estimation, "collect", lambda *_: np.linalg.cholesky(-np.eye(2)))
    with pytest.raises(ValueError, match="did not converge.*no maximum if the process takes"):
        fitted(panel().eval("y = y + noise"), maxiter=1)
