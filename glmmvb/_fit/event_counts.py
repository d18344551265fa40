"""A Cox model as the fit sees it: each row's event is a Poisson count."""

from .._design.design import Design
from .._design.risk_sets import RiskSets
from ..families import Family, Poisson


class EventCounts(Poisson):
    """Marks a design whose y is the event, and whose field "stop" is the time."""

    name = "cox"

    def __init__(self, ties: str) -> None:
        self.ties = ties


def risk_sets_of(design: Design, family: Family) -> RiskSets | None:
    """Return the risk sets of such a design, and None for any other."""
    if not isinstance(family, EventCounts):
        return None
    response = design.fields | {"y": design.fields["stop"]}
    return RiskSets(response, design.frequency, family.ties == "efron")
