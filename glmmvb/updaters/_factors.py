"""What the updaters of Q, φ, λ and r return. That of q(b) is in `_integrate.integral`."""

from dataclasses import dataclass, field
from typing import Any

from .._util import Array
from ..families._density import Density

SYMBOLS = {
    "coefficients": "q(β)",
    "effects": "q(b)",
    "precision": "q(Q)",
    "shrinkage": "q(λ)",
    "dispersion": "q(φ)",
    "shape": "q(r)",
}


@dataclass(frozen=True, eq=False)
class Precision:
    """q(Q), the posterior of the random effects' precision matrices.

    Attributes
    ----------
    roots : tuple of ndarray
        For each grouping factor, a square L with L L' = inverse(E[Q]). In a `State` it is
        in internal units: see `State.covariances` and `State.precision_from` for your own.
    df : tuple of float, optional
        The Wishart degrees of freedom. None is a point mass.
    bound : float
        This factor's own part of the objective.
    n_params : int, optional
        How many parameters the updater estimates, over all grouping factors, for AIC, BIC and
        ``compare_lr_test``. With 0, the standard errors take Q as known. The default is every
        variance and covariance of the formula.
    """

    roots: tuple[Array, ...]
    df: tuple[float, ...] | None = None
    bound: float = 0.0
    n_params: int | None = None
    # Not public: the parameters of a serial correlation, which the built-in updater estimates.
    serial: Any = field(default=(), repr=False)

    @property
    def cov(self) -> tuple[Array, ...]:
        """The covariance matrices inverse(E[Q])."""
        return tuple(root @ root.T for root in self.roots)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """q(φ), the posterior of the dispersion and of the family's declared parameters.

    Attributes
    ----------
    value : float
        1 / E[1/φ], or 1 for a family without a dispersion.
    shape : float, optional
        The inverse-Gamma shape. None is a point mass.
    bound : float
        This factor's own part of the objective.
    parameters : dict, optional
        The value of each `Parameter` of the family, by name.
    n_params : int, optional
        How many parameters the updater estimates, as in `Precision`. The default is the
        dispersion, if the family has one, and all that the family declares.
    """

    value: float = 1.0
    shape: float | None = None
    bound: float = 0.0
    parameters: dict[str, Any] | None = None
    n_params: int | None = None


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """q(λ), the posterior of the terms' shrinkage parameters.

    Attributes
    ----------
    mean : ndarray
        E[λ], one for each penalized term. Zero leaves a term unpenalized.
    rate : ndarray, optional
        If q(λ) is Gamma with rate size + s, that rate.
    s : float
        The s in that rate. With a rate, the β step can foresee how E[λ] will
        respond to it, which saves iterations.
    log_s : float
        E[log s].
    bound : float
        The part of the objective that comes from q(s).
    """

    mean: Array
    rate: Array | None = None
    s: float = 0.0
    log_s: float = 0.0
    bound: float = 0.0


@dataclass(frozen=True, eq=False)
class Shape:
    """q(r), the posterior of the shape of the prior on λ.

    Attributes
    ----------
    mean, variance : float
        The moments of r.
    bound : float
        The part of the objective that depends on r but not on β.
    """

    mean: float
    variance: float = 0.0
    bound: float = 0.0


def point_mass(density: Density) -> Dispersion:
    """Return the q(φ) that stands at a density."""
    return Dispersion(density.dispersion, parameters=density.values or None)


def total_variance(precision: Precision) -> float:
    """Return the sum of the variances of all random effects."""
    return float(sum((root**2).sum() for root in precision.roots))
