"""One abstract class for each of the six factors."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from .._integrate.integral import Effects
from .._integrate.refinement import refined
from .._io.records import Recorded
from .._util import Array
from ._factors import Dispersion, Precision, Shape, Shrinkage
from ._state import State

EVERYTHING = frozenset({"reml", "residual", "process", "smooths", "parts", "cox"})


class Updater(Recorded, ABC):
    """A rule that computes one factor of the posterior from the current state.

    An updater holds settings only. It must not change the state or itself, and may be
    called on trial states that the fit does not keep. The fit treats it by what `update`
    returns, and not by its class, so an updater may call another.

    Attributes
    ----------
    handles : frozenset of str
        The features beyond a plain model that the updater can serve: "reml", "residual", "process"
        (a latent AR(1)), "smooths", "parts" (further predictors) and "cox". A model with any other
        is refused. Each factor's class has those that ask nothing more of it, and subclasses
        inherit them. Add one only if the updater then passes on the result of a built-in one that
        has it.
    """

    handles: ClassVar[frozenset[str]] = EVERYTHING

    @abstractmethod
    def update(self, state: State) -> Any:
        """Return the new factor.

        Parameters
        ----------
        state : State
            The six factors as they stand.
        """

    def check_compatible(self, state: State) -> None:
        """Raise a ValueError with the reason, if this updater cannot serve the model.

        It is called once, before anything is fitted.

        Parameters
        ----------
        state : State
            The model and its data, with all coefficients at zero.
        """


class CoefficientUpdater(Updater):
    """Updates q(β), a point mass."""

    handles = frozenset({"reml", "process", "cox"})

    @abstractmethod
    def update(self, state: State) -> Array:
        """Return the new coefficients of the internal columns."""


class EffectsUpdater(Updater):
    """Updates q(b), the random effects."""

    handles = frozenset({"smooths"})

    @abstractmethod
    def update(self, state: State) -> Effects:
        """Return the new q(b)."""

    def refine(self, state: State) -> Effects:
        """Check q(b) once the loop has settled; if ``nodes`` changes, `update` runs again.

        By default, a q(b) from a built-in updater has its grid checked.
        """
        return refined(state.effects)


class PrecisionUpdater(Updater):
    """Updates q(Q), the precision matrices of the random effects."""

    handles = frozenset({"smooths", "parts", "cox"})

    @abstractmethod
    def update(self, state: State) -> Precision:
        """Return the new q(Q)."""


class ShrinkageUpdater(Updater):
    """Updates q(λ), the shrinkage of each penalized term."""

    @abstractmethod
    def update(self, state: State) -> Shrinkage:
        """Return the new q(λ)."""


class DispersionUpdater(Updater):
    """Updates q(φ): the dispersion, and the family's declared parameters."""

    handles = frozenset({"process", "smooths", "cox"})

    @abstractmethod
    def update(self, state: State) -> Dispersion:
        """Return the new q(φ)."""


class ShapeUpdater(Updater):
    """Updates q(r), the shape of the prior on λ."""

    @abstractmethod
    def update(self, state: State) -> Shape:
        """Return the new q(r)."""
