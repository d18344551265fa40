"""Find estimates that lie on the boundary of their range, or have run off to infinity."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from .._design.design import Design, constants, intercepts, names_of
from .._integrate.working_model import WorkingModel
from .._numerics import times
from .._random.structure import unidentified
from .._util import Array, listing
from .._vcov.covariance import error_root, family_root
from .._vcov.variance_parameters import singular_factors
from ..families import Family
from ..families._base import censoring, traits, with_fields
from ..families._parameter import ZERO, Parameter, unconstrained

# --------------------------------------------------------------------------------------------------
# Find estimates that lie on the boundary of their range, or that the data do not identify.

_NO_EXCESS = 1e-5  # of the Poisson variance, which the negative binomial adds to it
_ALIKE = 1e-6  # the relative range of eigenvalues that are equal
_AT_A_LIMIT = 7.0  # a free parameter, such as the log odds of 1 in 1,000
_AT_THE_FLOOR = 1e2  # times the least dispersion
_AT_THE_LEAST_DF = 1.001  # times the least


def has_own_noise(design: Design, family: Family) -> bool:
    """Say whether a row's noise looks like an effect of its own, as in normal and binary data."""
    kind = traits(family)
    weights = design.var_weights
    equal = weights is None or weights.min() == weights.max()
    return bool((kind.quadratic and equal) or (kind.trials and design.trials.max() == 1))


def _variance_boundaries(design: Design, working: WorkingModel) -> Iterator[str]:
    is_noisy = has_own_noise(design, working.family)
    singular = singular_factors(working)
    # Related levels tell their variance from any other, unless K is a multiple of I.
    related = [
        g.relatedness and np.ptp(g.relatedness.values) > _ALIKE * g.typical
        for g in design.groupings
    ]
    if design.series and design.series.latent:
        related[-1] = True
    confounded = (
        []
        if any(related) or design.series
        else unidentified(working.problem.structure, design.frequency, is_noisy)
    )
    for f, (grouping, root) in enumerate(zip(design.groupings, working.point.roots)):
        name = grouping.name
        single = grouping.n_levels == len(design.y) and not related[f]
        if single and working.problem.weights.max() == 1 and is_noisy:
            yield (
                f"Every level of {name!r} has a single observation, so its variance is not "
                "identified: it may lie anywhere down to the boundary of zero."
            )
        elif f in confounded:
            yield (
                f"The covariance of ({' + '.join(grouping.names)} | {name}) is not identified: "
                "other values fit these data exactly as well. Use fewer random effects."
            )
        elif f in singular:
            correlated = len(set(grouping.blocks)) < len(root)
            what = "A variance is zero" + (", or a correlation is ±1," if correlated else "")
            yield f"{what} for {name!r}: the fit is on the boundary (singular)."


def _serial_boundary(design: Design, working: WorkingModel) -> Iterator[str]:
    problem = working.problem
    if design.series is None or (
        design.series.latent and len(design.groupings) - 1 in singular_factors(working)
    ):
        return
    if error_root(working)[1][problem.root_count : problem.precision_count].any():
        yield (
            f"The data do not determine the correlation of {design.series.name}: it is on the "
            "boundary, where a simpler model does as well, or it is not identified."
        )


def _family_boundaries(working: WorkingModel) -> Iterator[str]:
    problem = working.problem
    family = working.family
    value = working.density.dispersion
    if traits(family).tail_df:
        least = problem.least_tail_df(len(working.active))
        if working.density.named()["df"] < _AT_THE_LEAST_DF * least:
            yield (
                f"The family's 'df' is on the boundary: below {least:.2g}, sigma would go to 0 "
                "as the fit passes through some rows. Use fewer terms or random effects."
            )
    root = family_root(working)
    if root is not None:
        named = working.density.named()
        declared = working.density.declared
        undetermined = np.array(list(named))[np.isnan(root).any(axis=1)].tolist()
        limits = {name: _limit(declared[name], named[name]) for name in named if name in declared}
        for name in [name for name in undetermined if limits.get(name)]:
            undetermined.remove(name)
            yield (
                f"The family's {name!r} is on the boundary ({limits[name]}): a simpler family "
                "fits as well."
            )
        if undetermined:
            yield (
                f"The data do not determine the family's {listing(undetermined)}: the fit is on "
                "the boundary, where a simpler family does as well, or it is not identified."
            )
    elif working.density.has_dispersion and traits(family).shown[0] == "theta":
        if value * working.integral.curvature.sum() < _NO_EXCESS * problem.nobs:
            yield "theta is on the boundary (infinite): the Poisson family fits as well."
    elif working.density.has_dispersion and value < _AT_THE_FLOOR * problem.min_dispersion:
        yield "The scale is on the boundary (zero): the model fits the response exactly."


def _limit(parameter: Parameter, value: float) -> str:
    """Name the limit that a value has run to, if any."""
    (free,) = unconstrained(parameter, value)
    if abs(free) < _AT_A_LIMIT:
        return ""
    limit = parameter.high if free > 0 else parameter.low
    return f"{limit:.3g}" if np.isfinite(limit) else "infinite"


