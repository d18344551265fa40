"""Precision weights, against SciPy's densities with a dispersion for each row."""

import numpy as np
import pytest
from helpers import assert_is_maximum, dummies, fit, model, on_a_grid
from numpy.testing import assert_allclose
from scipy import stats

from glmmvb import datasets, families

ALL = "y ~ x1 + x2 + (1 | group)"
FAMILIES = [families.Gaussian(), families.Gamma(), families.Student(), families.Tweedie(1.5)]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def draw(family):
    data, rng = datasets.simulate([0, 0], n_groups=30, seed=0), np.random.default_rng(1)
    data["w"], n = rng.choice([0.5, 2.0, 6.0], len(data)), len(data)
    mean = family.mean((0.7 * data.x1 + rng.normal(0, 0.7, 30)[data.group]).to_numpy())
    return data.assign(y=family.sample(rng, mean, np.ones(n), 0.6 / data.w.to_numpy()))


def log_pdf(family, y, eta, dispersion, df):
    if family.name == "tweedie":  # SciPy has none; ours is checked at one dispersion elsewhere
        rows = zip(y, eta, dispersion.ravel())
        return np.array([family.log_density(*row)[0] for row in rows])
    if family.name == "gamma":
        return stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * np.exp(eta))
    law = stats.t(df) if family.name == "student" else stats.norm
    return law.logpdf((y - eta) / np.sqrt(dispersion)) - np.log(dispersion) / 2


@each_family
def test_the_likelihood_has_a_dispersion_for_each_row(family):
    data = draw(family)
    results = model(data, ALL, family, var_weights="w").fit(penalized=False, reml=False)
    y, w = data[["y"]].to_numpy(), data[["w"]].to_numpy()
    fixed, df = (results.model.exog @ results.params.to_numpy())[:, None], None
    if family.name == "student":
        df = results.family_params["df"]

    def exact(scale):
        rows = lambda b: log_pdf(family, y, fixed + b, scale / w, df)  # noqa: E731
        return on_a_grid(rows, data.group, np.sqrt(results.cov_re.iloc[0, 0]))

    assert results.llf == pytest.approx(exact(results.scale), abs=2e-3)
    assert max(exact(0.99 * results.scale), exact(1.01 * results.scale)) < exact(results.scale)


def test_the_normal_fit_is_that_of_the_dense_covariance():
    data = draw(families.Gaussian())
    results = model(data, ALL, "gaussian", var_weights="w").fit(penalized=False, reml=False)
    z, exog = dummies(data.group), results.model.exog

    def exact(p):
        cov = p[3] * z @ z.T + np.diag(p[4] / data.w)
        return stats.multivariate_normal.logpdf(data.y, exog @ p[:3], cov)

    cov = assert_is_maximum(exact, [*results.params, results.cov_re.iloc[0, 0], results.scale])
    assert_allclose(results.bse, np.sqrt(np.diag(cov))[:3], rtol=2e-3)
    assert_allclose(results.resid_pearson, results.resid_response * np.sqrt(data.w))
    noise = results.simulate(400, seed=0).var(axis=1).groupby(data.w).mean()
    assert_allclose(noise, results.cov_re.iloc[0, 0] + results.scale / noise.index, rtol=0.06)


@each_family
def test_their_unit_changes_only_the_scale(family):
    data = draw(family)
    plain, scaled = (fit(data, ALL, family, var_weights=w) for w in (data.w, 1e5 * data.w))
    assert plain.selected == scaled.selected == ["x1"]
    assert_allclose(scaled.params, plain.params, atol=2e-3)
    assert scaled.scale == pytest.approx(1e5 * plain.scale, rel=0.01)


@pytest.mark.parametrize("family", ["poisson", "ordinal", families.Hurdle()])
def test_other_families_point_to_freq_weights(family):
    data = draw(families.Gaussian())
    with pytest.raises(ValueError, match="var_weights need.*freq_weights"):
        model(data.assign(y=data.index % 4), ALL, family, var_weights="w")


def test_a_negative_weight_is_refused_and_a_zero_leaves_its_row_out():
    data = draw(families.Gaussian())
    with pytest.raises(ValueError, match="var_weights"):
        model(data, ALL, "gaussian", var_weights=data.w - 1)
    zeroed = fit(data, ALL, "gaussian", var_weights=data.w * (data.index > 2))
    assert zeroed.nobs == len(data) - 3
    assert_allclose(zeroed.params, fit(data[3:], ALL, "gaussian", var_weights="w").params)
