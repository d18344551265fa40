"""The contract of a family, the fields of its response, and numerics that families share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy import special

from .._io.records import Recorded
from .._numerics import bisect, rule
from .._util import CACHE_SIZE, Array

# --------------------------------------------------------------------------------------------------
# The fields of a response: what a family needs to know of each row, beside y.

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
    attributes = {name: getattr(owner, name, None) for name in names}
    return {name: value for name, value in attributes.items() if isinstance(value, kind)}


def with_fields(family: _Family, record: Mapping[str, Any]) -> _Family:
    """Return a family that holds the values of its fields, as far as the record has them."""
    values = {name: record[name] for name in fields_of(family) if name in record}
    if values:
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


# --------------------------------------------------------------------------------------------------
# The contract of a family.

Triple = tuple[Array, Array, Array]
EXP_CAP = 300.0  # its exponential can still be squared


@dataclass(eq=False)  # made anew at each call, which freezing would slow
class Traits:
    """What the package knows of a built-in family beyond the contract. Read it by `traits`."""

    # The density that the next three belong to.
    log_density: Callable[..., Triple] | None = None
    # It is quadratic in eta, so a Gaussian q(b) is exact.
    quadratic: bool = False
    # It is y eta less this function of eta: "exp" or "softplus".
    cumulant: str = ""
    # Its methods take a dispersion for each row, as var_weights need.
    precision: bool = False
    # The response may be two-level, or successes and failures.
    trials: bool = False
    # The response has ordered levels, and thresholds take the place of the intercept.
    ordered: bool = False
    # The response is a time, and a baseline hazard takes the place of the intercept.
    baseline: bool = False
    # The variance of a row's noise on the scale of the predictor, if the model defines one.
    noise: float | None = None
    # It has a mean and a variance, but no distribution: its density is a quasi-likelihood.
    quasi: bool = False
    # The name and the power of the dispersion by which users know it.
    shown: tuple[str, float] = ("scale", 1.0)
    # Declared parameters that this instance does not estimate.
    held: tuple[str, ...] = ()
    # The names of a vector parameter's entries.
    entries: tuple[str, ...] = ()
    # If it has parameters, one of them frees the variance of a row.
    scaled: bool = True
    # A group's likelihood can have several peaks.
    multimodal: bool = False
    # The parameter that is Student's df, if there is one; see `Problem.least_tail_df`.
    tail_df: str = ""
    # With noise of variance v in the predictor, sqrt(1 + attenuation v) η - shift v gives
    # about the mean that η gives without noise.
    attenuation: float = 0.0
    shift: float = 0.0


class Family(Recorded, ABC):
    """A response distribution together with its link.

    A subclass needs `log_density` and `mean`. The other methods have defaults,
    or serve one feature each and say so when they are missing. To have the fit estimate
    parameters of the family, declare each as a `Parameter`. To know more of each row than its
    response, such as whether it is censored, declare a `Field`.

    Attributes
    ----------
    name, link : str
        Shown in the summary.
    has_dispersion : bool
        Whether q(φ) estimates the ``dispersion`` argument. If not, it is 1.
    bounds : tuple of float
        The limits of the mean. Responses at a limit can be separated.
    """

    name = "custom"
    link = "custom"
    has_dispersion = False
    bounds = (-np.inf, np.inf)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent's closed form belongs to the parent's density.
        if "log_density" in vars(cls) and "expect" not in vars(cls):
            cls.expect = Family.expect  # type: ignore[method-assign]

    @abstractmethod
    def log_density(self, y: Array, eta: Array, dispersion: float) -> Triple:
        """Return the log-density and its first two derivatives in `eta`.

        Parameters
        ----------
        y : ndarray
            Responses (proportions for the binomial). They broadcast against `eta`.
        eta : ndarray
            The linear predictor, of any shape. Do not write into it.
        dispersion : float
            The dispersion φ.

        Returns
        -------
        value, first, second : ndarray
            Each has the shape of `eta`. Terms in `y` alone may be left to
            `log_constant`.
        """

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return the mean of the response at the linear predictor `eta`."""

    def log_constant(self, y: Array, trials: Array) -> Array:
        """Return, for each row, what `log_density` leaves out (default: nothing)."""
        return np.zeros_like(y)

    def expect(
        self, y: Array, mean: Array, variance: Array, dispersion: float, nodes: int
    ) -> Triple:
        """Average `log_density` over a normal linear predictor.

        Parameters
        ----------
        y, mean, variance : ndarray
            The response and the moments of the linear predictor, one per row.
        dispersion : float
            The dispersion φ.
        nodes : int
            Gauss-Hermite nodes to use. A closed form ignores this.

        Returns
        -------
        value, first, second : ndarray
        """
        points, weights = rule(nodes)
        out = np.empty((3, len(y)))
        for rows in pieces(len(y), nodes):
            eta = points[:, None] * np.sqrt(variance[rows])
            eta += mean[rows]
            for total, part in zip(out, self.log_density(y[rows], eta, dispersion)):
                total[rows] = weights @ part
        return out[0], out[1], out[2]

    def check(self, y: Array) -> None:
        """Raise a ValueError if `y` is outside the support (default: `bounds`)."""
        low, high = self.bounds
        require(self, y, (y >= low) & (y <= high), f"values from {low:g} to {high:g}")

    def variance(self, mean: Array, dispersion: float) -> Array:
        """Return the variance of one trial. Pearson residuals need it."""
        raise self._missing("variance", "Pearson residuals")

    def saturated(self, y: Array, dispersion: float) -> Array:
        """Return the maximum of `log_density` over eta. Deviance residuals need it."""
        raise self._missing("saturated", "deviance residuals")

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y). Quantile residuals and prediction intervals need them."""
        raise self._missing("cdf", "quantile residuals and prediction intervals")

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        """Draw responses on the scale of `y`. Simulation needs it."""
        raise self._missing("sample", "simulate() and the parametric bootstrap")

    def start_predictor(self, mean: float) -> float | None:
        """Return the linear predictor that gives this mean, or None to have it searched for."""
        return None

    def start_dispersion(self, y: Array, mean: Array, weights: Array) -> float | None:
        """Return a rough dispersion of `y` about `mean`, or None to have it fitted."""
        return None

    def predictor_unit(self, dispersion: float) -> float | None:
        """Return the size of an ordinary change in the linear predictor, or None for the default.

        The start and the threshold are measured in it. With the identity link or a power
        link, the default is the standard error of the predictor from one row. With any
        other it is 1.
        """
        return None

    def _traits(self) -> Traits:
        return Traits()

    def _missing(self, method: str, feature: str) -> NotImplementedError:
        return NotImplementedError(f"Give {type(self).__name__} a {method}() method for {feature}.")


def traits(family: Family) -> Traits:
    """Return the traits, without the closed forms if a subclass has another density."""
    known = family._traits()  # noqa: SLF001 (the one place that reads them)
    if known.log_density is type(family).log_density:
        return known
    fields = fields_of(family)
    trials = known.trials or "trials" in fields
    precision = "var_weights" in fields
    return replace(known, quadratic=False, cumulant="", trials=trials, precision=precision)


def has_intercept(family: Family) -> bool:
    """Say whether the model may have one. If not, thresholds or a baseline hazard stand for it."""
    return not (traits(family).ordered or traits(family).baseline)


def is_built_in(family: Family) -> bool:
    """Say whether the density is one of the package's own."""
    return type(family).log_density.__module__.startswith("glmmvb.")


