"""The built-in families against SciPy's densities and against differences."""

import numpy as np
import pytest
from helpers import each_family, log_pdf
from numpy.testing import assert_allclose
from scipy import stats

from glmmvb import families


@each_family
@pytest.mark.parametrize("dispersion", [0.6, 2e-4])
def test_density_and_derivatives(family, dispersion):
    rng, dispersion = np.random.default_rng(0), dispersion if family.has_dispersion else 1.0
    eta, ones = rng.uniform(-2, 2, 50), np.ones(50)
    y = family.sample(rng, family.mean(eta), ones, dispersion)
    value, first, second = family.log_density(y, eta, dispersion)
    assert_allclose(
        value + family.log_constant(y, ones), log_pdf(family, y, eta, dispersion), atol=1e-8
    )
    up, down = (family.log_density(y, eta + step, dispersion) for step in (1e-5, -1e-5))
    assert_allclose(first, (up[0] - down[0]) / 2e-5, rtol=1e-5, atol=1e-5)
    assert_allclose(second, (up[1] - down[1]) / 2e-5, rtol=1e-5, atol=1e-7)
    grid = np.linspace(-9, 9, 2001)[:, None]
    mass = stats.norm.pdf(grid[:, 0]) * 0.009
    expected = [mass @ part for part in family.log_density(y, eta + 0.7 * grid, dispersion)]
    assert_allclose(
        family.expect(y, eta, 0.49 * ones, dispersion, 51), expected, rtol=1e-7, atol=1e-8
    )


@each_family
def test_sampler_matches_variance_and_cdf(family):
    rng, mean = np.random.default_rng(0), family.mean(np.full(20_000, 0.4))
    trials = np.full(len(mean), 3.0 if family.name == "binomial" else 1.0)
    y = family.sample(rng, mean, trials, 0.5)
    assert y.var() == pytest.approx(family.variance(mean, 0.5)[0] / trials[0], rel=0.06)
    below, through = family.cdf(y, mean, trials, 0.5)
    assert stats.kstest(rng.uniform(below, through), "uniform").pvalue > 1e-3


def test_negative_binomial_falls_in_its_far_tail():
    value = families.NegativeBinomial().log_density(
        np.full(2, 50.0), np.array([200.0, 900.0]), 0.5
    )[0]
    assert value[1] - value[0] == pytest.approx(-700 / 0.5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_binomial_does_not_saturate(link):
    value, first, second = families.Binomial(link).log_density(
        np.array([1.0, 0.0]), np.array([-800.0, 800.0]), 1.0
    )
    assert np.isfinite([value, first, second]).all()
    assert (value <= -800).all() and first[0] >= 1 and first[1] <= -1
