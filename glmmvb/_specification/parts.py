"""The further predictors of a model: their keywords, and their columns in the design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.values import Values, as_numbers
from .._design.design import Design
from .._util import Array
from ..families import Family
from ..families._base import has_intercept, is_built_in
from ..families._parts import DISPERSION, ZERO, parts_of
from .labels import Labels
from .options import read_family

_SUFFIX = "_formula"
_WHICH_HAVE = {
    ZERO: "a probability of zero. Use families.ZeroInflated or families.Hurdle",
    DISPERSION: "a dispersion. For counts there is 'negativebinomial', also as the base of a "
    "zero-inflated or a hurdle family, and for successes 'betabinomial'",
}


def own_keywords(family: Any) -> set[str]:
    """Return the keyword of each further predictor that a family can have."""
    return {part + _SUFFIX for part in parts_of(read_family(family))}


def part_formulas(keywords: Mapping[str, Any]) -> dict[str, str]:
    """Return the formula of each further predictor among the model's keywords."""
    given = (key for key in keywords if key.endswith(_SUFFIX) and keywords[key] is not None)
    return {key.removesuffix(_SUFFIX): keywords[key] for key in given}


def check_parts(family: Family, parts: Sequence[str]) -> None:
    """Refuse a formula for a part that the family lacks."""
    for part in parts:
        if part not in parts_of(family):
            what = f"Parameter(..., predictor={part!r})"
            what = _WHICH_HAVE[part] if is_built_in(family) else f"a {what} in its class"
            raise ValueError(f"{part}{_SUFFIX} does not work with the {family.name} family, which "
                             f"lacks {what}.")  # fmt: skip
        if not has_intercept(family):
            raise ValueError(f"{part}{_SUFFIX} does not work with an ordinal or a Cox model.")


def offset_table(offsets: Sequence[Sequence[Values]], n: int) -> Array:
    """Add up the offsets of each part, and return them as rows by parts."""
    totals = (sum((as_numbers(v).data[:, 0] for v in own), np.zeros(n)) for own in offsets)
    return np.column_stack(list(totals))


def with_parts(labels: Labels, design: Design) -> Labels:
    """Return the labels with the columns and the terms of the design's further predictors."""
    return replace(labels, columns=design.names, terms=design.terms, parts=design.parts)
