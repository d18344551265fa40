"""Each printed update against its formula or against brute force, and the stated alternatives."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import dummies, integrate, last_state, model
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmvb import Priors, datasets, families, updaters
from glmmvb.families._density import Density
from glmmvb.updaters._coefficients import expect_series

FORMULA = "y ~ x1 + x2 + x3 + (1 + x1 | group)"


def early_state(family="poisson", formula=FORMULA, **priors):
    data = datasets.simulate(
        [0.6, -0.5, 0], n_groups=12, group_size=8, family=family, variance=0.4, seed=4
    )
    seen = []
    with pytest.warns(ConvergenceWarning, match="callback"):
        built = model(data, formula, family, priors=Priors(**priors))
        built.fit(
            method="paper", callback=lambda info: seen.append(info["state"]) or len(seen) == 3
        )
    z = (dummies(data.group)[:, :, None] * np.c_[np.ones(96), data.x1][:, None]).reshape(96, -1)
    return seen[-1], seen[-1].exog(np.arange(len(seen[-1].coefficients))), z


def test_mode_step():
    state, x, z = early_state()
    precision, fixed = (
        np.kron(np.eye(12), np.linalg.inv(state.precision.cov[0])),
        x @ state.coefficients,
    )

    def loss(b):
        eta = fixed + z @ b
        return b @ precision @ b / 2 - state.y @ eta + np.exp(eta).sum(), precision @ b - z.T @ (
            state.y - np.exp(eta)
        )

    mode = optimize.minimize(loss, np.zeros(24), jac=True, tol=1e-12).x
    cov = np.linalg.inv(z.T * np.exp(fixed + z @ mode) @ z + precision)
    effects = updaters.ModeEffects().update(state)
    assert_allclose(effects.mean[0].ravel(), mode, atol=1e-6)
    assert_allclose(effects.cov[0][5], cov[10:12, 10:12], rtol=1e-5)


def test_wishart_step():
    state = early_state()[0]
    mean, cov = state.effects.mean[0], state.effects.cov[0]
    scale = np.linalg.inv(np.eye(2) / 1e4 + sum(np.outer(b, b) + c for b, c in zip(mean, cov)))
    precision = updaters.WishartPrecision().update(state)
    assert precision.df == (3 + 12,)
    assert_allclose(np.linalg.inv(precision.cov[0]), 15 * scale)

    draws = stats.wishart(15, scale).rvs(4000, random_state=0)
    logs = [
        stats.wishart(*a).logpdf(draws.transpose(1, 2, 0))
        for a in ((3, 1e4 * np.eye(2)), (15, scale))
    ]
    rest = 6 * (np.linalg.slogdet(draws)[1] - np.linalg.slogdet(15 * scale)[1])
    assert precision.bound == pytest.approx(np.mean(rest + logs[0] - logs[1]), abs=0.3)


def test_gamma_step():
    state = early_state()[0]
    expected = (state.shape.mean + 1) / (np.abs(state.coefficients[1:]) + 1e-5)
    assert_allclose(updaters.GammaShrinkage().update(state).mean, expected)


def test_gamma_step_with_a_prior_on_s():
    state = early_state(s_prior=(2.0, 3.0), r=1.5)[0]
    shrinkage = updaters.GammaShrinkage().update(state)
    assert shrinkage.s == pytest.approx((2 + 3 * 1.5) / (3 + shrinkage.mean.sum()))
    assert_allclose(shrinkage.mean, 2.5 / (state.sizes + shrinkage.s))


def test_a_prior_on_s_counts_the_columns_of_a_term(frame):
    state = last_state(model(frame, priors=Priors(s_prior=(2.0, 3.0), r=1.5)), robust=False)
    assert_allclose(state.shrinkage.mean * (state.sizes + state.shrinkage.s), [3.5, 2.5, 2.5, 2.5])


def test_inverse_gamma_step():
    state, x, z = early_state("gaussian", scale_prior=(2.0, 3.0))
    residual = state.y - x @ state.coefficients - z @ state.effects.mean[0].ravel()
    trace = sum(
        np.trace(z[:, 2 * i : 2 * i + 2] @ c @ z[:, 2 * i : 2 * i + 2].T)
        for i, c in enumerate(state.effects.cov[0])
    )
    dispersion = updaters.InverseGammaDispersion().update(state)
    assert dispersion.shape == 48 + 2
    assert dispersion.value == pytest.approx((residual @ residual / 2 + trace / 2 + 3) / 50)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_coordinate_descent_minimizes_the_printed_objective(family):
    state, x, _ = early_state(family)
    state = replace(state, shrinkage=updaters.Shrinkage(np.array([1.0, 2.0, 40.0])))
    mean, variance = state.predictor()
    random = mean - x @ state.coefficients

    def loss(parts):  # beta is the positive part less the negative part
        eta = x @ (parts[:4] - parts[4:]) + random
        zeta = np.exp(eta + variance / 2)
        if family == "binomial":
            zeta = np.logaddexp(0, eta) + variance / 2 * special.expit(eta) * special.expit(-eta)
        return zeta.sum() - state.y @ eta + np.tile([0, 1, 2, 40], 2) @ parts

    best = optimize.minimize(loss, np.zeros(8), bounds=[(0, None)] * 8, tol=1e-14).x
    beta = updaters.CoordinateDescent().update(state)
    assert_allclose(beta, best[:4] - best[4:], atol=1e-4)
    assert beta[3] == 0


def test_taylor_series():
    family, y, mean, variance = (
        families.Binomial(),
        np.ones(3),
        np.array([-1.0, 0.3, 2.0]),
        np.full(3, 0.2),
    )
    exact = np.array(family.expect(y, mean, variance, 1.0, 51))
    errors = [
        np.abs(expect_series(Density(family), y, mean, variance, k) - exact).max()
        for k in (1, 2, 4, 6)
    ]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 2e-4
    assert (
        expect_series(Density(family), y, np.zeros(3), np.full(3, 4.1), 2)[2][0] > 0
    )  # not concave


def test_stochastic_shape_finds_the_best_gamma():
    state = early_state(r_prior=(2.0, 0.5))[0]
    slope = (
        3 * np.log(1e-5)
        - 0.5
        + np.sum(special.digamma(state.shape.mean + 1) - np.log(state.sizes + 1e-5))
    )
    levels = (np.arange(4000) + 0.5) / 4000

    def loss(log_parameters):
        q = stats.gamma(np.exp(log_parameters[0]), scale=np.exp(-log_parameters[1]))
        r = q.ppf(levels)
        return -np.mean(slope * r + np.log(r) - 3 * special.gammaln(r)) - q.entropy()

    shape, rate = np.exp(optimize.minimize(loss, [1.0, 3.0]).x)
    fitted = updaters.StochasticShape(draws=20_000).update(state)
    assert fitted.mean == pytest.approx(shape / rate, rel=0.02)
    assert fitted.variance == pytest.approx(shape / rate**2, rel=0.1)


def test_stochastic_shape_returns_the_prior_without_terms():
    state = early_state(formula="y ~ 1 + (1 + x1 | group)", r_prior=(3.0, 2.0))[0]
    fitted = updaters.StochasticShape(draws=20_000).update(state)
    assert (fitted.mean, fitted.variance) == pytest.approx((1.5, 0.75), rel=0.08)


def article_data(p, seed):
    beta = np.zeros(p)
    beta[[0, 3]] = -2.5, -2
    return datasets.simulate(
        beta, n_groups=50, family="poisson", intercept=3, design="article", seed=seed
    )


@pytest.mark.parametrize(("p", "seed"), [(5, 0), (5, 1), (50, 0), (50, 1)])
def test_paper_finds_the_articles_model(p, seed):
    results = model(article_data(p, seed), "y ~ . - z + (0 + z | group)").fit(method="paper")
    assert results.converged and results.selected == ["x1", "x4"]
    assert_allclose(results.params[["Intercept", "x1", "x4"]], [3, -2.5, -2], atol=0.45)


def test_only_the_paper_method_uses_the_seed():
    built = model(article_data(5, 0), "y ~ . - z + (0 + z | group)")
    first, again, other = (
        built.fit(method="paper", seed=s).posterior.shape.mean for s in (1, 1, 2)
    )
    assert first == again != other
    assert built.fit(seed=1).params.equals(built.fit(seed=2).params)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(("priors", "r"), [(Priors(r=0, s=0), 0), (Priors(r=3), 3)])
def test_fixed_r(frame, method, priors, r):
    results = model(frame, priors=priors).fit(method=method)
    assert_allclose((results.shrinkage * results.params.abs())[["x1", "x2"]], r + 1, rtol=1e-3)
    assert results.params["x3"] == 0


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("priors", [Priors(s_prior=(1, 1)), Priors(r_prior=(2, 1))])
def test_learned_hyperparameters(frame, method, priors):
    results = model(frame, priors=priors).fit(method=method)
    assert results.converged and {"x1", "x2"} <= set(results.selected)


def test_plain_lasso_meets_its_optimality_conditions():
    data = datasets.simulate([0.8, -0.4, 0.1, 0, 0, 0], n_groups=60, family="binomial", seed=2)
    built = model(data, "y ~ . + (1 | group)", "binomial", priors=Priors(shrinkage=8.0))
    results = built.fit()
    sd = np.sqrt(results.cov_re.iloc[0, 0])
    score = approx_fprime(
        results.params.to_numpy(),
        lambda beta: integrate(built.family, data.y, built.exog @ beta, data.group, sd)[0],
        centered=True,
    )
    kept, limit = results.params.to_numpy() != 0, results.shrinkage.to_numpy()
    assert_allclose(limit[1:], 8 * built.exog[:, 1:].std(axis=0))
    assert_allclose(score[kept], (limit * np.sign(results.params))[kept], atol=0.02)
    assert 0 < (~kept).sum() < 6 and (np.abs(score[~kept]) < limit[~kept]).all()


def test_conjugate_priors_work_in_the_default_method():
    data = datasets.simulate([1.0], n_groups=20, seed=0)
    priors = Priors(wishart_df=1e6, wishart_scale=1e-6 / 3, scale_prior=(1e6, 2e6))
    results = model(data, "y ~ x1 + (1 | group)", "gaussian", priors=priors).fit()
    assert (results.cov_re.iloc[0, 0], results.scale) == pytest.approx((3, 2), rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"r": -1}, "r must be"),
        ({"r": 1, "r_prior": (1, 1)}, "not both"),
        ({"s": 0}, "improper"),
        ({"s_prior": 2.0}, "pair"),
        ({"sparsity": 2, "shrinkage": 1}, "not both"),
        ({"wishart_scale": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_bad_priors(settings, message):
    with pytest.raises(ValueError, match=message):
        Priors(**settings)
