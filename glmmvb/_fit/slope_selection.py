"""Choose the random slopes, which are the support of q(Q).

The choice is updated each time the loop has settled, and the loop then runs on the kept slopes
alone. So its cost does not grow with the candidates.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._design.design import MAX_EFFECTS, Design
from .._optimize.control import Record
from .._select.rule import Rule
from .._select.slope_search import SlopeSearch
from .._util import Array, listing
from ..updaters import State
from .conflicts import refuse_conflicts
from .estimates import Note, coefficients
from .fitting import Fitted, fit_design
from .options import Options
from .restrictions import restricted_factors
from .slope_fits import SlopeFits

_ROUNDS = 5  # of the slopes and the fixed terms in turn; two mostly settle both


class Chosen(NamedTuple):
    """A fit, the design that it was made on, and the figures of each candidate slope."""

    design: Design
    fitted: Fitted
    slopes: dict[str, Array] | None


def fit_with_slopes(
    design: Design,
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Callable[[Record, State], bool] | None = None,
) -> Chosen:
    """Fit as `fit_design` does, and choose among the design's candidate slopes if it has any."""
    if not design.slopes:
        return Chosen(design, fit_design(design, options, support, start_params, observe), None)
    refuse_conflicts(design, options)
    search, seen = SlopeSearch(design, Rule(options.robust, options.fdr)), set()
    searched_beside = None  # the fixed columns with which the last search ended
    while True:
        seen.add((kept := search.kept).tobytes())
        settled = design.keeping(kept)
        fitted = fit_design(settled, options, support, start_params, observe, searched=True)
        if fitted.run.status in ("stopped", "diverged"):
            break
        if "precision" in restricted_factors(fitted):
            raise ValueError(
                "select_random=True tests each slope in an unrestricted covariance, but the "
                "updater of q(Q) restricts it. Write the slopes into the formula."
            )
        columns = coefficients(fitted.run.state)[1]
        if set(columns.tolist()) != searched_beside:
            fitter = SlopeFits(design, options, columns, search.variances)
            if (end := search.update(fitted.run.state, fitter)) is not None:
                searched_beside = set(coefficients(end)[1].tolist())
        if search.kept.tobytes() in seen or len(seen) == _ROUNDS:
            break
    return Chosen(settled, fitted, search.figures | {"selected": kept})


def limit_notes(design: Design, chosen: Chosen) -> Iterator[Note]:
    """Yield a warning for each factor that had no room for a slope which seems to deserve it."""
    if (figures := chosen.slopes) is None:
        return
    waiting = ~figures["selected"] & (figures["statistic"] > figures["threshold"])
    for f, grouping in enumerate(chosen.design.groupings):
        room = MAX_EFFECTS - len(grouping.names)
        own = [slope for slope, waits in zip(design.slopes, waiting) if waits and slope.factor == f]
        if names := listing(slope.name for slope in own if len(slope.columns) > room):
            message = f"would take {grouping.name!r} beyond the limit of {MAX_EFFECTS} effects"
            yield Note(
                "boundary", f"The slope of {names} seems to vary, but {message}, and is left out."
            )
