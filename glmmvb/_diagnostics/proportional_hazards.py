"""Warn where a Cox model's hazards are clearly not proportional."""

from collections.abc import Iterator

import numpy as np

from .._design.design import Design
from .._fit.estimates import Note
from .._util import Array, listing
from .._vcov.proportional_hazards import proportional_hazards_tests
from ..updaters import State

_LEVEL = 0.002  # the chance of a false warning, for all terms together


def proportional_hazards_notes(design: Design, state: State, support: Array) -> Iterator[Note]:
    """Yield a note that names the terms, if there are any."""
    if state.problem.risk_sets is None:
        return
    tests = proportional_hazards_tests(design, state, support)[:-1]
    clear = (name for name, test in tests if np.less(test.pvalue, _LEVEL / len(tests)))
    if names := listing(clear, 3):
        message = (
            f"The effect of {names} clearly changes with time, and its hazard ratio is an average "
            "over the follow-up; see test_proportional_hazards(). A factor can go into strata()."
        )
        yield Note("misfit", message)
