"""What statsmodels' tools expect of a model: its ``data``, and the keywords that rebuild it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.frame import Frame
from .._design.design import Relatedness
from ..families._field import fields_of
from .clusters import with_clusters
from .from_arrays import RandomDesign
from .specification import Specification


class ModelData:
    """A model's ``data``, with the attributes of statsmodels' class of that name."""

    def __init__(self, specification: Specification) -> None:
        self._specification, labels = specification, specification.labels
        self._table: Frame | None = None
        self.ynames, self.row_labels = labels.response, labels.index
        self.xnames = self.param_names = self.cov_names = list(labels.columns)
        self.const_idx, self.k_constant = labels.intercept, int(labels.intercept is not None)
        design = specification.stored
        self.endog: Any = design and design.y
        self.exog: Any = design and design.exog

    def attach_table(self, table: Frame) -> None:
        """Remember the table that a formula was read from."""
        self._table = table

    def with_clusters(self, specification: Specification, cluster: Any) -> Specification:
        """Return a specification of this model with clusters, which may be in its table."""
        return with_clusters(specification, cluster, self._table)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}  # it may hold columns that the model does not use

    @property
    def frame(self) -> pd.DataFrame | None:
        """The table of ``from_formula``. It is not saved, and a model from arrays has none."""
        return None if self._table is None else self._table.as_pandas()

    @property
    def orig_endog(self) -> pd.Series | pd.DataFrame:
        """The response as the constructor takes it: with trials, as successes and failures."""
        design = self._specification.design
        if design.trials.max() == 1 and "trials" not in fields_of(
            self._specification.options.family
        ):
            return pd.Series(design.y, self.row_labels, name=self.ynames, copy=True)
        counts = np.round([design.y, 1 - design.y] * design.trials).T
        return pd.DataFrame(counts, self.row_labels, ["successes", "failures"])

    @property
    def orig_exog(self) -> Any:
        """The design matrix with its names, unless it is sparse."""
        exog = self._specification.design.exog
        return exog if sparse.issparse(exog) else pd.DataFrame(exog, self.row_labels, self.xnames)


def group_labels(specification: Specification) -> pd.Series | pd.DataFrame:
    """Return each fitted row's group, with a column for each factor if there are several."""
    labels, groupings = specification.labels, specification.design.groupings
    columns = {g.name: levels.labels()[g.codes] for g, levels in zip(groupings, labels.levels)}
    table = pd.DataFrame(columns).set_axis(labels.index)
    return table if len(groupings) > 1 else table.iloc[:, 0]


def constructor_keywords(specification: Specification) -> dict[str, Any]:
    """Return the keywords with which the constructor makes this model from its own arrays.

    The offset holds any exposure, and the columns any group means.
    """
    design, labels, options = specification.design, specification.labels, specification.options
    if specification.imputations is not None:
        raise ValueError("Arrays cannot hold imputations: use from_formula again.")
    for part in filter(None, [design.series, *(term for term in design.terms if term.curves)]):
        raise ValueError(f"Arrays cannot say {part.name}: use from_formula again.")
    for further in design.parts:
        raise ValueError(f"Arrays cannot say {further.name}_formula: use from_formula again.")
    first, *others = design.groupings
    exog_re: Any = pd.DataFrame(first.exog, labels.index, list(first.names))
    if len(set(first.blocks)) > 1 or any(g.names != ("Intercept",) for g in others):
        exog_re = RandomDesign(design.groupings)
    related = {
        g.name: _relatedness(g.relatedness, levels.labels())
        for g, levels in zip(design.groupings, labels.levels)
        if g.relatedness is not None
    }
    return {
        "groups": group_labels(specification),
        "exog_re": exog_re,
        "family": options.family,
        "offset": design.offset if design.offset.any() else None,
        "freq_weights": design.frequency if (design.frequency != 1).any() else None,
        "var_weights": design.var_weights,
        "fields": dict(design.fields) or None,
        "unpenalized": list(design.unpenalized),
        "priors": options.priors,
        "select": options.select,
        "heredity": options.heredity,
        "select_random": bool(design.slopes),
        "relatedness": related or None,
        "terms": {term.name: list(term.columns) for term in design.terms},
    }


def _relatedness(related: Relatedness, levels: pd.Index) -> pd.DataFrame:
    """Return K. Levels without rows keep their variances and their covariances with the rest."""
    root = related.vectors * np.sqrt(related.values)
    root = np.vstack([root, related.weights @ root])
    rest = np.append(np.zeros(len(related.values)), related.rest)
    return pd.DataFrame(root @ root.T + np.diag(rest), levels, levels)
