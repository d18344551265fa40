"""Response distributions. Subclass `Family` to add one."""

from ._base import Family
from ._beta import Beta, BetaBinomial
from ._binomial import Binomial
from ._continuous import Gamma, Gaussian
from ._counts import NegativeBinomial, Poisson
from ._ordinal import Ordinal
from ._parameter import Parameter
from ._quasi import QuasiPoisson
from ._student import Student
from ._tweedie import Tweedie
from ._zeros import Hurdle, ZeroInflated

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "Hurdle",
    "NegativeBinomial",
    "Ordinal",
    "Parameter",
    "Poisson",
    "QuasiPoisson",
    "Student",
    "Tweedie",
    "ZeroInflated",
]
