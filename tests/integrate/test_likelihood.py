"""q(b) and the marginal likelihood against brute-force integration and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, dummies, each_family, integrate, misfit_ignored, model
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmvb import datasets, families, updaters


@pytest.mark.slow
@each_family
def test_fit_is_the_maximum_of_the_integrated_likelihood(family):
    data = datasets.simulate(
        [0.5], n_groups=50, family=family, variance=0.6, dispersion=0.5, seed=3
    )
    data = data.sample(frac=0.8, random_state=0)  # unbalanced and shuffled
    groups = pd.factorize(data["group"], sort=True)[0]
    results = model(data, "y ~ x1 + (1 | group)", family).fit(penalized=False, reml=False)

    def exact(point):
        return integrate(family, data["y"], point[0] + point[1] * data["x1"], groups, *point[2:])

    point = [*results.params, np.sqrt(results.cov_re.iloc[0, 0])]
    point += [results.posterior.dispersion.value] * family.has_dispersion
    value, mean, sd = exact(point)
    assert results.llf == pytest.approx(value, abs=1e-3)
    assert_allclose(results.random_terms["group"].mean["Intercept"], mean, atol=1e-3)
    assert_allclose(results.random_terms["group"].sd["Intercept"], sd, atol=1e-3)
    cov = np.linalg.inv(-approx_hess(np.array(point), lambda p: exact(p)[0]))
    gradient = approx_fprime(np.array(point), lambda p: exact(p)[0], centered=True)
    assert gradient @ cov @ gradient < 1e-5
    assert_allclose(results.cov_params(), cov[:2, :2], rtol=5e-3, atol=1e-5)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * len(point))


def test_the_likelihood_stays_right_while_a_variance_runs_away():
    # No subject ever relapses, so the likelihood rises without end in the variance.
    y = np.repeat([[1, 1, 1], [0, 0, 0], [1, 1, 0], [1, 0, 0]], [50, 30, 20, 10], axis=0).ravel()
    data = pd.DataFrame({"y": y, "t": np.arange(330) % 3, "group": np.arange(330) // 3})
    with pytest.warns(ConvergenceWarning, match="may be infinite"):
        results = model(data, "y ~ t + (1 | group)", "binomial").fit(penalized=False)
    fixed, sd = results.predict(effects="zero", which="linear"), results.cov_re.iloc[0, 0] ** 0.5
    exact = integrate(families.Binomial(), y, fixed, data["group"], sd)[0]
    assert results.llf == pytest.approx(exact, abs=0.1)


def test_an_error_on_the_finest_grid_is_reported():
    family = families.Binomial("cloglog")
    data = datasets.simulate([2.0], n_groups=60, family=family, variance=150, intercept=3, seed=22)
    with pytest.warns(ConvergenceWarning, match="may be infinite"):
        results = model(data, "y ~ x1 + (1 | group)", family).fit(penalized=False)
    fixed, sd = results.predict(effects="zero", which="linear"), results.cov_re.iloc[0, 0] ** 0.5
    exact = integrate(family, data["y"], fixed, data["group"], sd)[0]
    assert results.posterior.effects.error > abs(results.llf - exact) > 0.05


def test_normal_model_with_nested_and_crossed_factors_is_exact():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": np.arange(240) // 20, "b": np.arange(240) // 5 % 4})
    data = data.assign(item=rng.integers(9, size=240), x=rng.normal(size=240))
    parts = [dummies(data.a), dummies(data.a * 4 + data.b), dummies(data.item)]
    parts.append(parts[2] * data[["x"]].to_numpy())
    data["y"] = data.x + rng.normal(size=240) + sum(z @ rng.normal(size=z.shape[1]) for z in parts)
    results = model(data, "y ~ x + (1 | a/b) + (x || item)", "gaussian").fit(
        penalized=False, reml=False
    )
    assert list(results.random_terms) == ["a", "a:b", "item"]
    assert results.random_terms["item"].cov.iloc[0, 1] == 0

    def exact(point):
        cov = point[-1] * np.eye(240) + sum(v * z @ z.T for v, z in zip(point[2:], parts))
        return stats.multivariate_normal.logpdf(data.y, point[0] + point[1] * data.x, cov)

    variances = np.concatenate([np.diag(term.cov) for term in results.random_terms.values()])
    point = np.array([*results.params, *variances, results.scale])
    assert results.llf == pytest.approx(exact(point), abs=1e-8)
    assert np.abs(approx_fprime(point, exact, centered=True)).max() < 1e-2
    cov = np.linalg.inv(-approx_hess(point, exact))
    assert_allclose(results.bse, np.sqrt(np.diag(cov))[:2], rtol=2e-3)


@pytest.mark.parametrize("settings", [{}, {"reml": False}])
def test_agrees_with_mixedlm(settings):
    data = datasets.simulate([1.0, 0.0], n_groups=40, group_size=8, seed=0)
    data["y"] += data.x1 * np.random.default_rng(0).normal(size=40)[data.group]
    ours = model(data, "y ~ x1 + x2", "gaussian", groups="group", re_formula="1 + x1").fit(
        penalized=False, **settings
    )
    theirs = sm.MixedLM.from_formula("y ~ x1 + x2", data, groups="group", re_formula="1 + x1").fit(
        **settings
    )
    assert_allclose(ours.params, theirs.fe_params, atol=1e-4)
    assert_allclose(ours.cov_re, theirs.cov_re, atol=2e-3)
    assert_allclose(ours.random_effects[3], theirs.random_effects[3], atol=1e-3)


@misfit_ignored
def test_frequency_weights_repeat_rows(frame):
    frame["w"] = np.random.default_rng(0).integers(0, 4, len(frame))
    weighted, repeated = (
        model(frame, freq_weights="w").fit(),
        model(frame.loc[frame.index.repeat(frame.w)]).fit(),
    )
    assert_same(weighted, repeated)
    assert (weighted.nobs, weighted.llf) == pytest.approx((repeated.nobs, repeated.llf))


def test_successes_and_failures_pool_binary_rows():
    data = datasets.simulate([1.0], group_size=12, family="binomial", seed=0)
    data["x1"] = data.x1 > 0
    pooled = data.groupby(["group", "x1"]).y.agg(s="sum", n="size").reset_index()
    rows = model(data, "y ~ x1 + (1 | group)", "binomial").fit()
    for response in ("s + I(n - s)", "cbind(s, n - s)"):
        found = model(pooled, f"{response} ~ x1 + (1 | group)", "binomial").fit()
        assert_allclose(found.params, rows.params, rtol=1e-5)
        assert_allclose(found.bse, rows.bse, rtol=0.01)  # whose df count the rows
        assert_same(found.refit(), rows.refit())


def test_offset_and_exposure(frame):
    frame["t"] = np.exp(0.1 * frame.x1 + 2)
    plain, formula = model(frame).fit(penalized=False), "y ~ x1 + x2 + x3 + f + (1 | group)"
    expected = plain.params - pd.Series({"Intercept": 2, "x1": 0.1}).reindex(
        plain.params.index, fill_value=0
    )
    for built in [
        model(frame, exposure="t"),
        model(frame, offset=np.log(frame.t).to_numpy()),
        model(frame, formula + " + offset(np.log(t))"),
    ]:
        assert_allclose(built.fit(penalized=False).params, expected, atol=1e-4)


@pytest.mark.parametrize("effects", ["(1 | group)", "(1 + x1 | group)"])
def test_huge_counts_keep_their_precision(effects):
    """Counts of 1e8 show each group's effects exactly, so the closed form applies."""
    rng = np.random.default_rng(0)
    data = datasets.simulate([0.0], n_groups=30, seed=0)
    level, slope = rng.normal(0, 0.5, 30), rng.normal(0, 0.2, 30) * ("x1" in effects)
    data["y"] = rng.poisson(1e8 * np.exp(level[data.group] + (0.3 + slope[data.group]) * data.x1))
    results = model(data, f"y ~ x1 + {effects}").fit(penalized=False)
    assert results.cov_re.iloc[0, 0] == pytest.approx(level.var(), rel=2e-3)
    assert results.bse["Intercept"] == pytest.approx(level.std() / np.sqrt(30), rel=0.01)


def test_a_few_large_clusters_and_fixed_nodes():
    data = datasets.simulate([0.5], n_groups=6, group_size=100, family="binomial", seed=0)
    built = model(data, "y ~ x1 + (1 | group)", "binomial")
    results = built.fit(penalized=False, updaters=[updaters.QuadratureEffects(nodes=12)])
    fixed, sd = built.exog @ results.params, np.sqrt(results.cov_re.iloc[0, 0])
    assert results.llf == pytest.approx(
        integrate(built.family, data.y, fixed, data.group, sd)[0], abs=1e-5
    )
    assert "12 nodes" in str(results.summary())
