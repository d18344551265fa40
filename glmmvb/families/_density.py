"""A family at particular values of its parameters. The fit knows a family through this alone."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._util import Array
from ._base import Family, Triple, is_built_in, pieces, traits
from ._field import fields_of, with_fields
from ._parameter import as_value, constrained, declared, unconstrained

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
    needed = list(dict.fromkeys(["y", *fields_of(family), "var_weights"]))
    if (needed := [name for name in needed if name in response]) == ["y"]:
        return response["y"]
    observed = np.empty(response["y"].shape, dtype=[(name, float) for name in needed])
    for name in needed:
        observed[name] = response[name]
    return observed


class Density:
    """A family, its dispersion, and the values of its declared parameters.

    `family` is a copy that holds those values as attributes, so all its methods see them.
    """

    def __init__(
        self, family: Family, dispersion: float = 1.0, values: Mapping[str, Any] | None = None
    ) -> None:
        self.declared = declared(family)
        if self.declared and values:
            family = copy.copy(family)
            vars(family).update(values)
        self.family, self.dispersion = family, dispersion
        self.values = {name: as_value(getattr(family, name)) for name in self.declared}

    def on(self, observed: Array) -> tuple[Family, Array, Any]:
        """Split rows from `observations` into what a family's methods take: the family, y and the
        dispersion.
        """
        if observed.dtype.names is None:
            return self.family, observed, self.dispersion
        record = {name: observed[name] for name in observed.dtype.names}
        # A family that does not read the precision weights itself gets them in its dispersion.
        weights = 1.0 if "var_weights" in fields_of(self.family) else record.get("var_weights", 1.0)
        return with_fields(self.family, record), record["y"], self.dispersion / weights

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
        named, known = {}, traits(self.family)
        if self.family.has_dispersion:
            named = {known.shown[0]: self.dispersion ** known.shown[1]}
        for name, value in self.values.items():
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
        parts = [np.log([self.dispersion] * self.family.has_dispersion)]
        parts += [unconstrained(self.declared[name], v) for name, v in self.values.items()]
        return np.concatenate(parts)

    def at(self, free: Array) -> "Density":
        """Return the density at other values of `free`."""
        if not len(free):
            return self
        start, values = int(self.family.has_dispersion), {}
        dispersion = float(np.exp(free[0])) if start else self.dispersion
        for name, value in self.values.items():
            entries = constrained(self.declared[name], free[start : start + np.size(value)])
            values[name] = as_value(entries.reshape(np.shape(value)))
            start += len(entries)
        return Density(self.family, dispersion, values)

    def neighbors(self) -> list[tuple["Density", "Density"]]:
        """Return the densities one `STEP` above and below, for each free parameter."""
        steps = STEP * np.eye(len(self.free))
        return [(self.at(self.free + step), self.at(self.free - step)) for step in steps]

    def gradient(self, function: Callable[["Density"], Any]) -> Array:
        """Differentiate a function of the density in the free parameters."""
        changes = [function(up) - function(down) for up, down in self.neighbors()]
        return np.array(changes) / (2 * STEP)

    def derivatives(self, function: Callable[["Density"], Sequence[Any]], here: Any) -> Derivatives:
        """Differentiate in `free` by central differences.

        `function` returns, for a density, a log-density and its derivative in the predictor; either
        may be summed or averaged over rows. `here` is that log-density at the present values.
        """
        pairs = [(function(up), function(down)) for up, down in self.neighbors()]
        second = np.empty((len(pairs), len(pairs), *np.shape(here)))
        for j, (up, down) in enumerate(pairs):
            second[j, j] = up[0] - 2 * here + down[0]
        steps = STEP * np.eye(len(pairs))
        for i, j in combinations(range(len(pairs)), 2):
            both = steps[i] + steps[j]
            ends = function(self.at(self.free + both))[0] + function(self.at(self.free - both))[0]
            second[i, j] = second[j, i] = (ends - 2 * here - second[i, i] - second[j, j]) / 2
        first, mixed = (np.array([up[k] - down[k] for up, down in pairs]) for k in (0, 1))
        return Derivatives(first / (2 * STEP), second / STEP**2, mixed / (2 * STEP))
