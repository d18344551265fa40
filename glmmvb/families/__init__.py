"""Response distributions. Subclass `Family` to add one."""

from ._base import Family
from ._beta import Beta, BetaBinomial
from ._binomial import Binomial
from ._censored import CensoredGaussian
from ._continuous import Gamma, Gaussian
from ._counts import NegativeBinomial, Poisson
from ._field import Field
from ._ordinal import Ordinal
from ._parameter import Parameter
from ._quasi import QuasiPoisson
from ._student import Student
from ._survival import Cox, LogNormal, Weibull
from ._tweedie import Tweedie
from ._zeros import Hurdle, ZeroInflated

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
