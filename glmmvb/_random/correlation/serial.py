"""Choose the model of a design's series, and refuse one that the data cannot identify."""

import numpy as np

from ..._design.design import Grouping, Series
from ..._util import Array, InfeasibleModel
from .autoregressive import Autoregressive
from .base import SerialModel
from .exchangeable import Exchangeable
from .unstructured import Unstructured


def units_of(series: Series, groupings: tuple[Grouping, ...]) -> tuple[Array, Array]:
    """Return the group and the time of each unit: each row, or each level of the latent process."""
    groups = groupings[series.factor].codes
    if not series.latent:
        return groups, series.times
    row = np.empty(groupings[-1].n_levels, dtype=int)
    row[groupings[-1].codes] = np.arange(len(groups))
    return groups[row], series.times[row]


def serial_model(series: Series, groups: Array, times: Array) -> SerialModel:
    """Return the model of these units."""
    if np.bincount(groups).max() < 2:
        raise InfeasibleModel(f"{series.name} needs a group that is observed at two times.")
    if series.kind == "ar1":
        return Autoregressive(groups, times, series.slack)
    if series.kind == "cs":
        return Exchangeable(groups, times)
    model, visits = Unstructured(groups, times, series.visits), series.visits
    for first, second in np.argwhere(model.seen.T @ model.seen == 0)[:1]:
        raise InfeasibleModel(
            f"{series.name} cannot be estimated: no group has both the visits {visits[first]} and "
            f"{visits[second]}. Merge visits, or use ar1 or cs."
        )
    if len(model.seen) <= len(visits):
        raise InfeasibleModel(
            f"{series.name} needs more groups than its {len(visits)} visits, but has "
            f"{len(model.seen)}. Use ar1 or cs."
        )
    return model
