"""The results class, with its summary and its plots."""

from .._postfit.tables import RandomTerm
from .results import BayesAdaptiveLassoGLMMResults

__all__ = ["BayesAdaptiveLassoGLMMResults", "RandomTerm"]
