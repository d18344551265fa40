"""What a user gets back: the results classes with their tables, predictions, plots and files."""

from .base import RandomTerm
from .results import BayesAdaptiveLassoGLMMResults

__all__ = ["BayesAdaptiveLassoGLMMResults", "RandomTerm"]
