"""Transforms that learn from the training rows: patsy's, and R's poly, ns and scale.

This is the one file that knows patsy's private names. The classes here follow its protocol, and
what they have learnt is saved: so their attributes are part of the file format.
"""

from typing import Any

import numpy as np
from patsy import mgcv_cubic_splines, splines, state

from .._util import Array
from .doubts import warn

_STEP = 1e-7  # of a spline's range, over which its slope at an end is taken


def is_stateful(function: Any) -> type | None:
    """Return the class behind a stateful transform, and None for any other function."""
    return getattr(function, "__patsy_stateful_transform__", None)


def unboxed(value: Any) -> tuple[Any, Any, Any] | None:
    """Return the data, the contrast and the levels of what C() has returned."""
    if type(value).__name__ != "_CategoricalBox":
        return None
    return value.data, value.contrast, value.levels


class _Learnt:
    """All rows come in one chunk."""

    def memorize_finish(self) -> None:
        pass


class Scale(_Learnt):
    """R's scale(): less the mean, over the standard deviation with n - 1."""

    def memorize_chunk(self, x: Array, center: Any = True, scale: Any = True) -> None:
        self.center = x.mean(axis=0) if center is True else center * 1.0
        spread = np.sqrt(((x - self.center) ** 2).sum(axis=0) / max(len(x) - 1, 1))
        self.scale = spread if scale is True else scale or 1.0

    def transform(self, x: Array, *args: Any, **kwargs: Any) -> Array:
        return (x - self.center) / self.scale


class Polynomials(_Learnt):
    """R's poly(): polynomials that are orthonormal over the training rows, or plain powers."""

    def memorize_chunk(self, x: Array, degree: int = 1, raw: bool = False) -> None:
        if np.ndim(degree) or not 1 <= degree < len(np.unique(x)):
            raise ValueError("it takes one variable, and a degree below its distinct values")
        # The numbers of the three-term recurrence.
        self.shifts: list[float] = []
        self.lengths = [float(np.sqrt(len(x)))]
        before, last = np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])
        for _ in range(0 if raw else int(degree)):
            self.shifts.append(float(x @ last**2))
            following = (x - self.shifts[-1]) * last - self.lengths[-1] * before
            self.lengths.append(float(np.linalg.norm(following)))
            before, last = last, following / self.lengths[-1]

    def transform(self, x: Array, degree: int = 1, raw: bool = False) -> Array:
        if raw:
            return x[:, None] ** np.arange(1, int(degree) + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])]
        for shift, back, length in zip(self.shifts, self.lengths, self.lengths[1:]):
            columns.append(((x - shift) * columns[-1] - back * columns[-2]) / length)
        return np.column_stack(columns[2:])


class NaturalSpline(_Learnt):
    """R's ns(): cubic B-splines, combined so that they have no curvature at either end."""

    def memorize_chunk(
        self, x: Array, df: int | None = None, knots: Any = None, Boundary_knots: Any = None
    ) -> None:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            inside = x[(x >= low) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, int(df or 1) + 1)[1:-1])
        self.knots = np.concatenate([[low] * 4, np.sort(np.ravel(knots)), [high] * 4])
        if not self.knots[3] < self.knots[4] or not self.knots[-5] < self.knots[-4]:
            raise ValueError("its knots must lie strictly inside its range: use a smaller df")

    def transform(self, x: Array, *args: Any, **kwargs: Any) -> Array:
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        basis, ends = (
            BSpline(self.knots, np.eye(len(self.knots) - 4)[:, 1:], 3),
            self.knots[[0, -1]],
        )
        natural = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
        inside = x.clip(*ends)
        return (basis(inside) + (x - inside)[:, None] * basis(inside, 1)) @ natural


def learn(kind: type, args: list[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return what a transform learns from these rows."""
    divides = kind is state.Standardize or (kind is Scale and kwargs.get("scale", True) is True)
    if divides and kwargs.get("rescale", True) and (np.ptp(args[0], axis=0) == 0).any():
        raise ValueError("its column is constant, so it has no spread to divide by")
    transform = kind()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return vars(transform)


def apply(transform: Any, args: list[Any], kwargs: dict[str, Any], name: str | None) -> Array:
    """Transform rows. A spline goes on in a line, with a warning if it is given its `name`."""
    is_patsys = isinstance(transform, splines.BS | mgcv_cubic_splines.CR)
    if not (is_patsys or isinstance(transform, NaturalSpline)):
        return np.asarray(transform.transform(*args, **kwargs))
    knots = vars(transform)["_all_knots" if is_patsys else "knots"]
    x, low, high = args[0], knots.min(), knots.max()
    beyond = x - x.clip(low, high)
    if beyond.any() and name is not None:
        warn(
            f"{name} is asked for the value {x[beyond != 0][0]:g}, beyond its range from {low:g} "
            f"to {high:g}. It goes on in a straight line."
        )

    def at(points: Array) -> Array:
        return np.asarray(transform.transform(points, *args[1:], **kwargs))

    if not (beyond.any() and isinstance(transform, splines.BS)):
        return at(x)
    edge, step = x.clip(low, high), np.sign(beyond) * _STEP * (high - low)
    return (
        at(edge) + (at(edge) - at(edge - step)) * (np.abs(beyond) / _STEP / (high - low))[:, None]
    )
