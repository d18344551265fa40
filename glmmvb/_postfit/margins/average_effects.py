"""Compute the effect of each variable on the mean response, averaged over rows and groups."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._data.levels import match
from ..._fit.estimates import Estimates
from ..._specification.new_rows import NewRows
from ..._util import Array
from ...families import Family
from ..prediction.predictor import Outcome, Predictor
from .changes import Change, changes_of, repeated
from .counterfactual import Counterfactual
from .estimable import Estimable

Row = tuple[str, Any, float, float, float]  # the change, the outcome, the effect, its error and df


@dataclass
class AverageEffects:
    """The options are those of ``get_margeff``. `counterfactual` has the kept columns first."""

    estimates: Estimates
    family: Family
    counterfactual: Counterfactual
    estimable: Estimable
    outcomes: Mapping[Any, Outcome]
    degrees: Callable[[Array], float]
    at: str
    method: str
    atexog: Mapping[str, Any]
    dummy: bool
    count: bool

    def rows(self) -> Iterator[Row]:
        """Yield the effects; NaN for one that the model does not define."""
        counterfactual, covariates = self.counterfactual, self.counterfactual.covariates
        for name in covariates.names:
            is_dropped = not counterfactual.depends_on(name)
            if is_dropped and name in covariates.plain:
                yield from ((name, key, 0.0, 0.0, np.nan) for key in self.outcomes)
                continue
            for change in changes_of(
                covariates, name, self._held.get(name), self.dummy, self.count
            ):
                if is_dropped:
                    yield from ((change.name, key, 0.0, 0.0, np.nan) for key in self.outcomes)
                else:
                    yield from self._effects(name, change)

    @cached_property
    def _held(self) -> dict[str, pd.Series]:
        """The variables that `atexog` sets, with that value in every row."""
        covariates, n, held = self.counterfactual.covariates, len(self.counterfactual.exog), {}
        for key, value in self.atexog.items():
            name = covariates.find(covariates.design.names[key] if isinstance(key, int) else key)
            if (levels := covariates.levels(name)) is None:
                held[name] = pd.Series(np.full(n, float(value)))
            elif (place := match(levels.labels, pd.Index([value]))[0]) >= 0:
                held[name] = repeated(levels.values, place, n)
            else:
                raise ValueError(f"{name!r} has no level {value!r}.")
        return held

    def _effects(self, name: str, change: Change) -> Iterator[Row]:
        design, kept = self.counterfactual.design, len(self.estimates.support)
        shares = design.frequency / design.frequency.sum()
        ends = [
            self.counterfactual.fitted_rows(self._held | {name: v})
            for v in (change.low, change.high)
        ]
        per_unit = 1.0 if change.width is None else 1 / change.width
        step = (shares * per_unit) @ (ends[1][0] - ends[0][0])
        unit = 1.0 if change.width is None else np.ptp(change.value) or 1.0  # type: ignore[arg-type]
        if change.width is None:
            is_defined = not self.method.endswith("ex")
        else:
            is_defined = not self.counterfactual.has_steps(name)
        if not (is_defined and np.isfinite(step).all() and self.estimable(unit * step[None])[0]):
            yield from ((change.name, key, np.nan, np.nan, np.nan) for key in self.outcomes)
            return

        def rows(values: Array) -> Array:
            return values if self.at == "overall" else (shares @ values)[None]

        weights = shares if self.at == "overall" else np.ones(1)
        if change.width is not None and change.value is not None:
            factor = rows(change.value) if self.method.endswith("ex") else 1.0
            weights = weights * factor / rows(change.width)
        low, high = (
            self._predictor(rows(exog[:, :kept]), list(map(rows, effects)), rows(design.offset))
            for exog, effects in ends
        )
        for key, outcome in self.outcomes.items():
            before, after = (self._total(end, outcome, weights) for end in (low, high))
            error = float(np.linalg.norm(after[1] - before[1]))
            yield change.name, key, after[0] - before[0], error, self.degrees(step[:kept])

    def _predictor(self, exog: Array, effects: list[Array], offset: Array) -> Predictor:
        """Return the mean over the groups for rows that hold the kept columns alone."""
        estimates, n = self.estimates, len(exog)
        kept = estimates.posterior.coefficients[estimates.support]
        posterior = estimates.posterior._replace(coefficients=kept)
        narrow = replace(estimates, posterior=posterior, support=np.arange(len(kept)))
        rows = NewRows(pd.RangeIndex(n), exog, offset, effects, [], np.zeros(n, dtype=bool))
        return Predictor(narrow, self.family, rows, "marginal")

    def _total(self, predictor: Predictor, outcome: Outcome, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of an outcome or of its logarithm, and a root of its error."""
        values, root = predictor.mean(0.0, outcome), predictor.outcome_root(outcome)
        if not self.method.startswith("ey"):
            return float(weights @ values), weights @ root
        if not (values > 0).all():
            raise ValueError(f"method={self.method!r} needs a mean that is positive in every row.")
        return float(weights @ np.log(values)), (weights / values) @ root
