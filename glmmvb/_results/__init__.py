"""The results class, with its summary and its plots."""

from .._postfit.random_effects import RandomTerm  # pickles of release 0.1 name it here
from .results import BayesAdaptiveLassoGLMMResults

__all__ = ["BayesAdaptiveLassoGLMMResults", "RandomTerm"]
