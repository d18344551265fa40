"""The public checks of a family, on each built-in one and on a user's own."""

import custom_checks

from glmmvb import families
from glmmvb.testing import FamilyChecks


class TestGaussian(FamilyChecks):
    family = families.Gaussian()


class TestBinomial(FamilyChecks):
    family, trials = families.Binomial(), 4


class TestPoisson(FamilyChecks):
    family, intercept, effect = families.Poisson(), 0.5, 0.5


class TestNegativeBinomial(FamilyChecks):
    family, intercept, effect, dispersion = families.NegativeBinomial(), 1.0, 0.6, 0.4


class TestGamma(FamilyChecks):
    family, effect, dispersion = families.Gamma(), 0.5, 0.5


class TestOrdinalLogit(FamilyChecks):
    family, effect = families.Ordinal(), 1.3


class TestOrdinalProbit(FamilyChecks):
    family = families.Ordinal("probit")


class TestZeroInflatedPoisson(FamilyChecks):
    family, intercept, effect = families.ZeroInflated("poisson"), 1.0, 0.5


class TestZeroInflatedNegativeBinomial(FamilyChecks):
    family, intercept, effect = families.ZeroInflated("negativebinomial"), 2.0, 0.7


class TestHurdlePoisson(FamilyChecks):
    family, intercept, effect = families.Hurdle("poisson"), 1.0, 0.5


class TestHurdleNegativeBinomial(FamilyChecks):
    family, intercept, effect = families.Hurdle("negativebinomial"), 2.0, 0.7


class TestBeta(FamilyChecks):
    family, effect = families.Beta(), 0.5


class TestBetaBinomial(FamilyChecks):
    family, effect, trials = families.BetaBinomial(), 0.6, 12


class TestTweedie(FamilyChecks):
    family, effect = families.Tweedie(), 0.6


class TestStudent(FamilyChecks):
    family, intercept, effect, dispersion = families.Student(), 100.0, 8.0, 64.0


class TestOwnFamily(custom_checks.TestGeometric):
    pass