def _capacity(working: WorkingModel) -> Iterator[str]:
    capacity = working.problem.capacity
    if capacity <= working.problem.terms.df[working.kept].sum() < working.problem.terms.df.sum():
        yield (
            f"The selection has reached the {capacity} columns that so few observations can "
            "support, so it is unreliable."
        )


# --------------------------------------------------------------------------------------------------
# Find the columns that predict some responses perfectly.

_MOST = 1000  # suspect columns that are read in full
_VANISHING = 1e-6  # the curvature of a row that is fitted perfectly
_NAMED = 0.3  # of the largest part in a separating combination, from which a column is named


def separating(design: Design, working: WorkingModel) -> list[str]:
    """Name the columns along which the likelihood rises without end.

    A censored row is like one at a bound: its likelihood rises as its predictor moves outward.
    To the predictor of the zeros, the response is whether a row is zero.
    """
    side = censoring(with_fields(working.family, design.response), design.y)
    at_ends = (
        (design.y == bound) | (side == outward)
        for bound, outward in zip(working.family.bounds, (-1, 1))
    )
    inside = [~rows for rows in at_ends if rows.any()]
    names = []
    if inside:
        names = _separating_dummies(design, working, inside, 0)
        names = names or _separating_together(design, working, inside)
    parts = names_of(design.parts)
    if ZERO in parts and (is_zero := design.y == 0).any():
        part = 1 + parts.index(ZERO)
        dummies = _separating_dummies(design, working, [~is_zero, is_zero], part)
        names += dummies or _separating_the_zeros(design, working, part)
    return names


def _separating_the_zeros(design: Design, working: WorkingModel, part: int) -> list[str]:
    """Name the kept columns of the zeros' predictor, if that orders all zeros above the rest."""
    columns = working.problem.columns
    is_zero = design.y == 0
    active = working.active[columns.part[working.active] == part]
    direction = working.coefficients[active]
    eta = columns.unstacked(active).dot(direction)
    return (
        _named(design, working, active, direction)
        if eta[~is_zero].max() < eta[is_zero].min()
        else []
    )


def _separating_dummies(
    design: Design, working: WorkingModel, inside: list[Array], part: int
) -> list[str]:
    """Look among one predictor's columns and factors. `inside` marks the rows off each bound."""
    names: dict[str, None] = {}
    columns = working.problem.columns
    usable = np.zeros(len(design.names), dtype=bool)
    usable[columns.source[columns.part == part]] = True
    usable[intercepts(design.parts, design.constant)] = False
    wide = [t for t in design.terms if len(t.columns) > 1 and usable[list(t.columns)].any()]
    for rows, totals in zip(inside, times(design.exog.T, np.array(inside, dtype=float).T).T):
        # A dummy separates if all the responses off the bound are on one side of it.
        count = np.count_nonzero(rows)
        for j in np.flatnonzero(((totals == 0) | (totals == count)) & usable)[:_MOST]:
            column = design.dense([j])[:, 0]
            level = column[rows]
            ends = (column.min(), column.max())
            if ends[0] < ends[1] and (level == level[0]).all() and level[0] in ends:
                names[design.names[j]] = None
        for term in wide:
            if totals[list(term.columns)].sum() == count:
                others = sum((design.dense([j])[:, 0] for j in term.columns), np.zeros(len(rows)))
                if (others[rows] == 1).all() and others.min() == 0 and others.max() == 1:
                    names[term.name] = None
    return list(names)


def _separating_together(design: Design, working: WorkingModel, inside: list[Array]) -> list[str]:
    """Look for separation by a combination of the kept columns."""
    columns = working.problem.columns
    active = working.active[columns.part[working.active] == 0]
    if not len(active) or not np.isfinite(working.integral.curvature).all():
        return []
    subset = columns.unstacked(active)
    direction = working.coefficients[active]
    eta = subset.dot(direction)
    if not (len(inside) == 2 and eta[inside[1]].max() < eta[inside[0]].min()):
        # Otherwise a direction in which only rows with a vanishing weight differ.
        if working.integral.curvature.min() > _VANISHING:
            return []

        total = subset.gram(working.problem.weights)
        total[np.diag_indices_from(total)] *= 1 + 1e-12
        values, vectors = linalg.eigh(subset.gram(working.integral.curvature), total)
        if values[0] > _VANISHING * min(1.0, 100 * values[-1]):
            return []
        direction = vectors[:, 0]
    return _named(design, working, active, direction)


def _named(design: Design, working: WorkingModel, active: Array, direction: Array) -> list[str]:
    """Name the columns that have a large part in a combination."""
    raw = working.problem.columns.source[active]
    size = np.abs(direction)
    size[constants(design.parts, design.constant)[raw] != 0] *= 1e-3
    return [design.names[j] for j in raw[size >= _NAMED * size.max()]]
