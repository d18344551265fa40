"""The modules that pickles of releases 0.1 and 0.2 name, and that no longer exist.

Those releases pickled some objects by the paths of their classes. Each old path gets a stand-in
module that finds a class by its name. The list is closed, since today's files name no such path.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

from .tags import maker_of, tag_of

_GONE = {
    "_core": "design estimates methods state",
    "_fit": "uncertainty",
    "_inference": "bootstrap debias",
    "_input": "arrays assemble coding formula intercept mundlak newdata transforms variables",
    "_report": "persistence prediction tables",
    "updaters": "_dispersion _precision _shape",
    "_results": "base comparison marginal_effects marginal_means prediction predictor "
    "specification tables variances",
}
_STILL_THERE = "_fit", "_results", "updaters"
# The names in those pickles that are not saved as records of their own.
_UNTAGGED = {
    "restore": "_io.records:restore",
    "rebuild": "_io.records:rebuild",
    "_Table": "_display.table:Table",
    "Shares": "_postfit.variances:Shares",
    "Scale": "_formula.transforms:Scale",
    "Polynomials": "_formula.transforms:Polynomials",
    "NaturalSpline": "_formula.transforms:NaturalSpline",
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _UNTAGGED:
            module, _, own = _UNTAGGED[name].partition(":")
            return getattr(importlib.import_module(f"glmmvb.{module}"), own)
        # Tools that look through all modules ask for other names, and must import nothing.
        if not name[0].isupper() or (found := maker_of(tag_of(name))) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return found


def install() -> None:
    """Make the old paths importable."""
    for package, modules in _GONE.items():
        paths = [package] * (package not in _STILL_THERE)
        for path in paths + [f"{package}.{module}" for module in modules.split()]:
            sys.modules[f"glmmvb.{path}"] = _StandIn(f"glmmvb.{path}")
