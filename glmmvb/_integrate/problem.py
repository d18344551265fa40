"""What does not change during a fit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._design.columns import Terms
from .._design.design import Grouping
from .._integrate.likelihood import Likelihood
from .._priors import Priors
from .._util import Array, Cache
from ..families._base import traits
from ..families._density import Density

USUAL_SIZE = 4.0  # standard errors, of a kept term

# How far a free parameter of the family may go from the null fit: a factor of 1e14 in a scale,
# beyond which what is left of the residuals is rounding.
MAX_LOG_CHANGE = float(np.log(1e14))
_MARGIN = 2.0  # on the df at which Student's likelihood neither rises nor falls as sigma goes to 0
_USUAL_DF = 4.0  # the common choice where they are not estimated, which is never ruled out


@dataclass(frozen=True, eq=False)
class Problem(Likelihood):
    """The likelihood, the penalized terms and the priors."""

    terms: Terms
    reported: Array  # as in `Basis`
    priors: Priors
    # The intercept-only fit: its predictor, its density, and the Fisher information on a
    # change of one unit in the predictor.
    null_predictor: float
    null_density: Density
    effective_size: float
    seed: int
    clusters: tuple[Grouping, ...] = ()  # as in `Design`
    cache: Cache = field(default_factory=Cache)

    @property
    def typical_error(self) -> float:
        """Roughly the standard error of a standardized coefficient."""
        return self.unit / float(np.sqrt(self.effective_size))

    @cached_property
    def reported_parts(self) -> Array:
        """The predictor of each of the `reported` terms."""
        parts = np.zeros(self.reported.max(initial=-1) + 2, dtype=int)
        parts[self.reported] = self.columns.part
        return parts[:-1]

    @property
    def fewest_df(self) -> float:
        """With so many columns, a fit may leave some visit of a series without any variance."""
        return self.structure.serial.fewest_df if self.structure.serial else np.inf

    @cached_property
    def capacity(self) -> int:
        """The most penalized columns that a search may choose.

        With k chosen among p, noise alone explains most of the variance once 2 k log(p/k)
        passes n. An estimated scale then collapses, and every further column looks real.
        """
        p = int(self.terms.df.sum())
        k = np.arange(1, p + 1)
        safe = k < min(self.uncensored / 2, self.fewest_df)
        if self.has_scale:
            safe &= 2 * k * np.log(p / k) < self.uncensored
        return p if safe.all() else max(int(safe.argmin()), 1)

    def least_tail_df(self, columns: int) -> float:
        """Return the least df of Student's t that leave a fit of so many columns a maximum.

        The coefficients and the random effects can fit as many rows exactly. As sigma goes to 0,
        each of their observations then gains a power of 1 / sigma, each effect loses one, and each
        other observation loses df of them (Fernández and Steel, 1999).
        """
        effects = self.structure.starts[-1]
        exact = np.sort(self.frequency)[::-1][: columns + effects].sum()
        if exact >= self.nobs:  # the effects then take the place of the noise
            return 0.0
        return min(_MARGIN * float((exact - effects) / (self.nobs - exact)), _USUAL_DF)

    def lower_limits(self, columns: int) -> Array:
        """Return the least value of each of `Density.free` in a fit of so many columns."""
        limits = np.full(len(self.null_density.free), -np.inf)
        name = traits(self.family).tail_df
        if name and (least := self.least_tail_df(columns)):
            limits[list(self.null_density.named()).index(name)] = np.log(least)
        return limits

    @property
    def has_parameters(self) -> bool:
        """Whether q(φ) has anything to estimate."""
        return len(self.null_density.free) > 0

    @property
    def has_scale(self) -> bool:
        """Whether a parameter of the family frees the variance of a row."""
        return (self.has_parameters or bool(self.columns.parts)) and traits(self.family).scaled

    @property
    def max_grid_error(self) -> float:
        """The error in the log-likelihood beyond which a fit does not count as converged."""
        return 0.05 + 1e-6 * self.nobs

    @property
    def min_dispersion(self) -> float:
        """The dispersion at which the model fits the response exactly."""
        return self.null_density.dispersion * float(np.exp(-MAX_LOG_CHANGE))
