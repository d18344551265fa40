"""Check a user's family before the fit, since wrong derivatives give a wrong fit in silence."""

import numpy as np

from .._util import ROW, Array
from ._base import Family, is_built_in
from ._density import Density
from ._field import fields_of
from ._parameter import admits, declared
from ._parts import parameter_name
from ._start import first_guess, predictor_unit

_ROWS = 20  # that are tried
# Distances from the start, in units of the predictor. They are uneven so as to miss any kink.
_PLACES = np.array([-0.7137, 0.1291, 0.8419])
_STEP = 1e-5  # of the differences, in the same units
_RELATIVE_ERROR = 1e-4  # that the differences themselves may have
_ROUNDING = 1e-9  # a rounding error of 1e-14 in a value, divided by the step


@np.errstate(all="ignore")
def check_family(family: Family, y: Array, weights: Array, parts: tuple[str, ...] = ()) -> None:
    """Compare the derivatives with differences, near where the fit will start.

    `y` is as `observations` returns it, and `parts` names the model's further predictors.
    """
    if is_built_in(family):
        return
    _check_parameters(family)
    name, some = f"{type(family).__name__}.log_density", y[:: max(1, len(y) // _ROWS), None]
    places = np.broadcast_to(_PLACES, (len(some), len(_PLACES)))
    triple = Density(family).log_density(some, places)
    if len(triple) != 3 or any(np.shape(part) != places.shape for part in triple):
        raise ValueError(f"{name} must return three arrays with the shape of eta.")

    level, density = first_guess(family, y, weights, np.zeros(len(y)))
    # The derivatives may be wrong, but a wrong one still has about the right size.
    _, score, curvature = density.log_density(y, np.full(len(y), level))
    if not np.any(curvature):
        raise ValueError(
            f"The second derivative from {name} is 0 in every row, and the fit needs curvature. "
            "Smooth a loss with a kink, such as the check loss, or use family='student'."
        )
    unit = predictor_unit(density, lambda: float(np.average(score**2, weights=weights)))
    _check_derivatives(name, density, some, level + unit * places, unit)
    for part in parts:
        _check_by_row(name, density.with_parts((part,)), some, level + unit * places, len(y))


def _check_by_row(name: str, density: Density, y: Array, eta: Array, rows: int) -> None:
    """Check that each row gets its own value of a parameter that has a predictor."""
    (part,), predictors = density.parts, density.levels()[:, None] + np.cos(np.arange(rows)) / 2
    needs = (
        f"With {part}_formula, {parameter_name(density.family, part)} is an array that broadcasts "
        "as y does."
    )
    try:
        together = density.with_predictors(predictors).log_density(y, eta)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{needs} {name} fails on that: {error}") from error
    for place, row in enumerate(y[ROW][:, 0]):
        alone = density.with_levels(predictors[:, row]).log_density(y[[place]], eta[[place]])
        if not all(np.allclose(a[place], b[0], equal_nan=True) for a, b in zip(together, alone)):
            raise ValueError(f"{needs} {name} gives another value for a row than it does alone.")


def _check_parameters(family: Family) -> None:
    for name in fields_of(family):
        if hasattr(Family, name) or name == "y":
            raise ValueError(f"A family's field cannot be named {name!r}: that name is in use.")
    for name, parameter in declared(family).items():
        if hasattr(Family, name) or (family.has_dispersion and name in ("scale", "theta")):
            raise ValueError(f"A family's parameter cannot be named {name!r}: that name is in use.")
        if not admits(parameter, getattr(family, name)):
            raise ValueError(
                f"{type(family).__name__}.{name} must start strictly between {parameter.low:g} "
                f"and {parameter.high:g}, not at {getattr(family, name)!r}."
            )


def _check_derivatives(name: str, density: Density, y: Array, eta: Array, unit: float) -> None:
    above, below = eta + _STEP * unit, eta - _STEP * unit
    parts, up, down = (density.log_density(y, place) for place in (eta, above, below))
    # A power link leaves the family's domain on one side of zero.
    defined = np.isfinite(up[0] + down[0])
    if not defined.any():
        raise ValueError(f"{name} is not finite at a predictor of about {eta.mean():.3g}.")
    for order, word in enumerate(("first", "second")):
        # Far from zero, rounding makes the step differ from what was asked for.
        difference = (up[order] - down[order]) / (above - below)
        slack = _RELATIVE_ERROR * (unit ** -(order + 1) + np.abs(difference))
        slack += _ROUNDING * np.abs(parts[order]) / unit
        if not (np.abs(parts[order + 1] - difference) <= slack)[defined].all():
            raise ValueError(f"The {word} derivative from {name} does not match its value.")
