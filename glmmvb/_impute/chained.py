"""Multiple imputation by chained equations, for clustered rows and many covariates.

A covariate is imputed for its *units*: the rows, or the groups in which it is constant. Its model
has a random intercept for the groups that those units lie in. The predictors are all other
covariates and the response, both as group means and as deviations from those.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from .._design.design import Design, Grouping
from .._design.risk_sets import RiskSets
from .._progress import counted
from .._random.structure import parent_codes
from .._util import Array
from .scales import Scale
from .sweeps import Incomplete, Sweeps, group_means

_BURN_IN = 4  # rounds before the first imputation, in which the penalties are chosen
_REPLICATED = 1.5  # units in the average group, from which a factor is preferred to a coarser one


def impute(
    design: Design,
    scales: Sequence[Scale],
    codes: Array,
    factors: Sequence[int | None],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Yield `count` completions of the `codes`, which are covariates by rows.

    `factors` has for each covariate the one in whose groups it is constant.
    """
    n, starts = len(design.y), np.cumsum([0, *(scale.width for scale in scales)]).tolist()
    z = np.hstack([*map(Scale.columns, scales, codes), _response_columns(design)])
    is_known = np.arange(z.shape[1]) >= starts[-1]
    incomplete = np.flatnonzero(codes.min(axis=1) < 0).tolist()
    levels, codes = [], codes.copy()
    for factor in dict.fromkeys(factors[j] for j in incomplete):
        units = Grouping("", np.arange(n), n, np.empty((n, 0)), (), ())
        units = units if factor is None else design.groupings[factor]
        first = np.unique(units.codes, return_index=True)[1]
        members = (j for j in incomplete if factors[j] == factor)
        own = {j: Incomplete(scales[j], codes[j, first], starts[j]) for j in members}
        sweeps = Sweeps(list(own.values()), _groups_of(units, design), z[first])
        levels.append((None if factor is None else units.codes, own, sweeps))

    for number in counted("Imputing", range(-_BURN_IN, count)):
        for of_rows, _, sweeps in levels:
            table = z if of_rows is None else group_means(z, of_rows)
            sweeps.run(table, is_known if number < 0 else None, rng)
            if of_rows is not None:
                z[:, sweeps.columns] = table[:, sweeps.columns][of_rows]
        if number >= 0:
            for of_rows, own, _ in levels:
                drawn = np.array([covariate.codes for covariate in own.values()])
                codes[list(own)] = drawn if of_rows is None else drawn[:, of_rows]
            yield codes.copy()


def _response_columns(design: Design) -> Array:
    """Return standardized columns for the response and all that goes with it, then a constant.

    The first is the one that the covariates are expected to predict. For survival they are the
    event and the cumulative hazard (White and Royston, 2009).
    """
    if "event" in design.fields:
        hazard = RiskSets(design.response, design.frequency, efron=False).first_exposure
        columns = [design.fields["event"] - hazard, hazard]
    else:  # normal scores serve as the link scale of any family
        _, place, counts = np.unique(design.y, return_inverse=True, return_counts=True)
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(place))[place]
        columns = [scores, design.y][: 1 + (len(counts) > 2)]
    # The random intercepts of the imputation model serve only the innermost factor.
    others = sorted(design.groupings, key=lambda grouping: grouping.n_levels)[:-1]
    columns += [group_means(columns[0][:, None], g.codes)[g.codes, 0] for g in others]
    varying = [(own - own.mean()) / own.std() for own in (*columns, design.offset) if np.ptp(own)]
    return np.column_stack([*varying, np.ones(len(design.y))])


def _groups_of(units: Grouping, design: Design) -> Array:
    """Return each unit's group in the innermost factor around it, or else its own number."""
    around = [
        (g.n_levels * _REPLICATED <= units.n_levels, g.n_levels, codes)
        for g in design.groupings
        if g.n_levels < units.n_levels and (codes := parent_codes(units, g)) is not None
    ]
    return max(around, key=lambda own: own[:2])[2] if around else np.arange(units.n_levels)
