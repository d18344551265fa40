"""Penalized splines, against the mixed model that they are."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_maximum, dummies, misfit_ignored, model
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from panels import error_covariance, panel, profile, same
from scipy import optimize
from simulated.series import curves_run
from statsmodels.tools.sm_exceptions import ValueWarning

from glmmvb import Priors
from glmmvb._formula.transforms import Curve

pytestmark = misfit_ignored
SMOOTHS = "y ~ s(x1) + s(x2) + s(z) + (1 | g)"


def waves(groups=40):
    """x1 acts in a line, z as a wave, and x2 not at all."""
    data = panel(groups, 6, rho=0.0)
    data["z"] = np.random.default_rng(7).uniform(-2, 2, len(data))
    return data.eval("y = y + 1.5 * sin(2 * z) + sin(g)")


def smooth(data, formula=SMOOTHS, family="gaussian", **settings):
    return model(data, formula, family, **settings)


def basis(x, k):
    curve = Curve()
    curve.memorize_chunk(x, k)
    return curve


@given(st.integers(0, 99), st.integers(3, 12), st.sampled_from([5, 30, 300]))
def test_the_columns_are_orthogonal_and_of_equal_roughness(seed, k, distinct):
    rng = np.random.default_rng(seed)
    x = rng.choice(rng.gamma(2, size=distinct), 400)
    curve, grid = basis(x, k), np.linspace(x.min(), x.max(), 20_001)
    columns = np.c_[np.ones(400), x - x.mean(), curve.transform(x)]
    assert columns.shape[1] == min(k, len(set(x)))
    columns /= np.linalg.norm(columns, axis=0)
    assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=1e-5)
    bends = np.diff(curve.transform(grid), 2, axis=0)
    assert_allclose(
        bends.T @ bends / (bends**2).sum(axis=0).mean(), np.eye(bends.shape[1]), atol=0.05
    )


@pytest.mark.parametrize(("reml", "residual"), [(True, None), (False, None), (True, "ar1(t | g)")])
def test_a_curve_is_a_random_effect(reml, residual):
    data = waves(20)
    built = smooth(data, "y ~ x1 + s(z) + (1 | g)", residual=residual)
    results = built.fit(penalized=False, reml=reml, tol=1e-5)
    fixed, curve, own = built.exog[:, :3], built.exog[:, 3:], results.params.iloc[3:]
    errors = (
        error_covariance("ar1", results, data) if residual else results.scale * np.eye(len(data))
    )
    rest = errors + results.cov_re.iloc[0, 0] * same(data.g)
    variance = own @ own / (results.edf["s(z)"] - 1)  # at the maximum
    value, beta, cov = profile(rest + variance * curve @ curve.T, fixed, data.y, reml)
    assert_is_maximum(
        lambda p: profile(rest + np.exp(p[0]) * curve @ curve.T, fixed, data.y, True)[0],
        [np.log(variance)],
    )
    assert results.llf == pytest.approx(value, abs=0.01)
    assert results.aic + 2 * results.llf == pytest.approx(2 * (6 + bool(residual)))
    assert_allclose(results.params.iloc[:3], beta, atol=1e-3)
    assert_allclose(results.bse.iloc[:3] ** 2, cov.diagonal(), rtol=0.03)


def test_the_selection_tells_nothing_from_a_line_and_a_curve():
    results = smooth(waves()).fit()
    assert results.evidence["selected"].to_dict() == {
        "x1": True, "s(x1)": False, "x2": False, "s(x2)": False, "z": True, "s(z)": True,
    }  # fmt: skip
    assert list(results.edf.iloc[:2]) == [1, 0] and 4 < results.edf["s(z)"] < 8
    text = str(results.summary())
    assert f"s(z)  {results.edf['s(z)']:.2f}" in text and "s(z)[" not in text
    # The lasso does not shrink a curve on top of its smoothing.
    assert_allclose(
        results.params.filter(like="z"), results.refit().params.filter(like="z"), atol=0.03
    )
    assert curves_run("gaussian", 1, np.random.default_rng(0))[0]


def test_a_curve_without_a_trend_keeps_its_line_and_can_be_held():
    data = waves().eval("y = e + z ** 2 + sin(g)")
    assert smooth(data).fit().selected[0] == "z"
    held = smooth(data, unpenalized=["s(x2)"]).fit()
    assert 1 <= held.edf["s(x2)"] < 3 and held.params["x2"] != 0


def test_each_level_has_its_own_smoothness():
    data = waves(60).assign(f=lambda d: np.where(d.index % 2, "wave", "line"))
    data["y"] -= (data.f == "line") * 1.5 * np.sin(2 * data.z)
    results = smooth(data, "y ~ x1 + s(z, by=f) + (1 | g)").fit()
    assert list(results.edf.index) == ["s(z):f[line]", "s(z):f[wave]"]
    assert results.edf.iloc[0] < 2.5 and results.edf.iloc[1] > 4
    axes = results.plot_effect("z", by="f").axes[0]
    line, wave = (drawn.get_xydata() for drawn in axes.lines[:2])
    assert np.std(wave[:, 1] - 1.5 * np.sin(2 * wave[:, 0])) < 0.3 and np.std(line[:, 1]) < 0.3
    assert len(axes.collections) >= 2
    pyplot.close("all")


def test_beyond_the_data_a_curve_goes_on_in_a_line():
    data = waves()
    results = pickle.loads(pickle.dumps(smooth(data).fit()))
    assert_allclose(results.predict(data), results.fittedvalues)
    new = pd.DataFrame({"x1": 0.0, "g": 0, "z": data.z.max() + np.array([-1e-4, 0, 1, 5])})
    with pytest.warns(ValueWarning, match=r"s\(z\)"):
        slopes = np.diff(results.predict(new)) / np.diff(new.z)
    assert_allclose(slopes, slopes[0], rtol=1e-4)


@settings(max_examples=3)
@given(st.floats(1e-4, 1e4), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_the_unit_of_the_variable_does_not_matter(unit, origin, sign):
    data = waves(16)
    plain, found = (smooth(d).fit() for d in (data, data.assign(z=origin + sign * unit * data.z)))
    assert_allclose(found.fittedvalues, plain.fittedvalues, atol=0.01)
    assert_allclose([*found.edf, found.llf], [*plain.edf, plain.llf], atol=0.05)


@pytest.mark.parametrize("family", ["poisson", "ordinal"])
def test_other_families(family):
    rng, data = np.random.default_rng(0), waves(60)
    eta = np.sin(2 * data.z) + np.sin(data.g) / 2
    grades = np.digitize(2 * eta + rng.logistic(size=len(eta)), [-1, 0, 1])
    data["y"] = rng.poisson(np.exp(eta + 1)) if family == "poisson" else grades
    results = smooth(data, family=family).fit()
    assert results.converged and list(results.edf.iloc[:2]) == [0, 0] and results.edf.iloc[2] > 4


def test_the_further_fits_follow():
    data = waves()
    built = smooth(data)
    results, truth = built.fit(), np.mean(3 * np.cos(2 * data.z))
    assert results.get_margeff().margeff["z"] == pytest.approx(truth, abs=0.3)
    plain, robust = results.refit(), results.refit(cov_type="cluster")
    assert_allclose(robust.bse.filter(like="s(z)"), plain.bse.filter(like="s(z)"), rtol=0.3)
    whole = smooth(data, "y ~ x1 + ns(z, df=9) + (1 | g)").fit(penalized=False)
    joint = results.debias("s(z)", cov_type="model").params
    assert len(joint) == 8 and np.linalg.norm(joint) > np.linalg.norm(results.params[joint.index])
    assert results.debias("x1").params["x1"] == pytest.approx(whole.params["x1"], abs=0.03)
    average = results.average(draws=160)
    assert average.inclusion["s(z)"] > 0.99 and average.inclusion["s(x2)"] < 0.5
    assert np.std(average.predict(data) - results.fittedvalues) < 0.15
    assert results.bootstrap(3, seed=0).selection_frequency["s(z)"] == 1
    low, high = results.variance_intervals().loc["scale"].iloc[1:]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * np.sqrt(2 / (len(data) - 40)), rel=0.1)
    with pytest.raises(ValueError, match=r"does not work with the smooth s\(z\)"):
        results.refit().compare_lr_test(smooth(data, "y ~ x1 + (1 | g)").fit(penalized=False))


def test_a_fixed_penalty_does_not_replace_the_smoothing():
    data = waves()
    results = smooth(data, priors=Priors(shrinkage=5.0)).fit()
    assert results.converged and 4 < results.edf["s(z)"] < 8


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(two)", "at least three distinct values: write it without s"),
        ("s(label)", "label"),
        ("s(z, k=101)", "from 3 to the limit of 100"),
        ("s(z, bs='cr')", "one variable, and maybe by= and k="),
        ("s(z, x1)", "one variable"),
        ("s(z):s(x1)", "cannot be in one interaction"),
        ("(s(z) | h)", r"cannot stand in a random term.*by=f"),
        (
            "+".join(f"s(z + {j}, k=100)" for j in range(52)),
            "5,096 columns, and the limit is 5,000",
        ),
    ],
    ids=lambda text: text[:12],
)
def test_bad_smooths_are_refused(term, message):
    data = waves().assign(two=lambda d: d.g % 2, label=lambda d: "L" + d.g.astype(str))
    with pytest.raises(ValueError, match=message):
        smooth(data, f"y ~ {term} + (1 | g)")


@pytest.mark.parametrize("gap", [5e-16, 4e-6, 5e-6, 6e-6, 1e-5])
def test_values_that_nearly_coincide_make_no_wiggles(gap):
    x, grid = np.add.outer(np.arange(4.0), gap * np.arange(3)).ravel(), np.linspace(0, 3, 31)
    found, plain = (basis(values, 10).transform(grid) for values in (x, x.round()))
    assert np.isfinite(found).all()
    if gap < 1e-6:
        assert_allclose(found, plain, atol=1e-6)


def test_cluster_robust_errors_add_the_prior_to_the_clusters_scores():
    data = waves(100)
    built = smooth(data, "y ~ x1 + s(z) + (1 | g)")
    results, x = built.fit(penalized=False, reml=True, cov_type="cluster"), built.exog
    own = results.params.iloc[3:]
    prior = np.diag([0] * 3 + [(results.edf["s(z)"] - 1) / (own @ own)] * 8)
    inverse = np.linalg.inv(
        results.scale * np.eye(len(x)) + results.cov_re.iloc[0, 0] * same(data.g)
    )
    scores = dummies(data.g).T @ (x * (inverse @ (data.y - x @ results.params))[:, None])
    bread = np.linalg.inv(x.T @ inverse @ x + prior)
    assert_allclose(results.bse**2, (bread @ (scores.T @ scores + prior) @ bread).diagonal(), 0.08)


def test_the_interval_of_a_variance_keeps_the_curve_smooth():
    data = waves(12)
    built = smooth(data, "y ~ x1 + s(z, k=20) + (1 | g)")
    results = built.fit(penalized=False, reml=True, tol=1e-5)
    fixed, curve, own = built.exog[:, :3], built.exog[:, 3:], results.params.iloc[3:]
    shared = own @ own / (results.edf.iloc[0] - 1) * curve @ curve.T
    for scale in results.variance_intervals().loc["scale"].iloc[1:]:
        rest = shared + scale * np.eye(len(data))
        fall = optimize.minimize_scalar(
            lambda v, rest=rest: (
                results.llf - profile(rest + v * same(data.g), fixed, data.y, True)[0]
            ),
            bounds=(0, 5),
        ).fun
        assert 2 * fall == pytest.approx(3.84, abs=0.1)
