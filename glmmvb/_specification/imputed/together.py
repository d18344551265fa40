"""Make one model of the models of several completed tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._util import mean_of
from ..finishing import with_final_columns
from ..mundlak import WithinReader, check_same_means
from ..specification import Imputations, Specification


def together(models: Sequence[Specification], gaps: Any = None) -> Specification:
    """Return the first model, with the others as its imputations. None has its final columns."""
    differs = np.zeros(len(models[0].design.y), dtype=bool)
    for design in (model.design for model in models[1:]):
        differs |= (design.exog != models[0].design.exog).any(axis=1)
        differs |= design.y != models[0].design.y
    first, *others = models = [with_final_columns(model) for model in models]
    check_same_means([model.design for model in models])
    reader = first.reader
    if isinstance(reader, WithinReader):  # a known group's means, in a prediction
        center, means = mean_of([(model.reader.center, model.reader.means) for model in models])
        reader = replace(reader, center=center, means=means)
    tables = tuple((model.design, model.reader) for model in others)
    imputations = Imputations(len(models), int(differs.sum()), tables, gaps)
    return first._replace(reader=reader, imputations=imputations)
