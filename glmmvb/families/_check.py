"""Check a user's family before the fit, and find first values for any family."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from .._numerics import backtrack, bounded_step
from .._util import ROW, Array
from ._base import Family, fields_of, is_built_in
from ._density import Density
from ._parameter import admits, declared, parameter_name

# --------------------------------------------------------------------------------------------------
# First values for any family, found from its density and its mean alone.
#
# They move with the response when its origin or its unit changes, and so then does the fit.

_ROOT_STEPS = 200  # enough for bisection alone to reach every digit
_DECISIVE = 0.2  # a gain in log-likelihood for each row that only a wrong unit gives
_RADIUS = 2.0  # the longest step in the free parameters: a factor of 7 in a scale
_STEPS = 100  # enough to cover 80 orders of magnitude
_SETTLED = 1e-5  # a step in the free parameters that ends the maximization


def first_guess(
    family: Family, observed: Array, weights: Array, offset: Array
) -> tuple[float, Density]:
    """Return an intercept that gives the mean response, and a density that suits the spread."""
    total = weights.sum()
    mean = weights @ Density(family).on(observed)[1] / total
    level = start_level(family, mean) - weights @ offset / total
    return level, fit_density(Density(family), observed, weights, level + offset)


def start_level(family: Family, mean: float) -> float:
    """Return a predictor that gives about this mean."""
    level = family.start_predictor(mean)
    return invert_mean(family, mean) if level is None else level


def fit_density(density: Density, observed: Array, weights: Array, eta: Array) -> Density:
    """Roughly fit the dispersion and the parameters at a given predictor."""
    family = density.family
    if not len(density.free):
        return density
    if family.has_dispersion:
        of_rows, y, relative = Density(family).on(observed)
        precise = weights / relative
        guess = of_rows.start_dispersion(y, of_rows.mean(eta), precise)
        if guess is not None:
            density = Density(family, guess * (precise.sum() / weights.sum()) or density.dispersion)
            if not density.declared:
                return density
    density = _in_units_of_the_response(density, observed, weights, eta)
    return _maximize(density, observed, weights, eta)


def predictor_unit(density: Density, information: Callable[[], float]) -> float:
    """Return the size of an ordinary change in the predictor, given one row's information."""
    unit = density.family.predictor_unit(density.dispersion)
    if unit is not None and not 0 < unit < np.inf:
        raise ValueError(f"predictor_unit must return a positive number, not {unit!r}.")
    if (
        unit is None
        and _predictor_has_units(density.family)
        and 0 < (one := information()) < np.inf
    ):
        return float(one**-0.5)
    return unit or 1.0


def _predictor_has_units(family: Family) -> bool:
    """Say whether the mean is a line or a power, so that rescaling y rescales the predictor."""
    if family.link == "identity":
        return True
    # Only then does each doubling of the predictor multiply the mean's rise by one factor.
    rises = np.diff(family.mean(np.array([1.0, 2.0, 4.0, 8.0])))
    return bool(abs(rises[0] * rises[2] - rises[1] ** 2) < 1e-6 * rises[1] ** 2)


def invert_mean(family: Family, mean: float) -> float:
    """Return the predictor nearest to zero that gives this mean, or 0 if none is found."""

    def excess(eta: Array) -> Array:
        return np.asarray(family.mean(eta)) - mean

    def excess_at(eta: float) -> float:
        return float(np.nan_to_num(excess(np.array([eta]))[0]))

    sizes = 2.0 ** np.arange(-100, 101)
    grid = np.concatenate([-sizes[::-1], sizes])
    signs = np.sign(excess(grid))
    crossings = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
    for start in sorted(crossings, key=lambda j: abs(grid[j])):
        low = grid[start]
        high = grid[start + 1]
        root = optimize.brentq(excess_at, low, high, xtol=sizes[0], maxiter=_ROOT_STEPS, disp=False)
        # A change of sign can also be a pole, as with the inverse link.
        if abs(excess_at(root)) <= 1e-6 * (1 + abs(mean)):
            return float(root)
    return 0.0


def _log_likelihood(density: Density, observed: Array, weights: Array, eta: Array) -> float:
    value = float(weights @ density.log_density(observed, eta)[0])
    return value if np.isfinite(value) else -np.inf


def _in_units_of_the_response(
    density: Density, observed: Array, weights: Array, eta: Array
) -> Density:
    """Try the residuals' deviation s, s², 1/s and 1/s² for each positive parameter, and keep one if
    it is far better.

    A first guess such as sigma = 1 may be off by many orders of magnitude in the units of the data.
    """
    family = density.family
    total = weights.sum()
    of_rows, y, _ = density.on(observed)
    spread = np.sqrt(weights @ (y - of_rows.mean(eta)) ** 2 / total)
    if not 0 < spread < np.inf:
        return density
    # A standard deviation, a variance, a rate and a precision.
    guesses = [float(spread**power) for power in (1, 2, -1, -2)]
    trials = [Density(family, guess) for guess in guesses if family.has_dispersion]
    for (name, parameter), guess in product(density.declared.items(), guesses):
        if parameter.low == 0 and admits(parameter, guess):
            values = {name: guess * np.ones_like(density.values[name])}
            trials.append(Density(family, density.dispersion, values))
    scores = [_log_likelihood(trial, observed, weights, eta) for trial in trials]
    if (
        max(scores, default=-np.inf)
        > _log_likelihood(density, observed, weights, eta) + _DECISIVE * total
    ):
        return trials[int(np.argmax(scores))]
    return density


def _maximize(density: Density, observed: Array, weights: Array, eta: Array) -> Density:
    """Take Newton steps in the free parameters."""

    def evaluate(trial: Density) -> tuple[float, float]:
        return _log_likelihood(trial, observed, weights, eta), 0.0

    value = evaluate(density)[0]
    for _ in range(_STEPS):
        gradient, hessian, _ = density.derivatives(evaluate, value)
        if not np.isfinite(hessian).all():
            break
        # Where the likelihood levels off toward a limit, such as infinite degrees of freedom,
        # the parameter stays: the loop would be slow to bring it back from there.
        moving = (np.abs(gradient) > 1) | (np.abs(hessian.diagonal()) > 1)
        step = np.zeros(len(gradient))
        step[moving] = bounded_step(-hessian[moving][:, moving], gradient[moving], _RADIUS)
        accepted = backtrack(
            lambda length: evaluate(density.at(density.free + length * step))[0],
            lambda reached, _: reached > value,
            _SETTLED / np.abs(step).max() if step.any() else np.inf,
        )
        if accepted is None:
            break
        value = accepted[0]
        density = density.at(density.free + accepted[1] * step)
    return density


# --------------------------------------------------------------------------------------------------
# Check a user's family before the fit, since wrong derivatives give a wrong fit in silence.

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
    name = f"{type(family).__name__}.log_density"
    some = y[:: max(1, len(y) // _ROWS), None]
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
    (part,) = density.parts
    predictors = density.levels()[:, None] + np.cos(np.arange(rows)) / 2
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
    above = eta + _STEP * unit
    below = eta - _STEP * unit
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
