"""`FamilyChecks` fails a family that is wrong, and skips what a family does not offer."""

from unittest import SkipTest

import numpy as np
import pytest
from documented import Geometric
from scipy import special, stats

from glmmvb import families
from glmmvb.families import Family, Parameter
from glmmvb.testing import FamilyChecks

UNITS = "test_the_selection_does_not_depend_on_the_unit_of_the_response"


class Tobit(Family):
    """A normal response that is censored below 0. Its mean is E[y], and so is not linear."""

    name, bounds = "tobit", (0, np.inf)
    sigma = Parameter(1.0, low=0)

    def mean(self, eta):
        z = eta / self.sigma
        return self.sigma * (z * special.ndtr(z) + stats.norm.pdf(z))

    def log_density(self, y, eta, dispersion):
        z, tail = (y - eta) / self.sigma, special.log_ndtr(-eta / self.sigma)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(eta / self.sigma / np.sqrt(2))
        return (
            np.where(y > 0, -(z**2) / 2 - np.log(self.sigma * np.sqrt(2 * np.pi)), tail),
            np.where(y > 0, z, -hazard) / self.sigma,
            np.where(y > 0, -1, -hazard * (hazard + z)) / self.sigma**2,
        )

    def sample(self, rng, mean, trials, dispersion):
        grid = self.sigma * np.linspace(-7, 12, 2001)
        return np.maximum(rng.normal(np.interp(mean, self.mean(grid), grid), self.sigma), 0)


class TobitWithUnit(Tobit):
    def predictor_unit(self, dispersion):
        return self.sigma


def checks(family, **settings):
    return type("Checks", (FamilyChecks,), {"family": family, **settings})()


def outcomes(built):
    found = {}
    for name in (name for name in dir(built) if name.startswith("test_")):
        try:
            getattr(built, name)()
        except SkipTest as reason:
            found[name] = str(reason)
        else:
            found[name] = "passed"
    return found


def test_a_family_whose_selection_depends_on_units_fails():
    with pytest.raises(AssertionError, match="Define predictor_unit"):
        getattr(checks(Tobit(), intercept=0.5), UNITS)()


def test_the_advice_mends_it_and_absent_methods_are_skipped():
    found = outcomes(checks(TobitWithUnit(), intercept=0.5))
    assert found[UNITS] == "passed"
    assert sorted(set(found.values()) - {"passed"}) == [
        f"TobitWithUnit has no {method}() method." for method in ("cdf", "saturated", "variance")
    ]


def test_without_draws_every_check_is_skipped():
    class Bare(Geometric):
        sample = Family.sample

    assert set(outcomes(checks(Bare())).values()) == {"Bare has no sample() method."}


@pytest.mark.parametrize("family", [families.Gaussian(), families.Gamma(), families.Student()])
def test_units_are_checked_where_the_response_has_them(family):
    try:
        getattr(checks(family, effect=0.5), UNITS)()
    except SkipTest:
        pytest.fail("The check was skipped.")


@pytest.mark.parametrize(
    ("method", "check"),
    [
        ("variance", "test_the_variance_and_the_pearson_residuals"),
        ("saturated", "test_the_saturated_density_and_the_deviance_residuals"),
        ("cdf", "test_the_draws_follow_the_cdf"),
        ("log_density", "test_the_derivatives_are_those_of_the_density"),
    ],
)
def test_a_wrong_method_fails_its_check(method, check):
    def wrong(self, *arguments):
        right = getattr(Geometric, method)(self, *arguments)
        return (right[0] * 0.5, *right[1:]) if isinstance(right, tuple) else right * 1.2

    with pytest.raises(AssertionError):
        getattr(checks(type("Wrong", (Geometric,), {method: wrong})(), intercept=1.0), check)()
