"""What opens the plain pickles of earlier releases, beside the `migrations` of records.

Releases 0.1 and 0.2 pickled some objects by the paths of their classes, with no format version. So
their modules must still be found, and their attributes be brought up to date as they are read.
"""

import copy
import math
import sys
from types import ModuleType
from typing import Any

from .tags import maker_of, resolve, tag_of

# --------------------------------------------------------------------------------------------------
# The modules that no longer exist. Each gets a stand-in that finds a class by its name. The list is
# closed, since today's files name only `records`.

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
            return resolve(_UNTAGGED[name])
        # Tools that look through all modules ask for other names, and must import nothing.
        if not name[0].isupper() or (maker := maker_of(tag_of(name))) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return maker


def install() -> None:
    """Make the old paths importable."""
    for package, modules in _GONE.items():
        paths = [package] if package not in _STILL_THERE else []
        for path in paths + [f"{package}.{module}" for module in modules.split()]:
            sys.modules[f"glmmvb.{path}"] = _StandIn(f"glmmvb.{path}")


# --------------------------------------------------------------------------------------------------
# The attributes that earlier releases lacked, or kept in another form.

Fields = dict[str, Any]

_LACKING: dict[str, Fields] = {
    "average": {"_new_groups": None},
    "debias": {
        "_shows_df": False,
        "_response": "y",
        "_intercept": "Intercept",
        "_facts": None,
        "_joint": None,
        "_source": None,
        "nobs": math.nan,
    },
    "design": {"fields": {}, "gaps": {}},
    "labels": {"fields": {}, "counts": {}},
    "marginal means": {"_by": 0, "_other": None, "_event": None},
    "new rows": {"fields": {}},
}


def _recipe(fields: Fields) -> Fields:
    """Up to format 8, a transform was saved as its class and its attributes."""
    to_record = resolve("_formula.transforms:to_record")
    transforms = {key: to_record(*old) for key, old in fields["transforms"].items()}
    return fields | {"transforms": transforms}


def _summary(fields: Fields) -> Fields:
    """Release 0.1 kept the tables only in a form of its own."""
    if "_parts" not in fields:
        return fields
    return vars(maker_of("summary")(fields["title"], fields["_parts"], fields["extra_txt"]))


def _marginal_means(fields: Fields) -> Fields:
    """Release 0.2 kept a method of the results, and release 0.3 the whole fit."""
    if "_degrees" in fields:
        fields["_fit"] = fields.pop("_degrees").__self__
    if "_fit" in fields:
        fields |= resolve("_postfit.margins.marginal_means:needs_of")(fields.pop("_fit"))
    return fields


def model_fields(fields: Fields) -> Fields:
    """Releases 0.1 and 0.2 kept the parts of a model's specification one by one."""
    if "_stored" in fields:
        parts = [fields.pop(name) for name in ("_stored", "_labels", "_reader", "_options")]
        fields["_specification"] = maker_of("specification")(*parts)
    return fields


_CONVERSIONS = {"recipe": _recipe, "summary": _summary, "marginal means": _marginal_means}


class Upgraded:
    """A class whose attributes have changed since some release pickled them."""

    def __setstate__(self, fields: Fields) -> None:
        tag = tag_of(type(self).__name__)
        convert = _CONVERSIONS.get(tag, dict)
        vars(self).update(copy.deepcopy(_LACKING.get(tag, {})) | convert(fields))


class UpgradedResults:
    """What the pickles of earlier releases ask of results."""

    _fit: Any

    @property
    def _rows_df(self) -> Any:
        """The method that the marginal means of release 0.2 kept."""
        return self._fit.test_df
