"""Variable selection in generalized linear mixed models.

The Bayesian adaptive lasso, fitted by variational Bayes.
"""

import importlib
import sys
import warnings
from typing import TYPE_CHECKING, Any

from . import families, updaters
from ._io.old_releases import install as _install_old_releases
from ._priors import Priors

if TYPE_CHECKING:
    from . import datasets
    from ._model import BayesAdaptiveLassoGLMM
    from ._results import BayesAdaptiveLassoGLMMResults
    from ._results.summary_col import summary_col

__version__ = "0.3.0"
__all__ = [
    "BayesAdaptiveLassoGLMM",
    "BayesAdaptiveLassoGLMMResults",
    "Priors",
    "datasets",
    "families",
    "summary_col",
    "updaters",
]

_install_old_releases()

# Bootstrap workers need only the numerics, and pandas and statsmodels take over a second to
# import. So these names are imported on first use.
_LAZY = {
    "BayesAdaptiveLassoGLMM": "._model",
    "BayesAdaptiveLassoGLMMResults": "._results",
    "datasets": ".datasets",
    "summary_col": "._results.summary_col",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _import_statsmodels()
    module = importlib.import_module(_LAZY[name], __name__)
    globals()[name] = getattr(module, name, module)
    return globals()[name]


def _import_statsmodels() -> None:
    """On import it puts an "always" filter first, which this late would overrule the user's own."""
    if "statsmodels.tools.sm_exceptions" not in sys.modules:
        with warnings.catch_warnings():
            from statsmodels.tools.sm_exceptions import ModelWarning
        warnings.simplefilter("always", ModelWarning, append=True)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
