"""The parameters in which a model is fitted, where they are not those that the user sees."""

from ..._design.design import Design
from ...families._base import traits
from ..options import Options
from .base import Parameterization
from .cox import BaselineHazard
from .thresholds import Thresholds

__all__ = ["Parameterization", "parameterized"]


def parameterized(design: Design, options: Options) -> Parameterization:
    """Return the model as it is fitted."""
    known = traits(options.family)
    kind = Thresholds if known.ordered else BaselineHazard if known.baseline else Parameterization
    return kind(design, options)
