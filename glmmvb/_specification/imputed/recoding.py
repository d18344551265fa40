"""Compute the columns of one completed table with what another has learnt, such as its knots.

Only then do the coefficients of all tables mean the same, so that they can be pooled.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..._data.frame import Frame, Source
from ..._data.values import Values, recode
from ..._formula.coding import Coding
from ..._formula.kept_columns import Packed, inputs, unpacked
from ..._formula.recipe import Recipe
from ..._util import Array
from ..._warnings import quietly
from ..from_formula import FormulaReader
from ..specification import Specification


def codings_of(reader: FormulaReader) -> list[Coding]:
    return [reader.fixed, *(coding for own in reader.effects for coding in own)]


def recoded(
    model: Specification,
    has_changed: Callable[[Recipe], bool],
    numbers: Mapping[str, Array],
    kept: dict[str, Packed],
) -> Specification:
    """Return the model with new columns in the blocks that hold a changed variable.

    The variables are computed from the `kept` columns, or are among the plain `numbers`.
    """
    design, reader, n = model.design, model.reader, len(model.design.y)

    def evaluate(recipe: Recipe, levels: tuple | None) -> Values:
        if levels is None and recipe.column is not None and recipe.column in numbers:
            return Values(recipe.name, numbers[recipe.column][:, None], np.zeros(n, dtype=bool))
        table = {name: unpacked(kept[name]) for name in inputs(recipe) if name in kept}
        with quietly():  # a spline may have to reach a little further than in the first table
            values = recipe.evaluate(Source(Frame(table)), labels=levels is not None)
        if values.missing.any() or not np.isfinite(values.data).all():
            raise undefined_error(recipe.name)
        return values if levels is None else recode(values, *levels)

    def patched(matrix: Array, codings: tuple[Coding, ...]) -> Array:
        matrix, start = np.array(matrix, order="F"), 0
        for coding in codings:
            is_new = [has_changed(recipe) for recipe in coding.recipes]
            blocks = [any(is_new[index] for index, _ in block) for block in coding.blocks]
            used = {index for block, new in zip(coding.blocks, blocks) if new for index, _ in block}
            values = {i: evaluate(coding.recipes[i], coding.levels[i]) for i in sorted(used)}
            own = np.flatnonzero(np.repeat(blocks, coding.widths))
            matrix[:, start + own] = coding.matrix(values, slice(None), n)[:, own]
            start += len(coding.names)
        matrix.flags.writeable = False
        return matrix

    groupings = (
        replace(g, exog=patched(g.exog, c)) for g, c in zip(design.groupings, reader.effects)
    )
    design = replace(design, exog=patched(design.exog, (reader.fixed,)), groupings=tuple(groupings))
    return model._replace(stored=design, reader=replace(reader, kept=kept))


def undefined_error(term: str) -> ValueError:
    return ValueError(
        f"{term} is not defined for some imputed values. Compute it as a column of the data, which "
        "is then imputed itself."
    )
