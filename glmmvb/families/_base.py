"""The contract of a family."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._hermite import rule
from .._util import Array

Triple = tuple[Array, Array, Array]
EXP_CAP = 300.0


class Family(ABC):
    """A response distribution together with its link.

    A subclass needs `log_density` and `mean`. The other methods have defaults,
    or serve one feature each and say so when they are missing.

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
    # The log-density is quadratic in eta, so a Gaussian q(b) is exact.
    _quadratic = False
    # The log-density is y eta less this function of eta, for which there are closed forms.
    _cumulant = ""
    # The response may be two-level, or successes and failures.
    _trials = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "log_density" in vars(cls):
            # A parent's closed forms belong to the parent's density.
            for name in ("expect", "_expect_series", "_quadratic", "_cumulant"):
                if name not in vars(cls):
                    setattr(cls, name, vars(Family)[name])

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
        size = max(1, 2**15 // nodes)
        for start in range(0, len(y), size):
            rows = slice(start, start + size)
            eta = points[:, None] * np.sqrt(variance[rows])
            eta += mean[rows]
            for total, part in zip(out, self.log_density(y[rows], eta, dispersion)):
                total[rows] = weights @ part
        return out[0], out[1], out[2]

    def check(self, y: Array) -> None:
        """Raise a ValueError if `y` is outside the support (default: `bounds`)."""
        low, high = self.bounds
        self._require(y, (y >= low) & (y <= high), f"values from {low:g} to {high:g}")

    def variance(self, mean: Array, dispersion: float) -> Array:
        """Return the variance of one trial. Pearson residuals need it."""
        raise self._missing("variance", "Pearson residuals")

    def saturated(self, y: Array, dispersion: float) -> Array:
        """Return the maximum of `log_density` over eta. Deviance residuals need it."""
        raise self._missing("saturated", "deviance residuals")

    def cdf(self, y: Array, mean: Array, trials: Array, dispersion: float) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y). Quantile residuals need them."""
        raise self._missing("cdf", "quantile residuals")

    def sample(
        self, rng: np.random.Generator, mean: Array, trials: Array, dispersion: float
    ) -> Array:
        """Draw responses on the scale of `y`. Simulation needs it."""
        raise self._missing("sample", "simulate() and the parametric bootstrap")

    def _expect_series(
        self, y: Array, mean: Array, variance: Array, dispersion: float, order: int
    ) -> Triple:
        """The article's version of `expect`; only the logit link has a series."""
        return self.expect(y, mean, variance, dispersion, 17)

    def _start_predictor(self, mean: float) -> float:
        return 0.0

    def _start_dispersion(self, y: Array, mean: Array, weights: Array) -> float:
        return 1.0

    def _conditional(self, variance: float) -> tuple[float, float]:
        """Roughly, a and c such that a η + c + N(0, variance) gives the mean that η gives."""
        return 1.0, 0.0

    def _unit(self, dispersion: float) -> float:
        """The size of an ordinary change in the linear predictor."""
        return 1.0

    def _describe(self, dispersion: float) -> dict[str, float]:
        """The dispersion under the name that users know it by."""
        return {"scale": dispersion} if self.has_dispersion else {}

    def _require(self, y: Array, valid: Array, what: str) -> None:
        if not valid.all():
            raise ValueError(
                f"The {self.name} family needs {what}, but the response holds {y[~valid][0]:.10g}."
            )

    def _missing(self, method: str, feature: str) -> NotImplementedError:
        return NotImplementedError(f"Give {type(self).__name__} a {method}() method for {feature}.")


def safe_exp(eta: Array) -> Array:
    """Exponentiate, with a cap that keeps the squares of far quadrature nodes finite."""
    return np.exp(eta if np.asarray(eta).max(initial=0.0) < EXP_CAP else np.minimum(eta, EXP_CAP))
