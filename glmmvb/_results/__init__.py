"""What a user gets back: the results classes with their tables, predictions, plots and files."""

from .results import BayesAdaptiveLassoGLMMResults, RandomTerm

__all__ = ["BayesAdaptiveLassoGLMMResults", "RandomTerm"]
