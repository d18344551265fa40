"""A family at particular values of its parameters. The fit knows a family through this alone."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._util import ROW, Array, Cache
from ._base import Family, Triple, fields_of, is_built_in, pieces, traits, with_fields
from ._parameter import (
    as_value,
    constrained,
    declared,
    inverse_link,
    link,
    parameter_name,
    parts_of,
    unconstrained,
)

# Of the central differences in `Density.free`. It balances their error against rounding in the
# second differences.
STEP = 2e-3


class Derivatives(NamedTuple):
    """Derivatives in the free parameters, which make the leading axes."""

    first: Array  # of the log-density
    second: Array
    mixed: Array  # of its derivative in the predictor


def observations(family: Family, response: Mapping[str, Array]) -> Array:
    """Return a response's record, such as `Design.response`, as a density takes it.

    If the family needs more than y, the fields make one structured array, so that they follow the
    rows wherever these are sorted or cut.
    """
    needed = list(dict.fromkeys(["y", *fields_of(family), "var_weights", ROW]))
    needed = [name for name in needed if name in response]
    if needed == ["y"]:
        return response["y"]
    observed = np.empty(
        response["y"].shape, dtype=[(n, int if n == ROW else float) for n in needed]
    )
    for name in needed:
        observed[name] = response[name]
    return observed


class Density:
    """A family, its dispersion, and the values of its declared parameters.

    `family` is a copy that holds those values as attributes, so all its methods see them.

    The parameters of the `parts` are not among the `free` ones. They differ by row once the density
    has the `predictors` of those parts, and until then have their values here.
    """

    def __init__(
        self,
        family: Family,
        dispersion: float = 1.0,
        values: Mapping[str, Any] | None = None,
        parts: tuple[str, ...] = (),
        predictors: Array | None = None,
    ) -> None:
        self.declared = declared(family)
        if self.declared and values:
            family = copy.copy(family)
            vars(family).update(values)
        self.family = family
        self.dispersion = dispersion
        self.values = {name: as_value(getattr(family, name)) for name in self.declared}
        self.parts = parts
        self.predictors = predictors
        self._predicted = [parts_of(family)[part] for part in parts]
        # Whether the dispersion is a free parameter, and the declared ones that are.
        self.has_dispersion = family.has_dispersion and "" not in self._predicted
        self.estimated = [name for name in self.declared if name not in self._predicted]

    def with_predictors(self, predictors: Array | None) -> "Density":
        """Return the density of some rows, given their further predictors as parts by rows."""
        if predictors is None:
            return self
        return Density(self.family, self.dispersion, self.values, self.parts, predictors)

    def with_levels(self, levels: Array) -> "Density":
        """Return the density whose further predictors have these values in all rows."""
        return Density(self.family, *self._parameters(levels, float), self.parts)

    def with_parts(self, parts: tuple[str, ...]) -> "Density":
        """Return the same density in a model with these parts."""
        return Density(self.family, self.dispersion, self.values, parts)

    def levels(self) -> Array:
        """Return the predictor of each part at which it has the parameter's present value."""
        family = self.family
        named = self.with_parts(()).named()
        return np.array([link(family, p, named[parameter_name(family, p)]) for p in self.parts])

    def _parameters(self, predictors: Array, kind: Any) -> tuple[Any, dict[str, Any]]:
        """Return the dispersion and the declared parameters at these further predictors."""
        triples = zip(self._predicted, self.parts, predictors)
        by_row = {name: kind(inverse_link(self.family, part, eta)) for name, part, eta in triples}
        power = traits(self.family).shown[1]
        return by_row.pop("") ** (
            1 / power
        ) if "" in by_row else self.dispersion, self.values | by_row

    @cached_property
    def by_row(self) -> tuple[Any, dict[str, Any]]:
        """The dispersion and the declared parameters; those of the parts as arrays."""
        if self.predictors is None:
            return self.dispersion, self.values
        return self._parameters(self.predictors, np.asarray)

    def of_rows(self, record: Mapping[str, Any]) -> tuple[Family, Any]:
        """Return the family and the dispersion of the rows that have these fields.

        Without a `ROW` among them, they are all rows of the `predictors`.
        """
        family = with_fields(self.family, record)
        if self.predictors is None:
            return family, self.dispersion
        family = copy.copy(family)
        rows = record.get(ROW, ...)
        (dispersion, values) = self.by_row
        vars(family).update({name: values[name][rows] for name in self._predicted if name})
        return family, dispersion[rows] if np.ndim(dispersion) else dispersion

    def on(self, observed: Array) -> tuple[Family, Array, Any]:
        """Split rows from `observations` into what a family's methods take: the family, y and the
        dispersion.
        """
        if observed.dtype.names is None:
            return self.family, observed, self.dispersion
        record = {name: observed[name] for name in observed.dtype.names}
        # A family that does not read the precision weights itself gets them in its dispersion.
        weights = 1.0 if "var_weights" in fields_of(self.family) else record.get("var_weights", 1.0)
        family, dispersion = self.of_rows(record)
        return family, record["y"], dispersion / weights

    def log_density(self, observed: Array, eta: Array) -> Triple:
        family, y, dispersion = self.on(observed)
        return family.log_density(y, eta, dispersion)

    def expect(self, observed: Array, mean: Array, variance: Array, nodes: int) -> Triple:
        if observed.dtype.names is None:
            return self.family.expect(observed, mean, variance, self.dispersion, nodes)
        # The family would cut the responses, but not the fields that go with them.
        out = np.empty((3, len(mean)))
        for rows in pieces(len(mean), nodes):
            family, y, dispersion = self.on(observed[rows])
            out[:, rows] = family.expect(y, mean[rows], variance[rows], dispersion, nodes)
        return out[0], out[1], out[2]

    def draw(self, rng: np.random.Generator, eta: Array, observed: Array, trials: Array) -> Array:
        """Draw a new response for each row."""
        family, _, dispersion = self.on(observed)
        return family.sample(rng, family.mean(eta), trials, dispersion)

    @property
    def scale(self) -> float:
        """The dispersion, if it is a scale; the negative binomial's is none."""
        if "scale" in self.values and is_built_in(self.family):
            return self.values["scale"]
        is_scale = self.family.has_dispersion and traits(self.family).shown[1] > 0
        return self.dispersion if is_scale else 1.0

    def named(self) -> dict[str, float]:
        """Return the numbers that `free` stands for, under the names that users know."""
        named = {}
        known = traits(self.family)
        if self.has_dispersion:
            named = {known.shown[0]: self.dispersion ** known.shown[1]}
        for name in self.estimated:
            value = self.values[name]
            if np.ndim(value):
                entries = zip(known.entries or range(len(value)), value)
                named |= {f"{name}[{label}]": float(entry) for label, entry in entries}
            else:
                named[name] = value
        return named

    @cached_property
    def free(self) -> Array:
        """The estimated parameters on an unconstrained scale: the log dispersion, then the declared
        ones.
        """
        parts = [np.log([self.dispersion] if self.has_dispersion else [])]
        parts += [unconstrained(self.declared[n], self.values[n]) for n in self.estimated]
        return np.concatenate(parts)

    def at(self, free: Array) -> "Density":
        """Return the density at other values of `free`."""
        if not len(free):
            return self
        start = int(self.has_dispersion)
        values = dict(self.values)
        dispersion = float(np.exp(free[0])) if start else self.dispersion
        for name in self.estimated:
            value = self.values[name]
            entries = constrained(self.declared[name], free[start : start + np.size(value)])
            values[name] = as_value(entries.reshape(np.shape(value)))
            start += len(entries)
        return Density(self.family, dispersion, values, self.parts, self.predictors)

    @cached_property
    def _near(self) -> Cache:
        return Cache()

    def _moved(self, step: Array) -> "Density":
        """Return the density after a step in `free`, and then in each further predictor."""

        def compute() -> Density:
            moved = self.at(self.free + step[: len(self.free)])
            shifts = step[len(self.free) :]
            return (
                moved.with_predictors(self.predictors + shifts[:, None]) if shifts.any() else moved
            )

        # Each block of rows asks for it, and must not go through all rows' predictors again.
        return self._near.get(step.tobytes(), compute)

    def _steps(self, free: bool, further: bool) -> Array:
        wanted = np.repeat([free, further], [len(self.free), len(self.parts)])
        return STEP * np.eye(len(wanted))[wanted]

    def gradient(
        self, function: Callable[["Density"], Any], free: bool = True, further: bool = False
    ) -> Array:
        """Differentiate a function of the density in the `free` parameters, and then in a shift of
        each `further` predictor.
        """
        steps = self._steps(free, further)
        changes = [function(self._moved(step)) - function(self._moved(-step)) for step in steps]
        return np.array(changes) / (2 * STEP)

    def derivatives(
        self,
        function: Callable[["Density"], Sequence[Any]],
        here: Any,
        free: bool = True,
        further: bool = False,
    ) -> Derivatives:
        """Differentiate twice by central differences, in the same as `gradient`.

        `function` returns, for a density, a log-density and its derivative in the predictor; either
        may be summed or averaged over rows. `here` is that log-density at the present values.
        """
        steps = self._steps(free, further)
        pairs = [(function(self._moved(step)), function(self._moved(-step))) for step in steps]
        second = np.empty((len(pairs), len(pairs), *np.shape(here)))
        for j, (up, down) in enumerate(pairs):
            second[j, j] = up[0] - 2 * here + down[0]
        for i, j in combinations(range(len(pairs)), 2):
            both = steps[i] + steps[j]
            ends = function(self._moved(both))[0] + function(self._moved(-both))[0]
            second[i, j] = second[j, i] = (ends - 2 * here - second[i, i] - second[j, j]) / 2
        first, mixed = (np.array([up[k] - down[k] for up, down in pairs]) for k in (0, 1))
        return Derivatives(first / (2 * STEP), second / STEP**2, mixed / (2 * STEP))
