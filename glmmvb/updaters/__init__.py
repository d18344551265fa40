"""The rules that update the six factors. Subclass a factor's class to replace one."""

from .._integrate.integral import Effects
from ._base import (
    CoefficientUpdater,
    DispersionUpdater,
    EffectsUpdater,
    PrecisionUpdater,
    ShapeUpdater,
    ShrinkageUpdater,
    Updater,
)
from ._coefficients import CoordinateDescent, ProfiledCoefficients
from ._effects import GaussianEffects, HybridEffects, ModeEffects, QuadratureEffects
from ._factors import Dispersion, Precision, Shape, Shrinkage
from ._shrinkage import GammaShrinkage, SparsityShape, StochasticShape
from ._state import State
from ._variances import InverseGammaDispersion, NewtonDispersion, NewtonPrecision, WishartPrecision

__all__ = [
    "CoefficientUpdater",
    "CoordinateDescent",
    "Dispersion",
    "DispersionUpdater",
    "Effects",
    "EffectsUpdater",
    "GammaShrinkage",
    "GaussianEffects",
    "HybridEffects",
    "InverseGammaDispersion",
    "ModeEffects",
    "NewtonDispersion",
    "NewtonPrecision",
    "Precision",
    "PrecisionUpdater",
    "ProfiledCoefficients",
    "QuadratureEffects",
    "Shape",
    "ShapeUpdater",
    "Shrinkage",
    "ShrinkageUpdater",
    "SparsityShape",
    "State",
    "StochasticShape",
    "Updater",
    "WishartPrecision",
]