def pieces(rows: int, nodes: int) -> Iterator[slice]:
    """Cut the rows into pieces that stay in the cache at so many nodes."""
    size = max(1, CACHE_SIZE // 2 // nodes)
    return (slice(start, start + size) for start in range(0, rows, size))


def require(family: Family, y: Array, valid: Array, what: str) -> None:
    """Refuse a response that is not `valid` in every row, and show a value."""
    if not valid.all():
        raise ValueError(
            f"The {family.name} family needs {what}, but the response holds {y[~valid][0]:.10g}."
        )


def safe_exp(eta: Array) -> Array:
    """Exponentiate, with a cap that keeps the squares of far quadrature nodes finite."""
    return np.exp(eta if np.asarray(eta).max(initial=0.0) < EXP_CAP else np.minimum(eta, EXP_CAP))


# --------------------------------------------------------------------------------------------------
# Numerics that several families share.

_STIRLING = 1e3  # from here two log-gammas cancel, and Stirling's series is exact to rounding
_SHIFTS = 8  # of the trigamma's argument, after which its series has 11 digits
_BERNOULLI = (5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
_WIDEST, _HALVINGS = 60.0, 56  # a bracket for the predictor, which then shrinks to 1e-14


def log_rising(count: Any, base: Any) -> Array:
    """Return log(Γ(count + base) / (Γ(base) base^count)), which tends to 0 as the base grows."""
    total = count + base
    large = np.asarray(base) >= _STIRLING

    def direct() -> Array:
        return special.gammaln(total) - special.gammaln(base) - count * np.log(base)

    if not large.any():
        return direct()
    series = (total - 0.5) * np.log1p(count / base) - count + (1 / total - 1 / base) / 12
    return series if large.all() else np.where(large, series, direct())


def trigamma(x: Array) -> Array:
    """Return the second derivative of log Γ at positive values. SciPy's takes ten times as long."""
    inverse = 1 / (x + _SHIFTS)
    square = inverse * inverse
    total = inverse + square * (1 / 2 + inverse * np.polyval(_BERNOULLI, square))
    for shift in range(_SHIFTS):
        total += 1 / (x + shift) ** 2
    return total


def crossing(rising: Callable[[Array], Array], target: Any, center: float = 0.0) -> Array:
    """Return the predictor at which a rising function passes each target, or else the nearest."""
    low, high = (np.full(np.shape(target), center + side * _WIDEST) for side in (-1, 1))
    return bisect(lambda eta: ~(rising(eta) < target), low, high, _HALVINGS)
