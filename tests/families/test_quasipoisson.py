"""The quasi-Poisson family: Poisson's equations with Pearson's scale, in any units."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import fit, model
from numpy.testing import assert_allclose

from glmmvb import datasets

ALL = "y ~ . + (1 | group)"


@pytest.fixture(scope="module")
def flows():
    """Amounts with zeros, whose variance grows as the square of the mean."""
    data, rng = (
        datasets.simulate([0] * 4, n_groups=60, group_size=8, seed=1),
        np.random.default_rng(0),
    )
    mean = np.exp(0.7 * data.x1 + rng.normal(size=60)[data.group])
    return data.assign(y=mean * rng.gamma(2, size=480) * (rng.random(480) < 0.8))


@pytest.fixture(scope="module")
def results(flows):
    return fit(flows, ALL, "quasipoisson")


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_the_units_do_not_matter(flows, results, unit):
    other = fit(flows.assign(y=unit * flows.y), ALL, "quasipoisson")
    assert other.selected == results.selected and "x1" in results.selected
    assert_allclose(other.params - [np.log(unit), 0, 0, 0, 0], results.params, atol=1e-5)
    assert_allclose(other.bse, results.bse, rtol=1e-4)
    assert_allclose(
        [other.scale / unit, *other.cov_re.iloc[0]], [results.scale, *results.cov_re.iloc[0]], 1e-4
    )


def test_its_errors_are_those_of_pseudo_maximum_likelihood(flows):
    plain = sm.GLM.from_formula("y ~ x1 + C(group)", flows, family=sm.families.Poisson())
    robust = plain.fit(
        cov_type="cluster", cov_kwds={"groups": flows.group, "use_correction": False}
    )
    refit = fit(flows, "y ~ x1 + (1 | group)", "quasipoisson").refit()
    assert refit.cov_type == "cluster"
    assert refit.params["x1"] == pytest.approx(robust.params["x1"], abs=0.3 * robust.bse["x1"])
    assert 0.95 < refit.bse["x1"] / robust.bse["x1"] < 1.3  # which lacks CR2's correction
    assert refit.scale == pytest.approx(plain.fit(scale="X2").scale, rel=0.15)


def test_sparse_poisson_counts_get_the_poisson_fit():
    """Their mean deviance is a quarter, at which the variance would come out ten times as large."""
    data = datasets.simulate(
        [0.5], n_groups=300, group_size=8, family="poisson", intercept=-3, variance=0.5, seed=0
    )
    quasi, plain = (model(data, ALL, f).fit(penalized=False) for f in ("quasipoisson", "poisson"))
    assert quasi.scale == pytest.approx(1, abs=0.1)
    assert_allclose(quasi.cov_re, plain.cov_re, rtol=0.25)
    assert_allclose(quasi.params, plain.params, atol=0.05)


def test_what_follows_a_fit_works_or_is_refused_by_name(flows, results):
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.refit().params, results.refit().params)
    assert results.debias("x2").summary_frame().loc["x2", "pvalue"] > 0.05
    assert results.average().inclusion["x1"] > 0.9
    assert results.bootstrap(3, seed=0).selection_frequency["x1"] == 1
    assert np.isnan(results.aic) and "AIC" not in str(results.summary())
    for call in (results.variance_intervals, lambda: results.compare_lr_test(results)):
        with pytest.raises(ValueError, match="needs a likelihood"):
            call()
    with pytest.raises(NotImplementedError, match="has no distribution"):
        results.simulate()
    with pytest.raises(ValueError, match="0 or more"):
        model(flows.assign(y=flows.y - 1), ALL, "quasipoisson")
