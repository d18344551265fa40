"""The fields of a response: what a family needs to know of each row, beside y."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from .._util import Array

_Family = TypeVar("_Family")
# These belong to the outcome, so a row to predict for has neither.
OF_THE_OUTCOME = "event", "start"


@dataclass(frozen=True, eq=False)
class Field:
    """A number that is known for each row, such as whether its time ends in an event.

    Declare it in the body of a `Family` subclass. Every method then reads it as an attribute of
    ``self``, which broadcasts as `y` does. Its name says where the values come from:

    - ``event`` and ``start``: from ``Surv(start, stop, event)``, with 1 for an event.
    - ``lower`` and ``upper``: from ``censored(y, lower=, upper=)``, which clips y to them.
    - ``trials``: from ``cbind(successes, failures)``. Then y is the share of successes, and
      `log_density` is multiplied by the trials.
    - ``var_weights``: from the keyword of that name.
    - any other: from the model's keyword ``fields``, which can give the first four too.

    Parameters
    ----------
    default : float, optional
        The value where none is given. Without it, the field is required.
    """

    default: float | None = None

    def __get__(self, family: object, owner: type) -> Any:
        # A fit works on copies of the family, whose own attributes hide this default.
        if family is None:
            return self
        return np.nan if self.default is None else self.default


def fields_of(family: object) -> dict[str, Field]:
    """Return the fields that a family declares."""
    return declarations(type(family), Field)  # type: ignore[arg-type]


@lru_cache(maxsize=128)
def declarations(owner: type, kind: type) -> dict[str, Any]:
    """Return a class's attributes of one kind, in the order of their declaration."""
    names = dict.fromkeys(name for base in reversed(owner.__mro__) for name in vars(base))
    found = {name: getattr(owner, name, None) for name in names}
    return {name: value for name, value in found.items() if isinstance(value, kind)}


def with_fields(family: _Family, record: Mapping[str, Any]) -> _Family:
    """Return a family that holds the values of its fields, as far as the record has them."""
    if values := {name: record[name] for name in fields_of(family) if name in record}:
        family = copy.copy(family)
        vars(family).update(values)
    return family


def unknown_fields(family: object) -> list[str]:
    """Name the fields that differed by row in the fit, and that this family does not hold."""
    values = {name: getattr(family, name) for name in fields_of(family)}
    unknown = (name for name, value in values.items() if not np.ndim(value) and np.isnan(value))
    return [name for name in unknown if name not in OF_THE_OUTCOME]


def is_survival(family: object) -> bool:
    """Say whether the response is a time that ends in an event or in censoring."""
    return "event" in fields_of(family)


def censoring(family: object, y: Array) -> Array:
    """Return -1 where y is censored from the left, 1 from the right, and else 0."""
    known = {name: getattr(family, name) for name in fields_of(family)}
    right = (y >= known.get("upper", np.inf)) | (known.get("event", 1.0) == 0)
    return 1.0 * right - (y <= known.get("lower", -np.inf))
