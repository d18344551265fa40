"""The modules that pickles of release 0.1 name, and that have since moved.

`pickle` looks a class up under the path that it had when it was saved. Each old path gets a
stand-in that finds the name in its present module.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each old module, the names that a pickle can hold, and where they are now.
_MOVED: dict[str, dict[str, str]] = {
    "_core": {},
    "_core.design": dict.fromkeys(["Design", "Grouping", "Term"], "_design.design"),
    "_core.estimates": dict.fromkeys(["Estimates", "Posterior", "Uncertainty"], "_fit.estimates"),
    "_core.methods": {"Options": "_fit.methods"},
    "_core.state": dict.fromkeys(
        ["Dispersion", "Effects", "Precision", "Shape", "Shrinkage"], "updaters"
    ),
    "_report": {},
    "_report.persistence": dict.fromkeys(["rebuild", "restore"], "_results.persistence"),
    "_report.prediction": dict.fromkeys(["PredictionResults", "Predictor"], "_results.prediction"),
    "_report.tables": dict.fromkeys(["Summary", "_Table"], "_results.tables"),
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = _MOVED[self.__name__.removeprefix("glmmvb.")].get(name)
        if home is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"glmmvb.{home}"), name)


def install() -> None:
    """Make the old paths importable."""
    for path in _MOVED:
        sys.modules[f"glmmvb.{path}"] = _StandIn(f"glmmvb.{path}")
