"""The rows of the design behind marginal means: a balanced population, as in R's emmeans.

Numeric variables stand at their means, and the levels of each factor have equal weights. A factor
that is nested in another takes only its levels within that one.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from ..._random.structure import group_sums
from ..._util import Array
from .counterfactual import Block, Counterfactual

_LARGEST = 10**8  # entries, for the combinations of the levels in one term
# Names of the tables' own columns, which no variable can have.
_ROW, _WEIGHT, _PRODUCT = range(3)


class ReferenceGrid:
    """All combinations of the values of some variables, of which the first varies fastest.

    `values` has them by their labels. Combinations that nesting rules out are left out.
    """

    def __init__(self, counterfactual: Counterfactual, values: Mapping[str, pd.Series]) -> None:
        self.counterfactual, covariates = counterfactual, counterfactual.covariates
        others = dict.fromkeys(name for block in counterfactual.fixed for name in block.variables)
        self._values, fitted = {}, {}
        for name in {**values, **others}:
            if (levels := covariates.levels(name)) is None and name not in values:
                self._values[name] = pd.Series([covariates.typical(name)])
                continue
            self._values[name] = values[name] if name in values or not levels else levels.values
            if (codes := covariates.codes(name, self._values[name])).min() >= 0:
                fitted[name] = codes
        self._nests = _nests(pd.DataFrame(fitted))

        names = list(values)
        cells = np.indices([len(values[name]) for name in names[::-1]]).reshape(len(names), -1)
        table = pd.DataFrame(dict(zip(names[::-1], cells)))
        for nest in self._nests:
            if len(shared := [name for name in names if name in nest]) > 1:
                possible = pd.MultiIndex.from_frame(nest[shared])
                table = table[pd.MultiIndex.from_frame(table[shared]).isin(possible)]
        self._table = table.reset_index(drop=True)
        labels = [values[name].index[self._table[name]].rename(name) for name in names]
        self.index = pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]

    def rows(self) -> Array:
        """Return the fixed columns of each combination."""
        counterfactual = self.counterfactual
        means = np.average(counterfactual.exog, axis=0, weights=counterfactual.design.frequency)
        rows = np.tile(means, (len(self._table), 1))
        for name, codes in self._table.items():
            if (place := counterfactual.place_of(name)) is not None:
                rows[:, place] = self._values[name].to_numpy()[codes]
        for block in counterfactual.fixed:
            rows[:, block.places] = self._averaged(block)
        return rows

    def _averaged(self, block: Block) -> Array:
        """Return a block's columns, averaged over the levels of the variables that are not set."""
        parts = [nest for nest in self._nests if nest.columns.isin(block.variables).any()]
        used = set(block.variables).union(*parts)
        given = self._table[[name for name in self._table if name in used]]
        row, table = np.zeros(len(given), dtype=int), pd.DataFrame(index=[0])
        if given.shape[1]:
            distinct, row = np.unique(given.to_numpy(), axis=0, return_inverse=True)
            table = pd.DataFrame(distinct, columns=given.columns)
        count = len(table)
        table[_ROW], table[_PRODUCT] = np.arange(count), 1.0
        for name in block.variables:
            if name not in table and not any(name in part for part in parts):
                parts.append(pd.DataFrame({name: range(len(self._values[name])), _WEIGHT: 1.0}))
        for part in parts:
            shared = [name for name in part if name in table]
            if not shared and len(table) * len(part) * len(block.coding.names) > _LARGEST:
                raise ValueError(
                    f"The levels of {list(block.variables)} have too many combinations."
                )
            table = table.merge(part, on=shared) if shared else table.merge(part, how="cross")
            table[_PRODUCT] *= table.pop(_WEIGHT)
        values = {n: self._values[n].iloc[table[n]].reset_index(drop=True) for n in block.variables}
        owner, weights = table[_ROW].to_numpy(), table[_PRODUCT].to_numpy()
        sums = group_sums(owner, count, block.on(values), weights)
        return (sums / np.bincount(owner, weights, count)[:, None])[row.ravel()]


def _nests(codes: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the combinations that occur in each set of nested factors, with their weights.

    The levels of the outermost factor have equal weights, and so do those within each of them.
    """
    sizes = codes.nunique()
    sets = {name: {name} for name in sizes.sort_values(kind="stable").index if sizes[name] > 1}
    for outer, inner in combinations(list(sets), 2):
        if len(pd.unique(codes[inner] * (codes[outer].max() + 1) + codes[outer])) == sizes[inner]:
            joined = sets[outer] | sets[inner]
            sets |= dict.fromkeys(joined, joined)
    nests = []
    for names in {tuple(name for name in sets if name in own): 0 for own in sets.values()}:
        if len(names) > 1:
            table = codes[list(names)].drop_duplicates()
            weights = np.ones(len(table))
            for place in range(1, len(names)):
                weights /= table.groupby(list(names[:place]))[names[place]].transform("nunique")
            table[_WEIGHT] = weights
            nests.append(table)
    return nests
