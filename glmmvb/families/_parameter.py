"""The parameters that a family declares, and those that can have a linear predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._util import Array
from ._base import EXP_CAP, Family, declarations, traits

# --------------------------------------------------------------------------------------------------
# The parameters that a family declares.


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter of a family, which q(φ) estimates.

    Declare it in the body of a `Family` subclass. Every method then reads its present
    value as an attribute of ``self``.

    Parameters
    ----------
    start : float or sequence of float
        A first guess; a sequence makes the parameter a vector. For a positive parameter
        in the units of the response, any guess will do.
    low, high : float, optional
        Limits that the parameter stays strictly within. Without either, it is taken to
        be of the order of 1.
    predictor : str, optional
        Lets the parameter depend on covariates. With "skew", ``from_formula`` takes the keyword
        ``skew_formula``, whose terms are named ``skew~x``. The link is the logarithm of the
        distance to one limit, the logit between two, and the identity without any. The methods
        then read an array, which broadcasts as `y` does.
    """

    start: Any
    low: float = -np.inf
    high: float = np.inf
    predictor: str = ""

    def __post_init__(self) -> None:
        if self.predictor and (np.ndim(self.start) or not self.predictor.isidentifier()):
            raise ValueError(
                "A Parameter with a predictor must be one number, and the predictor's name a word "
                f"such as 'skew', not {self.predictor!r}."
            )
        if np.ndim(self.start) > 1 or not np.size(self.start) or not admits(self, self.start):
            raise ValueError(
                f"A Parameter must start at a number, or a sequence of numbers, strictly between "
                f"{self.low:g} and {self.high:g}, not at {self.start!r}."
            )

    def __get__(self, family: object, owner: type) -> Any:
        # A fit works on copies of the family, whose own attributes hide this first guess.
        return self if family is None else as_value(self.start)


class Increasing(Parameter):
    """A vector whose entries rise."""


def declared(family: Family) -> dict[str, Parameter]:
    """Return the parameters that a family estimates, in the order of their declaration."""
    parameters = declarations(type(family), Parameter)
    if not parameters:  # type: ignore[arg-type]
        return parameters
    return {name: parameters[name] for name in parameters if name not in traits(family).held}


def as_value(values: Any) -> Any:
    """Return a number as a float, and a sequence as a new array."""
    return np.array(values, dtype=float) if np.ndim(values) else float(values)


def admits(parameter: Parameter, values: Any) -> bool:
    """Say whether the values are strictly within the limits."""
    values = np.asarray(values, dtype=float)
    return bool(((parameter.low < values) & (values < parameter.high)).all())


def unconstrained(parameter: Parameter, values: Any) -> Array:
    """Map values onto the whole line, by a logarithm at each limit."""
    low = parameter.low
    high = parameter.high
    values = np.atleast_1d(values)
    if isinstance(parameter, Increasing):
        return np.append(values[0], np.log(np.diff(values)))
    if np.isinf(low) and np.isinf(high):
        return values
    above = np.log(values - low) if np.isfinite(low) else 0.0
    below = np.log(high - values) if np.isfinite(high) else 0.0
    return np.asarray(above - below)


def constrained(parameter: Parameter, free: Array) -> Array:
    """Return a parameter's values within its limits, from free ones."""
    if isinstance(parameter, Increasing):
        return np.cumsum(np.append(free[0], np.exp(free[1:])))
    low = parameter.low
    high = parameter.high
    if np.isfinite(low):
        values = low + ((high - low) * special.expit(free) if np.isfinite(high) else np.exp(free))
    else:
        values = high - np.exp(-free) if np.isfinite(high) else free
    # Rounding must not put a value on its limit, from where there is no way back.
    return np.clip(values, np.nextafter(low, high), np.nextafter(high, low))


# --------------------------------------------------------------------------------------------------
# The parameters of a family that can have a linear predictor of their own, and their links.
#
# Such a further predictor is a *part* of the model. It is named by its keyword: ``zero_formula``
# gives the part "zero".

DISPERSION = "dispersion"
ZERO = "zero"


def parts_of(family: Family) -> dict[str, str]:
    """Return the declared parameter of each part that a family can have; "" is the dispersion."""
    by_part = {
        parameter.predictor: name
        for name, parameter in declared(family).items()
        if parameter.predictor
    }
    return ({DISPERSION: ""} if family.has_dispersion else {}) | by_part


def parameter_name(family: Family, part: str) -> str:
    """Name what a part predicts, as ``family_params`` does."""
    return parts_of(family)[part] or traits(family).shown[0]


def _limits(family: Family, part: str) -> tuple[float, float]:
    parameter = declared(family).get(parts_of(family)[part])
    return (0.0, np.inf) if parameter is None else (parameter.low, parameter.high)


def has_two_limits(family: Family, part: str) -> bool:
    return bool(np.isfinite(_limits(family, part)).all())


def link_name(family: Family, part: str) -> str:
    """Name the function of that parameter which the part's predictor is."""
    name = parameter_name(family, part)
    (low, high) = _limits(family, part)
    above = name + (f" - {low:g}" if low != 0 else "")
    below = f"{high:g} - {name}"
    if np.isinf(high):
        return name if np.isinf(low) else f"log({above})"
    if np.isinf(low):
        return f"-log({below})"
    return f"logit({name})" if (low, high) == (0, 1) else f"log({above}) - log({below})"


def inverse_link(family: Family, part: str, predictor: Any) -> Array:
    """Return the parameter that `parameter_name` names."""
    predictor = np.clip(predictor, -EXP_CAP, EXP_CAP)
    name = parts_of(family)[part]
    if name:
        return constrained(declared(family)[name], predictor)
    return np.exp(predictor)


def link(family: Family, part: str, value: float) -> float:
    """Return the predictor that gives this value."""
    name = parts_of(family)[part]
    if name:
        return float(unconstrained(declared(family)[name], value)[0])
    return float(np.log(value))
