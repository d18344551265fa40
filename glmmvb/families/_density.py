"""A family at particular values of its parameters. The fit knows a family through this alone."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._util import Array
from ._base import Family, Triple, traits
from ._parameter import as_value, constrained, declared, unconstrained

# Of the central differences in `Density.free`. It balances their error against rounding in the
# second differences.
STEP = 2e-3


class Slopes(NamedTuple):
    """Derivatives in the free parameters, which make the leading axes."""

    first: Array  # of the log-density
    second: Array
    mixed: Array  # of its derivative in the predictor


class Density:
    """A family, its dispersion, and the values of its declared parameters.

    `family` is a copy that holds those values as attributes, so all its methods see them.
    """

    def __init__(
        self, family: Family, dispersion: float = 1.0, values: Mapping[str, Any] | None = None
    ) -> None:
        self.declared = declared(type(family))
        if self.declared and values:
            family = copy.copy(family)
            vars(family).update(values)
        self.family, self.dispersion = family, dispersion
        self.values = {name: as_value(getattr(family, name)) for name in self.declared}

    def log_density(self, y: Array, eta: Array) -> Triple:
        return self.family.log_density(y, eta, self.dispersion)

    def expect(self, y: Array, mean: Array, variance: Array, nodes: int) -> Triple:
        return self.family.expect(y, mean, variance, self.dispersion, nodes)

    def draw(self, rng: np.random.Generator, eta: Array, trials: Array) -> Array:
        """Draw a response at each value of the predictor."""
        return self.family.sample(rng, self.family.mean(eta), trials, self.dispersion)

    def named(self) -> dict[str, float]:
        """Return the numbers that `free` stands for, under the names that users know."""
        named = {}
        if self.family.has_dispersion:
            theta = traits(self.family).theta
            named = {"theta": 1 / self.dispersion} if theta else {"scale": self.dispersion}
        for name, value in self.values.items():
            if np.ndim(value):
                named |= {f"{name}[{j}]": float(entry) for j, entry in enumerate(value)}
            else:
                named[name] = value
        return named

    @cached_property
    def free(self) -> Array:
        """All that is estimated, without limits: the log dispersion, then the parameters."""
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

    def slopes(self, function: Callable[["Density"], Sequence[Any]], here: Any) -> Slopes:
        """Differentiate a log-density and its score, which `function` returns.

        `here` is that log-density at the present values. Both may be sums or averages.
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
        return Slopes(first / (2 * STEP), second / STEP**2, mixed / (2 * STEP))
