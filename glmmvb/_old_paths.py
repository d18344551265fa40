"""The modules that pickles of release 0.1 name, and that have since moved.

`pickle` looks a class up under the path that it had when it was saved. Each old path gets a
stand-in that finds the name in its present module.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each old module, the modules that now hold the names which a pickle can take from it.
_MOVED: dict[str, tuple[str, ...]] = {
    "_core": (),
    "_core.design": ("_design.design",),
    "_core.estimates": ("_fit.estimates", "_fit.uncertainty"),
    "_core.methods": ("_fit.methods",),
    "_core.state": ("updaters",),
    "_inference.bootstrap": ("_results.bootstrap",),
    "_inference.debias": ("_results.debias",),
    "_report": (),
    "_report.persistence": ("_records",),
    "_report.prediction": ("_results.prediction", "_results.predictor"),
    "_report.tables": ("_results.tables",),
}
_RENAMED = {"_Table": "Table"}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        # Tools that look through all modules ask for names like __file__, and must import nothing.
        homes = () if name.startswith("__") else _MOVED[self.__name__.removeprefix("glmmvb.")]
        for home in homes:
            module = importlib.import_module(f"glmmvb.{home}")
            if (found := vars(module).get(_RENAMED.get(name, name))) is not None:
                return found
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def install() -> None:
    """Make the old paths importable."""
    for path in _MOVED:
        sys.modules[f"glmmvb.{path}"] = _StandIn(f"glmmvb.{path}")
