"""Find estimates that lie on the boundary of their range, or that the data do not identify."""

from collections.abc import Iterator

import numpy as np

from .._design.design import Design
from .._optimize.multistart import singular_factors
from .._random.identification import unidentified
from .._util import listing
from .._vcov.covariance import error_root, family_root
from ..families import Family
from ..families._base import traits
from ..families._parameter import Parameter, unconstrained
from ..updaters import State

_NO_EXCESS = 1e-5  # of the Poisson variance, which the negative binomial adds to it
_ALIKE = 1e-6  # the relative range of eigenvalues that are equal
_AT_A_LIMIT = 7.0  # a free parameter, such as the log odds of 1 in 1,000
_AT_THE_FLOOR = 1e2  # times the least dispersion
_AT_THE_LEAST_DF = 1.001  # times the least


def has_own_noise(design: Design, family: Family) -> bool:
    """Say whether a row's noise looks like an effect of its own, as in normal and binary data."""
    kind, weights = traits(family), design.var_weights
    equal = weights is None or weights.min() == weights.max()
    return bool((kind.quadratic and equal) or (kind.trials and design.trials.max() == 1))


def _variance_boundaries(design: Design, state: State) -> Iterator[str]:
    is_noisy, singular = has_own_noise(design, state.family), singular_factors(state)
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
        else unidentified(state.problem.structure, design.frequency, is_noisy)
    )
    for f, (grouping, root) in enumerate(zip(design.groupings, state.precision.roots)):
        name, single = grouping.name, grouping.n_levels == len(design.y) and not related[f]
        if single and state.weights.max() == 1 and is_noisy:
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
            what = "A variance is zero" + ", or a correlation is ±1," * correlated
            yield f"{what} for {name!r}: the fit is on the boundary (singular)."


def _serial_boundary(design: Design, state: State) -> Iterator[str]:
    problem = state.problem
    if design.series is None or (
        design.series.latent and len(design.groupings) - 1 in singular_factors(state)
    ):
        return
    if error_root(state)[1][problem.root_count : problem.precision_count].any():
        yield (
            f"The data do not determine the correlation of {design.series.name}: it is on the "
            "boundary, where a simpler model does as well, or it is not identified."
        )


def _family_boundaries(state: State) -> Iterator[str]:
    problem, family, value = state.problem, state.family, state.dispersion.value
    if traits(family).tail_df:
        least = problem.least_tail_df(len(state.active))
        if state.density.named()["df"] < _AT_THE_LEAST_DF * least:
            yield (
                f"The family's 'df' is on the boundary: below {least:.2g}, sigma would go to 0 "
                "as the fit passes through some rows. Use fewer terms or random effects."
            )
    if (root := family_root(state)) is not None:
        named, declared = state.density.named(), state.density.declared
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
    elif state.density.has_dispersion and traits(family).shown[0] == "theta":
        if value * state.integral.curvature.sum() < _NO_EXCESS * problem.nobs:
            yield "theta is on the boundary (infinite): the Poisson family fits as well."
    elif state.density.has_dispersion and value < _AT_THE_FLOOR * problem.min_dispersion:
        yield "The scale is on the boundary (zero): the model fits the response exactly."


def _limit(parameter: Parameter, value: float) -> str:
    """Name the limit that a value has run to, if any."""
    (free,) = unconstrained(parameter, value)
    if abs(free) < _AT_A_LIMIT:
        return ""
    limit = parameter.high if free > 0 else parameter.low
    return f"{limit:.3g}" if np.isfinite(limit) else "infinite"


def _capacity(state: State) -> Iterator[str]:
    capacity = state.problem.capacity
    if capacity <= state.term_df[state.sizes > 0].sum() < state.term_df.sum():
        yield (
            f"The selection has reached the {capacity} columns that so few observations can "
            "support, so it is unreliable."
        )
