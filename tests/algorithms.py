"""Run on small data the algorithms that only large data would get.

This is the one place that knows the limits of size by name. A test that forces an algorithm must
also show that it ran: by `assert_computed_differently`, or by a result that only it can give.
"""

from contextlib import contextmanager

import numpy as np
import pytest

from glmmvb import _random
from glmmvb._design import subset
from glmmvb._fit import fitting
from glmmvb._integrate import gaussian, refinement
from glmmvb._optimize import start
from glmmvb._random import crossed, structure
from glmmvb._refits import sampler
from glmmvb._select import selector
from glmmvb._specification import from_arrays, imputations
from glmmvb._vcov import sandwich

_SPARSE = [(structure, "_FEW_CROSSED", 0), (crossed, "_PIECE", 300)]
LIMITS = {
    "sparse crossed factors": _SPARSE,
    "fewer nested factors": [*_SPARSE, (structure, "_DENSE", 0), (structure, "_FILL", 1)],
    "partial factorization": [*_SPARSE, (_random, "_MAX_DIRECT", 0)],
    "many related levels": [(structure, "_COSTLY", 0)],
    "average information": [(gaussian, "_MANY_PARAMETERS", 0)],
    "ELBO gap by sampling": [(refinement, "_NODES", {})],
    "ELBO gap on a fine grid": [(refinement, "_NODES", {2: 15})],
    "design not copied": [(from_arrays, "_COPIED", 0)],
    "columns not cached": [(subset, "CACHED", 0)],
    "no term is wide": [(subset, "WIDE", 1000)],
    "exact CR2 in every cluster": [(sandwich, "_LOW_LEVERAGE", 0.0)],
    "tall data": [(start, "_COSTLY", 0)],
    "six imputations": [(imputations, "COUNT", 6)],
    "no restarts": [(fitting, "higher_maximum", lambda *_: None)],
    "no search at the penalties": [(selector, "_at_the_penalties", lambda start, _: start)],
    "a pool of 20 columns": [(sampler, "_POOL", 20)],
    "a pool of 1 column": [(sampler, "_POOL", 1)],
}


@contextmanager
def forced(algorithm):
    """Force one of `LIMITS`, or with None, nothing."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in LIMITS[algorithm] if algorithm else ():
            patch.setattr(module, name, value)
        yield


def assert_computed_differently(first, second):
    """Two algorithms differ at least in their rounding, so equal bits mean that one ran twice."""
    assert not np.array_equal(first, second), "The forced algorithm did not run."
