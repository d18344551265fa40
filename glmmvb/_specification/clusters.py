"""Read the `cluster` argument of a fit: the units that are taken to be independent."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.frame import Frame, align
from .._data.values import classify
from .._design.design import MAX_CLUSTERINGS, Grouping
from .._random.structure import parent_codes
from .._util import Array, listing, suggest
from .specification import Specification


def with_clusters(model: Specification, cluster: Any, table: Frame | None) -> Specification:
    """Return the model with these clusters; with None, the default ones.

    `table` is that of the formula, while the model still has it.
    """
    if cluster is None:
        found = []
    elif isinstance(cluster, str):
        found = [_named(model, cluster, table)]
    elif _are_names(cluster):
        found = [_named(model, name, table) for name in dict.fromkeys(cluster)]
    else:
        columns = pd.DataFrame(_in_fitted_rows(model, cluster, table)).items()
        found = [_clusters(n if isinstance(n, str) else "cluster", c) for n, c in columns]
    if len(found) > MAX_CLUSTERINGS:
        raise ValueError(f"cluster takes up to {MAX_CLUSTERINGS} columns, not {len(found)}.")
    if series := model.design.series:
        groups = model.design.groupings[series.factor]
        if found and all(parent_codes(groups, cluster) is None for cluster in found):
            raise ValueError(
                f"cluster= does not work with clusters that split the series of {series.name}, "
                f"whose rows are dependent. Cluster on {groups.name!r}, or on larger units."
            )
    return model._replace(stored=replace(model.design, clusters=tuple(found)))


def _are_names(cluster: Any) -> bool:
    is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) <= MAX_CLUSTERINGS + 1
    return is_short and all(isinstance(name, str) for name in cluster)


def _named(model: Specification, name: str, table: Frame | None) -> Grouping:
    for grouping in model.design.groupings:
        if grouping.name == name:
            return _clusters(name, pd.Series(grouping.codes))
    if table is None:
        raise ValueError(
            f"cluster names {name!r}, but this model has no table, and its grouping factors are "
            f"{listing(model.labels.factors)}.{suggest(name, model.labels.factors)} Pass the "
            "column's values."
        )
    column = table[name]
    if not (column.index.equals(table.index) and _has_its_order(model, table)):
        raise ValueError(
            f"The rows of the table have changed since the model was built, so {name!r} cannot "
            "be paired with them. Build the model again."
        )
    return _clusters(name, column.iloc[_fitted(model)])


def _has_its_order(model: Specification, table: Frame) -> bool:
    """Say whether the table still gives the groups that the model read from it."""
    labels, rows = model.labels, _fitted(model)
    found = model.reader.groups_of(labels, table.as_pandas(), table.index, None)
    return all(
        values is None or np.array_equal(levels.find(values)[rows], grouping.codes)
        for values, levels, grouping in zip(found, labels.levels, model.design.groupings)
    )


def _fitted(model: Specification) -> Array:
    """Return the positions of the fitted rows among those that the model was given."""
    left_out = model.labels.left_out
    return np.delete(np.arange(model.labels.n_rows + len(left_out)), list(left_out))


def _in_fitted_rows(model: Specification, values: Any, table: Frame | None) -> Any:
    """Take values for all the rows that were given, or for the fitted ones."""
    labels, index = model.labels, model.labels.index
    assert index is not None
    if np.ndim(values) == 0:
        raise TypeError(f"cluster must be a column's name or its values, not {values!r}.")
    if table is not None and table.is_per_row(values):
        return table.align(values, "cluster").iloc[_fitted(model)]
    given = len(index) + len(labels.left_out)
    if not isinstance(values, pd.Series | pd.DataFrame) and len(values) == given:
        return align(values, pd.RangeIndex(given), "cluster").iloc[_fitted(model)]
    return align(values, index, "cluster")


def _clusters(name: str, column: pd.Series) -> Grouping:
    """Return a factor without random effects."""
    values = classify(name, column, labels=True)
    if values.missing.any():
        raise ValueError(
            f"The cluster {name!r} is missing in {values.missing.sum()} of the fitted rows. Fill "
            "it in, or leave those rows out."
        )
    levels, codes = np.unique(values.data, return_inverse=True)
    if len(levels) < 2:
        raise ValueError(f"The cluster {name!r} has a single level.")
    return Grouping(name, codes, len(levels), np.empty((len(codes), 0)), (), ())
