"""For a tall design, drop most candidates by the working model's information, which is cheap.

With 20,000 rows and 100 candidates, a fit takes nearly twice as long without this.
"""

from collections.abc import Callable

import numpy as np

from ..._integrate.integral import Quadratic
from ..._optimize.tall import is_tall
from ..._util import Array
from ...updaters import State
from .screening import remembered

_DISCOUNT = 0.6  # on the penalties of that search, to allow for the error of its information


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
