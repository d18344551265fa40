"""Make the random slopes candidates, and pair each with its fixed term."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.design import Design, Slope, Term
from .._numerics.linear_algebra import times
from .._util import Array
from .assemble import FactorEffects, check_effects
from .labels import Labels, plain_name

_SAME = 1e-12  # the relative rounding in a column's product with a probe


class SlopeRules(NamedTuple):
    """What enters together, as for the fixed terms."""

    whole_terms: bool
    heredity: bool


def with_candidates(
    design: Design, labels: Labels, effects: Sequence[FactorEffects], rules: SlopeRules | None
) -> tuple[Design, Labels]:
    """Return the model in which every random effect but the intercepts is a candidate."""
    if rules is None:
        return design, labels
    slopes: list[Slope] = []
    fixed_columns = _Partners(design)
    for f, factor in ((f, factor) for f, factor in enumerate(effects) if factor.names):
        level = (factor.exog.min(axis=0) == factor.exog.max(axis=0)) & (factor.exog[0] != 0)
        if not level.any():
            raise ValueError(
                f"select_random=True needs a random intercept of {factor.name!r}, which stays if "
                f"no slope does. Write (1 + ... | {factor.name}), or add a constant to exog_re."
            )
        places: dict[int, list[int]] = {}  # of each term's candidates
        parts: list[tuple[Term, tuple[int, ...]]] = []
        for number, term in enumerate(factor.terms):
            columns = tuple(j for j in term.columns if j != level.argmax())
            pieces = [columns] if rules.whole_terms else [(j,) for j in columns]
            for piece in filter(None, pieces):
                places.setdefault(number, []).append(len(slopes) + len(parts))
                parts.append((term, piece))
        for term, piece in parts:
            name = term.name if rules.whole_terms else factor.names[piece[0]]
            coding = term.coding_margins if rules.whole_terms else ()
            needs = (k for m in (term.margins if rules.heredity else coding) for k in places[m])
            fixed = fixed_columns(name, factor.exog[:, piece])
            slopes.append(Slope(name, f, piece, fixed, tuple(needs)))
    return replace(design, slopes=tuple(slopes)), replace(labels, slopes=tuple(slopes))


def without_selection(design: Design) -> Design:
    """Return the design that keeps all its candidate slopes."""
    for grouping in design.groupings:
        check_effects(grouping.name, len(grouping.names))
    return replace(design, slopes=())


class _Partners:
    """Finds a slope's fixed columns: those of its name, or else those with its values."""

    def __init__(self, design: Design) -> None:
        self.named: dict[frozenset[str], tuple[int, ...]] = {
            plain_name(name): (j,) for j, name in enumerate(design.names)
        }
        self.named |= {plain_name(term.name): term.columns for term in design.terms}
        self.probe = np.random.default_rng(0).standard_normal(len(design.y))
        self.marks = times(design.exog.T, self.probe)

    def __call__(self, name: str, values: Array) -> tuple[int, ...]:
        if (found := self.named.get(plain_name(name))) is not None:
            return found
        gaps = np.abs(self.marks[:, None] - self.probe @ values)
        same = gaps <= _SAME * (np.abs(self.probe) @ np.abs(values))
        return tuple(np.unique(same.argmax(axis=0)[same.any(axis=0)]).tolist())
