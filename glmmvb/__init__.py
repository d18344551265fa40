"""Variable selection in generalized linear mixed models.

The Bayesian adaptive lasso, fitted by variational Bayes.
"""

import importlib
import warnings
from typing import TYPE_CHECKING, Any, cast

from . import _old_paths, families, updaters
from ._priors import Priors

if TYPE_CHECKING:
    from . import datasets
    from ._model import BayesAdaptiveLassoGLMM
    from ._results.results import BayesAdaptiveLassoGLMMResults

__version__ = "0.1.0"
__all__ = [
    "BayesAdaptiveLassoGLMM",
    "BayesAdaptiveLassoGLMMResults",
    "Priors",
    "datasets",
    "families",
    "updaters",
]

_old_paths.install()

_LAZY = {"BayesAdaptiveLassoGLMM": "._model", "BayesAdaptiveLassoGLMMResults": "._results"}


def __getattr__(name: str) -> Any:
    # Bootstrap workers need only the numerics, and statsmodels takes a second to import.
    if name in _LAZY:
        known = list(warnings.filters)
        module = importlib.import_module(_LAZY[name], __name__)
        # That import puts "always" filters first, which must not override the user's own.
        cast(list[Any], warnings.filters).sort(key=lambda f: f[0] == "always" and f not in known)
        globals()[name] = getattr(module, name)
        return globals()[name]
    if name == "datasets":
        return importlib.import_module(".datasets", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
