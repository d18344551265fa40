"""The public checks of a family, on each built-in one and on a user's own."""

import documented
import pytest

from glmmvb import families
from glmmvb.testing import FamilyChecks


class TestGaussian(FamilyChecks):
    family = families.Gaussian()


class TestBinomial(FamilyChecks):
    family, trials = families.Binomial(), 4


class TestPoisson(FamilyChecks):
    family, intercept, effect = families.Poisson(), 0.5, 0.5


@pytest.mark.slow
class TestNegativeBinomial(FamilyChecks):
    family, intercept, effect, dispersion = families.NegativeBinomial(), 1.0, 0.6, 0.4


@pytest.mark.slow
class TestGamma(FamilyChecks):
    family, effect, dispersion = families.Gamma(), 0.5, 0.5


@pytest.mark.slow
class TestOrdinalLogit(FamilyChecks):
    family, effect = families.Ordinal(), 1.3


@pytest.mark.slow
class TestOrdinalProbit(FamilyChecks):
    family = families.Ordinal("probit")


@pytest.mark.slow
class TestZeroInflatedPoisson(FamilyChecks):
    family, intercept, effect = families.ZeroInflated("poisson"), 1.0, 0.5


@pytest.mark.slow
class TestZeroInflatedNegativeBinomial(FamilyChecks):
    family, intercept, effect = families.ZeroInflated("negativebinomial"), 2.0, 0.7


@pytest.mark.slow
class TestHurdlePoisson(FamilyChecks):
    family, intercept, effect = families.Hurdle("poisson"), 1.0, 0.5


@pytest.mark.slow
class TestHurdleNegativeBinomial(FamilyChecks):
    family, intercept, effect = families.Hurdle("negativebinomial"), 2.0, 0.7


@pytest.mark.slow
class TestBeta(FamilyChecks):
    family, effect = families.Beta(), 0.5


@pytest.mark.slow
class TestBetaBinomial(FamilyChecks):
    family, effect, trials = families.BetaBinomial(), 0.6, 12


@pytest.mark.slow
class TestTweedie(FamilyChecks):
    family, effect = families.Tweedie(), 0.6


@pytest.mark.slow
class TestStudent(FamilyChecks):
    family, intercept, effect, dispersion = families.Student(), 100.0, 8.0, 64.0


class TestOwnFamily(documented.TestGeometric):
    pass
