"""Response distributions. Subclass `Family` to add one."""

from ._base import Family, Field
from ._binomial import Beta, BetaBinomial, Binomial, Ordinal
from ._continuous import Gamma, Gaussian, Student, Tweedie
from ._counts import Hurdle, NegativeBinomial, Poisson, QuasiPoisson, ZeroInflated
from ._parameter import Parameter
from ._survival import CensoredGaussian, Cox, LogNormal, Weibull

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "CensoredGaussian",
    "Cox",
    "Family",
    "Field",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "LogNormal",
    "NegativeBinomial",
    "Ordinal",
    "Parameter",
    "Poisson",
    "QuasiPoisson",
    "Student",
    "Tweedie",
    "Weibull",
    "ZeroInflated",
]
