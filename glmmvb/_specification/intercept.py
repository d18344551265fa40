"""Take the intercept out of a model whose thresholds or baseline hazard stand for it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._design.design import Design, Term
from .labels import Labels
from .new_rows import Needed, NewRows
from .wrapping_reader import WrappingReader


@dataclass(frozen=True, eq=False)
class InterceptDropper(WrappingReader):
    """Reads new rows by another reader, and drops one column."""

    reader: Any
    place: int
    name: str

    def read(
        self,
        labels: Labels,
        data: Any,
        mode: str,
        groups: Any,
        exog_re: Any,
        needed: Needed,
        **vectors: Any,
    ) -> NewRows:
        before, after = labels.columns[: self.place], labels.columns[self.place :]
        whole = replace(labels, columns=(*before, self.name, *after))
        others = np.delete(np.arange(len(whole.columns)), self.place)
        needed = needed._replace(columns=others[needed.columns])
        rows = self.reader.read(whole, data, mode, groups, exog_re, needed, **vectors)
        return replace(rows, exog=rows.exog[:, others])


def without_intercept(design: Design, labels: Labels, reader: Any) -> tuple[Design, Labels, Any]:
    """Return the model's parts without the constant column, if it has one."""
    if not design.constant.any():
        return design, labels, reader
    if (place := labels.intercept) is None:
        first = design.names[np.flatnonzero(design.constant)[0]]
        stand_in = "The baseline hazard takes" if labels.counts else "The thresholds take"
        raise ValueError(
            f"{stand_in} the place of the intercept, so the term of {first!r} needs a reference "
            "level: remove the 0 or the -1 from the formula, or one column from exog."
        )
    own = next(number for number, term in enumerate(design.terms) if place in term.columns)
    terms = tuple(
        Term(
            term.name,
            _without(term.columns, place),
            _without(term.margins, own),
            _without(term.coding_margins, own),
            term.curves,
            None if term.line is None else _without([term.line], own)[0],
        )
        for term in design.terms
        if term is not design.terms[own]
    )
    others = np.delete(np.arange(len(design.names)), place)
    names, exog = tuple(design.names[j] for j in others), design.exog[:, others]
    if isinstance(exog, np.ndarray):
        exog.flags.writeable = False
    shared: dict[str, Any] = {
        "terms": terms,
        "unpenalized": _without(design.unpenalized, place),
        "slopes": tuple(replace(s, fixed=_without(s.fixed, place)) for s in design.slopes),
    }
    return (
        replace(design, exog=exog, names=names, constant=design.constant[others], **shared),
        replace(labels, columns=names, intercept=None, **shared),
        InterceptDropper(reader, place, design.names[place]),
    )


def _without(places: Iterable[int], gone: int) -> tuple[int, ...]:
    """Renumber places in a list that has lost an entry."""
    return tuple(j - (j > gone) for j in places if j != gone)
