"""The three shortcuts for designs with many more rows than columns.

There the time goes into passes over the rows, whose cost grows with the square of the
columns held. `pruned` and `shortlist` let most of the noise go before the first costly pass:
with 20,000 rows and 100 candidates, a fit without either one takes about half as long again.
`step_can_wait` spares one pass in six, which is a tenth of the time.
"""

from collections.abc import Callable

import numpy as np

from ..._integrate.integral import Quadratic
from ..._optimize.tall import is_tall
from ..._util import Array
from ...updaters import State
from .screening import remembered

_DISCOUNT = 0.6  # on the prices of the first look, to allow for the error of its information


def rough_expansion(state: State, columns: Array) -> Quadratic | None:
    """Return for a tall design an expansion whose information matrix is cheap to form."""
    if not is_tall(state.problem):
        return None
    key = columns.tobytes()

    def compute() -> tuple[Array, Array]:
        subset = state.problem.columns.subset(columns)
        information = remembered(state, "block", lambda f: f.information(subset), key)
        return subset.project(state.integral.score), information

    derivatives = state.integral.cache.get((rough_expansion, key), compute)
    return Quadratic(columns, state.coefficients[columns], *derivatives)


def shortlist(state: State, columns: Array, search: Callable[[Quadratic, float], Array]) -> Array:
    """Narrow the columns by a first search on the rough expansion."""
    if (rough := rough_expansion(state, columns)) is None:
        return columns
    terms = state.problem.terms
    return np.union1d(state.active, terms.columns(terms.sizes(search(rough, _DISCOUNT)) > 0))
