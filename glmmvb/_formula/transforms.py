"""Transforms that learn from the training rows, such as splines.

What a transform has learnt is kept, and saved, as a name and a dict of plain numbers. patsy's
private attributes are read once, in `to_record`, and new rows go through its public functions. The
attributes of the three classes here are their records, and so are part of the file format.
"""

from typing import Any

import numpy as np
import patsy
from scipy import linalg
from scipy.interpolate import BSpline, CubicSpline

from .._util import MASKED, Array
from .._warnings import warn

# --------------------------------------------------------------------------------------------------
# The columns of ``s(x)``: a thin plate regression spline (Wood, 2003) beyond its line.
#
# In one dimension that is the best approximation of rank k to the cubic smoothing spline. The
# columns are those of Demmler and Reinsch (1975): orthogonal over the training rows to 1, x and
# each other, from the smoothest on. They are scaled so that the roughness ∫ f''² is the sum of the
# squared coefficients, up to a constant. The attributes of `Curve` are part of the file format.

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
        distinct = np.unique(x)
        if len(distinct) < 3:
            raise ValueError("a curve needs at least three distinct values: write it without s()")
        is_apart = np.diff(distinct, prepend=-np.inf) > _APART * np.ptp(x)
        if is_apart.sum() < 3:
            away = np.abs(distinct - np.median(distinct))
            raise ValueError(
                f"beside the value {distinct[away.argmax()]:.10g}, most others are as good as "
                "equal. If that is a code for a missing value, make it NaN; else take logarithms"
            )
        distinct = distinct[is_apart]
        self.knots = _knots(distinct, k)
        self.range = np.array([x.min(), x.max()])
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
        spline = CubicSpline(self.knots, self.values, bc_type="natural")
        inside = x.clip(*self.knots[[0, -1]])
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


# --------------------------------------------------------------------------------------------------
# Transforms that learn from the training rows: patsy's, R's poly, ns and scale, and s.

_STEP = 1e-7  # of a spline's range, over which its slope at an end is taken
# A transform's name, or the class of a user's own; and what it has learnt.
Learnt = tuple[str | type, dict[str, Any]]


def is_stateful(function: Any) -> type | None:
    """Return the class behind a stateful transform, and None for any other function."""
    return getattr(function, "__patsy_stateful_transform__", None)


def unboxed(value: Any) -> tuple[Any, Any, Any] | None:
    """Return the data, the contrast and the levels of what C() has returned."""
    if type(value).__name__ != "_CategoricalBox":
        return None
    return value.data, value.contrast, value.levels


class _OneChunk:
    """All rows come in one chunk."""

    def memorize_finish(self) -> None:
        pass


class Scale(_OneChunk):
    """R's scale(): less the mean, over the standard deviation with n - 1."""

    def memorize_chunk(self, x: Array, center: Any = True, scale: Any = True) -> None:
        self.center = x.mean(axis=0) if center is True else center * 1.0
        spread = np.sqrt(((x - self.center) ** 2).sum(axis=0) / max(len(x) - 1, 1))
        self.scale = spread if scale is True else scale or 1.0

    def transform(self, x: Array, *args: Any, **kwargs: Any) -> Array:
        return (x - self.center) / self.scale


class Polynomials(_OneChunk):
    """R's poly(): polynomials that are orthonormal over the training rows, or plain powers."""

    def memorize_chunk(self, x: Array, degree: int = 1, raw: bool = False) -> None:
        if np.ndim(degree) or not 1 <= degree < len(np.unique(x)):
            raise ValueError("it takes one variable, and a degree below its distinct values")
        # The numbers of the three-term recurrence.
        self.shifts: list[float] = []
        self.lengths = [float(np.sqrt(len(x)))]
        before = np.zeros(len(x))
        last = np.full(len(x), 1 / self.lengths[0])
        for _ in range(0 if raw else int(degree)):
            self.shifts.append(float(x @ last**2))
            following = (x - self.shifts[-1]) * last - self.lengths[-1] * before
            self.lengths.append(float(np.linalg.norm(following)))
            before = last
            last = following / self.lengths[-1]

    def transform(self, x: Array, degree: int = 1, raw: bool = False) -> Array:
        if raw:
            return x[:, None] ** np.arange(1, int(degree) + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.lengths[0])]
        for shift, back, length in zip(self.shifts, self.lengths, self.lengths[1:]):
            columns.append(((x - shift) * columns[-1] - back * columns[-2]) / length)
        return np.column_stack(columns[2:])


class NaturalSpline(_OneChunk):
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

        basis = BSpline(self.knots, np.eye(len(self.knots) - 4)[:, 1:], 3)
        ends = self.knots[[0, -1]]
        natural = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
        inside = x.clip(*ends)
        return (basis(inside) + (x - inside)[:, None] * basis(inside, 1)) @ natural


