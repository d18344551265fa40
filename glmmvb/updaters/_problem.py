"""The design, family and priors, prepared for the loop."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._design.columns import Columns
from .._design.terms import Terms
from .._priors import Priors
from .._random.clusters import Clusters
from .._random.structure import Structure
from .._util import Array
from ..families import Family


@dataclass(frozen=True, eq=False)
class Problem:
    """What does not change during a fit."""

    y: Array
    weights: Array  # trials times frequency
    frequency: Array
    offset: Array
    family: Family
    priors: Priors
    columns: Columns
    terms: Terms
    structure: Structure
    clusters: Clusters
    log_constant: float
    nobs: float
    # The intercept-only fit: its predictor, its dispersion, and the Fisher
    # information on a change of one unit in the predictor.
    null_predictor: float
    null_dispersion: float
    effective_size: float
    # The factors that move together in one Newton step.
    newton: frozenset[str]
    seed: int
    # The precision of a normal prior that keeps the start finite; 0 in the fit itself.
    ridge: float = 0.0
    memo: dict[Any, Any] = field(default_factory=dict)  # see `screen.remembered`

    @property
    def unit(self) -> float:
        """The size of an ordinary change in the linear predictor."""
        return self.family._unit(self.null_dispersion)

    @property
    def typical_error(self) -> float:
        """Roughly the standard error of a standardized coefficient."""
        return self.unit / float(np.sqrt(self.effective_size))

    @property
    def is_tall(self) -> bool:
        """Whether a pass over all columns is costly, and the rows are many beside them."""
        rows, width = len(self.y), self.columns.width
        return rows * width > 2e5 and rows > 50 * min(width, 400)

    @cached_property
    def capacity(self) -> int:
        """The most penalized columns that a search may choose.

        With k chosen among p, noise alone explains most of the variance once 2 k log(p/k)
        passes n. An estimated scale then collapses, and every further column looks real.
        """
        p = int(self.terms.df.sum())
        k = np.arange(1, p + 1)
        safe = k < self.nobs / 2
        if self.family.has_dispersion:
            safe &= 2 * k * np.log(p / k) < self.nobs
        return p if safe.all() else max(int(safe.argmin()), 1)

    @property
    def max_grid_error(self) -> float:
        """The error in the log-likelihood beyond which a fit does not count as converged."""
        return 0.05 + 1e-6 * self.nobs

    @property
    def min_dispersion(self) -> float:
        return 1e-14 * self.unit**2

    def unpack(self, variances: Array) -> tuple[tuple[Array, ...], float]:
        """Turn the variance parameters of a `Quadratic` into roots and a dispersion."""
        roots, start = [], 0
        for (_, u), where in zip(self.structure.shapes, self.structure.free):
            roots.append(np.zeros((u, u)))
            roots[-1][where] = variances[start : start + len(where[0])]
            start += len(where[0])
        return tuple(roots), float(np.exp(variances[-1])) if self.family.has_dispersion else 1.0
