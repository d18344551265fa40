"""The parameters of a family that can have a linear predictor of their own, and their links.

Such a further predictor is a *part* of the model. It is named by its keyword: ``zero_formula``
gives the part "zero".
"""

from typing import Any

import numpy as np

from .._util import Array
from ._base import EXP_CAP, Family, traits
from ._parameter import constrained, declared, unconstrained

DISPERSION, ZERO = "dispersion", "zero"


def parts_of(family: Family) -> dict[str, str]:
    """Return the declared parameter of each part that a family can have; "" is the dispersion."""
    found = {own.predictor: name for name, own in declared(family).items() if own.predictor}
    return ({DISPERSION: ""} if family.has_dispersion else {}) | found


def parameter_name(family: Family, part: str) -> str:
    """Name what a part predicts, as ``family_params`` does."""
    return parts_of(family)[part] or traits(family).shown[0]


def _limits(family: Family, part: str) -> tuple[float, float]:
    own = declared(family).get(parts_of(family)[part])
    return (0.0, np.inf) if own is None else (own.low, own.high)


def has_two_limits(family: Family, part: str) -> bool:
    return bool(np.isfinite(_limits(family, part)).all())


def link_name(family: Family, part: str) -> str:
    """Name the function of that parameter which the part's predictor is."""
    name, (low, high) = parameter_name(family, part), _limits(family, part)
    above, below = name + f" - {low:g}" * (low != 0), f"{high:g} - {name}"
    if np.isinf(high):
        return name if np.isinf(low) else f"log({above})"
    if np.isinf(low):
        return f"-log({below})"
    return f"logit({name})" if (low, high) == (0, 1) else f"log({above}) - log({below})"


def inverse_link(family: Family, part: str, predictor: Any) -> Array:
    """Return the parameter that `parameter_name` names."""
    predictor = np.clip(predictor, -EXP_CAP, EXP_CAP)
    if name := parts_of(family)[part]:
        return constrained(declared(family)[name], predictor)
    return np.exp(predictor)


def link(family: Family, part: str, value: float) -> float:
    """Return the predictor that gives this value."""
    if name := parts_of(family)[part]:
        return float(unconstrained(declared(family)[name], value)[0])
    return float(np.log(value))
