"""Check that one model lies within another, as a likelihood-ratio test needs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._design.design import Design, Grouping
from ..._design.parts import names_of, part_of
from ..._util import ROW, Array
from ...families import Family
from ...families._base import has_intercept, is_built_in, traits
from ...families._parts import parts_of

_SAME = 1e-7  # of a column's length; what is left of it beside the others is rounding
# Families that become another when a parameter reaches the edge of its range.
_AT_THE_BOUNDARY = {
    "negativebinomial": {"poisson"},
    "betabinomial": {"binomial"},
    "student": {"gaussian"},
    "zero-inflated poisson": {"poisson"},
    "zero-inflated negativebinomial": {"negativebinomial", "zero-inflated poisson", "poisson"},
    "hurdle negativebinomial": {"hurdle poisson"},
}


class Nested(NamedTuple):
    """A model that was fitted by maximum likelihood."""

    design: Design
    support: Array
    family: Family

    @property
    def exog(self) -> Array:
        return self.predictor("")[0]

    def predictor(self, name: str) -> tuple[Array, Array]:
        """Return the columns and the offset of a part, or with "" those of the main predictor.

        A parameter without a formula is like one with an intercept alone.
        """
        design, names = self.design, ("", *names_of(self.design.parts))
        if name not in names:
            return np.ones((len(design.y), int(name in parts_of(self.family)))), 0 * design.y
        own = self.support[part_of(design.parts, self.support) == names.index(name)]
        further = () if design.part_offsets is None else design.part_offsets.T
        return design.dense(own), (design.offset, *further)[names.index(name)]


def same_rows(first: Design, second: Design) -> bool:
    """Say whether two designs have the same responses, trials and weights, row by row."""

    def columns(design: Design) -> Array:
        record = {"var_weights": np.ones(len(design.y))} | design.response
        record.pop(ROW, None)
        return np.array([design.frequency, *(record[name] for name in sorted(record))])

    return np.array_equal(columns(first), columns(second))


def spans(outer: Array, inner: Array) -> bool:
    """Say whether every column of `inner` is a combination of those of `outer`."""
    lengths = np.linalg.norm(outer, axis=0)
    outer = outer / np.where(lengths > 0, lengths, 1)
    left = inner - outer @ np.linalg.lstsq(outer, inner, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= _SAME * np.linalg.norm(inner, axis=0)).all())


def is_on_the_boundary(full: Nested, restricted: Nested) -> bool:
    """Say whether the restriction puts a parameter at the edge of its range, as a zero variance.

    Refuse a model that is not within the other.
    """
    names = {"", *names_of(full.design.parts), *names_of(restricted.design.parts)}
    if not all(_holds_predictor(full, restricted, name) for name in names):
        raise ValueError(
            "The models are not nested: the restricted one has a fixed effect or an offset that "
            "this one lacks. Call compare_lr_test on the larger model."
        )
    if not _holds_series(full.design, restricted.design):
        raise ValueError(
            "The models are not nested: the serial correlation of the restricted one is no special "
            "case of this one's. Compare their AIC."
        )
    for grouping in restricted.design.groupings:
        if grouping.names and not any(_holds(own, grouping) for own in full.design.groupings):
            raise ValueError(
                f"The models are not nested: the random effects of {grouping.name!r} in the "
                "restricted one are not among this one's. Call compare_lr_test on the larger model."
            )
    counts = [sum(len(g.names) for g in model.design.groupings) for model in (full, restricted)]
    series = None if restricted.design.series else full.design.series
    is_positive = series is not None and bool((series.times % 1).any())  # as ρ is at uneven steps
    fewer = counts[0] > counts[1] or is_positive
    return _family_on_the_boundary(full.family, restricted.family) or fewer


def _holds_predictor(full: Nested, restricted: Nested, name: str) -> bool:
    (outer, offset), (inner, own_offset) = full.predictor(name), restricted.predictor(name)
    if name and name not in parts_of(restricted.family) and np.ptp(outer, axis=0).any():
        raise ValueError(
            f"Within the restricted family the terms of {name}_formula are not identified, so the "
            "likelihood ratio has no chi-squared. Compare their AIC."
        )
    outer = np.c_[outer, np.ones((len(outer), int(not has_intercept(full.family))))]
    shift = (own_offset - offset) * (not np.allclose(own_offset, offset, 1e-12, 1e-12))
    return spans(outer, np.c_[inner, shift])


def _holds_series(full: Design, restricted: Design) -> bool:
    """Say whether a design can have any serial correlation of another."""
    outer, inner = full.series, restricted.series
    if outer is None or inner is None:
        return inner is None
    groups = full.groupings[outer.factor], restricted.groupings[inner.factor]
    if outer.latent != inner.latent or not _same_levels(*groups):
        return False
    if outer.kind == inner.kind == "ar1":
        return np.allclose(outer.times, inner.times)
    same_visits = len(np.unique(outer.times + 1j * inner.times)) == len(outer.visits)
    return outer.kind != "ar1" and (inner.kind == "cs" or same_visits)


def _same_levels(first: Grouping, second: Grouping) -> bool:
    pairs = len(np.unique(first.codes.astype(np.int64) * second.n_levels + second.codes))
    return pairs == first.n_levels == second.n_levels


def _holds(outer: Grouping, inner: Grouping) -> bool:
    """Say whether one factor has the other's groups, and can have any covariance of the other."""
    if not (_same_levels(outer, inner) and _same_kinship(outer, inner)):
        return False

    def blocks(grouping: Grouping) -> list[Array]:
        return [grouping.exog[:, np.equal(grouping.blocks, own)] for own in set(grouping.blocks)]

    return all(any(spans(large, small) for large in blocks(outer)) for small in blocks(inner))


def _same_kinship(*groupings: Grouping) -> bool:
    first, second = (grouping.relatedness for grouping in groupings)
    if first is None or second is None:
        return first is second
    probe = np.cos(np.arange(len(first.vectors)))
    return np.allclose(*(k.vectors @ (k.values * (probe @ k.vectors)) for k in (first, second)))


def _family_on_the_boundary(full: Family, restricted: Family) -> bool:
    if full.link == restricted.link:
        if restricted.name in _AT_THE_BOUNDARY.get(full.name, ()):
            return True
        if (type(full), full.name) == (type(restricted), restricted.name) and _held_alike(
            full, restricted
        ):
            return False
    raise ValueError(
        f"The models are not nested: the family {restricted.name} ({restricted.link}) is no "
        f"special case of {full.name} ({full.link}), as they are set. Compare their AIC."
    )


def _held_alike(full: Family, restricted: Family) -> bool:
    """Say whether what the larger model's family does not estimate is the same in the other."""
    held = traits(full).held if is_built_in(full) else vars(full)
    same = same_attributes(full, restricted, held)
    same &= getattr(full, "ties", None) == getattr(restricted, "ties", None)
    return same and set(traits(full).held) <= set(traits(restricted).held)


def same_attributes(first: object, second: object, names: Iterable[str]) -> bool:
    """Say whether two objects have equal numbers or arrays under these names."""
    return all(np.array_equal(getattr(first, n), getattr(second, n, np.nan)) for n in names)
