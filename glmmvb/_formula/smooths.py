"""The columns of ``s(x)``: a thin plate regression spline (Wood, 2003) beyond its line.

In one dimension that is the best approximation of rank k to the cubic smoothing spline. The
columns are those of Demmler and Reinsch (1975): orthogonal over the training rows to 1, x and each
other, from the smoothest on. They are scaled so that the roughness ∫ f''² is the sum of the squared
coefficients, up to a constant. The attributes of `Curve` are part of the file format.
"""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from .._util import MASKED, Array

DEFAULT_RANK = 10  # k, with the constant and the line, as in mgcv
MAX_RANK = 100
MAX_CURVE_COLUMNS = 5_000  # of all smooths of a formula, before any `by`
_KNOTS_PER_RANK = 10  # quantiles that stand for more distinct values; further ones change nothing
_APART = 1e-6  # of the range: values that are closer than this count as one


class Curve:
    """A stateful transform. It keeps each column's values at the knots of a natural spline."""

    def memorize_chunk(self, x: Array, k: int = DEFAULT_RANK) -> None:
        if x.ndim > 1:
            raise ValueError("it takes one variable")
        if len(distinct := np.unique(x)) < 3:
            raise ValueError("a curve needs at least three distinct values: write it without s()")
        is_apart = np.diff(distinct, prepend=-np.inf) > _APART * np.ptp(x)
        if is_apart.sum() < 3:
            away = np.abs(distinct - np.median(distinct))
            raise ValueError(
                f"beside the value {distinct[away.argmax()]:.10g}, most others are as good as "
                "equal. If that is a code for a missing value, make it NaN; else take logarithms"
            )
        distinct = distinct[is_apart]
        self.knots, self.range = _knots(distinct, k), np.array([x.min(), x.max()])
        self.values = _thin_plate((self.knots - x.min()) / np.ptp(x), k)
        line = np.column_stack([np.ones(len(x)), x - x.mean()])
        columns = self.transform(x)
        shift, slope = np.linalg.solve(line.T @ line, line.T @ columns)
        columns -= line @ [shift, slope]
        variances, rotation = np.linalg.eigh(columns.T @ columns / len(x))
        values = (self.values - shift - np.outer(self.knots - x.mean(), slope)) @ rotation[:, ::-1]
        self.values = values * np.where(values[0] < 0, -1, 1) / np.sqrt(variances[-1])

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Array, *args: Any, **kwargs: Any) -> Array:
        spline, inside = (
            CubicSpline(self.knots, self.values, bc_type="natural"),
            x.clip(*self.knots[[0, -1]]),
        )
        return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _knots(distinct: Array, rank: int) -> Array:
    """Return the means of short runs of the distinct values, which are spread evenly over them.

    The results keep the knots, so none is a single row's value, unless the values are as few as a
    factor's levels.
    """
    run = int(np.clip(len(distinct) // rank, 1, MASKED))
    count = min(len(distinct) // run, _KNOTS_PER_RANK * rank)
    starts = np.linspace(0, len(distinct) - run, count).round().astype(int)
    return distinct[starts[:, None] + np.arange(run)].mean(axis=1)


def with_rough_range(record: dict[str, Any]) -> dict[str, Any]:
    """Return a `Curve`'s attributes with a range that shows no row's value."""
    knots = record["knots"]
    return record | {"range": rounded_outward(record.get("range", knots[[0, -1]]), knots)}


def knots_of(transforms: dict[str, Any]) -> Array:
    """Return the knots of the `Curve` among a recipe's transforms."""
    return next(record["knots"] for name, record in transforms.values() if name == "s")


def rounded_outward(ends: Array, knots: Array) -> Array:
    """Move some lower and upper ends outward, to whole tenths of the range of the knots."""
    step = np.ptp(knots) / 10
    low, high = (ends - knots[0]) / step
    return knots[0] + step * np.array([np.floor(low), np.ceil(high)])


def _thin_plate(knots: Array, rank: int) -> Array:
    """Return at the knots up to `rank` - 2 natural splines whose roughness matrix is I."""
    kernel = np.abs(knots[:, None] - knots) ** 3
    values, vectors = np.linalg.eigh(kernel)
    leading = vectors[:, np.argsort(-np.abs(values))[:rank]]
    weights = leading @ linalg.null_space(np.vander(knots, 2).T @ leading)
    roughness, rotation = np.linalg.eigh(weights.T @ kernel @ weights)
    # Among knots that nearly coincide, rounding can leave a direction without roughness.
    known = roughness > np.finfo(float).eps * len(knots) * np.abs(values).max()
    return kernel @ weights @ rotation[:, known] / np.sqrt(roughness[known])
