"""One abstract class for each of the six factors."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._util import Array
from ._state import Dispersion, Effects, Precision, Shape, Shrinkage, State


class Updater(ABC):
    """A rule that computes one factor of the posterior from the current state.

    An updater holds settings only. It must not change the state or itself, and may be
    called on trial states that the fit does not keep.
    """

    _factor: str
    # It takes its part of the joint Newton step, which the loop may shorten.
    _newton = False

    @abstractmethod
    def update(self, state: State) -> Any:
        """Return the new factor.

        Parameters
        ----------
        state : State
            The six factors as they stand.
        """


class CoefficientUpdater(Updater):
    """Updates q(β), a point mass."""

    _factor = "coefficients"

    @abstractmethod
    def update(self, state: State) -> Array:
        """Return the new coefficients of the internal columns."""


class EffectsUpdater(Updater):
    """Updates q(b), the random effects."""

    _factor = "effects"
    # Its bound is maximized over q(b), and so can stand for the marginal likelihood.
    _maximizes = False

    @abstractmethod
    def update(self, state: State) -> Effects:
        """Return the new q(b)."""

    def refine(self, state: State) -> Effects:
        """Check q(b) once the loop has settled; if ``nodes`` changes, `update` runs again."""
        return state.effects


class PrecisionUpdater(Updater):
    """Updates q(Q), the precision matrices of the random effects."""

    _factor = "precision"

    @abstractmethod
    def update(self, state: State) -> Precision:
        """Return the new q(Q)."""


class ShrinkageUpdater(Updater):
    """Updates q(λ), the shrinkage of each penalized term."""

    _factor = "shrinkage"

    @abstractmethod
    def update(self, state: State) -> Shrinkage:
        """Return the new q(λ)."""


class DispersionUpdater(Updater):
    """Updates q(φ), the dispersion."""

    _factor = "dispersion"

    @abstractmethod
    def update(self, state: State) -> Dispersion:
        """Return the new q(φ)."""


class ShapeUpdater(Updater):
    """Updates q(r), the shape of the prior on λ."""

    _factor = "shape"

    @abstractmethod
    def update(self, state: State) -> Shape:
        """Return the new q(r)."""


class Held(Updater):
    """Leaves a factor as it is."""

    def __init__(self, factor: str) -> None:
        self._factor = factor

    def update(self, state: State) -> Any:
        return getattr(state, self._factor)


class Updaters(NamedTuple):
    """The six updaters of one fit."""

    coefficients: Updater
    effects: EffectsUpdater
    precision: Updater
    shrinkage: Updater
    dispersion: Updater
    shape: Updater
