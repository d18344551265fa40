"""Response distributions. Subclass `Family` to add one."""

from ._base import Family
from ._binomial import Binomial
from ._continuous import Gamma, Gaussian
from ._counts import NegativeBinomial, Poisson
from ._parameter import Parameter

__all__ = ["Binomial", "Family", "Gamma", "Gaussian", "NegativeBinomial", "Parameter", "Poisson"]