_OURS: dict[str, type] = {"scale": Scale, "poly": Polynomials, "ns": NaturalSpline, "s": Curve}
_PATSYS = "center", "standardize", "bs", "cr", "cc", "te"
_NAMES = {is_stateful(getattr(patsy, name)): name for name in _PATSYS}
_NAMES |= {kind: name for name, kind in _OURS.items()}
_CLASSES = {name: kind for kind, name in _NAMES.items()}


def learn(kind: str | type, args: list[Any], kwargs: dict[str, Any]) -> Learnt:
    """Return what a transform, given by its name or its class, learns from these rows."""
    maker: Any = _CLASSES[kind] if isinstance(kind, str) else kind
    name = _NAMES.get(maker)
    divides = name == "standardize" or (name == "scale" and kwargs.get("scale", True) is True)
    if divides and kwargs.get("rescale", True) and (np.ptp(args[0], axis=0) == 0).any():
        raise ValueError("its column is constant, so it has no spread to divide by")
    if name == "bs":
        kwargs = _as_in_patsy(kwargs)
        kwargs |= {} if len(args) > 1 or kwargs.keys() & {"df", "knots"} else {"knots": []}
    transform = maker()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return to_record(maker, vars(transform))


def _as_in_patsy(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Respell R's arguments of bs()."""
    kwargs = dict(kwargs)
    ends = kwargs.pop("Boundary_knots", None)
    if ends is not None:
        kwargs["lower_bound"], kwargs["upper_bound"] = sorted(ends)
    if "intercept" in kwargs:
        kwargs["include_intercept"] = kwargs.pop("intercept")
    return kwargs


def to_record(kind: str | type, attributes: dict[str, Any]) -> Learnt:
    """Return our record of a transform's class and attributes. A record stays as it is."""
    if isinstance(kind, str) or kind not in _NAMES:
        return kind, attributes
    name = _NAMES[kind]
    learnt = attributes
    match learnt and name:  # there are none before it has learnt
        case "center":
            return name, {"mean": np.asarray(learnt["_sum"] / learnt["_count"], dtype=float)}
        case "standardize":
            mean, squares = (
                np.asarray(learnt[key], float) for key in ("current_mean", "current_M2")
            )
            return name, {"mean": mean, "squares": squares, "count": learnt["current_n"]}
        case "bs":  # patsy repeats each end
            degree = learnt["_degree"]
            knots = learnt["_all_knots"]
            return name, {"knots": knots[degree : len(knots) - degree], "degree": degree}
        case "cr" | "cc":
            return name, {"knots": learnt["_all_knots"], "constraints": learnt["_constraints"]}
        case "te":
            return name, {"constraints": learnt["_constraints"]}
    return name, learnt


def apply(learnt: Learnt, args: list[Any], kwargs: dict[str, Any], term: str | None) -> Array:
    """Transform rows. A spline goes on in a line, with a warning if it is given its `term`."""
    name, record = learnt

    def at(x: Array) -> Array:
        return np.asarray(_evaluate(learnt, [x, *args[1:]], kwargs))

    if name not in ("bs", "cr", "ns", "s"):
        return np.asarray(_evaluate(learnt, args, kwargs))
    ends: Any = record.get("range", record["knots"])
    x = args[0]
    low = ends.min()
    high = ends.max()
    beyond = x - x.clip(low, high)
    if beyond.any() and term is not None:
        warn(
            f"{term} is asked for the value {x[beyond != 0][0]:g}, beyond its range from {low:g} "
            f"to {high:g}. It goes on in a straight line."
        )
    if not (beyond.any() and name == "bs"):  # natural splines are lines there by themselves
        return at(x)
    edge = x.clip(low, high)
    step = np.sign(beyond) * _STEP * (high - low)
    slope = (at(edge) - at(edge - step)) / (_STEP * (high - low))
    return at(edge) + slope * np.abs(beyond)[:, None]


def _evaluate(learnt: Learnt, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """Compute a transform from its record, given the arguments of its call in the formula."""
    name, record = learnt

    def argument(place: int, key: str, default: Any) -> Any:
        return args[place] if place < len(args) else kwargs.get(key, default)

    match name:
        case "center":
            return argument(0, "x", None) - record["mean"]
        case "standardize":
            x = argument(0, "x", None) - record["mean"] * bool(argument(1, "center", True))
            spread = np.sqrt(record["squares"] / (record["count"] - argument(3, "ddof", 0)))
            return x / spread if argument(2, "rescale", True) else x
        case "bs" | "cr" | "cc":
            low, *inner, high = record["knots"]
            given = record | {"knots": inner, "lower_bound": low, "upper_bound": high}
            if name == "bs":
                kwargs = _as_in_patsy(kwargs)
                given["include_intercept"] = argument(4, "include_intercept", False)
            return getattr(patsy, name)(argument(0, "x", None), **given)
        case "te":
            return patsy.te(*args, **record)
    transform = (_OURS[name] if isinstance(name, str) else name)()
    vars(transform).update(record)
    return transform.transform(*args, **kwargs)
